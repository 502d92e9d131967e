"""The fit to guessed variables, which assumes nothing of how a guess relates to the truth.

Let U be a row's score at its true values, which only the labelled rows have, and f its score at
imputed ones, which all rows have. With weights w that make the labelled rows stand for all, solve

    sum over the labelled rows of w (U - t f)  +  sum over all rows of t f  =  0.

The terms in f cancel on average, so the equations hold for any guess. The better f predicts U, the
more of the labelled rows' chance error they take out. This is augmented inverse probability
weighting (Robins, Rotnitzky and Zhao 1994), or prediction-powered inference (Angelopoulos et al.
2023). The trust t, from 0 to 1, is the one that gives the least variance, as `trust.py` finds.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.data.sample import Sample
from osmee.first_stage.likelihood.labelling import labelled_sample
from osmee.fitting.clustering import independent_units
from osmee.fitting.job import Job
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.running.imputation import Imputed, at_true_values, impute
from osmee.fitting.running.single_fit import SandwichRule, concluded, model_based
from osmee.fitting.running.trust import Trust
from osmee.inference.conclusion import FirstStage
from osmee.inference.estimate import Estimate, Labelled
from osmee.inference.predictive.means import predict
from osmee.inference.sandwich import RowParts, larger_variance, variance_of_total
from osmee.quadrature.nodes import Rule
from osmee.solver.iteration.newton import iterate
from osmee.solver.iteration.objectives import Likelihood, Near, Objective, QuasiLikelihood
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.stages import solve
from osmee.solver.iteration.start import null_start
from osmee.solver.passes.blocks import Blocks
from osmee.solver.passes.scores import RowScores
from osmee.solver.passes.standing import Standing
from osmee.solver.passes.state import State
from osmee.solver.problem import Problem
from osmee.solver.smoothing.criterion import LambdaUpdates, Smoothing
from osmee.solver.working_model import Solution

#: Each step passes over all the rows, so the fit stops at one of this many standard errors. It is
#: still taken, and what is then left is of the order of its square.
_TOLERANCE = 0.03
#: The fit from which the lambdas are chosen stops at a step of this many.
_ROUGH = 1.0
#: The imputed rows may take away no more than this share of the information in any direction.
_MOST_TAKEN = 0.9
#: How often each lambda is chosen again, given the others.
_SWEEPS = 6


def fit_differential(job: Job, sandwich: SandwichRule = model_based) -> Estimate:
    """Fit the labelled rows alone, and then add what the guesses in all the rows say."""
    labels = _Labels(job, labelled_sample(job.sample))
    solved = solve(job.task(labels.problem), null_start(labels.problem, job.family))
    alone = _concluded(job, solved, labels.score_variance(solved))

    def mean_of(sample: Sample) -> Array:
        return predict(labels.problem_of(sample), alone).value

    equations = _Augmented.tuned(
        labels, impute(job.formula, labels.sample, job.family.support, mean_of), solved
    )
    equations, solved = _with_a_root(equations, solved)

    middle = sandwich(job, solved, True)
    estimate = _concluded(
        job, solved, middle if isinstance(middle, np.ndarray) else equations.score_variance(solved)
    )
    count = labels.count
    return replace(
        estimate,
        labelled=Labelled(
            alone.fixed, alone.covariance, count, count * _gain(job, alone, estimate)
        ),
    )


def _with_a_root(equations: _Augmented, alone: Solved) -> tuple[_Augmented, Solved]:
    """Solve the equations with the most trust that leaves them a root.

    An imputed value far beyond the labelled ones can leave none. Any trust is valid, and none at
    all gives the labelled rows' own fit.
    """
    for share in 1, 0.5, 0:
        tried = replace(equations, trust=equations.trust.times(share))
        if (solved := tried.solve(alone)).path.converged:
            break
    return tried, solved


def _concluded(job: Job, solved: Solved, middle: Array) -> Estimate:
    return concluded(job, solved, FirstStage((), solved.task.problem), middle)


def _gain(job: Job, alone: Estimate, estimate: Estimate) -> float:
    """Give the median ratio of the two fits' variances, over the unpenalised coefficients."""
    is_free = np.ones(job.columns.width, bool)
    for smooth in job.columns.smooths:
        for run in smooth.penalties:
            is_free[run] = False
    ratios = alone.covariance.diagonal() / estimate.covariance.diagonal()
    return float(np.median(ratios[: len(is_free)][is_free]))


def _gathered(scores: Iterable[RowScores], size: int, rows: int) -> Array:
    """Gather the first `size` of the rows' scores, which hold their counts, as (size, rows)."""
    result = np.zeros((size, rows))
    for block, of_block in scores:
        result[:, block.rows] = of_block[:size]
    return result


@dataclass(frozen=True, eq=False)
class _Labels:
    """This holds a job's `sample` with weight on its labelled rows alone."""

    job: Job
    sample: Sample

    @cached_property
    def rows(self) -> Array:
        """List the labelled rows. A Cox model keeps the others too, for their event times."""
        return np.flatnonzero((self.sample.counts > 0) | self.job.formula.survival)

    @cached_property
    def weights(self) -> Array:
        return np.asarray(self.sample.counts[self.rows])

    @property
    def count(self) -> float:
        """Count the labelled rows, whatever their sampling weights."""
        counts = self.job.sample.counts[self.sample.counts > 0]
        is_survey = self.job.clusters is not None and self.job.clusters.kind == "survey"
        return float(len(counts) if is_survey else counts.sum())

    @cached_property
    def problem(self) -> Problem:
        return self.problem_of(at_true_values(self.job.formula, self.sample.take(self.rows)))

    def problem_of(self, exact: Sample) -> Problem:
        return build_problem(self.job.formula, self.job.columns, exact, None)

    def scores(self, solved: Solved) -> Array:
        """Give the labelled rows' (P, m) scores U, times their weights in the solved problem."""
        objective, state = solved.objective, solved.path.state
        return _gathered(objective.row_scores(state), objective.layout.n_fixed, len(self.rows))

    def score_variance(
        self, solved: Solved, imputed: _Scores | None = None, columns: float = 0
    ) -> Array:
        """Estimate the variance of the equations, from each row's part w (U - t f) + t f.

        The first term is a residual, so it is enlarged for the `columns` that were fitted to it.
        """
        counts, clusters, edf = (
            self.job.sample.counts,
            self.job.clusters,
            float(solved.path.solution.edf.sum()),
        )
        residuals = self.scores(solved)
        parts = np.zeros((len(residuals), len(counts)))
        if imputed is not None:
            residuals[: len(imputed.labelled)] -= imputed.labelled
            parts[: len(imputed.labelled)] = imputed.everyone
        # The weights have a fixed sum, so the residuals' total is shared out among all the rows.
        total = residuals.sum(axis=1, keepdims=True)
        residuals -= total * self.weights / self.weights.sum()
        parts += total * (counts / counts.sum())
        parts[:, self.rows] += (
            residuals * (self.count / max(self.count - max(edf, columns), 1)) ** 0.5
        )
        units = independent_units(clusters if clusters and clusters.ratios is None else None)
        return variance_of_total([RowParts(slice(None), counts, parts)], units, counts.sum(), edf)


class _Scores(NamedTuple):
    """This holds t f for the labelled rows and for all of them, each times the rows' counts."""

    labelled: Array
    everyone: Array


@dataclass(frozen=True, eq=False)
class _Augmented:
    """These are the augmented equations, with the trust t.

    The counts are multiplied by its gain, so that the information is about as large as the guesses
    make it. That leaves a line as it is, and lets a curve be as wiggly as the data can show.
    """

    labels: _Labels
    imputed: Imputed
    trust: Trust

    @classmethod
    def tuned(cls, labels: _Labels, imputed: Imputed, alone: Solved) -> _Augmented:
        """Choose the trust from the labelled rows' scores, at their own fit."""
        counts, solution = labels.job.sample.counts, alone.path.solution
        size = alone.objective.layout.free.start
        untuned = cls(labels, imputed, Trust(np.eye(size), 1.0))
        scores = (
            labels.scores(alone)[:size],
            untuned._scores(untuned._labelled_rows, alone.path.state),
        )
        shares = labels.weights / labels.weights.sum()
        u, f = (
            (s - np.outer(s.sum(axis=1), shares)) / np.sqrt(counts[labels.rows]) for s in scores
        )
        is_penalised = solution.layout.ridge(np.ones(len(solution.precisions)))[:size] > 0
        share = labels.weights.sum() / counts.sum()
        return cls(
            labels, imputed, Trust.of(u, f, solution.information[:size, :size], is_penalised, share)
        )

    @cached_property
    def _labelled_rows(self) -> Blocks:
        return self._blocks(self.labels.rows, self.labels.weights)

    @cached_property
    def _all_rows(self) -> Blocks:
        counts = self.labels.job.sample.counts
        return self._blocks(slice(None), counts * (self.labels.weights.sum() / counts.sum()))

    def _blocks(self, rows: Array | slice, counts: Array) -> Blocks:
        problem = self.labels.problem_of(self.imputed.weighted(rows, self.trust.gain * counts))
        return Blocks(problem, self.labels.job.family, Rule())

    def _standing(self, blocks: Blocks, state: State) -> Standing:
        return Standing(blocks, state.family, state.coef[: len(self.trust.root)])

    def _scores(self, blocks: Blocks, state: State) -> Array:
        """Give the rows' (p, n) scores t f, which hold their counts."""
        root, copies = self.trust.root, len(self.imputed.shares)
        scores = _gathered(
            self._standing(blocks, state).row_scores(), len(root), blocks.problem.n_rows
        )
        return np.asarray(root @ root @ scores.reshape(len(root), copies, -1).sum(axis=1))

    def added_to(self, state: State) -> State:
        """Add the terms in f to the labelled rows' working model."""
        everyone, labelled = (
            self._standing(each, state).state().working
            for each in (self._all_rows, self._labelled_rows)
        )
        added, root = everyone + labelled.scaled(-1), self.trust.root
        own = state.working.hessian[: len(root), : len(root)]
        if added.is_finite() and state.working.is_finite():
            ridge = 1e-9 * np.diag(own.diagonal() + everyone.hessian.diagonal()) + 1e-300 * np.eye(
                len(own)
            )
            own[:] = larger_variance(
                (1 - _MOST_TAKEN) * own + ridge, own + root @ added.hessian @ root.T
            )
        state.working.gradient[: len(root)] += root @ root @ added.gradient
        return state

    def solve(self, alone: Solved) -> Solved:
        """Solve the equations by the Newton loop, from the labelled rows' fit."""
        job, start = self.labels.job, alone.path.end
        task = job.task(replace(self.labels.problem, counts=self.trust.gain * self.labels.weights))
        kind = _AugmentedLikelihood if alone.objective.joint else _AugmentedMoments
        objective = kind(task.blocks, job.family)
        objective.equations = self
        tol, maxiter = max(job.settings.tol, _TOLERANCE), job.settings.maxiter

        def run(raw: State, precisions: Array, tol: float) -> Solved:
            held = Smoothing("reml", precisions * raw.family.scale)
            return Solved(
                task,
                objective,
                iterate(objective, raw, precisions, held, maxiter, tol, job.advance),
            )

        raw, precisions = (
            objective.evaluate(start.coef, start.family, Near(start.precisions)),
            start.precisions,
        )
        # GCV needs residuals, so it keeps the lambdas of the labelled rows.
        if task.smoothing.free.any() and task.smoothing.criterion != "gcv":
            if not (rough := run(raw, precisions, _ROUGH)).path.converged:
                return rough
            raw, precisions = rough.path.raw, self._precisions(rough)
        return run(raw, precisions, tol)

    def _precisions(self, solved: Solved) -> Array:
        """Choose the lambdas by REML, from the working model at a solution.

        Where labelled rows are sparse, one wrong guess can pass for a wiggle. So with information
        J, score g and a variance V that is at least the rows' own, REML is given J V^-1 J and
        J V^-1 g.
        """
        task, state, solution = solved.task, solved.path.state, solved.path.solution
        residuals, information = self.labels.scores(solved), state.working.hessian
        residuals[: len(self.trust.root)] -= self._scores(self._labelled_rows, state)
        squares = (residuals / self.labels.job.sample.counts[self.labels.rows]) @ residuals.T
        weighing = np.linalg.solve(larger_variance(information, squares), information).T
        working = replace(
            state.working,
            hessian=weighing @ information,
            gradient=weighing @ state.working.gradient,
        )
        solution = Solution(working, solution.layout, state.coef, solution.precisions)
        updates = LambdaUpdates(task.smoothing, task.problem)
        for _ in range(_SWEEPS):
            solution = updates.update(solution, state.family.scale, {})
        return solution.precisions

    def score_variance(self, solved: Solved) -> Array:
        imputed = _Scores(
            *(
                self._scores(each, solved.path.state)
                for each in (self._labelled_rows, self._all_rows)
            )
        )
        return self.labels.score_variance(solved, imputed, self.imputed.columns)


class _Augmenting(Objective):
    """This adds the terms in f to the labelled rows' objective, which then has no value."""

    equations: _Augmented

    def _pass(self, *arguments: Any, **options: Any) -> State:
        return self.equations.added_to(super()._pass(*arguments, **options))

    def accepts(self, state: State, trial: State, solution: Solution) -> bool:
        return trial.working.is_finite() and self._climbs(state, trial, solution)


class _AugmentedMoments(_Augmenting, QuasiLikelihood):
    pass


class _AugmentedLikelihood(_Augmenting, Likelihood):
    pass

"""The fit to guessed variables, which assumes nothing of how a guess relates to the truth.

Let U be a row's score at its true values, which only the labelled rows have, and f its score at
imputed ones, which all rows have. With weights w that make the labelled rows stand for all, solve

    sum over the labelled rows of w (U - t f)  +  sum over all rows of t f  =  0.

The terms in f cancel on average, so the equations hold for any guess. The better f predicts U, the
more of the labelled rows' chance error they take out. This is augmented inverse probability
weighting (Robins, Rotnitzky and Zhao 1994), or prediction-powered inference (Angelopoulos et al.
2023). The trust t, from 0 to 1, is the one that gives the least variance.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.data.sample import Sample
from osmee.first_stage.likelihood.labelling import labelled_sample
from osmee.fitting.job import Job
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.running.imputation import Imputed, at_true_values, impute
from osmee.fitting.running.single_fit import SandwichRule, concluded, model_based
from osmee.inference.conclusion import FirstStage
from osmee.inference.estimate import Estimate, Labelled
from osmee.inference.predictive.means import predict
from osmee.inference.sandwich import Independent, RowParts, larger_variance, variance_of_total
from osmee.quadrature.nodes import Rule
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.stages import solve
from osmee.solver.iteration.start import null_start
from osmee.solver.passes.blocks import Blocks
from osmee.solver.passes.scores import RowScores
from osmee.solver.passes.standing import Standing
from osmee.solver.problem import Problem, Quadratic

#: The imputed rows enter as a quadratic, which is made again until a round moves the fit by less
#: than this many standard errors. What is then left is of the order of its square.
_SETTLED, _MOST_ROUNDS = 0.1, 8
#: The imputed rows may take away no more than this share of the information in any direction.
_MOST_TAKEN = 0.9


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
    for _ in range(_MOST_ROUNDS):
        before = solved.path.state.coef
        solved = solve(job.task(equations.problem_near(solved)), solved.path.end)
        step = solved.path.state.coef - before
        if step @ solved.path.solution.information @ step < _SETTLED**2:
            break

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
        units = Independent(None, None, False)
        if clusters is not None and clusters.ratios is None:
            units = Independent(clusters.codes, clusters.strata, clusters.corrected)
        return variance_of_total([RowParts(slice(None), counts, parts)], units, counts.sum(), edf)


class _Scores(NamedTuple):
    """This holds t f for the labelled rows and for all of them, each times the rows' counts."""

    labelled: Array
    everyone: Array


@dataclass(frozen=True, eq=False)
class _Augmented:
    """These are the augmented equations, with the trust t.

    The counts are multiplied by `gain`, so that the information is about as large as the guesses
    make it. That leaves a line as it is, and lets a curve be as wiggly as the data can show.
    """

    labels: _Labels
    imputed: Imputed
    trust: float = 1.0
    gain: float = 1.0

    @classmethod
    def tuned(cls, labels: _Labels, imputed: Imputed, alone: Solved) -> _Augmented:
        """Choose t by regressing U on f, in the metric of the labelled rows' fit."""
        equations, counts = cls(labels, imputed), labels.job.sample.counts
        f = equations._scores(equations._labelled_rows, alone)
        u, bread = (
            labels.scores(alone)[: len(f)],
            alone.path.solution.covariance[: len(f), : len(f)],
        )
        u, f = (
            each - each.sum(axis=1, keepdims=True) * labels.weights / labels.weights.sum()
            for each in (u, f)
        )
        uu, uf, ff = (
            (a * (bread @ b)).sum(axis=0) @ (1 / counts[labels.rows])
            for a, b in ((u, u), (u, f), (f, f))
        )
        trust = float(np.clip(uf / ff, 0, 1)) if ff > 1e-12 * uu else 0.0
        # The share m / n of the variance that f explains remains, from sampling all the rows.
        explained = (
            (2 * trust * uf - trust**2 * ff) / uu * (1 - labels.weights.sum() / counts.sum())
        )
        return cls(labels, imputed, trust, 1 / (1 - max(explained, 0)))

    @cached_property
    def _labelled_rows(self) -> Blocks:
        return self._blocks(self.labels.rows, self.labels.weights)

    @cached_property
    def _all_rows(self) -> Blocks:
        counts = self.labels.job.sample.counts
        return self._blocks(slice(None), counts * (self.labels.weights.sum() / counts.sum()))

    def _blocks(self, rows: Array | slice, counts: Array) -> Blocks:
        problem = self.labels.problem_of(self.imputed.weighted(rows, self.gain * counts))
        return Blocks(problem, self.labels.job.family, Rule())

    def _standing(self, blocks: Blocks, solved: Solved) -> Standing:
        state = solved.path.state
        return Standing(blocks, state.family, state.coef[: solved.objective.layout.free.start])

    def _scores(self, blocks: Blocks, solved: Solved) -> Array:
        """Give the rows' (p, n) scores t f, which hold their counts."""
        standing = self._standing(blocks, solved)
        scores = _gathered(standing.row_scores(), len(standing.coef), blocks.problem.n_rows)
        return np.asarray(
            self.trust * scores.reshape(len(scores), len(self.imputed.shares), -1).sum(axis=1)
        )

    def problem_near(self, solved: Solved) -> Problem:
        """Give the labelled rows' problem, with the terms in f as a quadratic around a solution."""
        problem = replace(self.labels.problem, counts=self.gain * self.labels.weights)
        own, everyone, labelled = (
            self._standing(each, solved).state().working
            for each in (
                Blocks(problem, self.labels.job.family, Rule()),
                self._all_rows,
                self._labelled_rows,
            )
        )
        added = (everyone + labelled.scaled(-1)).scaled(self.trust)
        least = (1 - _MOST_TAKEN) * own.hessian + 1e-9 * np.diag(
            own.hessian.diagonal() + everyone.hessian.diagonal()
        )
        hessian = larger_variance(least, own.hessian + added.hessian) - own.hessian
        centre, scale = solved.path.state.coef[: len(hessian)], solved.path.state.family.scale
        return replace(problem, elsewhere=Quadratic(centre, added.gradient, hessian, scale))

    def score_variance(self, solved: Solved) -> Array:
        imputed = _Scores(
            *(self._scores(each, solved) for each in (self._labelled_rows, self._all_rows))
        )
        return self.labels.score_variance(solved, imputed, self.imputed.columns)

"""Run an engine from its start to the best solution that can be found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from osmee._arrays import Array, weighted_quantile
from osmee.quadrature.nodes import Rule
from osmee.responses.family import Family
from osmee.solver.blocks import Block, Blocks
from osmee.solver.moments import Moments
from osmee.solver.multilevel import likelihood_objective
from osmee.solver.newton import Start, Trajectory, iterate
from osmee.solver.objectives import Likelihood, Near, Objective, QuasiLikelihood
from osmee.solver.problem import Layout, Problem
from osmee.solver.settings import Settings
from osmee.solver.smoothing.criterion import Smoothing
from osmee.solver.smoothing.roughness import is_too_rough, rough_start
from osmee.solver.state import State

_MOST_SCATTER_REFINE = 16
#: Accepted mean error of a row's log likelihood.
_INTEGRATION_ERROR = 5e-4
#: Tolerance, in standard errors, of a fit that only serves as a start.
_ROUGH = 0.3
#: The effort that a likelihood fit gets unless it agrees with the two-moment fit.
_ITERATIONS_IN_DOUBT, _REFINE_IN_DOUBT = 40, 4


def null_start(problem: Problem, family: Family) -> Start:
    """The constant fit, or its least-squares likeness if the model has no constant."""
    layout = Layout(problem, family)
    weights = problem.counts * problem.precision
    level, cuts = family.start(problem.response, weights)
    free = np.isin(np.arange(problem.width), problem.exact_columns)
    for penalty in problem.penalties:
        free[penalty.columns] = False
    columns = problem.exact[free[problem.exact_columns]]
    weighted = columns * problem.counts
    design = np.zeros((layout.predictors, layout.width))
    if len(columns):
        right = weighted @ (level[:, None] - problem.offset).T
        design[:, free] = np.linalg.lstsq(weighted @ columns.T, right, rcond=None)[0].T
    coef = np.zeros(layout.size)
    coef[layout.design] = design.ravel()
    offset = problem.counts @ problem.offset / problem.nobs
    coef[layout.cuts] = cuts - offset if family.is_hazard else cuts + offset
    return Start(coef, family, np.full(len(layout.penalties), 1e30))


def convert(start: Start, target: Layout) -> Start:
    """Give `start` the places that a layout keeps for the family's parameters, and no others."""
    free = start.family.free[: target.free.stop - target.free.start]
    effects = start.coef[len(start.coef) - (target.size - target.n_fixed) :]
    return start._replace(coef=np.concatenate([start.coef[: target.free.start], free, effects]))


def _joined(earlier: Trajectory, later: Trajectory) -> Trajectory:
    repeated = later.iterates[0].coef is earlier.state.coef
    later.iterates[:0] = earlier.iterates[: -1 if repeated else None]
    return later


class Stages:
    """One fit's stages. It keeps the objective, and what the stages found out along the way."""

    def __init__(
        self, problem: Problem, family: Family, settings: Settings, advance: Callable[[], object]
    ) -> None:
        self.problem, self.family, self.settings, self.advance = problem, family, settings, advance
        self.blocks = Blocks(problem, family, Rule(draws=settings.draws, seed=settings.seed))
        self.objective: Objective = QuasiLikelihood(self.blocks, family, settings.prior)
        self.smoothing = Smoothing(settings.smoothing, settings.lambdas)
        self.accurate, self.warm = True, False
        #: The two-moment fit from which the likelihood engine started.
        self.moment_path: Trajectory | None = None
        #: Whether the likelihood's curves are rougher than that fit can support.
        self.too_rough = False

    @property
    def selects(self) -> bool:
        """Whether QGCV picks the iterate. Random effects take up what an early one leaves
        unexplained, so with them the score cannot tell."""
        return self.settings.select == "qgcv" and not self.warm and not self.objective.layout.depth

    def run(self, start: Start, warm: bool) -> Trajectory:
        """`warm` says that `start` solves nearly this problem, so no other start is tried."""
        self.warm = warm
        if self.problem.posterior is None:
            return self._exact(start)
        if not self.family.has_moments:
            return self._likelihood(start)
        if self.settings.method != "likelihood":
            return self._iterate(start, self.settings.tol)
        if not warm:
            self.moment_path = self._iterate(start, _ROUGH)
            start = self.moment_path.end
        return self._likelihood(start)

    def _iterate(
        self,
        start: Start | Trajectory,
        tol: float,
        most: int = 0,
        smoothing: Smoothing | None = None,
    ) -> Trajectory:
        if isinstance(start, Trajectory):
            state, precisions = start.raw, start.solution.precisions
        else:
            state, precisions = self._begin(convert(start, self.objective.layout))
        most = min(most or self.settings.maxiter, self.settings.maxiter)
        smoothing = smoothing or self.smoothing
        return iterate(self.objective, state, precisions, smoothing, most, tol, self.advance)

    def _begin(self, start: Start) -> tuple[State, Array]:
        """The first pass and its precisions: from `start`, or from a constant if that fits better.

        An uncorrected fit can be rough, and shoot up beyond its data. Averaged over the true
        values, that gives means and variances so vast that they silence the score.
        """
        problem = self.problem
        state = self.objective.evaluate(start.coef, start.family, Near(start.precisions))
        if problem.posterior is not None and not self.objective.joint:
            y, weights = problem.response, problem.counts * problem.precision
            level = np.broadcast_to(np.average(y, 1, weights, keepdims=True), y.shape)
            if not state.deviance <= problem.deviance(start.family, level):
                null = convert(null_start(problem, start.family), self.objective.layout)
                plain = self.objective.evaluate(null.coef, null.family, Near(null.precisions))
                if not state.deviance <= plain.deviance:
                    return plain, null.precisions
        return state, start.precisions

    def _exact(self, start: Start) -> Trajectory:
        """Without noise: a GLM's estimates, and maximum likelihood for a family with a shape."""
        tol = self.settings.tol * (1 if len(start.precisions) else 1e-3)
        if not self.family.has_moments:
            self.objective = likelihood_objective(self.blocks, self.family, self.settings.prior)
            return self._iterate(start, max(tol, 1e-5))
        if not self.family.estimates_shape:
            return self._iterate(start, tol)
        rough = self._iterate(start, max(tol, 0.5))
        self.objective = likelihood_objective(self.blocks, self.family, self.settings.prior)
        return self._iterate(rough.end, max(tol, 1e-5))

    def _likelihood(self, start: Start) -> Trajectory:
        family = start.family
        if family.estimated and self.moment_path is not None:
            # Two moments can put the dispersion near zero, where the likelihood is all spikes.
            state = self.moment_path.state
            least = 0.05 * float(
                weighted_quantile((state.known / state.scaled)[0], self.problem.counts, 0.5)
            )
            start = start._replace(family=replace(family, dispersion=max(family.dispersion, least)))
        self.objective = likelihood_objective(self.blocks, self.family, self.settings.prior)
        start = convert(start, self.objective.layout)
        self._refine(start, _REFINE_IN_DOUBT)
        path = self._iterate(start, _ROUGH, 20)
        if not (self.warm or self.family.is_hazard):  # event times show little of a wiggle
            path = self._best_of_two(path)
        # More nodes and iterations would only sharpen the spikes of a fit that has gone wrong.
        tol = self.settings.tol
        path = _joined(path, self._iterate(path, tol, self._too_rough(path) * _ITERATIONS_IN_DOUBT))
        while not self._too_rough(path):
            first, most = self.blocks.rule.refine, self.objective.most_refine
            if first >= _REFINE_IN_DOUBT and not path.converged:
                most = first
            if not self._refine(path.end, min(most, 4 * first)):
                break
            # A sound fit hardly moves when its nodes are refined, so it needs few iterations.
            allowed = self.settings.maxiter * 2 // self.blocks.rule.refine
            path = _joined(path, self._iterate(path.end, tol, max(allowed, 25)))
        return path

    def _too_rough(self, path: Trajectory) -> bool:
        if self.moment_path is not None and not self.family.is_one_draw(self.problem.precision):
            self.too_rough = any(
                is_too_rough(self.moment_path.solution, penalty, path.solution.precisions[penalty])
                for penalty in self.objective.wiggles(path.state)
                if self.smoothing.free[penalty]
            )
        return self.too_rough

    def _best_of_two(self, smooth: Trajectory) -> Trajectory:
        """Try a rough start too. Near a flat curve, the likelihood cannot sense a wiggly truth."""
        priors = self.objective.wiggles(smooth.state)
        fixed = rough_start(smooth.solution, self.smoothing, priors, smooth.state.family.scale)
        if fixed is None:
            return smooth
        held = self._iterate(smooth, _ROUGH, 8, fixed)
        rough = self._iterate(held, _ROUGH, 12)

        def evidence(path: Trajectory) -> float:
            logs = np.log(path.solution.precisions)
            prior = sum(each.log_density(logs[at])[0] for at, each in priors.items())
            return float(path.log_evidence + prior)

        return max(smooth, rough, key=evidence)

    def _refine(self, at: Start, most: int) -> bool:
        """Double the nodes until more make no difference to the likelihood. True if any did."""
        assert self.problem.posterior is not None
        if self.settings.draws is not None:
            return False
        allowed = _INTEGRATION_ERROR
        if len(self.problem.posterior.noisy) > 1:
            most, allowed = min(most, _MOST_SCATTER_REFINE), 0.01
        first = self.blocks.rule.refine
        while (error := self._integration_error(at)) > allowed and self.blocks.rule.refine < most:
            rule = replace(self.blocks.rule, refine=2 * self.blocks.rule.refine)
            self.blocks = Blocks(self.problem, self.family, rule)
            self.objective = likelihood_objective(self.blocks, self.family, self.settings.prior)
        self.accurate = error < 0.05
        return self.blocks.rule.refine > first

    def _integration_error(self, at: Start) -> float:
        objective, layout = self.objective, self.objective.layout
        assert isinstance(objective, Likelihood)
        family = at.family.with_free(at.coef[layout.free])

        def errors(block: Block) -> Array:
            return objective.integration_errors(
                Moments(block, layout, family, at.coef), Near(at.precisions)
            )

        rule = replace(self.blocks.rule, refine=2 * self.blocks.rule.refine)
        finer = Blocks(self.problem, self.family, rule)
        return float(np.concatenate(list(finer.map(errors, keep=False, most=16))).mean())

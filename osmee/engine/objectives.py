"""The two engines. Each turns coefficients into a working model, and judges a trial step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from osmee._arrays import Array
from osmee.engine import marginal
from osmee.engine.blocks import Block, Blocks
from osmee.engine.dispersion import inflation, moment_scale
from osmee.engine.levels import Normals
from osmee.engine.moments import Moments, Nudges, n_directions
from osmee.engine.priors import Priors, WigglePrior
from osmee.engine.problem import Layout, Problem
from osmee.engine.safeguards import Safeguards
from osmee.engine.system import Contribution, Solution, Working, outer_products
from osmee.families import Family


@dataclass(frozen=True, eq=False)
class State:
    """One pass over the data. `mean`, `known` and `scaled` are (K, n), as in `Moments`.

    If rows share true values, `sharing` is (3, n): each row's whitened residual, the share of its
    variance that its subject's other rows leave, and its part in the log determinant of their
    correlation. `placed` has the precisions of the random effects, and where their nodes were.
    """

    coef: Array
    family: Family
    working: Working
    mean: Array
    known: Array
    scaled: Array
    deviance: float
    llf: float
    sharing: Array | None
    placed: tuple[Array, Normals] | None = None
    #: The overdispersion by which `working` has been divided.
    excess: float = 1.0

    @property
    def variance(self) -> Array:
        return self.known + self.family.dispersion * self.scaled

    def own_scatter(self, problem: Problem) -> tuple[Array, Array]:
        """Residuals (n,), and the part of their variance that has no dispersion.

        Random effects take up some of what a subject's rows share, so it is then whitened out.
        """
        if self.sharing is None or problem.effects is None:
            return problem.response[0] - self.mean[0], self.known[0]
        residual, left, _ = self.sharing
        known = np.maximum(self.known[0] - (1 - left) * self.variance[0], 0)
        return residual * np.sqrt(known + self.family.dispersion * self.scaled[0]), known


def is_one_draw(problem: Problem, family: Family) -> bool:
    """Whether y is one class among several, so that its mean is all there is to its law."""
    return bool(family.support == (0, 1) and not family.estimated and problem.precision.max() <= 1)


@dataclass(eq=False)
class _Part:
    block: Block
    moments: tuple[Array, Array, Array]
    sharing: Array | None
    information: list[Contribution]
    fixed_gradient: Array
    random_gradient: Array  # (D, m)
    rss: float
    deviance: float
    llf: float = 0.0


class QuasiLikelihood:
    """The paper's estimator: match the mean of y given w, weighing by its variance."""

    joint = False
    #: The most by which the nodes of the true values may be multiplied.
    most_refine = 64

    def __init__(self, blocks: Blocks, family: Family) -> None:
        self.blocks, self.problem = blocks, blocks.problem
        self.layout = Layout(self.problem, family, self.joint or family.estimates_shape)
        self.safeguards = Safeguards(self.problem, self.layout, family)
        seen = self.joint and not is_one_draw(self.problem, family)
        self.priors = Priors(self.problem, self.layout, family, seen)
        #: The penalties whose coefficients are held at their modes.
        self.at_modes = list(range(len(self.layout.penalties)))
        #: Whether the family's own parameters are among the coefficients.
        self.solves_family = self.layout.free.stop > self.layout.free.start
        self._tilt = 0.0

    def near(
        self, precisions: Array, guide: Solution | None = None, like: State | None = None
    ) -> QuasiLikelihood:
        """The engine for a pass under these penalties, near the solution `guide` if there is one.

        It keeps the nodes of the pass `like`, if one is given.
        """
        return self

    def wiggles(self, state: State) -> dict[int, WigglePrior]:
        return self.priors.wiggles(state.family, state.mean, state.variance * state.excess)

    def evaluate(self, coef: Array, family: Family, nudges: Nudges | None = None) -> State:
        layout = self.layout
        if self.solves_family:
            family, coef = family.with_free(coef[layout.free]), coef.copy()
            coef[layout.free] = family.free
        working = Working.empty(layout, n_directions(nudges or {}))
        by_row = np.empty((3, *self.problem.response.shape))
        sharing = None if self.problem.subjects is None else np.empty((3, self.problem.n_rows))
        deviance = llf = 0.0
        for part in self.blocks.map(partial(self._visit, coef, family, nudges)):
            for contribution in part.information:
                working.add(contribution)
            working.gradient[: layout.n_fixed] += part.fixed_gradient[: layout.n_fixed]
            if layout.depth:
                np.add.at(layout.random(working.gradient), part.block.codes, part.random_gradient.T)
            for whole, own in zip(by_row, part.moments, strict=True):
                whole[:, part.block.rows] = own
            if sharing is not None:
                sharing[:, part.block.rows] = part.sharing
            working.rss += part.rss
            deviance, llf = deviance + part.deviance, llf + part.llf
        llf -= self.priors.restrain(coef, working)
        mean, known, scaled = by_row
        return State(coef, family, working, mean, known, scaled, deviance, llf, sharing)

    def _visit(self, coef: Array, family: Family, nudges: Nudges | None, block: Block) -> _Part:
        moments = Moments(block, self.layout, family, coef, nudges)
        rows, residual = moments.working_rows()
        n_fixed = self.layout.n_fixed + n_directions(moments.nudges)
        pairs = list(zip(rows, residual, strict=True))
        part = _Part(
            block,
            (moments.mean, moments.known, moments.scaled),
            moments.sharing,
            [outer_products(own, n_fixed, block.codes) for own in rows],
            reduce(np.add, [own[:n_fixed] @ z for own, z in pairs]),
            reduce(np.add, [own[n_fixed:] * z for own, z in pairs]),
            float(np.vdot(residual, residual)),
            family.deviance(block.response, moments.mean, block.counts * block.precision),
        )
        if self.joint or self.solves_family:
            self._complete(part, moments, pairs, n_fixed)
        return part

    def _complete(
        self, part: _Part, moments: Moments, pairs: list[tuple[Array, Array]], n_fixed: int
    ) -> None:
        """Add what the likelihood's score holds beyond the quasi-score.

        PQL takes only the part for the family's shape. As the noise vanishes it takes the rest
        too, since a fit without noise maximises the likelihood.
        """
        block = part.block
        part.llf, score = self._scores(moments)
        score *= block.counts
        for rows, residual in pairs:
            score -= rows * residual
        if not self.joint:
            score[: self.layout.free.start] *= 1 - self.problem.noisiness
            score[self.layout.free.stop :] *= 1 - self.problem.noisiness
        part.fixed_gradient = part.fixed_gradient + score[:n_fixed].sum(axis=1)
        part.random_gradient = part.random_gradient + score[n_fixed:]
        if block.starts is None:
            score /= np.sqrt(np.where(block.counts, block.counts, 1))
        else:
            score = np.add.reduceat(score, block.starts, axis=1)
        part.information.append(outer_products(score, n_fixed, block.unit_codes))

    def _scores(self, moments: Moments) -> tuple[float, Array]:
        log_likelihood, shares = marginal.integrate(moments)
        return float(log_likelihood.sum()), marginal.scores(moments, shares)

    def adjust(self, state: State, edf: Array) -> tuple[State, float]:
        """Re-estimate the dispersion. Also returns the mean relative change in the variances."""
        family, problem, counts = state.family, self.problem, self.problem.counts
        if self.solves_family:
            state = self._adjust_family(state, edf)
        if self.joint or is_one_draw(problem, family):
            return state, 0.0
        scaled, (residual, known) = state.scaled[0], state.own_scatter(problem)
        # A perfect fit still needs a variance.
        squares = residual**2 * inflation(problem.nobs, edf.sum())
        squares += (1e-13 * np.abs(problem.response).max()) ** 2 + 1e-200
        before = known + family.dispersion * scaled
        if self.solves_family or not family.estimated:
            excess = max(counts @ (squares / before) / problem.nobs, 1) ** problem.noisiness
            return replace(state, working=state.working.scaled(1 / excess), excess=excess), 0.0
        scale = moment_scale(family.dispersion, squares, known, scaled, counts)
        updated = family.with_free(np.log([scale]))
        after = known + updated.dispersion * scaled
        ratio = state.variance[0] / (after + (state.known[0] - known))
        working = state.working.scaled(counts @ ratio / problem.nobs)
        change = float(counts @ np.abs(before / after - 1) / problem.nobs)
        return replace(state, family=updated, working=working), change

    def _adjust_family(self, state: State, edf: Array) -> State:
        """Allow for the penalised degrees of freedom, and keep the family's steps in bounds."""
        family, free = state.family, self.layout.free
        working = state.working.scaled(1.0)
        # The Laplace determinant's derivative: without it the dispersion is biased low.
        scaled = family.dispersion * state.scaled[0]
        share = self.problem.counts @ (scaled / (scaled + state.known[0])) / self.problem.nobs
        penalised = sum(edf[self.layout.penalties[penalty]].sum() for penalty in self.at_modes)
        self._tilt = 0.5 * share * penalised
        if family.dispersion_is_scale:
            # As the scale vanishes, y pins x down and the information on the curve keeps growing.
            # Without this a small sample can run off to a rough curve with no noise at all.
            self._tilt += 0.25 * (1 - share) * (penalised + 1)
        if not family.estimates_shape and (exactness := 1 - self.problem.noisiness):
            # Without noise the scale is Pearson's, as in any GLM, so its equation takes over.
            residual, nobs = self.problem.response[0] - state.mean[0], self.problem.nobs
            pearson = self.problem.counts @ (residual**2 / state.variance[0])
            score = 0.5 * (pearson * inflation(nobs, edf.sum()) - nobs)
            self._tilt += exactness * (score - working.gradient[free.start] - self._tilt)
        working.gradient[free.start] += self._tilt
        outward = family.with_free(family.free + 1e-6 * np.sign(working.gradient[free])).free
        for row, pinned in enumerate(np.abs(outward - family.free) < 1e-9, free.start):
            if pinned:
                working.hessian[row], working.hessian[:, row], working.gradient[row] = 0, 0, 0
                working.random[:, :, row] = 0
            working.hessian[row, row] += abs(working.gradient[row]) / 2 + pinned
        return replace(state, working=working)

    def accepts(self, state: State, trial: State, solution: Solution) -> bool:
        """Whether a step has not overshot.

        No objective exists, so the gain is the trapezoid rule on the quasi-score along the step.
        A wild step can silence that score by inflating the variances; the deviance catches it.
        """
        if not (trial.working.is_finite() and np.isfinite(trial.deviance)):
            return False
        family, deviance, unit = state.family, trial.deviance, state.family.scale * state.excess
        if self.solves_family:
            weights = self.problem.counts * self.problem.precision
            deviance = family.deviance(self.problem.response, trial.mean, weights)
        relief = unit * max(solution.ridge @ (state.coef**2 - trial.coef**2), 0)
        if not deviance <= 1.1 * state.deviance + 2 * relief + 1e-9 * unit:
            return False
        return self._climbs(state, trial, solution, self._tilt_along(trial.coef - state.coef))

    def _tilt_along(self, step: Array) -> float:
        return float(self._tilt * step[self.layout.free][:1].sum())

    def _climbs(self, state: State, trial: State, solution: Solution, tilt: float = 0.0) -> bool:
        step, ridge = trial.coef - state.coef, solution.ridge
        before = step @ (state.working.gradient - ridge * state.coef)
        after = (step @ trial.working.gradient + tilt) / state.excess - step @ (ridge * trial.coef)
        return bool(before + after > -1e-3 - 0.5 * abs(before))

    def integration_errors(self, moments: Moments) -> Array:
        return marginal.integration_errors(moments)

    def variance_covariance(self, state: State, solution: Solution, penalty: int) -> Array | float:
        """What the uncertainty of a random effect's variance adds to the covariance."""
        return 0.0


class Likelihood(QuasiLikelihood):
    """Penalised marginal likelihood, with the family's parameters among the coefficients.

    A unit's score splits into a part linear in y, whose variance is the quasi-likelihood's
    information, and an uncorrelated remainder, whose variance is estimated by its square. Their
    sum is never indefinite, and is the exact Fisher information for binary and exact data.
    """

    joint = True

    def accepts(self, state: State, trial: State, solution: Solution) -> bool:
        least = -1e-7 - 1e-13 * abs(state.llf)
        return trial.working.is_finite() and self._gain(state, trial, solution) > least

    def _gain(self, state: State, trial: State, solution: Solution) -> float:
        gain = trial.llf - state.llf - 0.5 * solution.ridge @ (trial.coef**2 - state.coef**2)
        return float(gain + self._tilt_along(trial.coef - state.coef))

"""The two objectives. Each turns coefficients into a working model, and judges a trial step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.solver.iteration.steps import StepLimits
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import (
    block_scores,
    integration_errors,
    nuisance_statistics,
    pseudo_scores,
)
from osmee.solver.passes.blocks import Blocks
from osmee.solver.passes.dispersion import overdispersed, rescaled, with_allowance
from osmee.solver.passes.scores import RowScores, likelihood_scores, quasi_scores
from osmee.solver.passes.sharing import SharedIntegrals
from osmee.solver.passes.state import Scorer, State, make_pass
from osmee.solver.problem import Influences, Layout, Problem
from osmee.solver.smoothing.prior import Priors, WigglePrior
from osmee.solver.working_model import Solution


class Near(NamedTuple):
    """This says where a pass is made, which matters only if random effects are integrated out.

    It is made under these precisions, near the solution `guide`, and on the nodes of the pass
    `like`.
    """

    precisions: Array
    guide: Solution | None = None
    like: State | None = None


class Objective(ABC):
    """This is what the Newton loop needs. `joint` says that it has a value beside its gradient."""

    joint: ClassVar[bool]
    #: The most by which the nodes of the true values may be multiplied.
    most_refine = 64

    def __init__(self, blocks: Blocks, family: Family, has_prior: bool = True) -> None:
        self.blocks, self.problem, self.has_prior = blocks, blocks.problem, has_prior
        # A likelihood would have to be evaluated at each move of the error model, so it takes none.
        moves = None if self.joint else self.problem.first_stage
        self.layout = Layout(self.problem, family, self.joint or family.estimates_shape, moves)
        self.limits = StepLimits(self.problem, self.layout, family)
        self.priors = Priors(self.problem, self.layout, family, has_prior)
        #: The penalties whose coefficients are held at their modes.
        self.at_modes = list(range(len(self.layout.penalties)))
        self.shared = None
        if not (self.joint or moves) and SharedIntegrals.suits(self.problem, family, blocks.rule):
            self.shared = SharedIntegrals(self.problem, self.layout, family, blocks.rule)

    @abstractmethod
    def evaluate(
        self, coef: Array, family: Family, near: Near, influences: Influences | None = None
    ) -> State: ...

    @abstractmethod
    def adjust(self, state: State, edf: Array) -> tuple[State, float]:
        """Estimate the dispersion again, and give the mean relative change in the variances."""

    @abstractmethod
    def accepts(self, state: State, trial: State, solution: Solution) -> bool:
        """Tell whether a step has not overshot."""

    @abstractmethod
    def row_scores(self, state: State) -> Iterator[RowScores]:
        """Give each row's part in the equations that are solved."""

    def for_scoring(self, rows: Problem) -> Objective:
        """Give a copy whose `row_scores` are those of other rows of the same model."""
        if rows is self.problem:
            return self
        other = copy(self)
        other.problem, other.blocks = rows, Blocks(rows, self.blocks.family, self.blocks.rule)
        return other

    def wiggles(self, state: State) -> dict[int, WigglePrior]:
        return self.priors.wiggles(state)

    def variance_covariance(self, state: State, solution: Solution, penalty: int) -> Array | float:
        """Give what the uncertainty of a random effect's variance adds to the covariance."""
        return 0.0

    def _pass(
        self,
        coef: Array,
        family: Family,
        influences: Influences | None,
        scorer: Scorer | None,
        share: float = 1.0,
    ) -> State:
        if self.layout.has_free:
            family, coef = family.with_free(coef[self.layout.free]), coef.copy()
            coef[self.layout.free] = family.free
        state = self.shared.make_pass(coef, family) if self.shared and not influences else None
        state = state or make_pass(
            self.blocks, self.layout, coef, family, influences, scorer, share
        )
        if self.layout.influences:
            # The pass is at the error model's estimate, and the mean is linear in its moves.
            moves = np.zeros(len(coef))
            moves[self.layout.moves] = coef[self.layout.moves]
            state = replace(state, working=state.working.after(moves))
        return replace(state, llf=state.llf - self.priors.restrain(coef, state.working))

    def _allow_for_edf(self, state: State, edf: Array) -> State:
        if not (self.layout.has_free and state.family.estimated):
            return state
        penalised = sum(edf[self.layout.penalties[penalty]].sum() for penalty in self.at_modes)
        return with_allowance(state, self.problem, self.layout.free, edf.sum(), penalised)

    def _allowance(self, state: State, trial: State) -> float:
        return float(
            state.dispersion_allowance * (trial.coef - state.coef)[self.layout.free][:1].sum()
        )

    def _climbs(self, state: State, trial: State, solution: Solution) -> bool:
        """Tell whether a step gains, by the trapezoid rule on the score along it."""
        step, ridge = trial.coef - state.coef, solution.ridge
        before = step @ (state.working.gradient - ridge * state.coef)
        along = step @ trial.working.gradient + self._allowance(state, trial)
        after = along / state.excess - step @ (ridge * trial.coef)
        return bool(before + after > -1e-3 - 0.5 * abs(before))


class QuasiLikelihood(Objective):
    """This is the paper's estimator, which matches the mean of y given w, weighed by its variance.

    A family's shape comes from the likelihood. So does the rest as the noise vanishes, since a
    fit without noise maximises it.
    """

    joint = False

    def evaluate(
        self, coef: Array, family: Family, near: Near, influences: Influences | None = None
    ) -> State:
        if family.dispersion_by_moments:
            return self._in_scale(self._pass(coef, family, influences, pseudo_scores, 0.0))
        scorer = block_scores if self.layout.has_free else None
        return self._pass(coef, family, influences, scorer, 1 - self.problem.noisiness)

    def _in_scale(self, state: State) -> State:
        """Rescale the dispersion's information, while the variances are still far off.

        If they are c times too small, the squares of the dispersion's scores overstate its
        information c^2 times, and its steps would crawl. At the solution c is 1.
        """
        problem, free, hessian = self.problem, self.layout.free, state.working.hessian
        weights = problem.counts * state.scaled[0] / state.variance[0]
        squares = (problem.response[0] - state.mean[0]) ** 2 / state.variance[0]
        shortfall = max(float(np.average(squares, weights=weights)), 1.0)
        hessian[free] /= shortfall
        hessian[:, free] /= shortfall
        return state

    def row_scores(self, state: State) -> Iterator[RowScores]:
        scorer = pseudo_scores if state.family.dispersion_by_moments else block_scores
        return quasi_scores(self.blocks, self.layout, state.family, state.coef, scorer)

    def adjust(self, state: State, edf: Array) -> tuple[State, float]:
        state = self._allow_for_edf(state, edf)
        if state.family.is_one_draw(self.problem.precision) or (
            self.problem.is_binary and not state.family.estimated
        ):
            return state, 0.0
        if self.layout.has_free or not state.family.estimated:
            # The paper's plain REML keeps the family's scale, noise or no noise.
            weight = self.problem.noisiness * self.has_prior
            return overdispersed(state, self.problem, edf.sum(), weight), 0.0
        return rescaled(state, self.problem, edf.sum())

    def accepts(self, state: State, trial: State, solution: Solution) -> bool:
        """Judge a step by its deviance too, since a wild one can silence the score by huge
        variances.
        """
        if not (trial.working.is_finite() and np.isfinite(trial.deviance)):
            return False
        family, deviance, unit = state.family, trial.deviance, state.family.scale * state.excess
        if self.layout.has_free:
            deviance = self.problem.deviance(family, trial.mean)
        relief = unit * max(solution.ridge @ (state.coef**2 - trial.coef**2), 0)
        bounded = deviance <= 1.1 * state.deviance + 2 * relief + 1e-9 * unit
        return bool(bounded) and self._climbs(state, trial, solution)


class Likelihood(Objective):
    """This is the penalised marginal likelihood, with the family's parameters as coefficients."""

    joint = True

    def evaluate(
        self, coef: Array, family: Family, near: Near, influences: Influences | None = None
    ) -> State:
        return self._pass(coef, self.with_nuisance(coef, family, near), influences, block_scores)

    def with_nuisance(self, coef: Array, family: Family, near: Near) -> Family:
        """Give the family at these coefficients, with any nuisance parameters at their best."""
        family = family.with_free(coef[self.layout.free])
        if self.problem.nuisance is None:
            return family
        expect = partial(self._statistics, coef, near)
        return self.problem.nuisance.maximised(family, expect, keeps_level=True)

    def _statistics(self, coef: Array, near: Near, family: Family) -> Array:
        """Make the E step for a nuisance."""
        return self.blocks.by_row(
            lambda block: nuisance_statistics(BlockFit(block, self.layout, family, coef))
        )

    def row_scores(self, state: State) -> Iterator[RowScores]:
        return likelihood_scores(self.blocks, self.layout, state.family, state.coef)

    def adjust(self, state: State, edf: Array) -> tuple[State, float]:
        return self._allow_for_edf(state, edf), 0.0

    def accepts(self, state: State, trial: State, solution: Solution) -> bool:
        rounding = 1e-7 + 1e-13 * abs(state.llf)
        return trial.working.is_finite() and self._gain(state, trial, solution) > -rounding

    def integration_errors(self, fit: BlockFit, near: Near) -> Array:
        return integration_errors(fit)

    def _gain(self, state: State, trial: State, solution: Solution) -> float:
        gain = trial.llf - state.llf - 0.5 * solution.ridge @ (trial.coef**2 - state.coef**2)
        return float(gain + self._allowance(state, trial))

"""The likelihood engine with the random block integrated out too.

At their modes, random effects absorb some of the scatter of y. The likelihood reads the curve
from that scatter as well as from the mean, so it would find the curve too flat, however many
levels there were.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.hermite import Normals, Posteriors, Prior, integrate_levels
from osmee.responses.family import Family
from osmee.solver.iteration.objectives import Likelihood, Near
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import (
    block_scores,
    integration_errors,
    log_likelihoods,
    nuisance_statistics,
    row_scores,
)
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.passes.state import State
from osmee.solver.passes.subjects import integrate_subjects
from osmee.solver.problem import Influences, Layout
from osmee.solver.working_model import Solution, WorkingModel

#: By the number of effects that a level has, the nodes along each. More stay at their modes.
_ORDERS = {1: 5, 2: 3, 3: 3}
#: With fewer effects than this times the root of the units, modes cost under 0.2 standard errors.
_FEW = 0.2
#: In a log precision: the step of its derivative, and how far it may move under the same nodes.
_DELTA, _DRIFT = 0.1, 0.4
#: How far the log likelihood may seem to fall, for each level, because its nodes have moved. A
#: step that is a tenth of its full length is allowed ten times as much.
_NODE_NOISE = 0.002


def likelihood_objective(blocks: Blocks, family: Family, has_prior: bool) -> Likelihood:
    problem, layout = blocks.problem, Layout(blocks.problem, family)
    depth = layout.predictors * layout.depth
    posterior = problem.posterior
    if (
        posterior is None
        or depth not in _ORDERS
        or (problem.effects is not None and problem.effects.terms)
        or layout.levels * depth < _FEW * problem.n_units**0.5
    ):
        return Likelihood(blocks, family, has_prior)
    shared = [each.codes is not None for each in posterior.units]
    if all(shared) and layout.levels == problem.n_units:
        return _BySubject(blocks, family, has_prior, _ORDERS[depth])
    order = 2 * _ORDERS[depth] - 1 if any(shared) else _ORDERS[depth]
    return _ByLevel(blocks, family, has_prior, order)


class _Multilevel(Likelihood):
    """This objective integrates the random effects out, and reports their posterior means."""

    def __init__(self, blocks: Blocks, family: Family, has_prior: bool, order: int) -> None:
        super().__init__(blocks, family, has_prior)
        self.order = order
        self.at_modes = [p for p in self.at_modes if not self.layout.in_block(p)]

    def _prior(self, near: Near) -> Prior:
        return Prior(self.layout.random(self.layout.ridge(near.precisions))[0], self.order)

    def _matched(self, state: State, prior: Prior, mean: Array, covariance: Array) -> State:
        """Reshape a pass of the integrated likelihood into a working model in the effects too.

        Eliminating them must give back this mean and covariance for each level, and the Laplace
        approximation the integrated likelihood. Then lambdas are chosen as for any other model.
        """
        working, size, n_fixed = state.working, len(state.working.hessian), self.layout.n_fixed
        if not (working.is_finite() and np.isfinite(working.random.sum() + covariance.sum())):
            return replace(state, working=replace(working, rss=np.nan))
        precisions, effects = prior.precisions, self.layout.random(state.coef)
        cross, within = working.random[:, :, :size], working.random[:, :, size:]
        unit = np.sqrt(precisions * precisions[:, None])
        values, vectors = np.linalg.eigh(covariance * unit)
        # A distribution may be wider than its prior, but information may not be negative.
        gained = 1 / np.clip(values, 1e-14, 1) - 1
        wanted = (vectors * gained[:, None]) @ vectors.swapaxes(1, 2) * unit + 1e-3 * within
        lean = (np.linalg.pinv(within / unit, 1e-10, hermitian=True) / unit) @ cross
        cross, before = wanted @ lean, within @ lean
        hessian = working.hessian + lean.reshape(-1, size).T @ (cross - before).reshape(-1, size)
        gap, total = mean - effects, wanted + np.diag(precisions)
        towards_mean = np.einsum("lde,le->ld", total, gap)
        # By parts, a level's average score is its mean times the precision. The rest is the error
        # of the nodes, which would set the intercept drifting against the effects.
        error = self.layout.random(working.gradient) - precisions * mean
        change = np.einsum("ld,ldp->p", gap, cross) - np.einsum("ld,ldp->p", error, lean)
        fixed = working.gradient[:n_fixed] + change[:n_fixed]
        gradient = np.concatenate([fixed, (precisions * effects + towards_mean).ravel()])
        spent = np.linalg.slogdet(total / unit)[1] + (
            precisions * effects**2 - gap * towards_mean
        ).sum(1)
        working = WorkingModel(
            hessian, np.concatenate([cross, wanted], axis=2), gradient, working.rss
        )
        return replace(state, working=working, llf=state.llf + 0.5 * float(spent.sum()))

    def accepts(self, state: State, trial: State, solution: Solution) -> bool:
        """Accept any step but a gross overshoot, since the nodes move between passes."""
        if not trial.working.is_finite():
            return False
        after = Solution(trial.working, self.layout, trial.coef, solution.precisions).conditional
        widening = np.linalg.slogdet(after)[1] - np.linalg.slogdet(solution.conditional)[1]
        gain = self._gain(state, trial, solution) + 0.5 * widening.sum()
        step, allowed = trial.coef - state.coef, _NODE_NOISE * len(widening)
        if step @ solution.times(step) < (solution.step_size / 10) ** 2:
            return gain > -1 - 10 * allowed
        return gain > -1 - allowed and self._climbs(state, trial, solution)

    def variance_covariance(self, state: State, solution: Solution, penalty: int) -> Array | float:
        """Give what the uncertainty of a random effect's variance adds to the covariance.

        The scatter that a steeper curve would explain, a larger variance explains too.
        """
        if not self.layout.in_block(penalty):
            return 0.0
        precisions = solution.precisions.copy()
        precisions[penalty] *= np.exp(_DELTA)
        moved = self.evaluate(state.coef, state.family, Near(precisions, solution, state))
        gradients = [
            Solution(each.working, self.layout, state.coef, under).gradient
            for each, under in ((moved, precisions), (state, solution.precisions))
        ]
        cross = (gradients[0] - gradients[1]) / _DELTA
        response = solution.covariance @ cross
        information = 0.5 * (solution.edf[self.layout.penalties[penalty]] ** 2).sum() + 1
        return np.outer(response, response) / max(information - cross @ response, information / 4)


class _ByLevel(_Multilevel):
    """This integrates each level's effects in passes of their own, since its rows span blocks."""

    most_refine = 8

    def evaluate(
        self, coef: Array, family: Family, near: Near, influences: Influences | None = None
    ) -> State:
        family, prior = self.with_nuisance(coef, family, near), self._prior(near)
        levels, placed, found = self._levels(coef, family, near)

        def scorer(fit: BlockFit) -> tuple[float, Array]:
            return 0.0, _averaged(fit, levels, lambda moved: block_scores(moved)[1])

        state = self._pass(coef, family, influences, scorer)
        llf = state.llf + float(levels.log_likelihood.sum())
        return self._matched(replace(state, llf=llf, placed=placed), prior, *found)

    def _statistics(self, coef: Array, near: Near, family: Family) -> Array:
        levels = self._levels(coef, family, near)[0]
        return self.blocks.by_row(
            lambda block: _averaged(
                BlockFit(block, self.layout, family, coef), levels, nuisance_statistics
            )
        )

    def _levels(
        self, coef: Array, family: Family, near: Near
    ) -> tuple[Posteriors, tuple[Array, Normals], Normals]:
        """Give the levels' distributions, where their nodes were placed, and their moments."""
        layout, prior = self.layout, self._prior(near)

        def by_level(effects: Array) -> Array:
            moved = np.concatenate([coef[: layout.n_fixed], effects.ravel()])

            def visit(block: Block) -> tuple[Array, Array]:
                return block.unit_codes, log_likelihoods(BlockFit(block, layout, family, moved))

            codes, values = map(np.concatenate, zip(*self.blocks.map(visit), strict=True))
            return np.bincount(codes, values, layout.levels)

        kept = None if near.like is None else near.like.placed
        if kept is not None and np.abs(np.log(kept[0] / prior.precisions)).max() > _DRIFT:
            kept = None  # earlier nodes serve only while the prior stays much as it was
        precisions, guess = kept or (prior.precisions, self._guess(coef, family, near))
        levels, placed, found = integrate_levels(by_level, prior, guess, not kept)
        return levels, (precisions, placed), found

    def _guess(self, coef: Array, family: Family, near: Near) -> Normals:
        """Give the effects that a working model expects at these fixed coefficients."""
        guide, layout = near.guide, self.layout
        if guide is None:
            working = self._pass(coef, family, None, block_scores).working
            return layout.random(coef), Solution(working, layout, coef, near.precisions).conditional
        best = guide.coef + guide.step
        return layout.random(best) - guide.gain @ (coef - best)[: layout.n_fixed], guide.conditional


def _averaged(fit: BlockFit, levels: Posteriors, function: Callable[[BlockFit], Array]) -> Array:
    """Average a function of a block's rows over the distribution of their levels' effects."""
    codes, total = fit.block.codes, np.zeros(())
    for nodes, weights in zip(levels.nodes, levels.weights, strict=True):
        total = total + function(fit.with_effects(nodes[None, codes])) * weights[codes]
    return total


class _BySubject(_Multilevel):
    """This integrates each level in its block, where the levels are the subjects that share x."""

    def evaluate(
        self, coef: Array, family: Family, near: Near, influences: Influences | None = None
    ) -> State:
        family = self.with_nuisance(coef, family, near)
        prior, shape = self._prior(near), self.layout.random(coef).shape
        mean, covariance = np.empty(shape), np.empty((*shape, shape[1]))

        def scorer(fit: BlockFit) -> tuple[float, Array]:
            block, total = fit.block, np.zeros(())
            subjects, moved = integrate_subjects(fit, prior, self.limits.stride)
            mean[block.unit_codes], covariance[block.unit_codes] = subjects.moments()
            for each, weights in zip(moved, subjects.weights[:, :, block.owner], strict=True):
                share = weights.sum(axis=0)
                total = total + row_scores(each, weights / share) * share
            return float(subjects.log_likelihood.sum()), total

        return self._matched(self._pass(coef, family, influences, scorer), prior, mean, covariance)

    def _statistics(self, coef: Array, near: Near, family: Family) -> Array:
        def visit(block: Block) -> Array:
            fit = BlockFit(block, self.layout, family, coef)
            subjects, moved = integrate_subjects(fit, self._prior(near), self.limits.stride)
            pairs = zip(moved, subjects.weights[:, :, block.owner], strict=True)
            return np.sum([each.response.nuisance_statistics(shares) for each, shares in pairs], 0)

        return self.blocks.by_row(visit)

    def integration_errors(self, fit: BlockFit, near: Near) -> Array:
        subjects = integrate_subjects(fit, self._prior(near), self.limits.stride)[0]
        return integration_errors(fit, subjects.weights.sum(axis=0)[:, fit.block.owner])

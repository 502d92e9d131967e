"""The dispersion of y given the true values: by moments, or among the coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array, weighted_quantile
from osmee.solver.passes.state import State
from osmee.solver.problem import Problem

#: However well the noise in x explains the residuals, y keeps this share of their variance over
#: sqrt(n): a fraction of the estimate's standard error, but enough to keep the weights bounded.
_LEAST_SHARE = 0.4


def least_scale(known: Array, scaled: Array, counts: Array) -> float:
    if not known.any():
        return 0.0
    typical = weighted_quantile(known / scaled, counts, 0.5)  # a tail row can ruin the mean
    return float(_LEAST_SHARE / counts.sum() ** 0.5 * typical)


def inflation(nobs: float, edf: float) -> float:
    """Give the factor for squared residuals that allows for the degrees of freedom used."""
    return nobs / max(nobs - edf, 0.05 * nobs)


def squared_residuals(state: State, problem: Problem, edf: float) -> tuple[Array, Array, Array]:
    """Give the squared residuals, and the known and scaled parts of their mean, (n,) each."""
    residual, known = state.own_scatter(problem)
    floor = (1e-13 * np.abs(problem.response).max()) ** 2 + 1e-200  # for a perfect fit
    return residual**2 * inflation(problem.nobs, edf) + floor, known, state.scaled[0]


def overdispersed(state: State, problem: Problem, edf: float, weight: float) -> State:
    """Divide the working model by Pearson's dispersion, if that is above 1, to the power `weight`.

    A hidden process always counts in full.
    """
    squares, known, scaled = squared_residuals(state, problem, edf)
    pearson = problem.counts @ (squares / (known + state.family.dispersion * scaled)) / problem.nobs
    is_hidden = problem.dependence is not None and problem.dependence.is_hidden
    excess = max(float(pearson), 1.0) ** (1 if is_hidden else weight)
    return replace(state, working=state.working.scaled(1 / excess), excess=excess)


def rescaled(state: State, problem: Problem, edf: float) -> tuple[State, float]:
    """Give the state under the moment estimate of the scale, and its variances' mean change.

    It solves sum (r^2 / V - 1) dlog V = 0, where V = known + scale * scaled (equation 13).
    Without noise this is Pearson's estimate.
    """
    (squares, known, scaled), counts = squared_residuals(state, problem, edf), problem.counts
    scale, least = state.family.dispersion, least_scale(known, scaled, counts)
    before = known + scale * scaled
    for _ in range(20):
        variance = known + scale * scaled
        share = scale * scaled / variance
        step = float((counts * share) @ (squares / variance - 1) / (counts @ share**2))
        previous, scale = scale, max(scale * max(1 + step, 0.01), least)
        if abs(scale / previous - 1) < 1e-4:
            break
    family = state.family.with_free(np.log([scale]))
    after = known + family.dispersion * scaled
    ratio = state.variance[0] / (after + (state.known[0] - known))
    working = state.working.scaled(counts @ ratio / problem.nobs)
    change = float(counts @ np.abs(before / after - 1) / problem.nobs)
    return replace(state, family=family, working=working), change


def with_allowance(
    state: State, problem: Problem, free: slice, edf: float, penalised: float
) -> State:
    """Adjust the equation of a dispersion that is among the coefficients, at `free`.

    It allows for the `penalised` degrees of freedom, and keeps the family's steps within its
    bounds.

    With p such degrees of freedom, and a share s of the variance that is the dispersion's, the
    score of the log dispersion gains s p / 2. A scale's gains (1 - s) (p + 1) / 4 more.
    """
    family, working, nobs = state.family, state.working.scaled(1.0), problem.nobs
    # The Laplace determinant's derivative: without it the dispersion is biased low.
    scaled = family.dispersion * state.scaled[0]
    share = problem.counts @ (scaled / (scaled + state.known[0])) / nobs
    allowance = 0.5 * share * penalised
    if family.dispersion_is_scale:
        # As the scale vanishes, y pins x down and the information on the curve keeps growing.
        # Without this a small sample can run off to a rough curve with no noise at all.
        allowance += 0.25 * (1 - share) * (penalised + 1)
    if not family.estimates_shape and (exactness := 1 - problem.noisiness):
        # Without noise the scale is Pearson's, as in any GLM, so its equation takes over.
        pearson = problem.counts @ ((problem.response[0] - state.mean[0]) ** 2 / state.variance[0])
        score = 0.5 * (pearson * inflation(nobs, edf) - nobs)
        allowance += exactness * (score - working.gradient[free.start] - allowance)
    working.gradient[free.start] += allowance
    outward = family.with_free(family.free + 1e-6 * np.sign(working.gradient[free])).free
    for row, pinned in enumerate(np.abs(outward - family.free) < 1e-9, free.start):
        if pinned:
            working.hessian[row], working.hessian[:, row], working.gradient[row] = 0, 0, 0
            working.random[:, :, row] = 0
        working.hessian[row, row] += abs(working.gradient[row]) / 2 + pinned
    return replace(state, working=working, dispersion_allowance=float(allowance))

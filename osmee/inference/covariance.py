"""What the choice of lambda and the error model add to the covariance."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.posterior import Influence, Posterior
from osmee.solver.iteration.runs import Solved
from osmee.solver.passes.state import State
from osmee.solver.problem import Influences
from osmee.solver.smoothing.criterion import Spectrum
from osmee.solver.smoothing.prior import WigglePrior
from osmee.solver.working_model import Solution, WorkingModel


def lambda_covariance(solved: Solved, state: State, solution: Solution, chosen: Array) -> Array:
    """Compute what the uncertainty of the lambdas that were `chosen` adds to the covariance."""
    objective, total = solved.objective, np.zeros_like(solution.covariance)
    priors = objective.wiggles(state)
    for penalty in map(int, np.flatnonzero(chosen)):
        total += _smoothing_covariance(solution, penalty, priors.get(penalty))
        total += objective.variance_covariance(solved.path.raw, solution, penalty)
    return total


def _smoothing_covariance(solution: Solution, penalty: int, prior: WigglePrior | None) -> Array:
    """Compute what averaging over one lambda's posterior adds to the covariance.

    That is the mean square of the estimate's shift, plus the mean rise in its variance.
    """
    spectrum = Spectrum(solution, penalty)
    if (directions := spectrum.directions) is None:
        return np.zeros_like(solution.covariance)
    precisions, weights = np.exp(spectrum.grid), spectrum.posterior(prior)
    change = 1 / (spectrum.information + precisions[:, None])
    change -= 1 / (spectrum.information + spectrum.current)
    shift = (change * spectrum.signal) @ directions.T
    widening = (directions * np.maximum(weights @ change, 0)) @ directions.T
    return (shift.T * weights) @ shift + widening


def stacked_influences(posterior: Posterior | None, influences: Iterable[Influence]) -> Influences:
    if posterior is None or not posterior.units:
        return Influences()
    still = np.zeros(len(posterior.units[0].row_counts), np.float32)
    stacks: dict[int, tuple[list[Array], list[Array]]] = {q: ([], []) for q in posterior.noisy}
    classes = []
    for influence in influences:
        if influence.classes is not None:
            classes.append(influence.classes)
            continue
        for q, pair in stacks.items():
            for stack, changes in zip(pair, (influence.mean, influence.log_sd), strict=True):
                stack.append(changes.get(q, still).astype(np.float32))
    moves = {q: (np.array(mean), np.array(log_sd)) for q, (mean, log_sd) in stacks.items() if mean}
    return Influences(moves, tuple(classes))


def error_model_derivatives(solution: Solution, extended: WorkingModel) -> Array:
    """Give the (P, D) changes in the score along each standard error of the error model.

    `extended` has those directions as further columns. The score has mean zero given all that the
    error model was estimated from, so the two stages' errors are uncorrelated.
    """
    size, total = solution.layout.n_fixed, len(extended.hessian)
    cross = extended.hessian[:size, size:]
    if solution.layout.depth:
        cross = cross - np.einsum("ldp,ldq->pq", solution.gain, extended.random[:, :, size:total])
    return cross

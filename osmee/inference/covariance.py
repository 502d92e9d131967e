"""What the choice of lambda and the error model add to the covariance."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array
from osmee.solver.smoothing.criterion import Spectrum
from osmee.solver.working_model import Solution, WorkingModel


def smoothing_covariance(solution: Solution, penalty: int) -> Array:
    """What averaging over one lambda's posterior adds to the covariance."""
    spectrum = Spectrum(solution, penalty)
    if (directions := spectrum.directions) is None:
        return np.zeros_like(solution.covariance)
    precisions, weights = spectrum.posterior()
    change = 1 / (spectrum.information + precisions[:, None])
    change -= 1 / (spectrum.information + spectrum.current)
    shift = (change * spectrum.signal) @ directions.T
    widening = (directions * np.maximum(weights @ change, 0)) @ directions.T
    return (shift.T * weights) @ shift + widening


def error_model_covariance(solution: Solution, extended: WorkingModel) -> Array:
    """What the sampling error of the error model adds (Murphy and Topel 1985).

    `extended` has the error model's directions as further columns. The score has mean zero given
    all that the error model was estimated from, so there is no cross term.
    """
    size, total = solution.layout.n_fixed, len(extended.hessian)
    cross = extended.hessian[:size, size:]
    if solution.layout.depth:
        cross = cross - np.einsum("ldp,ldq->pq", solution.gain, extended.random[:, :, size:total])
    response = solution.covariance @ cross
    return response @ response.T

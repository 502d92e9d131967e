"""What a fit with correlated residuals says of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.fitting.finished.finished_fit import Fitted
from osmee.quadrature.nodes import Rule
from osmee.responses.families.continuous import Gaussian
from osmee.solver.passes.blocks import Blocks
from osmee.solver.passes.state import make_pass
from osmee.solver.problem import Layout


class Innovations(NamedTuple):
    """This holds the (n,) Pearson residuals less what the earlier ones predict.

    It also has the log determinant of the responses' covariance.
    """

    values: Array
    log_determinant: float


def innovations(fitted: Fitted) -> Innovations:
    problem, estimate = fitted.own_problem, fitted.estimate
    blocks, layout = (
        Blocks(problem, estimate.family, Rule(estimate.refine)),
        Layout(problem, estimate.family),
    )
    state = make_pass(blocks, layout, estimate.coef, estimate.family, None, None)
    return Innovations(state.innovations(problem), state.log_determinant(problem))


def correlated_log_likelihood(fitted: Fitted) -> float:
    """Compute the log likelihood of a normal vector, at its best scale.

    Other correlated fits have only two moments, and so no likelihood.
    """
    if type(fitted.estimate.family) is not Gaussian or fitted.own_problem.posterior is not None:
        return np.nan
    found, nobs = innovations(fitted), fitted.nobs
    scale = found.values @ found.values / nobs
    return float(-(nobs * (np.log(2 * np.pi * scale) + 1) + found.log_determinant) / 2)

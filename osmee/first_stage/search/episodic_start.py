"""Start the search for a two-part model at the NCI method's model, fitted roughly.

There the log odds u of a reading above 0 are normal, and the log amount is a + b u plus a normal
residual. That gives x a shape, and u a regression on x. The search departs from those only as far
as the readings show that it should.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize
from scipy.special import log_expit, logit

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.common.regression import regress
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.likelihood.readings_model import ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.episodic import EpisodicError
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.moments import MIN_VALIDATED
from osmee.quadrature.grid import centres, normal_scores
from osmee.quadrature.nodes import normalise

#: The edges of the cells of x are at these normal scores.
_SCORES = np.linspace(-3.8, 3.8, 49)
_E = np.linspace(-5, 5, 101)[:, None]
_LEAST_SD = 0.1


def episodic_start(study: Study, normal: ErrorDesign) -> ReadingsModel:
    data, (given, varying) = study.data, study.covariates
    amount_sd = _sd_of_log_amounts(study)
    u, log_x, masses = _two_normal_parts(study, amount_sd)
    distinct, scores = normal_scores(log_x, masses)
    # A quintic smooths out the steps of the grid.
    inside = np.abs(scores) < _SCORES[-1] + 0.2
    edges = np.exp(Polynomial.fit(scores[inside], distinct[inside], 5)(_SCORES))
    edges[-1] = max(edges[-1], data.mean.max())
    own_scores = np.interp(log_x, distinct, scores)
    regression = Polynomial.fit(own_scores, u, 3, w=masses**0.5)
    scatter = np.average((u - regression(own_scores)) ** 2, weights=masses) ** 0.5
    # The exposure's scale is m (1 + the normal score), which equals x at the middle edge m.
    middle = edges[len(edges) // 2]
    exposure = Exposure(
        coef=_first_of(middle, len(given)),
        log_sd=_first_of(np.log(middle), len(varying)),
        edges=edges,
        log_slopes=np.log(middle * np.diff(_SCORES) / np.diff(edges)),
    )
    error = EpisodicError(
        sigma=normal.sigma,
        sigma_se=normal.sigma_se,
        repeats=normal.repeats,
        source=normal.source,
        cell_edges=edges,
        log_odds=regression(centres(_SCORES)),
        covariate_coef=np.zeros(len(data.given)),
        log_scatter=np.log([max(scatter, _LEAST_SD)]),
        amounts=np.array([np.log(amount_sd), -1.0]),
    )
    return ReadingsModel(error, exposure)


def _two_normal_parts(study: Study, amount_sd: float) -> tuple[Array, Array, Array]:
    """Give points u and log x over the population, with their masses."""
    data, counts, is_above = study.data, study.counts, study.data.value > 0
    above = data.total(1.0 * is_above)
    kinds, kind = np.unique([above, data.number - above], axis=1, return_inverse=True)
    kind = kind.ravel()

    def given_the_zeros(theta: Array) -> tuple[Array, Array, Array]:
        u = theta[0] + np.hypot(theta[1], _LEAST_SD) * _E
        return u, *normalise(np.hstack([log_expit(u), log_expit(-u)]) @ kinds - _E**2 / 2, 0)

    def loss(theta: Array) -> float:
        return float(theta @ theta / 18 - given_the_zeros(theta)[1] @ np.bincount(kind, counts))

    start = logit(counts @ above / (counts @ data.number)), 1.0
    u, _, chances = given_the_zeros(optimize.minimize(loss, start, method="Nelder-Mead").x)
    expected = (u * chances).sum(axis=0)
    unknown = ((u - expected) ** 2 * chances).sum(axis=0)

    some = above > 0
    logs = data.total(np.log(np.where(is_above, data.value, 1)))[some] / above[some]
    columns = np.array([np.ones(some.sum()), expected[kind[some]]])
    fit = regress(logs, amount_sd / above[some] ** 0.5, columns, counts[some])
    slope = max(fit.coef[1], 0)  # so that x rises with u
    left = fit.variance - slope**2 * np.average(unknown[kind[some]], weights=counts[some])
    log_x = log_expit(u) + slope * u + max(left, _LEAST_SD**2) ** 0.5 * _E.T
    masses = np.exp(-(_E**2 + _E.T**2) / 2)
    mean = np.average(data.mean, weights=counts * data.number)
    log_x += np.log(mean / np.average(np.exp(log_x), weights=masses))
    return np.broadcast_to(u, masses.shape).ravel(), log_x.ravel(), masses.ravel()


def _first_of(value: float, size: int) -> Array:
    return np.pad([value], (0, size - 1))


def _sd_of_log_amounts(study: Study) -> float:
    """Estimate the SD of the log amounts within units, which the data must be able to show."""
    data, spec = study.data, study.spec
    opening = f'{spec.label}: error="episodic" needs'
    if (read := data.value[data.weight > 0]).min() != 0:
        raise OsmeeError(
            f"{opening} readings that are 0 on some occasions and never below, but the least is "
            f"{read.min():g}. Give the amounts in their own units, or drop error=."
        )
    is_above = data.value > 0
    logs, number = np.log(np.where(is_above, data.value, 1)), data.total(1.0 * is_above)
    squares = data.total(logs**2) - data.total(logs) ** 2 / np.maximum(number, 1)
    if (varied := np.count_nonzero(squares > 1e-9)) < MIN_VALIDATED:
        raise OsmeeError(
            f"{opening} {MIN_VALIDATED} {spec.unit_name} with two different readings above 0, to "
            f"tell how the amounts vary, but there are {varied}. Add repeats, or drop error=."
        )
    return float(np.sqrt(study.counts @ squares / (study.counts @ np.maximum(number - 1, 0))))

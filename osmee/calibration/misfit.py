"""How far each row's posterior mean is off, judged without any model for the shape of x.

For a normal error of SD s, E[h(w, z) (w - x)] = s^2 E[dh/dw] for any smooth h (Stein 1981). So the
regression of x less its posterior mean on any such functions can be had without seeing x.

The functions are those that the fit itself regresses y on: the covariates z, and the posterior
means h = E[b(x) | w, z] of a spline b. For these s^2 dh/dw = Cov(b(x), x | w, z).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array, inverse_root, matrix_root, weighted_variance
from osmee.bases import centred_spline
from osmee.calibration.error_model import ErrorModel
from osmee.calibration.influence import error_influences
from osmee.data.readings import Readings
from osmee.exposure.normal import Calibrated, standardised_covariates
from osmee.quadrature.grid import plan_for
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Rule
from osmee.quadrature.posterior import Influence, Posterior

_DIMENSION = 12


def posterior_misfits(
    model: ErrorModel, posterior: Posterior, readings: Sequence[Readings], counts: Array
) -> tuple[Influence, list[Influence]]:
    """The estimated shifts of the means, and independent changes of one standard error in them.

    Where the error is not normal, the shift is taken as 0 and its errors are the first stage's.
    """
    data, units = model.calibrated(readings, counts)
    shift, errors, is_unsure = Influence({}, {}), [], False
    for group in model.sets:
        for q in group.members if group.normal else ():
            own = data[q]
            noisy = np.isfinite(own.sd) & (own.sd > 0)
            enough = len(np.unique(own.value[noisy])) >= 4 * _DIMENSION
            if not (enough and model.predictors[q].has_normal_readings(readings[q], units[q])):
                is_unsure |= bool(noisy.any())
                continue
            found = _regression(own, replace(posterior.marginals[q], logged=False), noisy)
            shift.mean[q], *others = units[q].to_rows(found)
            errors += [Influence({q: each}, {}) for each in others]
    return shift, [*errors, *(error_influences(model, readings, counts) if is_unsure else ())]


def _regression(data: Calibrated, marginal: Marginal, noisy: Array) -> Array:
    """(1 + D, u): the fitted shifts, and then their independent errors."""
    counts, sd = marginal.units.counts * noisy, np.where(noisy, data.sd, 0)
    mean, splines, covariances = _posterior_moments(marginal, data.value[noisy], counts[noisy])
    covariates = standardised_covariates(data.given, counts)[0]
    functions = np.vstack([covariates, splines])
    terms = functions * np.where(noisy, data.value - mean, 0)
    terms[len(covariates) :] -= covariances
    # A shift is of the order of the posterior variance, so a sharp reading has little of it.
    size = sd**2 / (sd**2 + weighted_variance(data.value[noisy], counts[noisy]))
    root = inverse_root((functions * counts * size) @ functions.T)
    functions, terms = root.T @ functions, root.T @ terms
    total = terms @ counts
    terms -= total[:, None] / counts.sum()
    coef = np.column_stack([total, matrix_root((terms * counts) @ terms.T)])
    return np.asarray(coef.T @ functions * size)


def _posterior_moments(
    marginal: Marginal, readings: Array, counts: Array
) -> tuple[Array, Array, Array]:
    """E[x], E[b(x)] and Cov(b(x), x) for each unit, where b is a spline over the readings."""
    spline = centred_spline("tp", _DIMENSION, readings, counts)
    mean = np.empty(len(marginal.units.row_counts))
    values, covariances = np.empty((2, _DIMENSION - 1, len(mean)))
    for build in plan_for(0, marginal, Rule()):
        nodes = build()
        x, weights = nodes.values[0], nodes.weights
        mean[nodes.rows] = centre = (weights * x).sum(axis=0)
        b = spline(x.ravel()).reshape(*x.shape, -1)
        for result, own in (values, weights), (covariances, weights * (x - centre)):
            is_shared = x.shape[1] == 1
            result[:, nodes.rows] = (
                b[:, 0].T @ own if is_shared else np.einsum("jmk,jm->km", b, own)
            )
    first = marginal.units.first_rows
    return mean[first], values[:, first], covariances[:, first]

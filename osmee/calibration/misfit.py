"""How far each row's posterior mean is off, judged without any model for the shape of x.

For a normal error of SD s, E[h(w) (w - x)] = s^2 E[h'(w)] for any smooth h (Stein's identity). So
the regression of x less its posterior mean on a spline of w can be had without seeing x.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array, matrix_root, weighted_variance
from osmee.bases import centred_spline
from osmee.calibration.error_model import ErrorModel
from osmee.calibration.influence import error_influences
from osmee.data.readings import Readings
from osmee.quadrature.posterior import Influence, Posterior

_DIMENSION = 10


def posterior_misfits(
    model: ErrorModel, posterior: Posterior, readings: Sequence[Readings], counts: Array
) -> tuple[Influence, list[Influence]]:
    """The estimated shifts of the means, and independent changes of one standard error in them."""
    data, units = model.calibrated(readings, counts)
    shift, errors, unsure = Influence({}, {}), [], False
    for group in model.sets:
        for place, q in enumerate(group.members if group.normal else ()):
            predictor, own, weights = model.predictors[q], data[q], units[q].counts
            rows = np.isfinite(own.sd) & (own.sd > 0)
            unsure |= predictor.directions is not None or bool(predictor.design.perturbed())
            applies = own.is_normal and predictor.sampling.is_representative
            if not applies or len(np.unique(own.value[rows])) < 5 * _DIMENSION:
                unsure |= bool(rows.any())
                continue
            assert group.normal is not None
            working = replace(posterior.marginals[q], logged=False)
            mean = Posterior((working,), np.ones((1, 1, 1))).moments(0)[0][units[q].first_rows]
            residual = (own.value - group.normal.coef[place] @ own.given)[rows]
            found = np.zeros((_DIMENSION + 1, len(rows)))
            gap, sd = (own.value - mean)[rows], own.sd[rows]
            found[:, rows] = _regression(residual, gap, sd, weights[rows])
            shift.mean[q], *others = units[q].to_rows(found)
            errors += [Influence({q: each}, {}) for each in others]
    return shift, [*errors, *(error_influences(model, readings, counts) if unsure else ())]


def _regression(reading: Array, gap: Array, sd: Array, counts: Array) -> Array:
    """The fitted shifts, then their independent errors. `gap` is each reading less its mean."""
    spline = centred_spline("tp", _DIMENSION, reading, counts)
    # A shift is of the order of the posterior variance, so a sharp reading has little of it.
    size = sd**2 / (sd**2 + weighted_variance(reading, counts))
    values = np.vstack([np.ones(len(sd)), spline(reading).T])
    slopes = np.vstack([np.zeros(len(sd)), spline.derivative(reading).T])
    terms = values * gap - slopes * sd**2
    total = terms @ counts
    terms -= total[:, None] / counts.sum()
    coef = np.column_stack([total, matrix_root((terms * counts) @ terms.T)])
    return (np.linalg.pinv((values * counts * size) @ values.T) @ coef).T @ values * size

"""The fitted density of x over all rows, and the density of the readings that it implies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from osmee._arrays import Array, weighted_quantile
from osmee.calibration.error_model import ErrorModel
from osmee.data.readings import Readings
from osmee.exposure.distribution import central
from osmee.exposure.normal import Calibrated

_POINTS, _UNITS = 300, 101


class Densities(NamedTuple):
    """On the working scale. The `reading` has a density only under a classical, normal error."""

    values: Array
    counts: Array
    grid: Array
    true: Array
    reading: Array | None


def densities(
    model: ErrorModel, number: int, readings: Sequence[Readings], counts: Array
) -> Densities:
    own = _under_one_model(model, number, readings, counts)
    if model.textbook is None:
        return own
    other = _under_one_model(model.textbook, number, readings, counts)
    share = model.predictors[number].weighing.general

    def blend(first: Array, second: Array) -> Array:
        return np.asarray(share * first + (1 - share) * np.interp(own.grid, other.grid, second))

    reading = None
    if own.reading is not None and other.reading is not None:
        reading = blend(own.reading, other.reading)
    return own._replace(true=blend(own.true, other.true), reading=reading)


def _under_one_model(
    model: ErrorModel, number: int, readings: Sequence[Readings], counts: Array
) -> Densities:
    calibrated, units = model.calibrated(readings, counts)
    data, predictor, weights = calibrated[number], model.predictors[number], units[number].counts
    rows, exact = np.isfinite(data.sd), data.is_normal
    scale = (data.scale * np.ones(len(rows)))[rows]
    data, weights = Calibrated(data.value[rows], data.sd[rows], data.given[:, rows]), weights[rows]
    values = central(data.value, weights)
    margin = 0.05 * np.ptp(values) + 2 * data.sd.max() * predictor.spec.is_direct
    margin += predictor.spread * predictor.sampling.censored
    grid = np.linspace(values.min() - margin, values.max() + margin, _POINTS)
    step = grid[1] - grid[0]
    levels = (np.arange(_UNITS) + 0.5) / _UNITS
    sd = np.maximum(weighted_quantile(data.sd, weights, levels), step / 2)[:, None]
    if (alone := calibrated[number].alone) is not None:
        return Densities(data.value, weights, grid, alone.density(grid, units[number].counts), None)
    group = next(group for group in model.sets if number in group.members)
    if group.normal is None:
        true = norm.pdf(
            grid, weighted_quantile(data.value, weights, levels)[:, None], sd.mean()
        ).mean(axis=0)
        return Densities(data.value, weights, grid, true, None)
    place, distribution = group.members.index(number), predictor.distribution
    shift = group.normal.coef[place] @ data.given
    order = np.lexsort((scale, shift))
    typical = order[weighted_quantile(np.arange(len(order)), weights[order], levels)]
    residual, scale = (grid - shift[typical, None]) / scale[typical, None], scale[typical, None]
    if distribution is None:
        log_mass = -0.5 * residual**2 / group.normal.covariance[place, place]
    else:
        log_mass = distribution.log_mass(
            residual if distribution.centre is None else grid[None], step
        )
    true = (np.exp(log_mass - log_mass.max()) / scale).mean(axis=0)
    true /= true.sum() * step
    if not exact:
        return Densities(data.value, weights, grid, true, None)
    blur = norm.pdf(step * np.arange(1 - _POINTS, _POINTS), scale=sd).mean(axis=0) * step
    return Densities(data.value, weights, grid, true, np.convolve(true, blur, "valid"))

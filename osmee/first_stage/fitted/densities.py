"""The fitted density of x over all rows, and the density of the readings that it implies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from osmee.common.arrays import Array, weighted_quantile
from osmee.data.readings.reading_arrays import Readings
from osmee.first_stage.exposure.distribution import central
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.predictor import Term

_POINTS, _UNITS = 300, 101


class Densities(NamedTuple):
    """This holds the densities of x and of its reading, on the working scale.

    The `reading` has a density only under a classical, normal error.
    """

    values: Array
    counts: Array
    grid: Array
    true: Array
    reading: Array | None


def densities(
    model: ErrorModel, number: int, readings: Sequence[Readings], counts: Array
) -> Densities:
    general, *others = (
        _under_one_model(part.predictors[number].applied_to(readings[number], counts))
        for part, _ in model.parts
    )
    if not others:
        return general
    other, share = others[0], model.predictors[number].model_weights.general

    def blend(first: Array, second: Array) -> Array:
        return np.asarray(share * first + (1 - share) * np.interp(general.grid, other.grid, second))

    reading = None
    if general.reading is not None and other.reading is not None:
        reading = blend(general.reading, other.reading)
    return general._replace(true=blend(general.true, other.true), reading=reading)


def _under_one_model(term: Term) -> Densities:
    predictor, is_read = term.predictor, np.isfinite(term.summary.sd)
    value, sd, counts = (each[is_read] for each in (*term.summary[:2], term.units.counts))
    bulk = central(value, counts)
    margin = 0.05 * np.ptp(bulk) + 2 * sd.max() * predictor.spec.is_direct
    margin += predictor.spread * predictor.sampling.censored
    grid = np.linspace(bulk.min() - margin, bulk.max() + margin, _POINTS)
    # What a resized error gains in variance, x loses.
    gained = np.average(sd**2, weights=counts) * (1 - predictor.spec.error_factor**-2)
    stretch = max(1 - gained * (not predictor.spec.is_direct) / predictor.spread**2, 0.01) ** 0.5
    unstretched = grid + (grid - predictor.centre) * (1 / stretch - 1)
    true = term.values.density(unstretched, term.units.counts) / stretch
    if predictor.spec.is_direct or not (term.values.is_normal and predictor.has_normal_error):
        return Densities(value, counts, grid, true, None)
    step, levels = grid[1] - grid[0], (np.arange(_UNITS) + 0.5) / _UNITS
    typical = np.maximum(weighted_quantile(sd, counts, levels), step / 2)[:, None]
    blur = norm.pdf(step * np.arange(1 - _POINTS, _POINTS), scale=typical).mean(axis=0) * step
    return Densities(value, counts, grid, true, np.convolve(true, blur, "valid"))

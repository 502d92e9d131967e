"""Whether validated rows show that a reading tells of the response beyond its true value.

The correction assumes that it does not. Let u be the best guess at x from the reading, and let r
and e be what is left of u and of y after a regression on a spline of x and the covariates. Then
Cov(r, e) is 0 under that assumption, however the validated rows were chosen by reading or by
response. Otherwise a corrected slope is off by Cov(r, e) / Var(u | covariates).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from osmee._arrays import Array, least_squares_fit
from osmee.bases import centred_spline
from osmee.data.readings import Readings, Units
from osmee.data.sample import Sample
from osmee.formula.specs import ErrorSpec
from osmee.quadrature.grid import normal_scores

_LEVEL = 0.01
_SPLINE_DIMENSION = 6
#: The test needs this many more validated rows than it has columns.
_SPARE_ROWS = 20


class Dependence(NamedTuple):
    """`bias` is that of a corrected slope, in SEs of the slope from the validated rows alone."""

    z: float
    bias: float


def differential_cautions(spec: ErrorSpec, readings: Readings, sample: Sample) -> Iterator[str]:
    found = _dependences(readings, sample)
    critical = stats.norm.isf(_LEVEL / 2 / max(len(found), 1))
    if harmful := [each for each in found if abs(each.z) > critical and abs(each.bias) > 1]:
        yield (
            f"{spec.label}: in the validated rows, {spec.reading} is related to the response even "
            f"at the same {spec.truth} (z = {harmful[0].z:.1f}). The correction assumes that it is "
            f"not, so it is biased. Add whatever else moves both {spec.reading} and the response "
            f"to the formula, or fit the validated rows alone with s({spec.truth})."
        )


def _dependences(readings: Readings, sample: Sample) -> list[Dependence]:
    """One for each row of the response."""
    units = Units(sample.counts, readings.subjects)
    truth = units.to_rows(units.known(readings.truth))
    rows = np.isfinite(truth + readings.first) & (sample.counts > 0)
    x, reading, counts = truth[rows], readings.first[rows], sample.counts[rows]
    covariates = np.vstack([np.ones(len(truth)), sample.linear, readings.given])[:, rows]
    distinct = len(np.unique(x))
    if distinct < 2 or rows.sum() < len(covariates) + _SPLINE_DIMENSION + _SPARE_ROWS:
        return []

    def residual(values: Array, *more: Array) -> Array:
        return values - least_squares_fit(values, np.vstack([covariates, *more]), counts)

    def standard_error(terms: Array) -> float:
        if readings.subjects is None:
            return float(counts @ terms**2) ** 0.5
        return float(np.linalg.norm(np.bincount(readings.subjects[rows], counts * terms)))

    spline = x
    if distinct > 2:
        spline = centred_spline("cr", min(_SPLINE_DIMENSION, distinct), x, counts)(x).T
    guess = x - residual(x, reading, np.interp(reading, *normal_scores(reading, counts)))
    x_left, guess_left, surprise = residual(x), residual(guess), residual(guess, spline)
    found = []
    for y in sample.response[:, rows]:
        y_left = residual(y, spline)
        covariance = counts @ (surprise * y_left)
        slope_se = standard_error(x_left * y_left) / (counts @ x_left**2)
        z = covariance / (standard_error(surprise * y_left) + 1e-300)
        found.append(Dependence(z, covariance / (counts @ guess_left**2 * slope_se + 1e-300)))
    return found

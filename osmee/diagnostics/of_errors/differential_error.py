"""Whether validated rows show that a reading tells of the response beyond its true value.

The correction assumes that it does not. Let u be the best guess at x from the reading, and let r
and e be what is left of u and of y after a regression on a spline of x and the covariates. Then
Cov(r, e) is 0 under that assumption, however the validated rows were chosen by reading or by
response. Otherwise a corrected slope is off by Cov(r, e) / Var(u | covariates).

For a misclassified factor, x is the indicator of each true class in turn.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from osmee.bases import centred_spline
from osmee.common.arrays import Array, least_squares_fit
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample
from osmee.diagnostics.check import Check
from osmee.formula.specs import ClassSpec, ErrorSpec
from osmee.quadrature.grid import normal_scores

_LEVEL = 0.01
_SPLINE_DIMENSION = 6
#: The test needs this many more validated rows than it has columns.
_SPARE_ROWS = 20


class _Dependence(NamedTuple):
    """This is how much a reading tells of the response beyond its true value.

    `bias` is that of a corrected slope, in SEs of the slope from the validated rows alone.
    """

    z: float
    bias: float


class _Validated(NamedTuple):
    """This holds the validated rows' true values, and functions of those and of the reading."""

    targets: Array
    of_truth: Array
    of_reading: Array


def differential_check(
    spec: ErrorSpec | ClassSpec, readings: Readings, sample: Sample
) -> Iterator[Check]:
    is_testable = readings.truth is not None and np.ptp(sample.response) > 0
    if not is_testable or not (found := _dependences(readings, sample)):
        return
    worst = max(found, key=lambda each: abs(each.z))
    p_value = min(2 * len(found) * float(stats.norm.sf(abs(worst.z))), 1.0)
    alone = f"s({spec.truth})" if isinstance(spec, ErrorSpec) else f"C({spec.truth})"
    yield Check(
        spec.label,
        "the error is unrelated to the response",
        worst.z,
        p_value,
        p_value < _LEVEL,
        abs(worst.bias) > 1,
        f"in the validated rows, {spec.reading} is related to the response even at the same "
        f"{spec.truth} (z = {worst.z:.1f}). That biases the correction, which assumes not.",
        f"Add differential=True, or add whatever else moves both {spec.reading} and the response "
        f"to the formula, or fit the validated rows alone with {alone}.",
    )


def _numbers(x: Array, reading: Array, counts: Array) -> _Validated:
    k = min(_SPLINE_DIMENSION, len(np.unique(x)))
    spline = centred_spline("cr", k, x, counts)(x).T if k > 2 else x[None]
    scores = np.interp(reading, *normal_scores(reading, counts))
    return _Validated(x[None], spline, np.array([reading, scores]))


def _classes(true: Array, recorded: Array) -> _Validated:
    indicators, records = (1.0 * (each == np.unique(each)[1:, None]) for each in (true, recorded))
    return _Validated(indicators, indicators, records)


def _dependences(readings: Readings, sample: Sample) -> list[_Dependence]:
    """Measure the dependence for each true value and each row of the response."""
    units = readings.units(sample.counts)
    truth = units.to_rows(units.known(readings.truth))
    rows = np.isfinite(truth + readings.first) & (sample.counts > 0)
    x, reading, counts = truth[rows], readings.first[rows], sample.counts[rows]
    exact = np.delete(sample.linear, sample.changing, axis=0)
    covariates = np.vstack([np.ones(len(truth)), exact, readings.given])[:, rows]
    if len(np.unique(x)) < 2 or rows.sum() < len(covariates) + _SPLINE_DIMENSION + _SPARE_ROWS:
        return []
    validated = _numbers(x, reading, counts) if readings.levels is None else _classes(x, reading)

    def residual(values: Array, *more: Array) -> Array:
        return values - least_squares_fit(values, np.vstack([covariates, *more]), counts)

    def standard_error(terms: Array) -> float:
        if readings.subjects is None:
            return float(counts @ terms**2) ** 0.5
        return float(np.linalg.norm(np.bincount(readings.subjects[rows], counts * terms)))

    found = []
    for target in validated.targets:
        guess = target - residual(target, validated.of_reading)
        x_left, guess_left = residual(target), residual(guess)
        surprise = residual(guess, validated.of_truth)
        if not counts @ surprise**2 > 1e-12 * (counts @ x_left**2):
            continue  # the readings have no error in these rows
        for y in sample.response[:, rows]:
            y_left = residual(y, validated.of_truth)
            covariance = counts @ (surprise * y_left)
            slope_se = standard_error(x_left * y_left) / (counts @ x_left**2)
            z = covariance / (standard_error(surprise * y_left) + 1e-300)
            found.append(_Dependence(z, covariance / (counts @ guess_left**2 * slope_se + 1e-300)))
    return found

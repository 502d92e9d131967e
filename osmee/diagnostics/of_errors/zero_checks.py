"""Whether a reading of 0 stands for a missing one, as it does in many catalogues."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, inverse_root, least_squares_fit, weighted_variance
from osmee.common.regression import standardised_covariates
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample
from osmee.diagnostics.check import Check
from osmee.diagnostics.of_data.value_checks import is_zero_apart
from osmee.first_stage.fitted.predictor import Term
from osmee.formula.specs import ErrorSpec

_LEVEL = 0.001


def zero_checks(spec: ErrorSpec, term: Term, readings: Readings, sample: Sample) -> Iterator[Check]:
    """Test whether the rows with a reading of 0 and an error bar of 0 are like any others.

    They are taken as exact, as the never exposed are. Their responses should then lie near the end
    of the others' trend. If their readings are only missing, they lie at the others' mean instead.
    The statistic is how far along they are from that end to that mean.
    """
    is_zero = readings.at_known_spike & (readings.first == 0)
    if not (is_zero.any() and term.values.is_normal) or spec.is_direct:
        return
    if is_zero_apart(readings.first):  # that has drawn its own warning
        return
    y, counts = sample.response[-1], sample.counts
    zeros, others = counts * is_zero, counts * (~is_zero & np.isfinite(readings.first))
    covariates = np.vstack([np.ones(len(y)), readings.given])
    if others.sum() < len(covariates) + 10:
        return
    columns = np.vstack([covariates, term.values.approximation.moments.mean * ~is_zero])
    off_trend, se = _mean_residual(y, columns, zeros, others)
    off_mean, mean_se = _mean_residual(y, covariates, zeros, others)
    share, p_value = off_trend / (off_trend - off_mean), 2 * stats.norm.sf(abs(off_trend) / se)
    yield Check(
        spec.label,
        "a reading of 0 with no error is not a missing one",
        share,
        float(p_value),
        p_value < _LEVEL and share > 0.5 and abs(off_mean) < stats.norm.isf(_LEVEL / 2) * mean_se,
        True,
        f"{spec.reading} is 0 with an error of 0 in {is_zero.sum():,} rows, whose responses are "
        "like those of the other rows and not where their trend leads.",
        "If 0 stands for a missing reading, replace it with NaN. If it is real, add an indicator "
        "of those rows as a column.",
    )


def _mean_residual(y: Array, columns: Array, zeros: Array, others: Array) -> tuple[float, float]:
    """Give the mean residual of the zeros from the others' regression, and its SE."""
    residual = y - least_squares_fit(y, columns, others)
    scatter = weighted_variance(residual, others)
    variance = 1 / zeros.sum() + _leverage(columns, zeros, others)
    return float(np.average(residual, weights=zeros)), float(scatter * variance) ** 0.5 + 1e-300


def _leverage(columns: Array, zeros: Array, others: Array) -> float:
    """Compute c' (X'X)^-1 c, for the others' columns X and the zeros' mean column c."""
    standard = standardised_covariates(columns, others)[0]
    root = inverse_root((standard * others) @ standard.T)
    return float(((np.average(standard, 1, zeros) @ root) ** 2).sum())

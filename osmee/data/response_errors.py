"""A response's standard errors that were computed from the response itself.

A y that is low by chance then gets a small SE and too much weight, which biases the fit. So each
squared SE is replaced by its expectation given the predictors, which knows nothing of y's error.
"""

from __future__ import annotations

import numpy as np

from osmee.bases import centred_spline
from osmee.common.arrays import Array, least_squares_fit, log_linear_fit
from osmee.common.regression import unexplained_share
from osmee.data.sample import Sample

#: An SE is a function of its own reading if that leaves this share of the variance of its log.
UNEXPLAINED = 0.01
#: With fewer rows, chance could do that.
FEWEST_ROWS = 10


def are_computed(y: Array, variance: Array, counts: Array) -> bool:
    if len(np.unique(y)) < FEWEST_ROWS or variance.min() <= 0:
        return False
    log_variance = np.log(variance)
    return np.ptp(log_variance) > 1e-9 and unexplained_share(y, log_variance, counts) < UNEXPLAINED


def expected_variances(variance: Array, sample: Sample) -> Array:
    """Fit the stated variances as a smooth function of what an additive model expects of y."""
    counts, ones = sample.counts, np.ones(len(variance))
    curves = [_spline(values, counts, 6) for values in sample.variables]
    guess = least_squares_fit(sample.response[0], np.vstack([ones, sample.linear, *curves]), counts)
    return log_linear_fit(variance, np.vstack([ones, _spline(guess, counts, 4)]), counts)


def _spline(values: Array, counts: Array, k: int) -> Array:
    if len(np.unique((values / (np.ptp(values) or 1)).round(9))) < 2 * k:
        return values[None]
    return centred_spline("cr", k, values, counts)(values).T

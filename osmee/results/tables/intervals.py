"""The one way from an estimand to its standard error and interval."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from osmee.common.arrays import Array
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.estimands import Estimand

_BAND_DRAWS, _BAND_POINTS = 10_000, 500


def interval(
    value: Array, se: Array, draws: Array | None, alpha: float, df: float
) -> tuple[Array, Array]:
    """Give percentiles of any bootstrap `draws`, or else an interval from Student's t on `df`."""
    if draws is not None:
        low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return low, high
    margin = -(special.ndtri(alpha / 2) if df == np.inf else special.stdtrit(df, alpha / 2)) * se
    return value - margin, value + margin


def two_sided(z: Any, df: float) -> Array:
    below = -np.abs(np.asarray(z, float))
    return np.asarray(2 * (special.ndtr(below) if df == np.inf else special.stdtr(df, below)))


def draws_of(fitted: Fitted, estimand: Estimand, count: int) -> Array:
    """Give the bootstrap's draws, or else `count` from the posterior."""
    if fitted.draws is None:
        draws = estimand.posterior_draws(fitted.estimate, count)
        if fitted.df == np.inf:
            return draws
        scale = np.random.default_rng(1).chisquare(fitted.df, (count, 1)) / fitted.df
        return estimand.value + (draws - estimand.value) / np.sqrt(scale)
    return estimand.draws(fitted.estimate, fitted.draws)


def summarised(
    fitted: Fitted, estimand: Estimand, alpha: float, simultaneous: bool = False
) -> tuple[Array, Array, Array, Array]:
    """Give the values, their standard errors, and the ends of their intervals."""
    value, se = estimand.value, estimand.se(fitted.estimate)
    # A bootstrap draws other levels each time, so it has no draws of one level's effect.
    resampled = fitted.draws is not None and not (
        estimand.random is not None and estimand.random.count_nonzero()
    )
    low, high = interval(
        value, se, draws_of(fitted, estimand, 0) if resampled else None, alpha, fitted.df
    )
    if simultaneous:
        standard = (estimand.jacobian / np.where(se, se, np.inf)[:, None])[
            :: -(-len(se) // _BAND_POINTS)
        ]
        errors = draws_of(fitted, Estimand(np.zeros(len(standard)), standard), _BAND_DRAWS)
        critical = np.quantile(np.abs(errors).max(axis=1), 1 - alpha)
        low, high = np.minimum(low, value - critical * se), np.maximum(high, value + critical * se)
    return value, se, low, high

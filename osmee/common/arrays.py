"""Array types and weighted summaries. A weight of 2 always equals a repeated value."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def weighted_variance(values: Array, counts: Array) -> float:
    """Compute the sample variance under frequency weights, with divisor n - 1."""
    total = counts.sum()
    deviation = values - counts @ values / total
    return float(counts @ deviation**2 / (total - 1 if total > 1 else total))


def weighted_quantile(values: Array, counts: Array, probabilities: Any) -> Array:
    """Find the smallest value at which the empirical distribution reaches each probability."""
    if counts.min() == counts.max():
        return np.quantile(values, probabilities, method="inverted_cdf")
    order = np.argsort(values)
    cumulative = np.cumsum(counts[order])
    rank = np.searchsorted(cumulative, np.asarray(probabilities) * cumulative[-1])
    return values[order[np.minimum(rank, len(values) - 1)]]


def robust_sd(values: Array, counts: Array) -> float:
    """Give the SD, or that of a normal distribution with the same central 80% if that
    is smaller.
    """
    sd = weighted_variance(values, counts) ** 0.5
    low, high = weighted_quantile(values, counts, [0.1, 0.9])
    return min(sd, float(high - low) / 2.563) if high > low else sd


def linear_bins(values: Array, counts: Array, grid: Array) -> Array:
    """Share each count between the two grid points around its value, keeping the mean."""
    position = np.interp(values, grid, np.arange(len(grid)))
    left = np.minimum(position.astype(np.intp), len(grid) - 2)
    right_share = counts * (position - left)
    return np.bincount(left, counts - right_share, len(grid)) + np.bincount(
        left + 1, right_share, len(grid)
    )


def columns_at(values: Array, places: Array) -> Array:
    """Take some columns of a (p, n) array, without a copy if they are adjacent."""
    if len(places) and (np.diff(places) == 1).all():
        return values[:, places[0] : places[-1] + 1]
    return values.take(places, axis=1)


def weighted_gram(values: Array, weights: Array) -> Array:
    """Sum the weighted outer products of (p, n) columns, a cache's worth of them at a time."""
    runs = (slice(at, at + 4096) for at in range(0, max(len(weights), 1), 4096))
    return np.asarray(sum((values[:, run] * weights[run]) @ values[:, run].T for run in runs))


def matrix_root(covariance: Array, balanced: bool = False) -> Array:
    """Find a matrix R with R R' equal to a covariance that may be singular.

    With `balanced` it keeps its precision when the variances differ by many orders.
    """
    if balanced:
        unit = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))[:, None]
        return unit * matrix_root(covariance / unit / unit.T)
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def inverse_root(information: Array) -> Array:
    """Find R with R R' equal to the inverse, leaving out the directions that have no
    information.
    """
    unit = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(information / unit / unit[:, None])
    keep = values > 1e-11
    return vectors[:, keep] / np.sqrt(values[keep]) / unit[:, None]


def least_squares_fit(target: Array, predictors: Array, counts: Array) -> Array:
    """Give least squares fitted values from (p, n) predictors, which may be collinear.

    The first predictor is a constant.
    """
    centred = predictors - (predictors @ counts / counts.sum())[:, None]
    centred[0] = 1
    return combination(centred, counts, counts * target)


def combination(functions: Array, weights: Array, weighted_target: Array) -> Array:
    """Combine (p, n) functions so that their weighted moments are those of a weighted target."""
    root = inverse_root(weighted_gram(functions, weights))
    return np.asarray(root @ (functions @ weighted_target @ root) @ functions)


def log_linear_fit(squares: Array, predictors: Array, counts: Array) -> Array:
    """Fit variances whose log is linear in the predictors to some squares, as a gamma GLM does."""
    log_variance = np.full(len(squares), np.log(np.average(squares, weights=counts)))
    for _ in range(15):
        step = least_squares_fit(squares / np.exp(log_variance) - 1, predictors, counts)
        log_variance += step / max(np.abs(step).max(), 1)
    return np.exp(log_variance)

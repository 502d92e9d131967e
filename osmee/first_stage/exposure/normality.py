"""Measure how far the readings are from normal, and whether a normal error could have made them."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from osmee.common.arrays import Array, weighted_variance
from osmee.first_stage.exposure.distribution import central, error_classes
from osmee.first_stage.exposure.flexible import BinnedReadings
from osmee.quadrature.grid import normal_scores

#: The share of the stated SD that the narrower blur has.
_NARROWER = 0.8


def normality_statistic(values: Array, counts: Array) -> float:
    """Compute D'Agostino and Pearson's chi-squared for skewness and kurtosis.

    Normal error damps the higher cumulants most, so these two hold nearly all the evidence.
    """
    n = counts.sum()
    z = values - counts @ values / n
    squares = z**2 / (counts @ z**2 / n)
    if n < 20:
        return 0.0
    skewness, kurtosis = counts @ (squares**1.5 * np.sign(z)) / n, counts @ squares**2 / n
    # Each is carried to a standard normal, by Johnson's S_U and by Anscombe and Glynn's cube root.
    peak = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = np.sqrt(2 * (peak - 1)) - 1
    y = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)) * (w2 - 1) / 2)
    first = np.arcsinh(y) / np.sqrt(0.5 * np.log(w2))
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    lean = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    lean *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / lean * (2 / lean + np.sqrt(1 + 4 / lean**2))
    base = 1 + (kurtosis - 3 * (n - 1) / (n + 1)) * np.sqrt(2 / (a - 4) / variance)
    second = (1 - 2 / (9 * a) - np.cbrt((1 - 2 / a) / max(base, 1e-9))) * np.sqrt(4.5 * a)
    return float(first**2 + second**2)


def non_normality(values: Array, counts: Array) -> float:
    """Compute sqrt(1 - r^2), where r is the correlation in the values' normal quantile plot."""
    scores = np.interp(values, *normal_scores(values, counts))
    covariance = np.average((values - np.average(values, weights=counts)) * scores, weights=counts)
    variances = weighted_variance(values, counts) * weighted_variance(scores, counts)
    return float(np.sqrt(max(1 - covariance**2 / variances, 0)))


def sharpness(readings: Array, sd: Array, counts: Array) -> float:
    """Measure how strongly the readings are too peaked to hold normal errors of these SDs.

    Normal noise blurs every floor, ceiling and heap. This is the log likelihood that is gained by
    a narrower blur, with x given the best of all distributions under each. Where the SDs differ, it
    is the most that any class of like SDs gains.
    """
    gains = [0.0]
    for rows, _ in error_classes(sd, counts, weighted_variance(readings, counts) ** 0.5):
        values, weights = central(readings[rows], counts[rows]), counts[rows]
        if np.ptp(values) > 0:
            least = sd[rows].min() / np.ptp(values)
            values = (values - values.min()) / np.ptp(values)
            stated = _best_mixture(values, least, weights)
            gains.append(_best_mixture(values, _NARROWER * least, weights) - stated)
    return max(gains)


def _best_mixture(readings: Array, sd: float, counts: Array) -> float:
    """Maximise the log likelihood of the binned readings over all distributions of x."""
    binned, n = BinnedReadings(readings, np.full(len(readings), sd), counts), counts.sum()
    blur, shares = binned.blur, binned.tally / n
    # Reweighted least squares climbs to that maximum.
    chances = blur @ shares
    for _ in range(6):
        weight = 1 / np.sqrt(chances + 1e-3 / n)
        masses = optimize.nnls(blur * weight[:, None], shares * weight, maxiter=50 * len(blur))[0]
        chances = (chances + 3 * blur @ masses / masses.sum()) / 4
    return float(binned.tally @ np.log(chances + 1e-300))

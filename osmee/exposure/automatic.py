"""The default distribution of x: normal, unless the readings call for a flexible one."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from osmee._arrays import Array
from osmee.exposure.distribution import Distribution, central
from osmee.exposure.flexible import BinnedReadings, flexible_distribution

#: The share of normal samples that get a flexible distribution.
LEVEL = 0.02
#: The test against a fitted mixture is very conservative, so it can afford the usual level.
_MIXTURE_LEVEL = 0.05


def normality_p_value(values: Array, counts: Array) -> float:
    """D'Agostino and Pearson's test of skewness and kurtosis.

    Normal error damps the higher cumulants most, so these two hold nearly all the evidence.
    """
    n = counts.sum()
    z = values - counts @ values / n
    squares = z**2 / (counts @ z**2 / n)
    if n < 20:
        return 1.0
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
    return float(np.exp(-0.5 * (first**2 + second**2)))


def mixture_p_value(residual: Array, sd: Array, counts: Array, spread: float) -> float:
    """Kolmogorov and Smirnov's test of the readings against the best of all distributions of x."""
    values = central(residual, counts) / spread
    binned = BinnedReadings(values, sd / spread, counts)
    cells, n = len(binned.grid), counts.sum()
    tally = binned.tally.reshape(-1, cells).sum(axis=0) / n
    blur = (binned.blur * binned.class_size[:, None]).reshape(-1, cells, cells).sum(axis=0) / n
    # Reweighted least squares climbs to the maximum likelihood among all mixtures.
    chance = blur @ tally
    for _ in range(6):
        weight = 1 / np.sqrt(chance + 1e-3 / n)
        mass = optimize.nnls(blur * weight[:, None], tally * weight, maxiter=50 * cells)[0]
        chance = (chance + 3 * blur @ mass / mass.sum()) / 4
    # Rounded readings tie, so each distinct value stands at the middle of its step.
    distinct, codes = np.unique(values, return_inverse=True)
    share = np.bincount(codes, counts) / n
    fitted = np.interp(distinct, binned.grid, chance.cumsum() - chance / 2)
    return float(special.kolmogorov(n**0.5 * np.abs(share.cumsum() - share / 2 - fitted).max()))


def calls_for_shape(residual: Array, sd: Array, counts: Array, spread: float) -> bool:
    """Whether the readings rule out a normal x, but not every other distribution."""
    if normality_p_value(residual / np.hypot(spread, sd), counts) > LEVEL:
        return False
    return mixture_p_value(residual, sd, counts, spread) >= _MIXTURE_LEVEL


def automatic_distribution(
    residual: Array, sd: Array, counts: Array, spread: float
) -> tuple[Distribution | None, bool]:
    """The distribution (None for the normal), and whether any distribution at all can explain the
    readings.

    If none can, the error is overstated, and a flexible distribution would collapse into spikes.
    """
    if normality_p_value(residual / np.hypot(spread, sd), counts) > LEVEL:
        return None, True
    if mixture_p_value(residual, sd, counts, spread) < _MIXTURE_LEVEL:
        return None, False
    return flexible_distribution(residual, sd, counts, spread), True

"""The spline bases turn the values of one variable into the columns of a penalised curve.

Read `piecewise.py` first, which is the one form in which every basis is evaluated.

A basis is a function of the sorted distinct values (standardised) and the dimension k. It
returns its k - 2 penalised functions, scaled so that the penalty is the sum of their squared
coefficients. The line, the centring and the continuation beyond the data are added here, once.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PPoly

from osmee.bases.cubic import cubic_regression
from osmee.bases.piecewise import Piecewise
from osmee.bases.pspline import p_spline
from osmee.bases.thin_plate import thin_plate
from osmee.bases.truncated import truncated_lines
from osmee.common.arrays import Array, weighted_variance

#: Name -> (constructor, smallest k).
SPLINES: dict[str, tuple[Callable[[Array, int], PPoly], int]] = {
    "tp": (thin_plate, 3),
    "cr": (cubic_regression, 3),
    "ps": (p_spline, 4),
    "trunc": (truncated_lines, 3),
}
LINEAR, CYCLIC, POLYNOMIAL = "linear", "cc", "poly"
BASES = (*SPLINES, CYCLIC, LINEAR, POLYNOMIAL)
LEAST_K = {name: least for name, (_, least) in SPLINES.items()} | {CYCLIC: 4}


def centred_spline(name: str, k: int, values: Array, counts: Array) -> Piecewise:
    """Build k - 1 functions with mean zero over the data: the line, then the penalised ones."""
    origin = float(counts @ values / counts.sum())
    unit = weighted_variance(values, counts) ** 0.5
    distinct = np.unique((values - origin) / unit)
    spline = Piecewise.continued(SPLINES[name][0](distinct, k), origin, unit)
    return spline.detrended(values, counts)

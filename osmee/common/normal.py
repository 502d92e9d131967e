"""The standard normal distribution function with its density, for large arrays.

The first stage spends much of its time on these. Whole-array arithmetic takes about a third as long
as scipy's `ndtr`, which branches on each value.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from osmee.common.arrays import Array

LOG_ROOT_2_PI = 0.5 * float(np.log(2 * np.pi))
#: Beyond this many SDs the density is held where it is, at about 1e-131.
_FARTHEST = 600**0.5


def _mills_ratio(t: Array) -> Array:
    """Compute (1 - Phi(z)) / phi(z), which is smooth in t = (z - 4) / (z + 4) for z from 0 up."""
    return np.asarray(erfcx(4 * (1 + t) / (1 - t) / 2**0.5) * (np.pi / 2) ** 0.5)


_DOMAIN = -1, (_FARTHEST - 4) / (_FARTHEST + 4)
_POWERS = Chebyshev.interpolate(_mills_ratio, 15, _DOMAIN).convert(kind=Polynomial).coef


def cdf_and_density(z: Array) -> tuple[Array, Array]:
    """Compute Phi(z) and phi(z). The smaller tail is right to about ten digits."""
    size = np.minimum(np.abs(z), _FARTHEST)
    density = np.exp(-0.5 * size * size - LOG_ROOT_2_PI)
    t = (size - 4) / (size + 4)
    tail = _POWERS[-1] * t
    for coefficient in _POWERS[-2:0:-1]:
        tail += coefficient
        tail *= t
    tail += _POWERS[0]
    tail *= density
    return np.abs((z > 0) - tail), density

"""Unpenalised powers of one variable."""

from __future__ import annotations

import numpy as np
from scipy.special import comb

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array

#: Past this, raw powers are too collinear to report.
MAX_DEGREE = 6


def powers(origin: float, unit: float, degree: int) -> Piecewise:
    """Build the functions u, u^2, ... of u = (x - origin) / unit."""
    coef = np.zeros((2, max(degree + 1, 4), degree))
    coef[:, 1 : degree + 1] = np.eye(degree)
    return Piecewise(origin, unit, np.zeros(1), coef)


def centred_powers(degree: int, values: Array, counts: Array, unit: float) -> Piecewise:
    """Build the powers of x around the mean of the data, each less its own mean."""
    origin = float(counts @ values / counts.sum())
    basis, u = powers(origin, unit, degree), (values - origin) / unit
    for power in range(2, degree + 1):
        basis.coef[:, 0, power - 1] = -np.average(u**power, weights=counts)
    return basis


def raw_coefficients(basis: Piecewise) -> Array:
    """Express each function of a polynomial basis in the powers 1, x, x^2, ...

    The result is (degree + 1, degree).

    By the binomial theorem, u^j is the sum over i of C(j, i) x^i (-origin)^(j - i) / unit^j.
    """
    i, j = np.indices((basis.size + 1,) * 2)
    expansion = comb(j, i) * (-basis.origin) ** np.maximum(j - i, 0) / basis.unit**j
    return np.asarray(expansion @ basis.coef[0, : basis.size + 1])

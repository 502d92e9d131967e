"""P-splines: evenly spaced cubic B-splines with a second-difference penalty."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline, PPoly

from osmee.common.arrays import Array


def p_spline(distinct: Array, k: int) -> PPoly:
    gap = (distinct[-1] - distinct[0]) / (k - 3)
    knots = distinct[0] + gap * np.arange(-3, k + 1)
    # Summing twice makes each function's second differences a unit vector.
    coefficients = np.eye(k)[:, 2:].cumsum(axis=0).cumsum(axis=0)
    spline, breaks = BSpline(knots, coefficients, 3), knots[3:-3]
    taylor = [
        spline(breaks[:-1], order) / factorial for order, factorial in enumerate((1, 1, 2, 6))
    ]
    return PPoly(np.stack(taylor[::-1]), breaks)

"""A curve's shape, as linear inequalities C b >= 0 on its coefficients b."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array

#: Each shape's derivative, and the sign that it keeps.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
#: A row this much shorter than the longest of its kind is a zero, left over from rounding.
_ROUNDING = 1e-9


def is_monotone(shape: str) -> bool:
    return SHAPES[shape][0] == 1


def shape_rows(basis: Piecewise, shape: str) -> Array:
    """Give the (c, k) conditions under which the curve has the shape at every x, in or out of
    range.

    On a piece of width h the slope is c1 + 2 c2 t + 3 c3 t^2. That is a weighted mean of its three
    Bernstein coefficients, c1, c1 + c2 h and c1 + 2 c2 h + 3 c3 h^2, so it is not negative if they
    are not. The second derivative is straight on a piece, so its two ends settle it.
    """
    order, sign = SHAPES[shape]
    left, right = basis.coef[:1, 1], basis.coef[-1:, 1]
    c1, c2, c3 = (basis.coef[1:-1, power] for power in (1, 2, 3))
    h = np.diff(basis.breaks)[:, None]
    slopes_at_ends = c1 + 2 * c2 * h + 3 * c3 * h**2
    slopes = np.vstack([left, c1 + c2 * h, slopes_at_ends, right])
    if order == 1:
        return sign * slopes
    kinks = np.vstack([c1, right]) - np.vstack([left, slopes_at_ends])
    bends = np.vstack([2 * c2[:1], 2 * c2 + 6 * c3 * h])
    return sign * np.vstack([_not_zero(kinks, slopes), _not_zero(bends, bends)])


def _not_zero(rows: Array, beside: Array) -> Array:
    return np.asarray(rows[np.abs(rows).max(axis=1) > _ROUNDING * np.abs(beside).max()])


def shape_contrasts(basis: Piecewise, shape: str, x: Array) -> Array:
    """Give the (c, k) contrasts that the shape implies at the rising values `x`, at any distance.

    For a monotone shape these are its rises between two points. For the others, they are how far
    a chord between two points passes above the curve at a third.
    """
    (order, sign), values = SHAPES[shape], basis(x)
    places = np.array([*combinations(range(len(x)), order + 1)]).T
    if order == 1:
        return np.asarray(sign * (values[places[1]] - values[places[0]]))
    low, middle, high = places
    share = ((x[middle] - x[low]) / (x[high] - x[low]))[:, None]
    return np.asarray(sign * ((1 - share) * values[low] + share * values[high] - values[middle]))

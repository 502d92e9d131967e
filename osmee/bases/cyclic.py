"""Cyclic cubic splines, penalised by the integral of the squared curvature over one period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array


def cyclic_spline(k: int, period: float, values: Array, counts: Array) -> Piecewise:
    """Build k - 2 cyclic functions with mean zero over the data, from smoothest to roughest.

    The k knots are at quantiles of the distinct phases, and the last is the first again.
    """
    phases = np.unique(np.append(np.round(values / period % 1, 9), [0, 1]))
    unit = period / (2 * np.pi)
    knots = 2 * np.pi * np.quantile(phases, np.linspace(0, 1, k))
    cardinal = CubicSpline(knots, np.eye(k - 1)[np.arange(k) % (k - 1)], bc_type="periodic")
    left, right, gap = cardinal(knots[:-1], 2), cardinal(knots[1:], 2), np.diff(knots)[:, None]
    penalty = (
        (left + right).T @ (gap * (left + right)) + left.T @ (gap * left) + right.T @ (gap * right)
    ) / 6
    roughness, vectors = np.linalg.eigh(penalty)
    vectors = vectors[:, 1:] / np.sqrt(roughness[1:])  # the first is the constant
    vectors *= np.where(np.arange(1, k) ** 2 @ vectors < 0, -1, 1)
    spline = replace(Piecewise.continued(cardinal, 0.0, unit), period=2 * np.pi)
    spline = replace(spline, coef=spline.coef @ vectors)
    piece, distance = spline.locate(values)
    moments = [np.bincount(piece, counts * distance**power, k + 1) for power in range(4)]
    spline.coef[:, 0] -= np.einsum("ps,spk->k", moments, spline.coef) / counts.sum()
    return spline


def distinct_values(values: Array, period: float | None) -> int:
    """Count the knots that the values can bear. A cycle's first knot is also its last."""
    if period is None:
        return len(np.unique(values))
    return len(np.unique(np.round(values / period % 1, 9) % 1)) + 1

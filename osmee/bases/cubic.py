"""Natural cubic regression splines, penalised by the integral of the squared curvature."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PPoly
from scipy.linalg import solve_triangular

from osmee.common.arrays import Array


def cubic_regression(distinct: Array, k: int) -> PPoly:
    """Build natural cubic splines with knots at k evenly spaced quantiles of the
    distinct values.
    """
    knots = np.quantile(distinct, np.linspace(0, 1, k))
    return natural_splines(knots, np.eye(k - 2))


def natural_splines(knots: Array, curvature: Array) -> PPoly:
    """Build natural splines from their second derivatives, scaled to an identity penalty.

    `curvature` has a row per inner knot and a column per function. The second derivative is
    linear between knots, so the penalty is the Gram matrix of hat functions.
    """
    gap = np.diff(knots)
    gram = (
        np.diag((gap[:-1] + gap[1:]) / 3) + np.diag(gap[1:-1] / 6, 1) + np.diag(gap[1:-1] / 6, -1)
    )
    root = np.linalg.cholesky(gram).T
    orthonormal, triangle = np.linalg.qr(root @ curvature)
    orthonormal *= np.where(np.diag(triangle) < 0, -1, 1)
    second = np.pad(solve_triangular(root, orthonormal), ((1, 1), (0, 0)))
    pieces = np.stack([np.diff(second, axis=0) / gap[:, None], second[:-1]])
    return PPoly(pieces, knots).antiderivative(2)

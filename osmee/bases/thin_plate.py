"""Thin plate regression splines in one dimension (Wood 2003)."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PPoly

from osmee.bases.cubic import natural_splines
from osmee.common.arrays import Array, linear_bins


def thin_plate(distinct: Array, k: int) -> PPoly:
    """Build the k leading eigenvectors of the kernel |x - x'|^3, constrained to be natural splines.

    Many distinct values are binned onto fewer knots first. The leading eigenvectors are
    smooth, so they barely change, and the cost no longer grows with the data.
    """
    knots = _knots(distinct, max(80, 5 * k // 2))
    root_mass = np.sqrt(linear_bins(distinct, np.ones(len(distinct)), knots))[:, None]
    distance = np.abs(knots[:, None] - knots)
    values, vectors = np.linalg.eigh(root_mass * distance**3 * root_mass.T)
    leading = root_mass * vectors[:, np.argsort(-np.abs(values))[:k]]
    leading *= np.where(leading[0] < 0, -1, 1)
    constraints = leading.T @ np.vander(knots, 2)
    free = np.linalg.qr(constraints, mode="complete")[0][:, 2:]
    return natural_splines(knots, distance[1:-1] @ leading @ free)


def _knots(distinct: Array, most: int) -> Array:
    """Choose values spaced half by rank and half by distance, so that tails keep their
    own knots.
    """
    if len(distinct) <= most:
        return distinct
    spread = (distinct - distinct[0]) / (distinct[-1] - distinct[0])
    position = spread + np.linspace(0, 1, len(distinct))
    ranks = np.interp(np.linspace(0, 2, most), position, np.arange(len(distinct)))
    return distinct[np.unique(np.rint(ranks + 1e-6).astype(np.intp))]

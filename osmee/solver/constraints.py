"""The nearest coefficients that satisfy linear inequalities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth, solve_triangular
from scipy.optimize import nnls

from osmee._arrays import Array


class Cone(NamedTuple):
    """The coefficients b at `places` must have ``rows @ b >= 0``."""

    places: Array
    rows: Array


class Projector:
    """Onto a cone, with distance measured by a covariance B = R R' of its coefficients.

    The nearest point to b is b + B C' m, for multipliers m >= 0. With G = C R, they minimise
    |R^-1 b + G' m|, which is a problem of non-negative least squares.
    """

    def __init__(self, cone: Cone, root: Array) -> None:
        lengths = np.linalg.norm(cone.rows @ root, axis=1, keepdims=True)
        self.rows, self.root = cone.rows / lengths, root

    def _multipliers(self, coef: Array) -> Array:
        if not np.isfinite(self.rows.sum() + coef.sum()) or (self.rows @ coef).min() >= 0:
            return np.zeros(len(self.rows))
        standard = solve_triangular(self.root, coef, lower=True)
        return np.asarray(
            nnls((self.rows @ self.root).T, -standard, maxiter=100 * len(self.rows))[0]
        )

    def reaction(self, coef: Array) -> Array:
        """C' m: what the constraints add to the gradient, in order to hold these coefficients."""
        return np.asarray(self._multipliers(coef) @ self.rows)

    def held(self, coef: Array) -> Array:
        """(k, r): the constraints that bind, as combinations that are uncorrelated under B and
        have a variance of 1."""
        binding = self.rows[self._multipliers(coef) > 0]
        axes = orth((binding @ self.root).T, 1e-8) if len(binding) else binding.T
        return np.asarray(solve_triangular(self.root.T, axes)) if axes.size else axes

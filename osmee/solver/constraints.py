"""The nearest coefficients that satisfy linear inequalities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth, solve_triangular
from scipy.optimize import lsq_linear, nnls

from osmee.common.arrays import Array

#: A constraint may fail by this share of the coefficients' size.
_ROUNDING = 1e-12


class Cone(NamedTuple):
    """This constraint says that the coefficients b at `places` have ``rows @ b >= 0``."""

    places: Array
    rows: Array


class Projector:
    """This projects onto a cone, with distance measured by a covariance B = R R'.

    The nearest point to b is b + B C' m, for multipliers m >= 0. With G = C R, they minimise
    |R^-1 b + G' m|, which is a problem of non-negative least squares.
    """

    def __init__(self, cone: Cone, root: Array) -> None:
        lengths = np.linalg.norm(cone.rows @ root, axis=1, keepdims=True)
        self.rows, self.root = cone.rows / lengths, root

    def _multipliers(self, coef: Array) -> Array:
        standard = solve_triangular(self.root, coef, lower=True, check_finite=False)
        edges, slack = (self.rows @ self.root).T, _ROUNDING * (1 + np.linalg.norm(standard))
        if not (standard @ edges).min() < -slack:
            return np.zeros(len(self.rows))
        try:
            multipliers = nnls(edges, -standard, maxiter=100 * len(self.rows))[0]
        except (RuntimeError, ValueError):  # as scipy 1.12 to 1.14 do on a degenerate problem
            multipliers = np.zeros(len(self.rows))
        if ((standard + edges @ multipliers) @ edges).min() < -slack:
            # Among nearly parallel constraints the fast method can fail, and does not say so.
            multipliers = lsq_linear(edges, -standard, (0, np.inf), "bvls", tol=1e-13).x
        return np.asarray(multipliers)

    def project(self, coef: Array) -> Projection:
        return Projection(self, self._multipliers(coef))


class Projection(NamedTuple):
    projector: Projector
    multipliers: Array

    @property
    def reaction(self) -> Array:
        """Give C' m, which the constraints add to the gradient in order to hold the
        coefficients.
        """
        return np.asarray(self.multipliers @ self.projector.rows)

    @property
    def held(self) -> Array:
        """Give the binding constraints as (k, r) combinations that are orthonormal under B."""
        root, binding = self.projector.root, self.projector.rows[self.multipliers > 0]
        axes = orth((binding @ root).T, 1e-8) if len(binding) else binding.T
        return np.asarray(solve_triangular(root.T, axes)) if axes.size else axes

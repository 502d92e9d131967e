"""Estimates with each unit's influence on them, from which every covariance is made."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array, inverse_root


class Estimated(NamedTuple):
    """This holds an estimate and its influence function: how far one count of each unit
    moves it.
    """

    value: float
    influence: Array

    @classmethod
    def ratio(cls, top: Array, bottom: Array, counts: Array) -> Estimated:
        """Estimate the ratio of two totals over the units.

        A mean is one, and is 0 with no units.
        """
        total = counts @ bottom or np.inf
        value = float(counts @ top / total)
        return cls(value, (top - value * bottom) / total)

    def se(self, counts: Array) -> float:
        return float(np.sqrt(counts @ self.influence**2))


class Uncertainty(NamedTuple):
    """This is the sampling error of P parameters, as D independent changes of one standard error.

    Attributes
    ----------
    directions : (P, D) array
    unit_influences : (D, u) array
        How many standard errors each unit moved the estimate along each direction. The units of an
        outside study come last.
    """

    directions: Array
    unit_influences: Array

    @classmethod
    def none(cls, parameters: int) -> Uncertainty:
        return cls(np.zeros((parameters, 0)), np.zeros((0, 0)))

    @classmethod
    def of(cls, influences: Array, counts: Array) -> Uncertainty:
        """Build a sandwich covariance from the units' (P, u) influences on the parameters."""
        return cls(np.eye(len(influences)), influences).decorrelated(counts, least=0)

    def widened(self, factor: float) -> Uncertainty:
        """Multiply the standard errors, and each unit's part in them."""
        return self._replace(directions=factor * self.directions)

    def along(self, vectors: Array) -> Uncertainty:
        """Keep only the (D, k) orthonormal combinations of the directions."""
        return Uncertainty(self.directions @ vectors, vectors.T @ self.unit_influences)

    def decorrelated(self, counts: Array, least: float = 1.0) -> Uncertainty:
        """Rotate the directions so that they are independent, though the same units moved them.

        Their covariance is the sum of the products of the units' influences. A direction whose
        influences explain less than a variance of `least` owes the rest to a prior.
        """
        influences = self.unit_influences.astype(float)
        counts = np.pad(counts, (0, max(influences.shape[1] - len(counts), 0)), constant_values=1)
        covariance = (influences * counts[: influences.shape[1]]) @ influences.T
        covariance += np.diag(np.maximum(least - covariance.diagonal(), 0))
        root = inverse_root(covariance)
        return Uncertainty(self.directions @ covariance @ root, root.T @ influences)


def stacked_influences(parts: Sequence[Array]) -> Array:
    """Stack (D, u) influences one above the other. Units that a part lacks have none on it."""
    units = max(each.shape[1] for each in parts)
    return np.vstack([np.pad(each, ((0, 0), (0, units - each.shape[1]))) for each in parts])


def small_sample_factor(dof: float) -> float:
    """Give the root mean square error of a variance under its posterior, over its usual SE.

    An estimate that is too small also has too small an SE. The truth is dof / chi-squared times the
    estimate, whose mean square distance from 1 is (2 dof + 8) / ((dof - 2) (dof - 4)), against the
    usual 2 / dof. That is infinite up to 4 degrees of freedom, so fewer than 5 count as 5.
    """
    dof = max(dof, 5)
    return float(dof * (dof + 4) / ((dof - 2) * (dof - 4))) ** 0.5

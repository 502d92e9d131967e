"""One factor of the integrand: a log density of the true value, evaluated on nodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from osmee.common.arrays import Array


class Factor(ABC):
    """This is a log density of the true value, up to a constant for each unit.

    The measurement model and the exposure model each give one.
    """

    @property
    def resolution(self) -> float:
        """Give the widest spacing of nodes that follows the factor's shape."""
        return np.inf

    @abstractmethod
    def log_density(self, units: Array, nodes: Array, spacing: Array | float) -> Array:
        """Evaluate the factor at the evenly spaced `nodes` (J, m or 1) of m units."""

    def window(
        self, units: Array, low: Array, high: Array, sd: Array, reach: float
    ) -> tuple[Array, Array]:
        """Widen or cut the interval that a normal approximation with this `sd` would need."""
        return low, high


@dataclass(frozen=True, eq=False)
class NormalReading(Factor):
    """This factor is one normal reading for each unit, which may stand for several."""

    value: Array
    sd: Array

    def log_density(self, units: Array, nodes: Array, spacing: Array | float) -> Array:
        result = nodes - self.value[units]
        result *= result
        result *= -0.5 / self.sd[units] ** 2
        return result

    def window(
        self, units: Array, low: Array, high: Array, sd: Array, reach: float
    ) -> tuple[Array, Array]:
        # A heavy tail leaves a far reading where it is, however much a normal would shrink it.
        value = self.value[units]
        return np.minimum(low, value - reach * sd), np.maximum(high, value + reach * sd)


@dataclass(frozen=True, eq=False)
class NormalDensity(NormalReading):
    """This factor is a normal density that, unlike a reading, draws no nodes towards its centre."""

    def window(
        self, units: Array, low: Array, high: Array, sd: Array, reach: float
    ) -> tuple[Array, Array]:
        return low, high

"""The weighted average of several distributions of one true value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.factor import Factor
from osmee.quadrature.marginal import Marginal


@dataclass(frozen=True, eq=False)
class _Blend(Factor):
    parts: Sequence[Marginal]
    shares: Array

    @property
    def resolution(self) -> float:
        factors = (factor for part in self.parts for factor in part.factors)
        return min((factor.resolution for factor in factors), default=np.inf)

    def log_density(self, units: Array, nodes: Array, spacing: Array | float) -> Array:
        everywhere = np.ones((1, 1), bool)
        weights = [part.weights(units, nodes, spacing, everywhere) for part in self.parts]
        return np.log(np.tensordot(self.shares, weights, 1))

    def window(
        self, units: Array, low: Array, high: Array, sd: Array, reach: float
    ) -> tuple[Array, Array]:
        lows, highs = zip(*(part.window(units, reach) for part in self.parts), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)


def blended(first: Marginal, second: Marginal, share: float) -> Marginal:
    """Mix this `share` of one distribution with the rest of another.

    Both must know the same units exactly.
    """
    if share in (0, 1):
        return first if share else second
    parts, shares = (first, second), np.array([share, 1 - share])
    mean = second.mean + share * (first.mean - second.mean)
    variance = shares @ [part.sd**2 + (part.mean - mean) ** 2 for part in parts]
    return Marginal(
        mean=mean,
        sd=np.sqrt(variance) * (first.sd > 0) * (second.sd > 0),
        units=first.units,
        logged=first.logged,
        origin=first.origin,
        resolution=min(first.resolution, second.resolution),
        factors=(_Blend(parts, shares),),
    )

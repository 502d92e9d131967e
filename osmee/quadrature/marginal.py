"""The distribution of one true value given the data, for every unit."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtr

from osmee.common.arrays import Array, weighted_variance
from osmee.data.readings.reading_arrays import Units
from osmee.quadrature.factor import Factor, NormalReading

_QUANTILE_NODES = 200


@dataclass(frozen=True, eq=False)
class Marginal:
    """This is each unit's distribution of one true value: the product of `factors`.

    It is on the working scale. Without any factor, it is a normal distribution.

    Attributes
    ----------
    mean, sd : (u,) arrays
        Of that normal, or of one that approximates the product. An SD of zero marks a value that is
        known.
    logged : bool
        Whether the working scale is log x.
    origin, resolution : float
        A point near the data, and the widest node spacing that follows a fitted curve.
    """

    mean: Array
    sd: Array
    units: Units
    logged: bool
    origin: float
    resolution: float
    factors: tuple[Factor, ...] = ()

    @property
    def noisy(self) -> bool:
        return bool(self.sd.any())

    @property
    def is_normal(self) -> bool:
        return not self.factors

    @property
    def unknown_share(self) -> float:
        """Give the share of the true values' variance that the data leave unknown."""
        unknown = float(np.average(self.sd**2, weights=self.units.counts))
        return unknown / (unknown + weighted_variance(self.mean, self.units.counts))

    def to_x(self, working: Array) -> Array:
        return np.exp(working) if self.logged else working

    def moved(self, shift: Array, stretch: Array | float = 1.0) -> Marginal:
        """Shift and stretch each unit's distribution, unless its value is known."""
        mean, sd = self.mean + shift * (self.sd > 0), self.sd * stretch
        if self.is_normal:
            return replace(self, mean=mean, sd=sd)
        parts = {each.name: getattr(self, each.name) for each in fields(Marginal)}
        parts.update(mean=mean, sd=sd)
        return _Moved(**parts, unmoved=self)

    def window(self, units: Array, reach: float) -> tuple[Array, Array]:
        """Give, for each unit, the interval outside which no weight is worth keeping."""
        mean, sd = self.mean[units], self.sd[units]
        low, high = mean - reach * sd, mean + reach * sd
        for factor in self.factors:
            low, high = factor.window(units, low, high, sd, reach)
        return low, high

    def weights(self, units: Array, nodes: Array, spacing: Array | float, inside: Array) -> Array:
        """Give (J, m) probabilities of evenly spaced `nodes` (J, m or 1), zero where
        not `inside`.
        """
        first, *others = self.factors or [NormalReading(self.mean, self.sd)]
        log_weight = first.log_density(units, nodes, spacing)
        for factor in others:
            log_weight += factor.log_density(units, nodes, spacing)
        if self.factors:
            log_weight -= np.where(inside, log_weight, -np.inf).max(axis=0)
        weights = np.exp(np.clip(log_weight, -200, 0, out=log_weight), out=log_weight)
        weights *= inside
        weights /= weights.sum(axis=0)
        return weights

    def quantiles(self, units: Array, scores: Array) -> Array:
        """Give each unit's quantiles (J, m) on the working scale, at normal scores (J, m or 1)."""
        values = self.mean[units] + self.sd[units] * scores
        noisy = np.flatnonzero(self.sd[units])
        if not self.factors or len(noisy) == 0:
            return values
        chosen = units[noisy]
        low, high = self.window(chosen, 6)
        edges = np.linspace(low, high, _QUANTILE_NODES + 1)
        spacing = (high - low) / _QUANTILE_NODES
        mass = self.weights(chosen, edges[1:] - spacing / 2, spacing, np.ones((1, 1), bool))
        # Stack the units' distribution functions end to end, and invert them in one call.
        floor = 2 * np.arange(len(chosen))
        stacked = np.pad(np.cumsum(mass, axis=0), ((1, 0), (0, 0))) + floor
        wanted = np.clip(ndtr(np.broadcast_to(scores, values.shape)[:, noisy]), 1e-9, 1 - 1e-9)
        values[:, noisy] = np.interp((wanted + floor).T, stacked.T.ravel(), edges.T.ravel()).T
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class _Moved(Marginal):
    unmoved: Marginal

    @property
    def is_normal(self) -> bool:
        return False

    def _stretch(self, units: Array) -> Array:
        before = self.unmoved.sd[units]
        return np.where(before, self.sd[units], 1) / np.where(before, before, 1)

    def _after(self, units: Array, values: Array) -> Array:
        return self.mean[units] + self._stretch(units) * (values - self.unmoved.mean[units])

    def window(self, units: Array, reach: float) -> tuple[Array, Array]:
        low, high = self.unmoved.window(units, reach)
        return self._after(units, low), self._after(units, high)

    def weights(self, units: Array, nodes: Array, spacing: Array | float, inside: Array) -> Array:
        stretch = self._stretch(units)
        before = self.unmoved.mean[units] + (nodes - self.mean[units]) / stretch
        return self.unmoved.weights(units, before, spacing / stretch, inside)

    def quantiles(self, units: Array, scores: Array) -> Array:
        return self._after(units, self.unmoved.quantiles(units, scores))

"""A true value that is a regression on some other scale.

    A(x) = coef' z + exp(log_sd' v) e

A is any rising function, and e has a sinh-arcsinh distribution. A gives x its shape: where it is
steep x piles up, and where it is flat x has a long tail. So a floor stays where it is when the
covariates change, and only its share of the rows moves. The density is

    p(x | z) = f(e) A'(x) / exp(log_sd' v).

With A a straight line and a normal e, this is the textbook model of x.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmee._arrays import Array
from osmee.measurement import sinh_arcsinh
from osmee.measurement.sinh_arcsinh import LOG_ROOT_2_PI, Derivatives
from osmee.measurement.tunable import Tunable
from osmee.quadrature.factor import Factor
from osmee.quadrature.grid import cell_of

#: Near the rounding error of a difference of two chances.
_LEAST_CHANCE = 1e-15


class Covariates(NamedTuple):
    """z (g, u) and v (h, u), each with a constant first."""

    given: Array
    varying: Array

    def take(self, units: Array) -> Covariates:
        return Covariates(self.given[:, units], self.varying[:, units])


class Places(NamedTuple):
    """Where true values (J, u or 1) lie: their cells, and how far past those cells' left edges."""

    cell: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class TransformedExposure(Tunable):
    """A is straight within each of G cells, and beyond the outer ones.

    Attributes
    ----------
    edges : (G + 1,) array
    log_slopes : (G,) array
        Of A, which equals x at the middle edge.
    shape : (2,) array
        The skew and tail of e. Empty if x is normal.
    log_sd_limits : (2,) array
        New rows get no more extreme a log SD than these.
    """

    edges: Array
    coef: Array
    log_sd: Array
    log_slopes: Array
    shape: Array
    log_sd_limits: Array

    parameters = ("coef", "log_sd", "log_slopes", "shape")

    @classmethod
    def normal(cls, coef: Array, log_sd: Array) -> TransformedExposure:
        none = np.zeros(0)
        return cls(none, coef, log_sd, none, none, np.array([-np.inf, np.inf]))

    @property
    def is_normal(self) -> bool:
        return len(self.shape) == 0

    @property
    def is_nearly_normal(self) -> bool:
        """Whether the shape is too close to a normal's to be worth a mention."""
        return self.is_normal or bool(max(np.std(self.log_slopes), *np.abs(self.shape)) < 0.05)

    def regression(self, covariates: Covariates) -> tuple[Array, Array]:
        """Each unit's location and scale, on the scale of A. They are (1,) if all units agree."""
        if len(self.coef) == 1 == len(self.log_sd):
            return self.coef, np.exp(self.log_sd)
        log_sd = np.clip(self.log_sd @ covariates.varying, *self.log_sd_limits)
        return self.coef @ covariates.given, np.exp(log_sd)

    def rough_moments(self, covariates: Covariates) -> tuple[Array, Array]:
        """Each unit's mean and SD of x, closely enough to place nodes."""
        location, scale = self.regression(covariates)
        if self.is_normal:
            return location, scale
        # A is inverted on knots that reach far beyond its edges, where it is straight.
        far = 100 * np.ptp(self.edges)
        knots = np.concatenate([self.edges[:1] - far, self.edges, self.edges[-1:] + far])
        e = np.sinh((np.arcsinh([[-2], [0], [2]]) + self.shape[0]) * np.exp(self.shape[1]))
        low, median, high = np.interp(
            location + scale * e, self.transform(self.locate(knots)), knots
        )
        return (low + 6 * median + high) / 8, (high - low) / 4

    def locate(self, x: Array) -> Places:
        if self.is_normal:
            return Places(np.zeros(0, int), x)
        cell = cell_of(self.edges, x)
        return Places(cell, x - self.edges[cell])

    @cached_property
    def rises(self) -> Array:
        """(G, G): what each cell adds to A at each left edge."""
        cells = len(self.log_slopes)
        passed = np.tri(cells, cells, -1)
        return (passed - passed[cells // 2]) * np.diff(self.edges) * np.exp(self.log_slopes)

    def transform(self, at: Places) -> Array:
        """A(x)."""
        if self.is_normal:
            return at.offset
        left = self.edges[len(self.log_slopes) // 2] + self.rises.sum(axis=1)
        return left.take(at.cell) + np.exp(self.log_slopes).take(at.cell) * at.offset


class ExposureTerms(ABC):
    """What p(x | z) gives to some units' J nodes, on the log scale, and its derivatives."""

    #: (J, u or 1)
    log_terms: Array

    def __init__(self, exposure: TransformedExposure, covariates: Covariates, at: Places) -> None:
        self.exposure, self.covariates, self.at = exposure, covariates, at
        location, self._scale = exposure.regression(covariates)
        self._e = (exposure.transform(at) - location) / self._scale

    @abstractmethod
    def scores(self, weights: Array, axes: Array) -> Array:
        """(D, u) derivatives of `log_terms` along the (P, D) axes, summed with (J, u) weights."""

    def _through_e(self, by_e: Array, axes: Array) -> Array:
        """(D, u), by the chain rule, from derivatives by e = (A(x) - coef' z) / scale."""
        exposure, (given, varying) = self.exposure, self.covariates
        along = {name: axes[at].T for name, at in exposure.places.items()}
        by_a = by_e / self._scale
        result = along["coef"] @ given * -by_a.sum(axis=0)
        result -= along["log_sd"] @ varying * (by_e * self._e).sum(axis=0)
        if exposure.is_normal:
            return result
        # A slope moves A within its own cell, and in all the cells beyond.
        within = np.exp(exposure.log_slopes).take(self.at.cell) * self.at.offset
        if self.at.cell.shape[1] == 1:
            cell = self.at.cell[:, 0]
            moves = along["log_slopes"] @ exposure.rises[cell].T
            return result + (moves + along["log_slopes"][:, cell] * within.T) @ by_a
        result += along["log_slopes"] @ self._by_cell(by_a * within)
        return result + along["log_slopes"] @ exposure.rises.T @ self._by_cell(by_a)

    def _by_cell(self, by_node: Array) -> Array:
        """(G, u) sums of (J, u) values over the nodes in each cell."""
        cells, units = len(self.exposure.log_slopes), by_node.shape[1]
        slots = self.at.cell * units + np.arange(units)
        return np.bincount(slots.ravel(), by_node.ravel(), cells * units).reshape(cells, units)


class NodeDensities(ExposureTerms):
    """The density at each node: f(e) A'(x) / scale."""

    def __init__(self, exposure: TransformedExposure, covariates: Covariates, at: Places) -> None:
        super().__init__(exposure, covariates, at)
        e = self._e
        if exposure.is_normal:
            self._f, log_slope = Derivatives(-0.5 * e**2 - LOG_ROOT_2_PI, -e, e, e), np.zeros(1)
        else:
            self._f = sinh_arcsinh.log_density(e, exposure.shape)
            log_slope = exposure.log_slopes.take(at.cell)
        self.log_terms = self._f.value + log_slope - np.log(self._scale)

    def scores(self, weights: Array, axes: Array) -> Array:
        exposure, f, places = self.exposure, self._f, self.exposure.places
        result = self._through_e(weights * f.by_e, axes)
        result -= axes[places["log_sd"]].T @ self.covariates.varying * weights.sum(axis=0)
        if exposure.is_normal:
            return result
        by_shape = [(weights * each).sum(axis=0) for each in (f.by_skew, f.by_tail)]
        result += axes[places["shape"]].T @ by_shape
        return result + axes[places["log_slopes"]].T @ self._by_cell(weights)


class IntervalChances(ExposureTerms):
    """The chance of the interval around each node, F(e at its top) - F(e at its bottom).

    `at` holds the J + 1 ends. However steep A is, these sum to at most 1, so no shape can gain
    from the error of the integration.
    """

    def __init__(self, exposure: TransformedExposure, covariates: Covariates, at: Places) -> None:
        super().__init__(exposure, covariates, at)
        self._f = sinh_arcsinh.distribution_function(self._e, exposure.shape)
        self._chance = np.maximum(np.diff(self._f.value, axis=0), 0) + _LEAST_CHANCE
        self.log_terms = np.log(self._chance)

    def scores(self, weights: Array, axes: Array) -> Array:
        ratios = weights / self._chance
        by_end = np.zeros((len(ratios) + 1, ratios.shape[1]))
        by_end[1:] = ratios
        by_end[:-1] -= ratios
        result = self._through_e(by_end * self._f.by_e, axes)
        if (along := axes[self.exposure.places["shape"]].T).any():
            result += along @ [(by_end * d).sum(axis=0) for d in (self._f.by_skew, self._f.by_tail)]
        return result


@dataclass(frozen=True, eq=False)
class TransformedFactor(Factor):
    """p(x | z), as a factor of each unit's integrand."""

    exposure: TransformedExposure
    covariates: Covariates

    def log_density(self, units: Array, nodes: Array, spacing: Array | float) -> Array:
        exposure, covariates = self.exposure, self.covariates.take(units)
        if exposure.is_normal:
            return NodeDensities(exposure, covariates, exposure.locate(nodes)).log_terms
        ends = np.vstack([nodes - spacing / 2, nodes[-1:] + spacing / 2])
        return IntervalChances(exposure, covariates, exposure.locate(ends)).log_terms

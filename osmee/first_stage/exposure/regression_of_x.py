"""The one form of p(x | z): a regression, perhaps on some other scale.

    A(x) = coef' z + exp(log_sd' v) e

With A a straight line and a normal e, this is the textbook model of x. Either may give x a shape.
A is any rising function: where it is steep x piles up, and where it is flat x has a long tail. So a
floor stays where it is when the covariates change, and only its share of the rows moves. If A is
straight, e may have any distribution. The density is

    p(x | z) = f(e) A'(x) / exp(log_sd' v).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.common.normal import LOG_ROOT_2_PI
from osmee.first_stage.exposure.distribution import NORMAL, Distribution
from osmee.first_stage.measurement.tunable import Tunable
from osmee.quadrature.factor import Factor
from osmee.quadrature.grid import cell_of

#: Near the rounding error of a difference of two chances.
_LEAST_CHANCE = 1e-15
_none = partial(np.zeros, 0)


class Covariates(NamedTuple):
    """These are the covariates of x's mean, z (g, u), and of its log SD, v (h, u).

    Each has a constant first.
    """

    given: Array
    varying: Array

    def take(self, units: Array) -> Covariates:
        return Covariates(self.given[:, units], self.varying[:, units])


class Places(NamedTuple):
    """This says where true values (J, u or 1) lie: in which cells, and how far past the
    left edges.
    """

    cell: Array
    offset: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Exposure(Tunable):
    """This is the model p(x | z), under which A(x) is a regression on z for an increasing A.

    A is straight within each of G cells, and beyond the outer ones. G is 0 if A(x) = x.

    Attributes
    ----------
    coef, log_sd : (g,) and (h or 1,) arrays
    log_sd_limits : (2,) array
        New rows get no more extreme a log SD than these.
    residual : Distribution
        Of e.
    edges : (G + 1,) array
    log_slopes : (G,) array
        Of A, which equals x at the middle edge.
    linear_fit : (g + 1,) array
        If A bends, the least-squares coefficients of x itself on z, and then its residual SD.
    """

    coef: Array
    log_sd: Array
    log_sd_limits: Array = field(default_factory=lambda: np.array([-np.inf, np.inf]))
    residual: Distribution = NORMAL
    edges: Array = field(default_factory=_none)
    log_slopes: Array = field(default_factory=_none)
    linear_fit: Array = field(default_factory=_none)

    parameters = ("coef", "log_sd", "log_slopes")

    @property
    def is_transformed(self) -> bool:
        return len(self.edges) > 0

    @property
    def description(self) -> str:
        """Describe the distribution of x in words, leaving out a bend in A that is too slight to
        matter.
        """
        bends = self.is_transformed and np.std(self.log_slopes) >= 0.05
        return "flexible" if bends else self.residual.description

    def regression(self, covariates: Covariates) -> tuple[Array, Array]:
        """Give each unit's location and scale, on the scale of A.

        They are (1,) if all units agree.
        """
        location = self.coef if len(self.coef) == 1 else self.coef @ covariates.given
        log_sd = self.log_sd if len(self.log_sd) == 1 else self.log_sd @ covariates.varying
        return location, np.exp(np.clip(log_sd, *self.log_sd_limits))

    def as_normal(self, covariates: Covariates) -> tuple[Array, Array]:
        """Give the (u,) means and SDs of the normal regression that approximates this one."""
        if len(self.linear_fit):
            mean, sd = self.linear_fit[:-1] @ covariates.given, self.linear_fit[-1:]
        else:
            mean, sd = self.regression(covariates)
        units = covariates.given.shape[1]
        return np.broadcast_to(mean, units), np.broadcast_to(sd, units)

    def factor(self, covariates: Covariates) -> Factor:
        """Give p(x | z) as a factor of each unit's integrand."""
        if self.is_transformed:
            return _TransformedFactor(self, covariates)
        units = covariates.given.shape[1]
        location, sd = (np.broadcast_to(each, units) for each in self.regression(covariates))
        return self.residual.factor(location, sd)

    def rough_moments(self, covariates: Covariates) -> tuple[Array, Array]:
        """Approximate each unit's mean and SD of x, closely enough to place nodes."""
        location, scale = self.regression(covariates)
        if not self.is_transformed:
            return location, scale
        # A is inverted on knots that reach far beyond its edges, where it is straight.
        far = 100 * np.ptp(self.edges)
        knots = np.concatenate([self.edges[:1] - far, self.edges, self.edges[-1:] + far])
        e = self.residual.at_scores(np.array([[-2], [0], [2]]))
        low, median, high = np.interp(
            location + scale * e, self.transform(self.locate(knots)), knots
        )
        return (low + 6 * median + high) / 8, (high - low) / 4

    def locate(self, x: Array) -> Places:
        if not self.is_transformed:
            return Places(np.zeros(0, int), x)
        cell = cell_of(self.edges, x)
        return Places(cell, x - self.edges[cell])

    @cached_property
    def rises(self) -> Array:
        """Give the (G, G) amounts that each cell adds to A at each left edge."""
        cells = len(self.log_slopes)
        passed = np.tri(cells, cells, -1)
        return (passed - passed[cells // 2]) * np.diff(self.edges) * np.exp(self.log_slopes)

    def transform(self, at: Places) -> Array:
        """Compute A(x), the scale on which the true value follows its regression."""
        if not self.is_transformed:
            return at.offset
        left = self.edges[len(self.log_slopes) // 2] + self.rises.sum(axis=1)
        return left.take(at.cell) + np.exp(self.log_slopes).take(at.cell) * at.offset


class ExposureTerms(ABC):
    """This holds log p(x | z) at some units' J nodes, and gives its derivatives."""

    #: (J, u or 1)
    log_terms: Array

    def __init__(self, exposure: Exposure, covariates: Covariates, at: Places) -> None:
        self.exposure, self.covariates, self.at = exposure, covariates, at
        location, self._scale = exposure.regression(covariates)
        self._e = (exposure.transform(at) - location) / self._scale

    @abstractmethod
    def scores(self, weights: Array, axes: Array) -> Array:
        """Give the (D, u) derivatives of `log_terms` along (P, D) axes, summed with (J,
        u) weights.
        """

    def _through_e(self, by_e: Array, axes: Array) -> Array:
        """Chain derivatives by e = (A(x) - coef' z) / scale back to (D, u) ones along the axes."""
        exposure, (given, varying) = self.exposure, self.covariates
        along = {name: axes[at].T for name, at in exposure.places.items()}
        by_a = by_e / self._scale
        by_log_sd = np.einsum("ju,ju->u", by_e, np.broadcast_to(self._e, by_e.shape))
        # Each pair is (D, k) and (k, u). One product of them all costs less than a sum of several.
        pairs = [
            (along["coef"], given * -by_a.sum(axis=0)),
            (along["log_sd"], varying * -by_log_sd),
        ]
        if exposure.is_transformed:
            # A slope moves A within its own cell, and in all the cells beyond.
            cell, by_slope = self.at.cell, along["log_slopes"]
            within = np.exp(exposure.log_slopes).take(cell) * self.at.offset
            beyond = by_slope @ exposure.rises.T
            if cell.shape[1] == 1:
                pairs += [(beyond[:, cell[:, 0]] + by_slope[:, cell[:, 0]] * within.T, by_a)]
            else:
                pairs += [(by_slope, self._by_cell(by_a * within)), (beyond, self._by_cell(by_a))]
        left, right = zip(*pairs, strict=True)
        return np.asarray(np.hstack(left) @ np.vstack(right))

    def _by_cell(self, by_node: Array) -> Array:
        """Sum (J, u) values over the nodes in each cell, giving (G, u)."""
        cells, units = len(self.exposure.log_slopes), by_node.shape[1]
        slots = self.at.cell * units + np.arange(units)
        return np.bincount(slots.ravel(), by_node.ravel(), cells * units).reshape(cells, units)


class NodeDensities(ExposureTerms):
    """These terms are the density at each node, which for a normal e is f(e) A'(x) / scale."""

    def __init__(self, exposure: Exposure, covariates: Covariates, at: Places) -> None:
        super().__init__(exposure, covariates, at)
        log_slope = exposure.log_slopes.take(at.cell) if exposure.is_transformed else 0.0
        self.log_terms = -0.5 * self._e**2 - LOG_ROOT_2_PI + log_slope - np.log(self._scale)

    def scores(self, weights: Array, axes: Array) -> Array:
        exposure, places = self.exposure, self.exposure.places
        result = self._through_e(-weights * self._e, axes)
        result -= axes[places["log_sd"]].T @ self.covariates.varying * weights.sum(axis=0)
        if not exposure.is_transformed:
            return result
        return result + axes[places["log_slopes"]].T @ self._by_cell(weights)


class IntervalChances(ExposureTerms):
    """These terms are the chance of the interval around each node, F(e at top) - F(e at bottom).

    `at` holds the J + 1 ends. However steep A is, these sum to at most 1, so no shape can gain
    from the error of the integration.
    """

    def __init__(self, exposure: Exposure, covariates: Covariates, at: Places) -> None:
        super().__init__(exposure, covariates, at)
        below, self._density = exposure.residual.cdf(self._e)
        self._chance = np.maximum(np.diff(below, axis=0), 0)
        self._chance += _LEAST_CHANCE
        self.log_terms = np.log(self._chance)

    def scores(self, weights: Array, axes: Array) -> Array:
        ratios = weights / self._chance
        by_end = np.zeros((len(ratios) + 1, ratios.shape[1]))
        by_end[1:] = ratios
        by_end[:-1] -= ratios
        by_end *= self._density
        return self._through_e(by_end, axes)


@dataclass(frozen=True, eq=False)
class _TransformedFactor(Factor):
    exposure: Exposure
    covariates: Covariates

    def log_density(self, units: Array, nodes: Array, spacing: Array | float) -> Array:
        exposure, covariates = self.exposure, self.covariates.take(units)
        ends = np.vstack([nodes - spacing / 2, nodes[-1:] + spacing / 2])
        return IntervalChances(exposure, covariates, exposure.locate(ends)).log_terms

"""The distribution of y given the true values, and its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import special

from osmee.common.arrays import Array
from osmee.responses.inverse_links import factorise, inverse_link, is_log, link_name

F = TypeVar("F", bound="Family")

_DIFFERENCE = 1e-3


class AtNodes(NamedTuple):
    """This is the response's mean at J nodes of m rows.

    It has K outputs, L linear predictors and C cut points.
    """

    mean: Array  # (K, J, m)
    slope: Array  # (K, L, J, m): derivative by each linear predictor
    cut_slope: Array | None = None  # (K, C, J, m): derivative by each cut point


class Distribution(Protocol):
    """This is the distribution of a response that is one number, at J nodes of m rows."""

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    def cdf(self, y: Array) -> Array: ...


class _ByMoments(NamedTuple):
    family: Family
    mean: Array
    variance: Array

    def cdf(self, y: Array) -> Array:
        return self.family.cdf(y, self.mean, self.variance)


@dataclass(frozen=True, eq=False)
class Family:
    """This is a response distribution at some value of its parameters. It is never changed.

    The variance of y given x is ``known(mean) + dispersion * scaled(mean)``, over the row's
    weight. `dispersion` is the scale of an exponential family, or the shape that enters the
    variance in the same way (alpha of the negative binomial). Responses are (K, m) arrays.
    """

    link: Any
    dispersion: float = 1.0
    estimated: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)

    name: ClassVar[str]
    #: The keys under which it is saved, and their attributes.
    stored: ClassVar[dict[str, str]] = {
        "link": "link", "dispersion": "dispersion", "estimated": "estimated", "bounds": "bounds",
    }  # fmt: skip
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    #: What the response may be, in words, for the error when `allows` fails.
    allowed: ClassVar[str] = "any number"
    #: True if the dispersion is the usual scale; if not, the distribution has a shape of its own.
    dispersion_is_scale: ClassVar[bool] = True
    #: Whether `cdf` steps at whole numbers.
    is_count: ClassVar[bool] = False
    #: Whether the mean is a cumulative hazard. Only the formula and the reports ask.
    is_hazard: ClassVar[bool] = False
    #: Whether y's scatter can show wiggles that its mean hides, so that a rough start may pay.
    shows_wiggles: ClassVar[bool] = True
    #: Whether two moments estimate the dispersion too, although it is not a scale.
    dispersion_by_moments: ClassVar[bool] = False
    dispersion_range: ClassVar[tuple[float, float]] = (1e-100, 1e100)
    #: The names of any further linear predictors, each of which has columns of its own.
    parts: ClassVar[tuple[str, ...]] = ()

    @property
    def main(self) -> Family:
        """Give the family without any further parts."""
        return self

    @property
    def n_predictors(self) -> int:
        """Count the linear predictors that have the main formula's columns."""
        return 1

    @property
    def n_outputs(self) -> int:
        return 1

    @property
    def n_cuts(self) -> int:
        return 0

    @property
    def has_own_level(self) -> bool:
        """Tell whether cut points or a baseline take the place of the intercept."""
        return self.n_cuts > 0

    @property
    def needs_likelihood(self) -> bool:
        """Tell whether the mean and variance of y given w are too little to fit the family."""
        return False

    @property
    def is_exponential(self) -> bool:
        """Tell whether the family's score is the quasi-score, (y - mean) / variance."""
        return type(self).score_by_mean is Family.score_by_mean

    @property
    def has_likelihood(self) -> bool:
        return True

    @property
    def scale(self) -> float:
        return self.dispersion if self.dispersion_is_scale else 1.0

    @property
    def reported_scale(self) -> float:
        return self.scale

    @property
    def estimates_shape(self) -> bool:
        """Tell whether a parameter other than the scale is estimated, which changes the
        deviance.
        """
        return len(self.free) > self.dispersion_is_scale

    @property
    def n_shapes(self) -> int:
        """Count the estimated parameters for an AIC. As in statsmodels, a scale is not one."""
        return max(len(self.free) - self.dispersion_is_scale, 0)

    @property
    def has_log_link(self) -> bool:
        return is_log(self.link)

    @property
    def has_gentle_link(self) -> bool:
        """Tell whether the mean is linear in eta, or bends only over about one unit of it."""
        name = link_name(self.link)
        if self.is_probability:
            return name in ("logit", "probit", "cloglog", "loglog")
        return name == "log" or (name == "identity" and self.support[0] < 0)

    @property
    def is_probability(self) -> bool:
        return self.support == (0, 1)

    def is_one_draw(self, precision: Array) -> bool:
        """Tell whether y is one class among several, so that its mean is all there is to know."""
        return bool(self.is_probability and not self.estimated and precision.max() <= 1)

    def on_link_scale(self, mean: Array) -> Array:
        """Apply the link. statsmodels' own log would clip a mean that is under 2e-16."""
        if self.has_log_link:
            return np.asarray(np.log(np.where(mean > 0, mean, 1e-16)))
        return np.asarray(self.link(mean))

    def link_slope(self, mean: Array) -> Array:
        """Differentiate the link by the mean."""
        return np.asarray(1 / mean if self.has_log_link else self.link.deriv(mean))

    def link_unit(self, mean: Array, variance: Array, counts: Array) -> float:
        """Give a large change on the link scale: the scatter of y there, but at most 1
        for a log.
        """
        if self.is_probability:
            return 1.0
        information = np.average(1 / (variance[0] * self.link_slope(mean[0]) ** 2), weights=counts)
        return float(max(information, self.has_log_link) ** -0.5)

    def allows(self, y: Array) -> Array:
        return (y >= self.support[0]) & (y <= self.support[1])

    def prepared(self: F, y: Array, counts: Array) -> F:
        """Give a copy that knows how far the mean may stray, for links that do not confine it."""
        positive = self.support[0] == 0 or (getattr(self.link, "power", None) != 1 and y.min() >= 0)
        if not positive or y.max() <= 0:
            return self
        if self.support[1] == 1:
            return replace(self, bounds=(1e-9, 1 - 1e-9))
        return replace(self, bounds=(1e-9 * float(y[y > 0].min()), 3 * float(y.max())))

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Give the linear predictors (L,) and cut points (C,) of the model without covariates."""
        return np.asarray(self.on_link_scale(y @ weights / weights.sum()), float), np.zeros(0)

    def beside_offset(self: F, offset: float) -> F:
        """Give the family as a fit starts it, when the offset has this mean."""
        return self

    def at_nodes(self, rows: Array, nodes: Array, cuts: Array) -> AtNodes:
        """Evaluate at eta = rows (L, m) + nodes (L, J, m or 1)."""
        mean, slope = inverse_link(self.link, rows[0], nodes[0], self.support, self.bounds)
        return AtNodes(mean[None], slope[None, None])

    def distribution(self, rows: Array, nodes: Array, precision: Array) -> Distribution:
        """Give the distribution of y at the same eta."""
        mean = self.at_nodes(rows, nodes, np.zeros(0)).mean[0]
        return _ByMoments(self, mean, self.variance(mean) / precision * np.ones(mean.shape))

    def factorise(self, rows: Array, nodes: Array) -> tuple[Array, Array] | None:
        """Write the mean as an (m,) factor by row times a (J,) factor by node, if it is
        a product.
        """
        return factorise(self.link, rows[0], nodes[0]) if self.support[1] == np.inf else None

    def variance_parts(self, mean: Array) -> tuple[Array | float, Array | float]:
        """Give the known and the scaled part of the variance function."""
        raise NotImplementedError

    def variance(self, mean: Array) -> Array:
        known, scaled = self.variance_parts(mean)
        return np.asarray(known + self.dispersion * scaled)

    def mixed_variance(
        self,
        mean: Array,
        spread: Callable[[], Array],
        power_mean: Callable[[float], Array],
        precision: Array,
    ) -> tuple[Array, Array]:
        """Compute equation 13 as (known, scaled). Only the scaled part carries the dispersion.

        Over the nodes, the (K, m) node means have this `mean`, the variance `spread()` and the
        raw moments `power_mean(p)`. The default holds for quadratic variance functions, whose
        average over any distribution is their average at its mean - sd and mean + sd.
        """
        sd = np.sqrt(variance := spread())
        below, above = self.variance_parts(mean - sd), self.variance_parts(mean + sd)
        half = np.full(mean.shape, 0.5) / precision
        return variance + (below[0] + above[0]) * half, (below[1] + above[1]) * half

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """Compute the unit deviance of each element, with broadcasting."""
        raise NotImplementedError

    def row_deviances(self, y: Array, mean: Array, precision: Array, details: Any) -> Array:
        """Compute the rows' (K, m) deviances, with the variance weights."""
        return np.asarray(self.unit_deviance(y, mean) * precision)

    def saturated(self, y: Array, precision: Array) -> Array:
        """Give the log density of y (m,) when its mean is y, which is the part free of the mean."""
        raise NotImplementedError

    def log_density(self, y: Array, node_means: Array, precision: Array) -> Array:
        """Give the (J, m) log densities of y (K, m) at the nodes' means (K, J, m)."""
        kernel = self.unit_deviance(y[0], node_means[0]) * (-0.5 * precision / self.scale)
        return kernel + self.saturated(y[0], precision)

    def score_by_mean(self, y: Array, node_means: Array, precision: Array) -> Array:
        """Give the (K, J, m) derivatives of the log density by the means."""
        return (y[:, None] - node_means) * precision / self.variance(node_means)

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        """Give P(Y <= y) for this mean and variance, by default under a gamma or a beta."""
        if not self.is_probability:
            return np.asarray(
                special.gammainc(mean**2 / variance, np.maximum(y, 0) * mean / variance)
            )
        total = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
        return np.asarray(special.betainc(mean * total, (1 - mean) * total, np.clip(y, 0, 1)))

    @property
    def free(self) -> Array:
        """Give the estimated parameters on an unbounded scale, with the log dispersion first."""
        return np.log([self.dispersion]) if self.estimated else np.zeros(0)

    def with_free(self: F, free: Array) -> F:
        if not self.estimated:
            return self
        low, high = self.dispersion_range
        return replace(self, dispersion=min(max(float(np.exp(free[0])), low), high))

    @property
    def at_bounds(self) -> Array:
        """Mark the `free` parameters that cannot move both ways."""
        up, down = (self.with_free(self.free + step).free for step in (1e-6, -1e-6))
        return np.asarray(up - down < 1.5e-6)

    def free_scores(self, y: Array, node_means: Array, precision: Array, shares: Array) -> Array:
        """Give (len(free), m) derivatives of the log density by `free`, averaged under `shares`."""
        if self.estimates_shape:
            return self.differences(
                lambda f: np.einsum("jm,jm->m", f.log_density(y, node_means, precision), shares)
            )
        deviance = np.einsum("jm,jm->m", self.unit_deviance(y[0], node_means[0]), shares)
        kernel = 0.5 * precision / self.dispersion * deviance
        return kernel + self.differences(lambda family: family.saturated(y[0], precision))

    def differences(self: F, function: Callable[[F], Array]) -> Array:
        """Differentiate a function of the family by each of the `free` parameters."""
        steps = _DIFFERENCE * np.eye(len(self.free))
        above, below = (
            [function(self.with_free(self.free + s)) for s in side] for side in (steps, -steps)
        )
        return (np.array(above) - np.array(below)) / (2 * _DIFFERENCE)

    def shapes(self) -> dict[str, float]:
        """Give the parameters other than the scale, by the names that users know."""
        return {}

    def to_statsmodels(self) -> Any:
        """Make a statsmodels family with these parameters, or None if there is no such family."""
        return None

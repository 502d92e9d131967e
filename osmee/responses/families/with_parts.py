"""Any family, with further linear predictors for its extra zeros and for its dispersion.

The main family has the density f, the mean mu and the chance f0 of a zero. With pi the logistic
function of the zeros' predictor, a positive y has the density k f(y), where

    k = 1 - pi               and  P(y = 0) = pi + (1 - pi) f0   if the zeros are inflated,
    k = (1 - pi) / (1 - f0)  and  P(y = 0) = pi                 under a hurdle.

So the mean of y is k mu. All of these are taken at each node, and only then averaged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit
from statsmodels.genmod.families import links

from osmee.common.arrays import Array, weighted_variance
from osmee.responses.family import AtNodes, Family
from osmee.responses.response import NodeDerivatives, Predictors, Response, Rows, WorkingResiduals
from osmee.responses.two_moments import bind

ZEROS, DISPERSION = "zeros", "dispersion"
#: The step in the dispersion's predictor over which the log density is differentiated.
_STEP = 1e-3
#: The start's dispersion explains at least this share of the variance.
_LEAST_START = 0.1
_MOST_LOG_ODDS = 30


@dataclass(frozen=True, eq=False)
class WithParts(Family):
    """This is the family `base`, with a linear predictor for each of its `parts`.

    `asked` says what is taken as its mean: that of y, "mean-main" for mu, or "prob-zero".
    """

    base: Family = None  # type: ignore[assignment]
    parts: tuple[str, ...] = ()  # type: ignore[misc]
    is_hurdle: bool = False
    asked: str = "mean"

    stored = Family.stored | {"main": "base", "parts": "parts", "hurdle": "is_hurdle"}
    stored_as = "with parts"
    dispersion_is_scale = False
    shows_wiggles = False

    @classmethod
    def of(cls, base: Family, parts: tuple[str, ...] = (), is_hurdle: bool = False) -> WithParts:
        """Wrap a family. Its dispersion is never among the free parameters."""
        shared = base.link, 1.0, len(base.free) > 1, base.bounds
        return cls(*shared, base=base, parts=parts, is_hurdle=is_hurdle)

    @property
    def main(self) -> Family:
        return self.base

    @property
    def name(self) -> str:  # type: ignore[override]
        kind = "hurdle " if self.is_hurdle else "zero-inflated "
        return kind * (ZEROS in self.parts) + self.base.name

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return self.base.support

    @property
    def is_count(self) -> bool:  # type: ignore[override]
        return self.base.is_count

    @property
    def allowed(self) -> str:  # type: ignore[override]
        if ZEROS not in self.parts:
            return self.base.allowed
        return "that are whole, and 0 or more" if self.is_count else "0 or more"

    @property
    def needs_likelihood(self) -> bool:
        return True

    def allows(self, y: Array) -> Array:
        if ZEROS not in self.parts:
            return self.base.allows(y)
        return np.asarray((y >= 0) & ((y % 1 == 0) | (not self.is_count)))

    def is_one_draw(self, precision: Array) -> bool:
        return False

    def prepared(self, y: Array, counts: Array) -> WithParts:
        return self.of(self.base.prepared(y, counts), self.parts, self.is_hurdle)

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Start from the moments of the positive responses, and from the share of zeros."""
        of_main = weights * (y[0] > 0) if ZEROS in self.parts else weights
        known, scaled = self.base.variance_parts(np.average(y[0], weights=of_main))
        variance = weighted_variance(y[0], of_main)
        dispersion = max(variance - known, _LEAST_START * variance, 1e-100) / scaled
        zeros = 1 - of_main.sum() / weights.sum()
        levels = {
            ZEROS: logit(np.clip(zeros if self.is_hurdle else zeros / 2, 1e-6, 1 - 1e-6)),
            DISPERSION: np.log(dispersion),
        }
        level, cuts = self.base.start(y, of_main)
        return np.append(level, [levels[part] for part in self.parts]), cuts

    def asking(self, which: str) -> WithParts:
        return replace(self, asked=which, link=links.Logit() if which == "prob-zero" else self.link)

    def at_nodes(self, rows: Array, nodes: Array, cuts: Array) -> AtNodes:
        """Invert the link alone, as an interval for a mean needs."""
        if self.asked != "prob-zero":
            return self.base.at_nodes(rows, nodes, cuts)
        chance = expit(rows[0] + nodes[0])
        return AtNodes(chance[None], (chance * (1 - chance))[None, None])

    def distribution(self, rows: Array, nodes: Array, precision: Array) -> Mixture:
        return Mixture(self, rows, nodes, precision)

    def row_deviances(self, y: Array, mean: Array, precision: Array, details: Any) -> Array:
        """Give NaN, since a model with a dispersion for each row has no saturated form."""
        return np.full(y.shape, np.nan)

    @property
    def free(self) -> Array:
        return self.base.free[1:] if self.estimated else np.zeros(0)

    def with_free(self, free: Array) -> WithParts:
        if not self.estimated:
            return self
        return replace(self, base=self.base.with_free(np.append(self.base.free[0], free)))

    def shapes(self) -> dict[str, float]:
        """Give the main family's shapes, but for those that its dispersion determines."""
        shapes, other = self.base.shapes(), replace(self.base, dispersion=self.base.dispersion / 2)
        varies = DISPERSION in self.parts
        return {k: v for k, v in shapes.items() if not (varies and other.shapes()[k] != v)}


class _Slopes(NamedTuple):
    """These are derivatives by the main predictor, the zeros' and the dispersion's."""

    main: Array | float = 0.0
    zeros: Array | float = 0.0
    dispersion: Array | float = 0.0


class Mixture:
    """This is the distribution of y at J nodes of m rows. Arrays are (J or 1, m)."""

    def __init__(self, family: WithParts, rows: Array, nodes: Array, precision: Array) -> None:
        self.family, self.precision = family, precision
        self.shape = nodes.shape[1], rows.shape[1]
        main = family.base.at_nodes(rows[:1], nodes[:1], np.zeros(0))
        self.mu, self.mu_slope = main.mean[0], main.slope[0, 0]
        self.eta = {
            part: by_row + by_node if by_node.any() else by_row[None]
            for part, by_row, by_node in zip(family.parts, rows[1:], nodes[1:], strict=True)
        }
        self.has_zeros = ZEROS in self.eta
        self.log_odds = np.clip(self.eta.get(ZEROS, -np.inf), -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
        self.pi = expit(self.log_odds) * self.has_zeros

    def _main(self, shift: float = 0.0) -> Family:
        """Give the main family, with a dispersion for each node.

        The predictor is the log of that dispersion or, for the beta, of 1 / precision.
        """
        base = self.family.base
        if DISPERSION not in self.eta:
            return base
        eta = np.clip(self.eta[DISPERSION] + shift, -200, 200)
        dispersion = expit(eta) if base.is_probability else np.exp(eta)
        return replace(base, dispersion=np.clip(dispersion, *base.dispersion_range))

    def _log_f(self, y: Array, shift: float = 0.0) -> Array:
        return self._main(shift).log_density(y[None], self.mu[None], self.precision)

    def _log_f_slopes(self, y: Array) -> _Slopes:
        by_mean = self._main().score_by_mean(y[None], self.mu[None], self.precision)[0]
        slopes = _Slopes(by_mean * self.mu_slope)
        if DISPERSION not in self.eta:
            return slopes
        rise = self._log_f(y, _STEP) - self._log_f(y, -_STEP)
        return slopes._replace(dispersion=rise / (2 * _STEP))

    def _stacked(self, slopes: _Slopes) -> Array:
        """Lay out derivatives as (L, J, m), in the order of the linear predictors."""
        each = [slopes.main, *(getattr(slopes, part) for part in self.family.parts)]
        return np.stack([np.broadcast_to(values, self.shape) for values in each])

    @cached_property
    def _log_f0(self) -> Array:
        if not self.family.is_count:
            return np.full((1, 1), -np.inf)
        return np.minimum(self._log_f(np.zeros(self.shape[1])), -1e-12)

    @cached_property
    def _f0_slopes(self) -> Array:
        """Give the (L, J, m) derivatives of f0."""
        if not self.family.is_count:
            return np.zeros((1, 1, 1))
        return np.exp(self._log_f0) * self._stacked(self._log_f_slopes(np.zeros(self.shape[1])))

    @cached_property
    def _log_k(self) -> Array:
        log_k = log_expit(-self.log_odds) * self.has_zeros
        return np.asarray(log_k - np.log(-np.expm1(self._log_f0)) if self._is_cut else log_k)

    @cached_property
    def _k(self) -> Array:
        return np.exp(self._log_k)

    @property
    def _is_cut(self) -> bool:
        return self.has_zeros and self.family.is_hurdle

    @cached_property
    def _log_k_slopes(self) -> Array:
        slopes = self._stacked(_Slopes(zeros=-self.pi))
        return slopes - self._f0_slopes / np.expm1(self._log_f0) if self._is_cut else slopes

    @cached_property
    def prob_zero(self) -> Array:
        return self.pi if self._is_cut else self.pi + (1 - self.pi) * np.exp(self._log_f0)

    @cached_property
    def prob_zero_slopes(self) -> Array:
        of_pi = self._stacked(_Slopes(zeros=self.pi * (1 - self.pi)))
        if self._is_cut:
            return of_pi
        return np.asarray((1 - self.pi) * self._f0_slopes - np.expm1(self._log_f0) * of_pi)

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self._k * self.mu)

    @cached_property
    def variance(self) -> Array:
        return np.asarray(self._k * (self._main_variance + (1 - self._k) * self.mu**2))

    @cached_property
    def _main_variance(self) -> Array:
        return np.asarray(self._main().variance(self.mu) / self.precision * np.ones(self.mu.shape))

    def asked(self) -> AtNodes:
        """Give what the family takes as its mean, with the derivatives of that."""
        value, slopes = self.mu, self._stacked(_Slopes(self.mu_slope))
        if self.family.asked == "prob-zero":
            value, slopes = self.prob_zero, self.prob_zero_slopes
        elif self.family.asked == "mean" and self.has_zeros:
            value, slopes = self.mean, self._k * slopes + self.mean * self._log_k_slopes
        return AtNodes(np.broadcast_to(value, self.shape)[None], slopes[None])

    def cdf(self, y: Array) -> Array:
        of_main = self.family.base.cdf(y, self.mu, self._main_variance)
        return np.where(y < 0, 0, 1 - self._k * (1 - of_main)) if self.has_zeros else of_main

    def log_density(self, y: Array) -> Array:
        if not self.has_zeros:
            return self._log_f(y)
        positive = self._log_f(np.where(y == 0, 1, y)) + self._log_k
        return np.where(y == 0, np.log(self.prob_zero), positive)

    def scores(self, y: Array) -> Array:
        """Give the (L, J, m) derivatives of the log density."""
        if not self.has_zeros:
            return self._stacked(self._log_f_slopes(y))
        positive = self._stacked(self._log_f_slopes(np.where(y == 0, 1, y))) + self._log_k_slopes
        return np.where(y == 0, self.prob_zero_slopes / self.prob_zero, positive)


class PartsResponse(Response):
    """This response is fitted by its likelihood.

    Its working model has a row for y and, with zeros, another for the indicator d of a zero. That
    is taken as d - b y, where b = -P(y = 0) E[y] / Var(y) makes the two uncorrelated.
    """

    family: WithParts

    @cached_property
    def _at_nodes(self) -> Mixture:
        return self.family.distribution(*self.predictors[:2], self.rows.precision)

    def _averaged(self, values: Array) -> Array:
        return np.asarray((self.rows.weights * values).sum(axis=-2))

    @cached_property
    def nodes(self) -> AtNodes:
        return self._at_nodes.asked()

    @cached_property
    def mean(self) -> Array:
        return self._averaged(self.nodes.mean)

    @cached_property
    def variance_parts(self) -> tuple[Array, Array]:
        squares = (self.nodes.mean - self.mean[:, None]) ** 2
        return self._averaged(self._at_nodes.variance + squares), np.zeros_like(self.mean)

    @cached_property
    def _zeros(self) -> tuple[Array, Array]:
        """Give P(y = 0) given the readings, and b."""
        chance = self._averaged(self._at_nodes.prob_zero)
        return chance, -chance * self.mean[0] / self.variance[0]

    def mean_derivatives(self, output: int) -> NodeDerivatives:
        weights, values, slopes = self.rows.weights, self.nodes.mean[0], self.nodes.slope[0]
        if output:
            values = self._at_nodes.prob_zero - self._zeros[1] * values
            slopes = self._at_nodes.prob_zero_slopes - self._zeros[1] * slopes
        return NodeDerivatives(weights * slopes, None, lambda: weights * values)

    def working_residuals(self) -> WorkingResiduals:
        of_y = super().working_residuals()
        if not self._at_nodes.has_zeros:
            return of_y
        y, (chance, b) = self.rows.response[0], self._zeros
        variance = np.maximum(chance * (1 - chance) - b**2 * self.variance[0], 1e-12)
        root = np.sqrt(self.rows.counts / variance)
        residual = (y == 0) - chance - b * (y - self.mean[0])
        return WorkingResiduals(np.vstack([of_y[0], root]), np.vstack([of_y[1], residual * root]))

    @property
    def log_density(self) -> Array:
        found = self._at_nodes.log_density(self.rows.response[0])
        return np.broadcast_to(found, self.rows.weights.shape)

    def scores(self, shares: Array) -> tuple[Array, Array | None]:
        return self._at_nodes.scores(self.rows.response[0]) * shares, None

    def free_scores(self, shares: Array) -> Array:
        def averaged(family: WithParts) -> Array:
            log_density = PartsResponse(family, self.rows, self.predictors).log_density
            return np.asarray((shares * log_density).sum(axis=0))

        return self.family.differences(averaged)


@bind.register(WithParts)
def _(family: WithParts, rows: Rows, predictors: Predictors) -> Response:
    return PartsResponse(family, rows, predictors)

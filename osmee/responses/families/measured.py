"""A Gaussian response with a known error of its own, or known only to be under a limit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr
from statsmodels.genmod.families import Gaussian as StatsmodelsGaussian

from osmee.common.arrays import Array
from osmee.responses.details import Details
from osmee.responses.family import Family
from osmee.responses.response import Predictors, Response, Rows, WorkingResiduals
from osmee.responses.two_moments import MomentResponse, bind

_LOG_ROOT_2_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True, eq=False)
class ErrorBars(Details):
    """This holds each row's error variance, and whether its y is only an upper limit."""

    variance: Array
    is_limit: Array


@dataclass(frozen=True, eq=False)
class MeasuredGaussian(Family):
    """This family's variance is an intrinsic one over the row's weight, plus that of its error.

    The dispersion is the intrinsic variance plus a `typical` error variance, so that its log stays
    finite where the intrinsic one is 0. Rows without `ErrorBars` are measured exactly. `computed`
    says that the stated SEs were computed from y, and are replaced by what the predictors expect.
    `error_df` is the degrees of freedom of an error SD that is pooled from repeats.
    """

    typical: float = 0.0
    censored: bool = False
    computed: bool = False
    error_df: float | None = None

    name = "gaussian with error"
    stored = Family.stored | {
        "typical_error_variance": "typical",
        "censored": "censored",
        "computed_errors": "computed",
        "error_df": "error_df",
    }
    dispersion_is_scale = False
    dispersion_by_moments = True

    @property
    def needs_likelihood(self) -> bool:
        return self.censored

    @property
    def n_shapes(self) -> int:
        return 0

    @property
    def reported_scale(self) -> float:
        intrinsic = self.dispersion - self.typical
        return intrinsic if intrinsic > 1e-8 * self.typical else 0.0

    def prepared(self, y: Array, counts: Array) -> MeasuredGaussian:
        variance = float(np.cov(y[0], aweights=counts, ddof=0))
        return replace(super().prepared(y, counts), dispersion=self.typical + variance)

    def with_free(self, free: Array) -> MeasuredGaussian:
        if not self.estimated:
            return self
        moved = super().with_free(free)
        return replace(moved, dispersion=max(moved.dispersion, self.typical * (1 + 1e-9)))

    def variance_parts(self, mean: Array) -> tuple[float, float]:
        return -self.typical, 1.0

    def sd(self, precision: Array, bars: ErrorBars) -> Array:
        """Give the (m,) SDs of the measured y, given x."""
        return np.sqrt((self.dispersion - self.typical) / precision + bars.variance)

    def row_deviances(self, y: Array, mean: Array, precision: Array, details: Any) -> Array:
        """Give z^2, or -2 log Phi(z) for a limit, where z = (y - mean) / SD."""
        z = (y - mean) / self.sd(precision, details)
        squares = z**2
        squares[:, details.is_limit] = -2 * log_ndtr(z[:, details.is_limit])
        return np.asarray(squares)

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        return np.asarray(ndtr((y - mean) / np.sqrt(variance)))

    def to_statsmodels(self) -> Any:
        return StatsmodelsGaussian(self.link, check_link=False)


class MeasuredResponse(MomentResponse):
    """This response is normal given x, with the standardised residual z = (y - mean) / SD."""

    family: MeasuredGaussian

    @cached_property
    def _sd(self) -> Array:
        return self.family.sd(self.rows.precision, self.rows.details)

    @cached_property
    def _z(self) -> Array:
        """Give the (J, m) standardised residuals at the nodes."""
        return np.asarray((self.rows.response[0] - self.nodes.mean[0]) / self._sd)

    @cached_property
    def variance_parts(self) -> tuple[Array, Array]:
        scaled = 1 / self.rows.precision[None]
        return self._spread() + self.rows.details.variance - self.family.typical * scaled, scaled

    @property
    def log_density(self) -> Array:
        return np.asarray(-0.5 * self._z**2 - np.log(self._sd) - _LOG_ROOT_2_PI)

    def score_by_mean(self) -> Array:
        return np.asarray(self._z / self._sd)[None]

    def node_information(self) -> Array:
        return self._sd[None, None] ** -2

    def free_scores(self, shares: Array) -> Array:
        """Give (z^2 - 1) / 2, times the derivative of the log variance by the log dispersion."""
        return self._by_log_dispersion(((self._z**2 - 1) * shares).sum(axis=0))

    def _by_log_dispersion(self, excess: Array) -> Array:
        share = self.family.dispersion / (self.rows.precision * self._sd**2)
        return np.asarray(0.5 * excess * share)[None]


class CensoredResponse(MeasuredResponse):
    """This is Tobit's model, in which an upper limit has the probability Phi(z).

    Its expected residual is E[e | e < z] = -phi(z) / Phi(z), which takes the place of z in the
    scores. If that is r, the row keeps the share r (r - z) of a measured row's information.
    """

    def _expected_residual(self, z: Array) -> Array:
        below, result = self.rows.details.is_limit, z.copy()
        limit = z[..., below]
        result[..., below] = -np.exp(-0.5 * limit**2 - _LOG_ROOT_2_PI - log_ndtr(limit))
        return result

    @property
    def log_density(self) -> Array:
        below, result = self.rows.details.is_limit, super().log_density
        result[:, below] = log_ndtr(self._z[:, below])
        return result

    def score_by_mean(self) -> Array:
        return np.asarray(self._expected_residual(self._z) / self._sd)[None]

    def free_scores(self, shares: Array) -> Array:
        excess = self._expected_residual(self._z) * self._z - ~self.rows.details.is_limit
        return self._by_log_dispersion((excess * shares).sum(axis=0))

    def working_residuals(self) -> WorkingResiduals:
        rows = self.rows
        z = (rows.response - self.mean) / np.sqrt(self.variance)
        expected = self._expected_residual(z)
        kept = np.where(rows.details.is_limit, np.clip(expected * (expected - z), 1e-12, 1), 1)
        root_weights = np.sqrt(rows.counts * kept / self.variance)
        return WorkingResiduals(root_weights, expected * np.sqrt(rows.counts / kept))

    @property
    def shared_scatter(self) -> None:
        return None


@bind.register(MeasuredGaussian)
def _(family: MeasuredGaussian, rows: Rows, predictors: Predictors) -> Response:
    if rows.details is None:
        return MomentResponse(family, rows, predictors)
    return (CensoredResponse if family.censored else MeasuredResponse)(family, rows, predictors)

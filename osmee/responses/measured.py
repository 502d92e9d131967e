"""A Gaussian response with a known error of its own, or known only to be under a limit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr
from statsmodels.genmod.families import Gaussian as StatsmodelsGaussian

from osmee._arrays import Array
from osmee.responses.family import Family

_LOG_ROOT_2_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True, eq=False)
class MeasuredGaussian(Family):
    """The variance is an intrinsic one over the row's weight, plus that of the row's error.

    The dispersion is the intrinsic variance plus a `typical` error variance, so that its log stays
    finite where the intrinsic one is 0. The `details` are each row's error variance, whether it is
    an upper limit, and its weight. Rows without them are measured exactly.
    """

    typical: float = 0.0
    censored: bool = False

    name = "gaussian with error"
    stored = Family.stored | {"typical_error_variance": "typical", "censored": "censored"}
    dispersion_is_scale = False

    @property
    def has_moments(self) -> bool:
        return not self.censored

    @property
    def reported_scale(self) -> float:
        intrinsic = self.dispersion - self.typical
        return intrinsic if intrinsic > 1e-8 * self.typical else 0.0

    def prepared(self, y: Array) -> MeasuredGaussian:
        return replace(super().prepared(y), dispersion=self.typical + float(y.var()))

    def with_free(self, free: Array) -> MeasuredGaussian:
        moved = super().with_free(free)
        return replace(moved, dispersion=max(moved.dispersion, self.typical * (1 + 1e-9)))

    def variance_parts(self, mean: Array) -> tuple[Array | float, Array | float]:
        error = 0.0 if self.details is None else self.details[0] * self.details[2]
        return error - self.typical, 1.0

    def _standardised(self, y: Array, mean: Array) -> tuple[Array, Array]:
        assert self.details is not None
        sd = np.sqrt(self.variance(mean) / self.details[2])
        return (y - mean) / sd, sd

    def _pull(self, z: Array) -> Array:
        """The expected standardised residual, given what was seen."""
        if not self.censored:
            return z
        assert self.details is not None
        below, pull = self.details[1] > 0, z.copy()
        limit = z[..., below]
        pull[..., below] = -np.exp(-0.5 * limit**2 - _LOG_ROOT_2_PI - log_ndtr(limit))
        return pull

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        assert self.details is not None
        z = self._standardised(y, mean)[0]
        squares, below = z**2, self.details[1] > 0
        squares[..., below] = -2 * log_ndtr(z[..., below])
        return np.asarray(squares / self.details[2])

    def saturated(self, y: Array, precision: Array) -> Array:
        assert self.details is not None
        return (self.details[1] - 1) * (np.log(self._standardised(y, y)[1]) + _LOG_ROOT_2_PI)

    def score_by_mean(self, y: Array, node_means: Array, precision: Array) -> Array:
        z, sd = self._standardised(y[:, None], node_means)
        return np.asarray(self._pull(z) / sd)

    def free_scores(self, y: Array, node_means: Array, precision: Array, shares: Array) -> Array:
        assert self.details is not None
        z, sd = self._standardised(y[0], node_means[0])
        squares = (self._pull(z) * z * shares).sum(axis=0) - (1 - self.details[1]) * shares.sum(0)
        return np.asarray(0.5 * squares * self.dispersion / (precision * sd**2))[None]

    def censoring(self, z: Array) -> tuple[Array, Array] | None:
        if not self.censored or self.details is None:
            return None
        pull = self._pull(z)
        return pull, np.where(self.details[1], np.clip(pull * (pull - z), 1e-12, 1), 1)

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        return np.asarray(ndtr((y - mean) / np.sqrt(variance)))

    def to_statsmodels(self) -> Any:
        return StatsmodelsGaussian(self.link, check_link=False)

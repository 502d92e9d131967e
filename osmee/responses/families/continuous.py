"""Gaussian, gamma, inverse Gaussian and beta responses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import digamma, gammaln, logit, ndtr
from statsmodels.genmod import families as sm

from osmee.common.arrays import Array
from osmee.responses.families.counts import binomial_deviance
from osmee.responses.family import Family


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    name = "gaussian"

    def variance_parts(self, mean: Array) -> tuple[float, float]:
        return 0.0, 1.0

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def saturated(self, y: Array, precision: Array) -> Array:
        return -0.5 * np.log(2 * np.pi * self.dispersion / precision)

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        return np.asarray(ndtr((y - mean) / np.sqrt(variance)))

    def to_statsmodels(self) -> Any:
        return sm.Gaussian(self.link, check_link=False)


@dataclass(frozen=True, eq=False)
class PowerVariance(Family):
    """This is a positive response whose variance is a power of its mean."""

    support = (0.0, np.inf)
    allowed = "above 0"

    @property
    def exponent(self) -> float:
        raise NotImplementedError

    def allows(self, y: Array) -> Array:
        return y > 0

    def variance_parts(self, mean: Array) -> tuple[float, Array]:
        return 0.0, mean**self.exponent

    def mixed_variance(
        self,
        mean: Array,
        spread: Callable[[], Array],
        power_mean: Callable[[float], Array],
        precision: Array,
    ) -> tuple[Array, Array]:
        return spread(), power_mean(self.exponent) / precision


@dataclass(frozen=True, eq=False)
class Gamma(PowerVariance):
    name = "gamma"
    allowed = 'above 0 (with zeros="1" it allows 0 too)'

    @property
    def exponent(self) -> float:
        return 2

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def saturated(self, y: Array, precision: Array) -> Array:
        shape = precision / self.dispersion
        return shape * (np.log(shape) - 1) - gammaln(shape) - np.log(y)

    def to_statsmodels(self) -> Any:
        return sm.Gamma(self.link, check_link=False)


@dataclass(frozen=True, eq=False)
class InverseGaussian(PowerVariance):
    name = "inverse_gaussian"

    @property
    def exponent(self) -> float:
        return 3

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return (y / mean - 1) ** 2 / y

    def saturated(self, y: Array, precision: Array) -> Array:
        return -0.5 * np.log(2 * np.pi * self.dispersion * y**3 / precision)

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        return np.asarray(stats.invgauss.cdf(y, variance / mean**2, scale=mean**3 / variance))

    def to_statsmodels(self) -> Any:
        return sm.InverseGaussian(self.link, check_link=False)


@dataclass(frozen=True, eq=False)
class Beta(Family):
    """This response has the variance mean (1 - mean) / (1 + precision).

    Its dispersion is 1 / (1 + precision).
    """

    name = "beta"
    support = (0.0, 1.0)
    allowed = "strictly between 0 and 1 (quasibinomial allows 0 and 1)"
    dispersion_is_scale = False
    dispersion_range = (1e-9, 0.99)

    def allows(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def variance_parts(self, mean: Array) -> tuple[float, Array]:
        return 0.0, mean * (1 - mean)

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        """Give the deviance of the variance function, which unlike the beta's is never negative."""
        return binomial_deviance(y, mean) / self.dispersion

    def _total(self, precision: Array) -> Array:
        return np.maximum(precision / self.dispersion - 1, 1e-3)

    def log_density(self, y: Array, node_means: Array, precision: Array) -> Array:
        total = self._total(precision)
        a, b = node_means[0] * total, (1 - node_means[0]) * total
        normaliser = gammaln(total) - gammaln(a) - gammaln(b)
        return normaliser + (a - 1) * np.log(y) + (b - 1) * np.log1p(-y)

    def score_by_mean(self, y: Array, node_means: Array, precision: Array) -> Array:
        total = self._total(precision)
        return total * (logit(y) - digamma(node_means * total) + digamma((1 - node_means) * total))

    def shapes(self) -> dict[str, float]:
        return {"precision": 1 / self.dispersion - 1}

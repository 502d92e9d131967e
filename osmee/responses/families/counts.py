"""Binomial, Poisson and negative binomial responses, and the two quasi-families."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.special import betaln, digamma, gammaln, xlogy
from statsmodels.genmod import families as sm

from osmee.common.arrays import Array
from osmee.responses.families.misclassified import MisclassifiedResponse
from osmee.responses.family import Family
from osmee.responses.response import Predictors, Response, Rows
from osmee.responses.two_moments import MomentResponse, bind


def _y_log_y(y: Array) -> Array:
    return y * np.log(y + 1e-300)  # several times faster than scipy's xlogy


def _count_cdf(y: Array, mean: Array, variance: Array) -> Array:
    """Give P(Y <= y) for a negative binomial, or for a Poisson if the variance is no larger."""
    count, excess = np.floor(np.maximum(y, 0)), variance / mean - 1
    if (excess < 1e-6).all():
        return np.asarray(special.pdtr(count, mean) * (y >= 0))
    excess = np.maximum(excess, 1e-6)
    return np.asarray(special.betainc(mean / excess, count + 1, 1 / (1 + excess)) * (y >= 0))


def binomial_deviance(y: Array, mean: Array) -> Array:
    if not (y * (1 - y)).any():
        return -2 * np.log(y * mean + (1 - y) * (1 - mean))
    entropy = _y_log_y(y) + _y_log_y(1 - y)
    return 2 * (entropy - y * np.log(mean) - (1 - y) * np.log(1 - mean))


def poisson_deviance(y: Array, mean: Array) -> Array:
    return 2 * (_y_log_y(y) - y - y * np.log(mean) + mean)


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """This response is a proportion, whose number of trials is the row's weight."""

    name = "binomial"
    is_count = True
    support = (0.0, 1.0)
    allowed = (
        "from 0 to 1 (for counts write successes + failures ~ ..., or give a proportion "
        "with the trials as var_weights)"
    )

    def variance_parts(self, mean: Array) -> tuple[float, Array]:
        return 0.0, mean * (1 - mean)

    def mixed_variance(
        self,
        mean: Array,
        spread: Callable[[], Array],
        power_mean: Callable[[float], Array],
        precision: Array,
    ) -> tuple[Array, Array]:
        if self.estimated or (precision != 1).any():
            return super().mixed_variance(mean, spread, power_mean, precision)
        return np.zeros_like(mean), mean * (1 - mean)  # a 0 or 1 given w is still a 0 or 1

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return binomial_deviance(y, mean)

    def saturated(self, y: Array, precision: Array) -> Array:
        successes, failures = precision * y, precision * (1 - y)
        ways = gammaln(precision + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        return ways + xlogy(successes, y) + xlogy(failures, 1 - y)

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        """Give the distribution function of one trial."""
        if not self.is_count:
            return super().cdf(y, mean, variance)
        return np.where(y < 0, 0, np.where(y < 1, 1 - mean, 1))

    def to_statsmodels(self) -> Any:
        return sm.Binomial(self.link, check_link=False)


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    name = "poisson"
    is_count = True
    support = (0.0, np.inf)
    allowed = "0 or more"

    def variance_parts(self, mean: Array) -> tuple[float, Array]:
        return 0.0, mean

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return poisson_deviance(y, mean)

    def saturated(self, y: Array, precision: Array) -> Array:
        return precision * (xlogy(y, y) - y - gammaln(y + 1))

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        return _count_cdf(y, mean, variance)

    def to_statsmodels(self) -> Any:
        return sm.Poisson(self.link, check_link=False)


@dataclass(frozen=True, eq=False)
class QuasiBinomial(Binomial):
    name = "quasibinomial"
    is_count = False

    @property
    def has_likelihood(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class QuasiPoisson(Poisson):
    name = "quasipoisson"

    @property
    def has_likelihood(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Family):
    """This count has the variance mean + alpha mean^2. Its dispersion is alpha."""

    name = "negative_binomial"
    is_count = True
    support = (0.0, np.inf)
    allowed = "0 or more"
    dispersion_is_scale = False
    dispersion_range = (1e-5, 1e3)

    def variance_parts(self, mean: Array) -> tuple[Array, Array]:
        return mean, mean**2

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        alpha = self.dispersion
        excess = np.log1p(alpha * y) - np.log(1 + alpha * mean)
        return 2 * (_y_log_y(y) - y * np.log(mean) - (y + 1 / alpha) * excess)

    def saturated(self, y: Array, precision: Array) -> Array:
        shape = 1 / self.dispersion
        ways = -betaln(y + 1, shape) - np.log(y + shape)
        return precision * (ways + xlogy(y, y / shape) - (y + shape) * np.log1p(y / shape))

    def free_scores(self, y: Array, node_means: Array, precision: Array, shares: Array) -> Array:
        shape, total = 1 / self.dispersion, 1 + self.dispersion * node_means[0]
        by_node = np.einsum("jm,jm->m", shape * np.log(total) + (y + shape) / total, shares)
        return precision * (by_node - shape * (1 + digamma(y + shape) - digamma(shape)))

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        return _count_cdf(y, mean, variance)

    def shapes(self) -> dict[str, float]:
        return {"alpha": self.dispersion}

    def to_statsmodels(self) -> Any:
        return sm.NegativeBinomial(self.link, alpha=self.dispersion, check_link=False)


@bind.register(Binomial)
def _(family: Binomial, rows: Rows, predictors: Predictors) -> Response:
    kind = MomentResponse if rows.details is None else MisclassifiedResponse
    return kind(family, rows, predictors)

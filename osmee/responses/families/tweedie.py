"""Tweedie responses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, gammaln, logit, logsumexp
from statsmodels.genmod import families as sm

from osmee.common.arrays import Array
from osmee.responses.families.continuous import Gamma, PowerVariance
from osmee.responses.families.counts import poisson_deviance

_SERIES_TERMS = 41
_POWER_LOGIT_LIMIT = 4.0


@dataclass(frozen=True, eq=False)
class Tweedie(PowerVariance):
    """This response has the variance dispersion * mean^power.

    An estimated power stays between 1.02 and 1.98.

    Beside an estimated power, the fit moves log(dispersion) + power * `log_mean`, which is the log
    variance at a typical mean. The dispersion itself has the units of y^(2 - power), so in other
    units it would be almost collinear with the power.
    """

    power: float = 1.5
    power_estimated: bool = False
    log_mean: float = 0.0

    name = "tweedie"
    stored = PowerVariance.stored | {
        "power": "power",
        "power_estimated": "power_estimated",
        "log_mean": "log_mean",
    }
    allowed = "0 or more (above 0 for a power of 2 or more)"

    @property
    def exponent(self) -> float:
        return self.power

    @property
    def has_likelihood(self) -> bool:
        return 1 < self.power < 2

    def allows(self, y: Array) -> Array:
        return y >= 0 if self.power < 2 else y > 0

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        p = self.power
        if p == 1:
            return poisson_deviance(y, mean)
        if p == 2:
            return Gamma(self.link).unit_deviance(y, mean)
        at_y = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (at_y + mean ** (1 - p) * (mean / (2 - p) - y / (1 - p)))

    def saturated(self, y: Array, precision: Array) -> Array:
        """Sum the compound Poisson-gamma series around its largest term.

        The terms trace a bell in the number of jumps, so a wide bell is summed in strides.
        """
        p, positive = self.power, y > 0
        value, scale = y[positive], self.dispersion / precision[positive]
        rate, shape = value ** (2 - p) / (scale * (2 - p)), (2 - p) / (p - 1)
        stride = np.maximum(1, np.floor(np.sqrt(rate / (1 + shape)) * 0.9))
        first = np.maximum(1, np.rint(rate) - stride * (_SERIES_TERMS // 2))
        jumps = first + stride * np.arange(_SERIES_TERMS)[:, None]
        poisson = jumps * np.log(rate) - rate - gammaln(jumps + 1)
        gamma = jumps * shape * np.log(rate * shape) - rate * shape - gammaln(jumps * shape)
        result = np.zeros(len(y))
        if positive.any():
            result[positive] = logsumexp(poisson + gamma, axis=0) + np.log(stride / value)
        return result

    def cdf(self, y: Array, mean: Array, variance: Array) -> Array:
        """Give the exact chance of a zero, and use a gamma with the right moments for the rest."""
        if not 1 < self.power < 2:
            return super().cdf(y, mean, variance)
        positive = -np.expm1(-(mean**2) / variance / (2 - self.power))
        rest = np.maximum((variance + mean**2) / positive - (mean / positive) ** 2, 1e-9 * variance)
        return np.asarray(
            (1 - positive + positive * super().cdf(y, mean / positive, rest)) * (y >= 0)
        )

    def prepared(self, y: Array, counts: Array) -> Tweedie:
        mean, family = float(np.average(y[0], weights=counts)) or 1.0, super().prepared(y, counts)
        variance = float(np.average((y[0] - mean) ** 2, weights=counts))
        if self.power_estimated and variance:  # start from a dispersion in the units of y
            family = replace(family, dispersion=variance / mean**self.power)
        return replace(family, log_mean=float(np.log(mean)))

    @property
    def free(self) -> Array:
        if not self.power_estimated:
            return np.log([self.dispersion])
        log_variance = np.log(self.dispersion) + self.power * self.log_mean
        return np.array([log_variance, logit(self.power - 1)])

    def with_free(self, free: Array) -> Tweedie:
        if not self.power_estimated:
            return super().with_free(free)
        power = 1 + float(expit(np.clip(free[1], -_POWER_LOGIT_LIMIT, _POWER_LOGIT_LIMIT)))
        return replace(super().with_free(free[:1] - power * self.log_mean), power=power)

    def shapes(self) -> dict[str, float]:
        return {"power": self.power}

    def to_statsmodels(self) -> Any:
        return sm.Tweedie(self.link, var_power=self.power, check_link=False)

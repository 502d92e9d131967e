"""The shapes that an error may have, each with mean 0 and variance 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.special import gammaln, log_ndtr

from osmee.common.arrays import Array

_ROOT_2 = 2**0.5


class Tails(NamedTuple):
    """This is a standardised error distribution.

    `name` is "normal", "laplace" or "t", with `df`.
    """

    name: str
    df: float

    def log_density(self, z: Array) -> Array:
        if self.name == "normal":
            return -0.5 * z**2
        if self.name == "laplace":
            return 0.5 * np.log(np.pi) - _ROOT_2 * np.abs(z)
        df = self.df
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * np.log(df / 2 - 1)
        return constant - (df + 1) / 2 * np.log1p(z**2 / (df - 2))

    def log_cdf(self, z: Array) -> Array:
        """Give the log distribution function.

        Like `log_density`, it leaves out a factor sqrt(2 pi).
        """
        if self.name == "normal":
            result = log_ndtr(z)
        elif self.name == "laplace":
            half = -_ROOT_2 * np.abs(z) - np.log(2)
            result = np.where(z < 0, half, np.log1p(-np.exp(half)))
        else:
            result = np.log(special.stdtr(self.df, z * (self.df / (self.df - 2)) ** 0.5) + 1e-300)
        return np.asarray(result + 0.5 * np.log(2 * np.pi))

    def pull(self, z: Array) -> Array:
        """Give minus the derivative of the log density."""
        if self.name == "t":
            return (self.df + 1) * z / (self.df - 2 + z**2)
        return z if self.name == "normal" else _ROOT_2 * np.sign(z)


def two_piece_log_density(error: Array, sides: Array, sd: Array) -> Array:
    """Give the log density of x less a reading's mean, under the (2, N) `sides` of its error bar.

    Half a normal distribution lies on each side of the median, and the whole is scaled to `sd`.
    The step between the halves is rounded over a tenth of the SD, so that nodes can follow it.
    """
    below, above = np.maximum(sides, 1e-3 * sd)
    mean = (above - below) / np.sqrt(2 * np.pi)
    scale = sd / np.sqrt((above**2 + below**2) / 2 - mean**2)
    distance = error / scale + mean
    step = 10 * distance * scale / sd
    halves = (
        log_ndtr(sign * step) - 0.5 * (distance / side) ** 2 - np.log(side * scale)
        for sign, side in ((-1, below), (1, above))
    )
    return np.asarray(np.logaddexp(*halves))

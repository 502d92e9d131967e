"""Residuals that are a first-order autoregression along time, beside an independent part.

With a_t the share of row t's variance that is autoregressive, two rows of a series that are d steps
apart have the correlation sqrt(a_s a_t) rho^d.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from osmee.common.arrays import Array
from osmee.responses.dependence import Dependence, VarianceShares

#: The most that rho and the independent share may be.
MOST_RHO, _MOST_INDEPENDENT = 0.999, 0.99


class Chain(NamedTuple):
    """This holds some of n rows in `order` of series and time, with the `lags` between them.

    A lag is in steps from the row before. A series starts with an infinite one.
    """

    order: Array
    lags: Array


@dataclass(frozen=True, eq=False)
class Autoregression(Dependence):
    """This is a first-order autoregression of the residuals, of which a share may be independent.

    Attributes
    ----------
    is_stated : bool
        Whether `rho` is known.
    is_hidden : bool
        If so, any of a row's variance may be independent, as a count's own scatter is.
    exposed : float
        Otherwise this much of its known share may be, for that comes from measurement error.
    independent : float
        How much of what may be independent is so.
    """

    chain: Chain
    is_stated: bool
    is_hidden: bool
    foresight: float
    exposed: float
    rho: float
    independent: float

    @property
    def parameters(self) -> tuple[float, ...]:
        return self.rho, self.independent

    @property
    def _is_free(self) -> Array:
        return np.array([not self.is_stated, self.is_hidden or self.exposed > 0])

    @property
    def free(self) -> Array:
        return np.asarray(np.array([np.arctanh(self.rho), self.independent])[self._is_free])

    @property
    def bounds(self) -> list[tuple[float, float]]:
        most, lags = float(np.arctanh(MOST_RHO)), self.chain.lags
        both = [(-most * np.array_equal(lags, np.rint(lags)), most), (0.0, _MOST_INDEPENDENT)]
        return [each for each, is_free in zip(both, self._is_free, strict=True) if is_free]

    def with_free(self, free: Array) -> Autoregression:
        rho = self.rho if self.is_stated else float(np.tanh(free[0]))
        independent = float(free[-1]) if self._is_free[1] else self.independent
        return replace(self, rho=rho, independent=independent)

    @property
    def log_prior(self) -> float:
        """Give the log prior that identifies rho when a share of the variance may be independent.

        The likelihood is then as high for rho = 0 as for any rho with no lasting share. So both are
        given flat priors, and the mode is that of arctanh(rho) and of the log of the lasting share,
        which is at rho = 0.
        """
        if not self._is_free.all():
            return 0.0
        lasting = 1 - self.independent if self.is_hidden else 1.0
        return float(np.log((1 - self.rho**2) * lasting) * (self.is_hidden or self.exposed))

    @property
    def magnification(self) -> float:
        return (1 + abs(self.rho)) / (1 - abs(self.rho))

    def root(self, shares: VarianceShares) -> _Root:
        order, starts = self.chain.order, np.isinf(self.chain.lags)
        carried = self.rho ** np.where(starts, 1, self.chain.lags) * ~starts
        if self.is_hidden:
            lasting = (1 - self.independent) * shares.multiplied[order]
            return _Root(order, carried, lasting, np.full(len(order), self.independent))
        independent = self.independent * self.exposed * shares.known[order]
        return _Root(order, carried, 1 - independent, independent)


class _Root:
    """This is a root of R = D A D + N, computed with matrices of two bands.

    A is the autoregression's correlation, D^2 its `lasting` shares and N the independent ones.

    F whitens A: (F r)_t = (r_t - c_t r_(t-1)) / sqrt(1 - c_t^2), where c_t = rho^lag is `carried`.
    So F D^-1 R D^-1 F' = I + F (N / D^2) F'. If that is K K', then L = D F^-1 K.
    """

    def __init__(self, order: Array, carried: Array, lasting: Array, independent: Array) -> None:
        self.order, self.d = order, np.sqrt(np.maximum(lasting, 1e-12))
        inverse_sd = 1 / np.sqrt(1 - carried**2)
        before = np.append(-(carried * inverse_sd)[1:], 0)
        self.f = np.array([inverse_sd, before])
        ratio = independent / self.d**2
        diagonal = 1 + inverse_sd**2 * ratio + np.roll(before**2 * ratio, 1)
        self.k = cholesky_banded(
            [diagonal, before * inverse_sd * ratio], lower=True, check_finite=False
        )
        self.log_determinant = float(2 * np.log(self.d * self.k[0] / inverse_sd).sum())

    def whitened(self, rows: Array) -> Array:
        scaled = rows.take(self.order, axis=1)
        scaled /= self.d
        filtered = scaled * self.f[0]
        scaled *= self.f[1]
        filtered[:, 1:] += scaled[:, :-1]
        solved = lapack.dtbtrs(self.k, filtered.T, uplo="L", overwrite_b=True)[0]
        return self._in_place_of(rows, solved.T)

    def transposed_times(self, rows: Array) -> Array:
        scaled = rows.take(self.order, axis=1) * self.d
        solved = lapack.dtbtrs(self.f, scaled.T, uplo="L", trans="T", overwrite_b=True)[0].T
        product = solved * self.k[0]
        product[:, :-1] += solved[:, 1:] * self.k[1, :-1]
        return self._in_place_of(rows, product)

    def _in_place_of(self, rows: Array, ordered: Array) -> Array:
        """Put the rows back in their own order, with 0 for any that are in no series."""
        places = np.full(rows.shape[1], -1)
        places[self.order] = np.arange(len(self.order))
        result = ordered.take(places, axis=1)
        result[:, places < 0] = 0
        return result

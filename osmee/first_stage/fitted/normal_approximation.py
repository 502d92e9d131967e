"""Reduce what one term's readings say of its true values to normal distributions.

This is the form in which terms are joined, whatever their designs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.factor import Factor, NormalDensity

#: In SDs of x, the error of a reading that says nothing.
_USELESS = 1e4
#: A reading may leave a skewed x less sure than it was. It is still given this reliability.
_LEAST_RELIABILITY = 0.01
#: Correlations are shrunk until their matrix has no smaller eigenvalue than this.
LEAST_EIGENVALUE = 0.01


class Normal(NamedTuple):
    """This holds a mean and an SD for each unit: those of its x, or its reading and error SD."""

    mean: Array
    sd: Array

    def given(self, reading: Normal) -> Normal:
        """Update this prior by a normal reading. An exact reading is kept exactly."""
        error_share = 1 / (1 + (self.sd / reading.sd) ** 2)
        mean = reading.mean - error_share * (reading.mean - self.mean)
        return Normal(mean, self.sd * np.sqrt(error_share))

    def without(self, prior: Normal, least: float = 1e-6) -> Normal:
        """Find the reading that takes `prior` to this posterior, with a floor on its
        reliability.
        """
        reliability = np.maximum(1 - (self.sd / prior.sd) ** 2, least)
        value = prior.mean + (self.mean - prior.mean) / reliability
        return Normal(value, self.sd / np.sqrt(reliability))


class NormalApproximation(NamedTuple):
    """This holds the normal prior, reading and posterior of each unit's true value.

    Attributes
    ----------
    prior : Normal
        x given the covariates.
    reading : Normal
        One normal reading that stands for all of the unit's.
    alone : Normal
        The posterior from those two.
    moments : Normal
        The mean and SD under the real shapes, or near enough to place nodes.
    """

    prior: Normal
    reading: Normal
    posterior: Normal
    moments: Normal

    @classmethod
    def of(cls, prior: Normal, reading: Normal) -> NormalApproximation:
        """Combine a prior with a reading. A unit with no reading has an infinite SD."""
        posterior = prior.given(reading)
        if (is_empty := np.isinf(reading.sd)).any():
            reading = Normal(*np.where(is_empty, (prior.mean, _USELESS * prior.sd), reading))
        return cls(prior, reading, posterior, posterior)

    @property
    def standardised(self) -> Normal:
        """Give the reading on the scale where the prior is the standard normal."""
        prior, reading = self.prior, self.reading
        return Normal((reading.mean - prior.mean) / prior.sd, reading.sd / prior.sd)

    def moments_given(self, joined: Normal) -> Normal:
        """Shift and narrow `moments`, as other terms' readings take `posterior` to `joined`."""
        narrowing = joined.sd / np.where(self.posterior.sd, self.posterior.sd, 1)
        return Normal(
            self.moments.mean + joined.mean - self.posterior.mean, self.moments.sd * narrowing
        )


def conditioned(
    approximations: Sequence[NormalApproximation], correlation: Array, error_corr: Array
) -> tuple[list[Normal], Array]:
    """Find each term's normal distribution of x given every term's reading.

    Standardised, the true values have the correlations C, and the errors the covariances E. Given
    the readings r, x has the mean r - E (C + E)^-1 r and the covariance E (C + E)^-1 C. The second
    result holds its (u or 1, Q, Q) correlations.
    """
    reading, sd = np.stack([approximation.standardised for approximation in approximations], axis=2)
    if np.ptp(sd, axis=0).max() <= 1e-12 * sd.max():
        sd = sd[:1]
    error = sd[:, :, None] * error_corr * sd[:, None]
    # The share of a reading's surprise that is error: exactly zero for an exact reading.
    error_share = error @ np.linalg.inv(correlation + error)
    errors = (error_share * reading[:, None]).sum(axis=2)
    covariance = error_share @ correlation
    left = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    joined = [
        Normal(
            approximation.reading.mean - approximation.prior.sd * shift,
            approximation.prior.sd * own_sd,
        )
        for approximation, shift, own_sd in zip(approximations, errors.T, left.T, strict=True)
    ]
    return joined, _correlations(covariance, left)


def _correlations(covariance: Array, sd: Array) -> Array:
    """Turn covariances into correlations. A value that is known is correlated with nothing."""
    sd = np.where(sd, sd, np.inf)
    correlation = (covariance + covariance.transpose(0, 2, 1)) / (2 * sd[:, :, None] * sd[:, None])
    return np.where(np.eye(sd.shape[1], dtype=bool), 1, correlation * (1 - 1e-9))


def definite(correlation: Array) -> Array:
    """Shrink (..., Q, Q) correlations until no eigenvalue is under `LEAST_EIGENVALUE`."""
    lowest = np.minimum(np.linalg.eigvalsh(correlation)[..., :1, None], LEAST_EIGENVALUE)
    keep = (1 - LEAST_EIGENVALUE) / (1 - lowest)
    return np.asarray(keep * correlation + (1 - keep) * np.eye(correlation.shape[-1]))


def equivalent_reading(prior: Normal, posterior: Normal, is_read: Array) -> Normal:
    """Find the normal reading that gives the same posterior mean and variance."""
    widest = prior.sd * np.sqrt(1 - _LEAST_RELIABILITY)
    value, sd = Normal(posterior.mean, np.minimum(posterior.sd, widest)).without(prior)
    return Normal(value, np.where(is_read, sd, np.inf))


def beyond(total: Normal, alone: Normal, prior: Normal) -> list[Factor]:
    """Give the factor, if any, that the reading `total` has for x beyond the reading `alone`."""
    whole, part = (np.where(each.sd, each.sd, np.inf) ** -2 for each in (total, alone))
    matters = (whole - part) * prior.sd**2 > 1e-4 * (1 + part * prior.sd**2 * 1e-2)
    if not matters.any():
        return []
    precision = np.where(matters, whole - part, (_USELESS * prior.sd) ** -2)
    pull = whole * (total.mean - prior.mean) - part * (alone.mean - prior.mean)
    return [NormalDensity(prior.mean + matters * pull / precision, precision**-0.5)]

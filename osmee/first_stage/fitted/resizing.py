"""Find the true values under an error that is some multiple of the size that the data show.

A sensitivity analysis of repeats asks for this. The repeats still give the error its shape, its
correlations and its sampling error, so the first stage is fitted as it was, and then moved.

Standardised by x given the covariates, a unit's mean readings have the covariance C + E, where C is
that of its true values and E that of their errors. If the errors' SDs are multiplied by the factors
D, that sum must stay as it was seen, so

    E' = D E D    and    C' = C + E - E'.

Under normal shapes, x given the readings has a mean m and an SD s under (C, E), and m' and s' under
(C', E'). Each unit's fitted distribution, whatever its shape, is moved by

    x' = m' + (x - m) s' / s.

With normal shapes that is exact. With factors of 1 it changes nothing, and a factor of 0 puts x at
its mean reading.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.fitted.normal_approximation import (
    Normal,
    NormalApproximation,
    conditioned,
    definite,
)
from osmee.first_stage.fitted.predictor import Term

#: A unit whose error would explain all of its reading keeps this share of the variance of x.
_LEAST_SHARE = 0.01


class Resizing(NamedTuple):
    """This holds one term's normal distributions of x, under the error as fitted and as resized."""

    before: Normal
    after: Normal

    @property
    def stretch(self) -> Array:
        return np.asarray(self.after.sd / np.where(self.before.sd, self.before.sd, 1))

    def applied(self, moments: Normal) -> Normal:
        """Compute the mean and SD of x' from those of x."""
        mean = self.after.mean + self.stretch * (moments.mean - self.before.mean)
        return Normal(mean, self.stretch * moments.sd)


def resizings(
    terms: Sequence[Term],
    approximations: Sequence[NormalApproximation],
    correlation: Array,
    error_corr: Array,
) -> tuple[list[Resizing], Array]:
    """Find how each term's true values move, and their (u, Q, Q) correlations afterwards."""
    covariance = true_covariance(terms, approximations, correlation, error_corr)
    sds = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), _LEAST_SHARE))
    resized_correlation = covariance / sds[:, :, None] / sds[:, None]
    resized_correlation = np.where(np.eye(len(terms), dtype=bool), 1, resized_correlation)

    fitted, resized = [], []
    for term, approximation, sd in zip(terms, approximations, sds.T, strict=True):
        value = np.where(_is_measured(term), term.values.summary.value, approximation.reading.mean)
        prior = Normal(approximation.prior.mean, approximation.prior.sd * sd)
        fitted.append(
            NormalApproximation.of(approximation.prior, Normal(value, approximation.reading.sd))
        )
        resized.append(
            NormalApproximation.of(prior, Normal(value, approximation.reading.sd * _factors(term)))
        )
    before = conditioned(fitted, correlation, error_corr)[0]
    after, correlations = conditioned(resized, definite(resized_correlation), error_corr)
    return [*map(Resizing, before, after)], correlations


def true_covariance(
    terms: Sequence[Term],
    approximations: Sequence[NormalApproximation],
    correlation: Array,
    error_corr: Array,
) -> Array:
    """Compute each unit's C' = C + E - D E D, as a (u, Q, Q) array."""
    sds = np.transpose([approximation.standardised.sd for approximation in approximations])
    factors = np.transpose([_factors(term) for term in terms])
    errors = sds[:, :, None] * error_corr * sds[:, None]
    return np.asarray(correlation + errors * (1 - factors[:, :, None] * factors[:, None]))


def _is_measured(term: Term) -> Array:
    """Mark the units that have a reading, and none beyond a limit."""
    return (term.data.number > 0) & (term.data.total(1.0 * term.data.is_limit) == 0)


def _factors(term: Term) -> Array:
    """Give each unit its factor. What a gap or a limit hides does not shrink with the error."""
    return np.where(_is_measured(term), term.predictor.spec.error_factor, 1.0)

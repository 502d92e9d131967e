"""The distribution of x given one term's readings: p(readings | x) p(x | z), normalised.

It is found in closed form where a normal reading meets an untransformed x, and by integration
elsewhere. `term_posterior` chooses, and nothing else need know which.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from osmee.common.arrays import Array, weighted_quantile
from osmee.first_stage.exposure.distribution import NORMAL
from osmee.first_stage.fitted.normal_approximation import (
    Normal,
    NormalApproximation,
    beyond,
    equivalent_reading,
)
from osmee.first_stage.likelihood.readings_likelihood import Integral, ReadingsLikelihood
from osmee.first_stage.likelihood.readings_model import ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.error_design import ReadingsFactor
from osmee.quadrature.factor import Factor, NormalReading
from osmee.quadrature.grid import CellTable, GridMarginal, centres
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import normalise
from osmee.quadrature.stretched import product_moments

T = TypeVar("T")

#: In standard errors, the step of every difference along a direction of the first stage.
DELTA = 1e-2
#: The density of x is averaged over this many units.
_TYPICAL_UNITS = 301


class PooledReading(NamedTuple):
    """This holds each unit's one reading on the scale of x, its SD, and the (g, u) covariates."""

    value: Array
    sd: Array
    given: Array


@dataclass(frozen=True, eq=False)
class TermPosterior(ABC):
    """This is the distribution of each unit's x given one term's readings.

    `overall` is the mean and SD of x over all covariates.
    """

    model: ReadingsModel
    study: Study
    overall: tuple[float, float]

    @cached_property
    def summary(self) -> PooledReading:
        """Pool each unit's readings into one, which loses nothing only if `is_normal`."""
        return PooledReading(
            *self.model.error.summarise(self.study.data), self.study.covariates.given
        )

    @property
    def is_normal(self) -> bool:
        return self.model.error.is_normal(self.study.data)

    @cached_property
    def prior(self) -> Normal:
        return Normal(*self.model.exposure.as_normal(self.study.covariates))

    @property
    @abstractmethod
    def approximation(self) -> NormalApproximation: ...

    @abstractmethod
    def marginal(self, joined: Marginal) -> Marginal:
        """Give the distributions with their real shapes, in place of the normal `approximation`.

        `joined` is the normal approximation to x, given all terms' readings.
        """

    @abstractmethod
    def moved(self, directions: Array) -> Iterator[NormalApproximation]:
        """Give the normal approximation after a step of `DELTA` along each (P, D) direction."""

    def shape_effects(self, joined: Normal) -> tuple[Array, Array]:
        """Give the (D, u) changes in means and log SDs from a shape that is not a parameter."""
        return np.zeros((0, len(joined.sd))), np.zeros((0, len(joined.sd)))

    def density(self, grid: Array, counts: Array) -> Array:
        """Give the density of x over all units, before their readings are seen, on an even grid."""
        order, step = np.lexsort(self.prior[::-1]), grid[1] - grid[0]
        levels = (np.arange(_TYPICAL_UNITS) + 0.5) / _TYPICAL_UNITS
        typical = order[weighted_quantile(np.arange(len(order)), counts[order], levels)]
        log_density = self._exposure.log_density(typical, grid[:, None], step)
        if len(cells := self.model.error.cells):
            log_density[(grid < cells[0]) | (grid > cells[-1])] = -1e6
        return normalise(log_density, 0)[1].mean(axis=1) / step

    @cached_property
    def _exposure(self) -> Factor:
        return self.model.exposure.factor(self.study.covariates)

    @property
    def _likelihood(self) -> Factor:
        return ReadingsFactor(self.model.error, self.study.data)


def term_posterior(
    model: ReadingsModel, study: Study, overall: tuple[float, float], is_reweighed: bool
) -> TermPosterior:
    error, exposure = model
    has_closed_form = error.is_normal(study.data) or not exposure.residual.is_normal
    if has_closed_form and not exposure.is_transformed:
        return _FromNormal(model, study, overall)
    return (_Reweighed if is_reweighed else Integrated)(model, study, overall)


class _FromNormal(TermPosterior):
    """This posterior has the normal model's nodes, which any other shape then reweighs."""

    @cached_property
    def approximation(self) -> NormalApproximation:
        reading = Normal(*self.summary[:2])
        if not self.is_normal:
            under_normal = replace(self.model.exposure, residual=NORMAL)
            factors = self._likelihood, under_normal.factor(self.study.covariates)
            found = Normal(*product_moments(factors, *reading, *self.prior))
            reading = equivalent_reading(self.prior, found, np.isfinite(reading.sd))
        approximation = NormalApproximation.of(self.prior, reading)
        return approximation._replace(
            moments=self._factors(approximation, approximation.moments)[0]
        )

    def marginal(self, joined: Marginal) -> Marginal:
        (mean, sd), factors = self._factors(self.approximation, Normal(joined.mean, joined.sd))
        return replace(joined, mean=mean, sd=sd, factors=factors)

    def _factors(
        self, approximation: NormalApproximation, joined: Normal
    ) -> tuple[Normal, tuple[Factor, ...]]:
        """Give each unit's rough mean and SD, and the factors whose product is its distribution."""
        residual, prior = self.model.exposure.residual, self.prior
        if residual.is_normal:
            return joined, ()
        if residual.centre is not None:
            # This is the distribution of x itself, so the covariates enter as a likelihood instead.
            prior = Normal(*(np.full(len(prior.sd), each) for each in self.overall))
        total = joined.without(prior)
        if not self.is_normal:
            factors = self._likelihood, self._exposure, *beyond(total, approximation.reading, prior)
            return Normal(*product_moments(factors, *self.summary[:2], *prior)), factors
        if residual.centre is not None:
            joined = Normal(np.full(1, residual.centre), np.full(1, residual.spread)).given(total)
        return joined, (NormalReading(*total), self._exposure)

    def moved(self, directions: Array) -> Iterator[NormalApproximation]:
        # The limits are for new rows. They must not stop the data's own rows from moving.
        exposure = replace(self.model.exposure, log_sd_limits=np.array([-np.inf, np.inf]))
        model = self.model._replace(exposure=exposure)
        for direction in directions.T:
            moved = replace(self, model=model.moved(DELTA * direction))
            if not model.split(direction)[0].any():
                vars(moved)["summary"] = self.summary
            yield moved.approximation

    def shape_effects(self, joined: Normal) -> tuple[Array, Array]:
        residual, prior = self.model.exposure.residual, self.prior
        if residual.is_normal or not self.is_normal:
            return super().shape_effects(joined)
        reading, scale = joined.without(prior), prior.sd / residual.spread
        means, log_sds = residual.shape_effects(
            (reading.mean - prior.mean) / scale, reading.sd / scale
        )
        return means * scale, log_sds


class Integrated(TermPosterior):
    """This posterior integrates each unit on nodes, as the likelihood of the readings does."""

    @cached_property
    def _tabulated(self) -> tuple[Normal, Array]:
        """Give each unit's mean and SD, and its (G, u) chances of any cells that the error has."""
        truth, cells = self.study.data.truth, max(len(self.model.error.cells) - 1, 0)
        mean, sd = np.empty((2, len(truth)))
        chances = np.empty((cells, len(truth)))
        for units, (moments, of_batch) in self._integrals(
            lambda each: (each.moments(), each.chances)
        ):
            (mean[units], sd[units]) = moments
            chances[:, units[0] : units[-1] + 1] = of_batch if cells else 0
        known = np.isfinite(truth)
        return Normal(np.where(known, truth, mean), np.where(known, 0, sd)), chances

    def _integrals(self, use: Callable[[Integral], T]) -> Iterator[tuple[Array, T]]:
        model = self.model
        return ReadingsLikelihood(self.study, model, model.exposure).integrals(model, use)

    @property
    def moments(self) -> Normal:
        return self._tabulated[0]

    @cached_property
    def approximation(self) -> NormalApproximation:
        return self._with_moments(self.moments)

    def _with_moments(self, moments: Normal) -> NormalApproximation:
        """Build a normal approximation that has these posterior moments.

        Its reading gives the same mean, at the reliability that the design has on average.

        A unit's own posterior SD would not do. Under a long tail it can exceed the prior's, and the
        reading that matches it is then wild.
        """
        prior, sd = self.prior, self.summary.sd
        is_read = np.isfinite(sd)
        inflation = 1 + (np.where(is_read, sd, 0) / prior.sd) ** 2
        reading = Normal(prior.mean + (moments.mean - prior.mean) * inflation, sd)
        return NormalApproximation.of(prior, reading)._replace(moments=moments)

    def marginal(self, joined: Marginal) -> Marginal:
        """Give each unit's distribution, shifted and narrowed by the other terms' readings.

        Reweighing it instead would swell a long tail.
        """
        posterior = self.approximation.posterior
        if np.array_equal(joined.mean, posterior.mean) and np.array_equal(joined.sd, posterior.sd):
            return self._times(joined, [])
        narrowing = joined.sd / np.where(posterior.sd, posterior.sd, 1)
        return self._times(joined, []).moved(joined.mean - posterior.mean, narrowing)

    def _times(self, frame: Marginal, others: list[Factor]) -> Marginal:
        """Multiply the distribution by other factors, with the units and resolution of `frame`."""
        (mean, sd), cells = self.moments, self.model.error.cells
        if not len(cells):
            factors = self._likelihood, self._exposure, *others
            return replace(frame, mean=mean, sd=sd, factors=factors)
        table = CellTable(cells, self._tabulated[1])
        for factor in others:
            table = table.times(
                factor.log_density(np.arange(len(sd)), centres(cells)[:, None], 0.0)
            )
            mean, sd = np.where(sd > 0, table.moments(), (mean, sd))
        return GridMarginal(**vars(replace(frame, mean=mean, sd=sd)), table=table)

    def moved(self, directions: Array) -> Iterator[NormalApproximation]:
        mean, sd = self.moments
        for by_mean, by_log_sd in zip(*self.effects(directions), strict=True):
            yield self._with_moments(Normal(mean + DELTA * by_mean, sd * (1 + DELTA * by_log_sd)))

    def effects(self, axes: Array) -> tuple[Array, Array]:
        """Give the (D, u) derivatives of the means and log SDs along (P, D) axes.

        The derivative of a posterior mean of h(x) is h's posterior covariance with the score.
        """

        def derivatives(integral: Integral) -> tuple[Array, Array]:
            mean, sd = integral.moments()
            if not sd.any():
                return sd, sd
            deviation = integral.nodes - mean
            squares = integral.chances * (deviation / np.where(sd, sd, 1)) ** 2
            excess = squares - integral.chances * squares.sum(axis=0)
            by_mean = integral.scores(integral.chances * deviation, axes)
            return by_mean, integral.scores(excess / 2, axes)

        of_mean, of_log_sd = np.zeros((2, axes.shape[1], len(self.study.counts)))
        for units, found in self._integrals(derivatives):
            of_mean[:, units], of_log_sd[:, units] = found
        return of_mean, of_log_sd


class _Reweighed(Integrated):
    """This posterior is joined to other terms by reweighing, as in files before format 4.

    Those files thus predict as they always did.
    """

    def _with_moments(self, moments: Normal) -> NormalApproximation:
        reading = equivalent_reading(self.prior, moments, np.isfinite(self.summary.sd))
        return NormalApproximation.of(self.prior, reading)._replace(moments=moments)

    def marginal(self, joined: Marginal) -> Marginal:
        total = Normal(joined.mean, joined.sd).without(self.prior)
        return self._times(joined, beyond(total, self.approximation.reading, self.prior))

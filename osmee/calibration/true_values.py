"""The distribution of x given one predictor's readings, under a fitted model of the readings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osmee._arrays import Array, weighted_quantile
from osmee.calibration.readings_likelihood import Integral, ReadingsLikelihood
from osmee.calibration.readings_model import ReadingsModel
from osmee.calibration.study import Study
from osmee.exposure.transformed import TransformedFactor
from osmee.measurement.general import Likelihood
from osmee.measurement.learned import LearnedError
from osmee.quadrature.factor import Factor
from osmee.quadrature.grid import CellTable, GridMarginal, centres
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import normalise

#: The density of x is averaged over this many units.
_TYPICAL_UNITS = 301


@dataclass(frozen=True, eq=False)
class TrueValues:
    """An `Inversion`: p(x | readings, z) is proportional to p(readings | x) p(x | z)."""

    model: ReadingsModel
    study: Study

    def _integrals(self) -> Iterator[tuple[Array, Integral]]:
        """They are large, so none is kept."""
        return ReadingsLikelihood(self.study, self.model, self.model.exposure).integrals(self.model)

    @property
    def _prior(self) -> TransformedFactor:
        return TransformedFactor(self.model.exposure, self.study.covariates)

    @cached_property
    def _tabulated(self) -> tuple[Array, Array, list[Array]]:
        """Each unit's mean and SD and, under a learned error, each batch's chances of the cells."""
        truth, chances = self.study.data.truth, []
        mean, sd = np.empty((2, len(truth)))
        for units, integral in self._integrals():
            mean[units], sd[units] = integral.moments()
            if isinstance(self.model.error, LearnedError):
                chances.append(integral.chances)
        known = np.isfinite(truth)
        return np.where(known, truth, mean), np.where(known, 0, sd), chances

    @property
    def moments(self) -> tuple[Array, Array]:
        return self._tabulated[:2]

    def marginal(self, rough: Marginal, others: Sequence[Factor]) -> Marginal:
        error, units = self.model.error, np.arange(len(rough.sd))
        if not isinstance(error, LearnedError):
            factors = Likelihood(error, self.study.data), self._prior, *others
            return replace(rough, factors=factors)
        table = CellTable(error.cell_edges, np.hstack(self._tabulated[2]))
        mean, sd = rough.mean, rough.sd
        for factor in others:
            table = table.times(factor.log_density(units, centres(table.edges)[:, None], 0.0))
            mean, sd = np.where(rough.sd > 0, table.moments(), (mean, sd))
        return GridMarginal(**vars(replace(rough, mean=mean, sd=sd)), table=table)

    def density(self, grid: Array, counts: Array) -> Array:
        location = self.model.exposure.coef @ self.study.covariates.given
        order, levels = np.argsort(location), (np.arange(_TYPICAL_UNITS) + 0.5) / _TYPICAL_UNITS
        typical = order[weighted_quantile(np.arange(len(order)), counts[order], levels)]
        log_density = self._prior.log_density(typical, grid[:, None], grid[1] - grid[0])
        if isinstance(error := self.model.error, LearnedError):
            log_density[(grid < error.cell_edges[0]) | (grid > error.cell_edges[-1])] = -1e6
        return normalise(log_density, 0)[1].mean(axis=1) / (grid[1] - grid[0])

    def effects(self, axes: Array) -> tuple[Array, Array]:
        """The derivative of a posterior mean of h(x) is h's posterior covariance with the score."""
        of_mean, of_log_sd = np.zeros((2, axes.shape[1], len(self.study.counts)))
        for units, integral in self._integrals():
            if not self.moments[1][units].any():
                continue
            mean, sd = integral.moments()
            deviation = integral.nodes - mean
            squares = integral.chances * (deviation / np.where(sd, sd, 1)) ** 2
            of_mean[:, units] = integral.scores(integral.chances * deviation, axes)
            excess = squares - integral.chances * squares.sum(axis=0)
            of_log_sd[:, units] = integral.scores(excess / 2, axes)
        return of_mean, of_log_sd

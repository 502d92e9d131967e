"""Model what the circumstances of a visit do to its reading, before the rest of the first stage.

With `occasion=` alone, each reading has its occasion's shift taken away. With `time=`, each row is
given the mean and SD of x on its subject's path, and x then scatters around that mean as it does
around an assigned value.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array, least_squares_fit
from osmee.data.readings.history import History, latest
from osmee.data.readings.reading_arrays import Readings
from osmee.first_stage.fitted.mixed_model import N_VARIANCES, error_variances, process_at
from osmee.first_stage.fitted.normal_approximation import Normal, NormalApproximation
from osmee.first_stage.fitted.term_posterior import DELTA
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.measurement.paths import Timeline, filtered, smoothed


@dataclass(frozen=True, eq=False, kw_only=True)
class VisitModel(ABC):
    """This model adjusts the readings for the occasions or the times at which they were taken.

    Numbers are on the working scale, which is that of the log if `is_logged`.

    Attributes
    ----------
    names, shifts, shift_ses
        Of the occasions' covariates.
    uncertainty : Uncertainty or None
        It is None once the rows have been removed.
    """

    names: tuple[str, ...]
    shifts: Array
    shift_ses: Array
    is_logged: bool
    uncertainty: Uncertainty | None

    name: ClassVar[str]
    #: The keys under which it is saved, and their attributes.
    stored: ClassVar[dict[str, str]] = {
        "occasions": "names", "shifts": "shifts", "shift_ses": "shift_ses", "logged": "is_logged",
        "uncertainty": "uncertainty",
    }  # fmt: skip

    @abstractmethod
    def applied(self, recorded: Readings) -> Readings:
        """Give the readings that the rest of the first stage is to see, in their own units."""

    @abstractmethod
    def effects(
        self, recorded: Readings, counts: Array, approximation: NormalApproximation
    ) -> Iterator[Normal]:
        """Give the changes in the rows' means and log SDs along each direction of `uncertainty`.

        Any further changes are those of a rival model, which no unit's score accounts for.
        """


@dataclass(frozen=True, eq=False, kw_only=True)
class Shifts(VisitModel):
    name = "shifts"

    def applied(self, recorded: Readings) -> Readings:
        assert recorded.occasions is not None
        shift = (self.shifts @ recorded.occasions.covariates)[recorded.occasions.which]
        values = recorded.values * np.exp(-shift) if self.is_logged else recorded.values - shift
        return replace(recorded, values=values)

    def effects(
        self, recorded: Readings, counts: Array, approximation: NormalApproximation
    ) -> Iterator[Normal]:
        """Give the effects of the shifts' sampling error on the rows' true values.

        If the mean readings move by d, the regression of x moves by the regression of d.

        A unit follows that, and the rest of its d as far as its readings are reliable.
        """
        assert self.uncertainty is not None
        assert recorded.occasions is not None
        units, is_read = recorded.units(counts), np.isfinite(recorded.values)
        number, given = units.total(is_read.sum(axis=0)), units.with_constant(recorded.given)
        reliability = 1 - (approximation.posterior.sd / approximation.prior.sd) ** 2
        covariates = sparse.csr_array(recorded.occasions.covariates.T)
        for direction in self.uncertainty.directions.T:
            shift = (covariates @ direction)[recorded.occasions.which]
            moved = -units.total((shift * is_read).sum(axis=0)) / np.where(number, number, 1)
            regression = least_squares_fit(moved, given, units.counts * (number > 0))
            change = (regression + reliability * (moved - regression)) * (
                approximation.posterior.sd > 0
            )
            yield Normal(units.to_rows(change), np.zeros(len(counts)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Paths(VisitModel):
    """This is the model x(t) = mean(t, z) + the subject's path.

    `measurement/paths.py` describes the path.

    The mean is a spline of time, and a line in time for each covariate.

    Attributes
    ----------
    theta, coef : arrays
        As `mixed_model.py` fits them. The shifts are the last of `coef`.
    origin, duration, unit : float
        The time that counts as 0, and the units of time and of the readings.
    trend : Piecewise or None
        The spline. With few distinct times the mean is a line.
    centres : (g,) array
        Of the covariates.
    to_straight, straight_weight
        The change in `theta` and `coef` that gives the best straight paths, and their weight.
    """

    theta: Array
    coef: Array
    origin: float
    duration: float
    unit: float
    trend: Piecewise | None
    centres: Array
    to_straight: Array | None = None
    straight_weight: float = 0.0

    name = "paths"
    stored = VisitModel.stored | {
        key: key
        for key in (
            "theta",
            "coef",
            "origin",
            "duration",
            "unit",
            "trend",
            "centres",
            "to_straight",
            "straight_weight",
        )
    }

    def scaled(self, time: Array) -> Array:
        return (time - self.origin) / self.duration

    def mean_columns(self, time: Array, given: Array) -> Array:
        t, z = self.scaled(time), given - self.centres[:, None]
        trend = t[None] if self.trend is None else self.trend(time).T
        return np.vstack([np.ones(len(t)), trend, z, z * t])

    def reading_columns(self, recorded: Readings) -> Array:
        """Give each reading its covariates, which are those of its subject's latest row."""
        history = _history(recorded)
        rows = latest(history.row_subject, history.row_time, history.subject, history.time)
        occasions = history.occasions.covariates[:, history.occasions.which]
        return np.vstack([self.mean_columns(history.time, recorded.given[:, rows]), occasions])

    def working_values(self, history: History) -> Array:
        return (np.log(history.value) if self.is_logged else history.value) / self.unit

    def relative_errors(self, history: History) -> Array:
        return np.ones(len(history.value)) if history.se is None else history.se / self.unit

    def _true_values(self, recorded: Readings, changes: Array) -> Iterator[Normal]:
        """Give each row's true value after each of the (D, P) changes in the parameters.

        A row is an event with no reading, which follows any readings of the same time.
        """
        history = _history(recorded)
        n_readings, n_rows = len(history.value), len(history.row_time)
        line = Timeline.of(
            np.append(history.subject, history.row_subject),
            self.scaled(np.append(history.time, history.row_time)),
        )
        rows = np.argsort(line.order)[n_readings:]
        of_readings = self.reading_columns(recorded)
        of_rows = self.mean_columns(history.row_time, recorded.given)
        relative = np.append(self.relative_errors(history), np.full(n_rows, np.inf))[line.order]
        for change in changes:
            theta, coef = np.split(np.append(self.theta, self.coef) + change, [N_VARIANCES])
            process, errors = process_at(theta), error_variances(theta, relative)
            left = np.pad(self.working_values(history) - coef @ of_readings, (0, n_rows))[
                line.order
            ]
            found = filtered(process, line, left[None], errors)
            mean, variance = found.mean[0], np.maximum(found.variance, 0)
            if not history.is_prospective:
                mean, variance = smoothed(process, line, left, errors, found)
            mean = mean[rows] + coef[: len(of_rows)] @ of_rows
            yield Normal(self.unit * mean, self.unit * np.sqrt(variance[rows]))

    def applied(self, recorded: Readings) -> Readings:
        ((mean, sd),) = self._true_values(recorded, np.zeros((1, 1)))
        values = np.exp(mean) if self.is_logged else mean
        return Readings(values[None], np.zeros((0, len(mean))), recorded.index, sigma=sd)

    def effects(
        self, recorded: Readings, counts: Array, approximation: NormalApproximation
    ) -> Iterator[Normal]:
        assert self.uncertainty is not None
        mean, sd = approximation.prior
        changes = [*(DELTA * self.uncertainty.directions.T)]
        sizes = [1 / DELTA] * len(changes)
        if self.straight_weight:
            changes.append(self.to_straight)
            sizes.append(self.straight_weight**0.5)
        for moved, size in zip(self._true_values(recorded, np.array(changes)), sizes, strict=True):
            stretch = (moved.sd - sd) / np.maximum(sd, 1e-4 * self.unit)
            yield Normal(size * (moved.mean - mean), size * stretch)


def _history(recorded: Readings) -> History:
    assert recorded.history is not None
    return recorded.history

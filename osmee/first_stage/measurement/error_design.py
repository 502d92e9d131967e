"""Every measurement model provides p(readings | x), and the ways in which it may move."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from osmee.common.arrays import Array
from osmee.common.regression import Regression
from osmee.first_stage.measurement.tunable import Move
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec
from osmee.quadrature.factor import Factor

D = TypeVar("D", bound="ErrorDesign")


class ErrorSample(Protocol):
    """These are the units from which an error is learned, as a `Study` arranges them."""

    @property
    def data(self) -> UnitReadings: ...

    @property
    def counts(self) -> Array: ...

    @property
    def frequencies(self) -> Array: ...
    @property
    def checked(self) -> Array: ...

    @property
    def calibrates_on_covariates(self) -> bool: ...
    @property
    def shift_sd(self) -> float: ...

    def least_squares(self, values: Array, given: Array, units: Array) -> Regression: ...


class ReadingTerms(NamedTuple):
    """This holds the (J, u) log density of some units' readings at J true values.

    `scores` takes (J, u) weights and (P, D) axes, and gives the (D, u) weighted sums of the log
    density's derivatives along the axes.
    """

    log_density: Array
    scores: Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorDesign(ABC):
    """An error design says how readings relate to the true value.

    Attributes
    ----------
    sigma, sigma_se : float
        The error SD of one reading (the root mean square, if it differs by row), and its SE.
    repeats : bool
        Whether a subject's rows are separate readings, rather than copies of one.
    source : str
        Where `sigma` came from, for the summary.
    equivalent_sd : float
        If the calibration is curved, the SD of the unbiased error that would tell as much about x.
    """

    sigma: float
    repeats: bool
    source: str
    sigma_se: float = 0.0
    equivalent_sd: float = 0.0

    name: ClassVar[str]
    #: Whether it accounts for how the stated SEs vary, which then say nothing more of x.
    explains_ses: ClassVar[bool] = False
    #: The keys under which it is saved, and their attributes.
    stored: ClassVar[dict[str, str]] = {
        key: key for key in ("sigma", "sigma_se", "equivalent_sd", "repeats", "source")
    }

    # The likelihood.

    @abstractmethod
    def summarise(self, data: UnitReadings) -> tuple[Array, Array]:
        """Give each unit's mean reading on the scale of x, and its SD.

        The SD is 0 if x is known, and infinite if there is no reading. The pair is only a guide
        unless `is_normal`.
        """

    def prepare(self, data: UnitReadings) -> Any:
        """Put the readings in the form that `terms` takes, which no parameter changes."""
        return data

    @abstractmethod
    def terms(self, prepared: Any, x: Array, spacing: Array | float = 0.0) -> ReadingTerms:
        """Evaluate the readings' log density at true values (J, u or 1).

        If the design has `cells`, the true values must be their centres.
        """

    @property
    def cells(self) -> Array:
        """Give the edges of the cells of x on which the design is tabulated, if it is."""
        return np.zeros(0)

    @property
    def is_plainly_normal(self) -> bool:
        """Tell whether the error is normal, with an SD that does not depend on x."""
        return False

    def is_normal(self, data: UnitReadings) -> bool:
        """Tell whether each unit's likelihood is that of one normal reading."""
        return self.is_plainly_normal and not data.is_limit.any()

    @abstractmethod
    def mean_beyond(self, limits: Array, side: Array, x: Array) -> Array:
        """Compute E[w | x, w beyond its limit], for (m,) limits and sides, and (J, m)
        true values.
        """

    # The parameters.

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    @abstractmethod
    def moved(self: D, change: Array) -> D:
        """Return a copy with `change` added to its vector of parameters."""

    @abstractmethod
    def moves(self, study: ErrorSample) -> Iterator[Move]:
        """List every way in which repeats or validated units may move the parameters."""

    def towards_normal_scores(self, study: ErrorSample) -> Array:
        """Find the change in the parameters that puts the readings on their normal scores.

        With `rescaled`, it gives a second start. A design that transforms nothing needs neither.
        """
        return np.zeros(self.n_parameters)

    def rescaled(
        self: D, reshaped: D, transform: Callable[[Array], Array], study: ErrorSample
    ) -> D:
        """Give the design the means and SDs that suit `reshaped`, when x has this `transform`."""
        return self

    # What is said of it.

    @property
    @abstractmethod
    def is_unbiased(self) -> bool: ...

    @property
    def calibration(self) -> Array:
        """Give the reading's slope on x and its intercept, if it is biased along a
        straight line.
        """
        return np.zeros(0)

    def log_sd_by_covariates(self, given: Array) -> Array:
        """Give what each unit's (g, u) covariates add to the log of its error SD."""
        return np.zeros(given.shape[1])

    @property
    def sigma_in_x(self) -> float:
        """Give the error SD in the units of x."""
        slope = abs(float(self.calibration[0])) if len(self.calibration) else 1.0
        return self.equivalent_sd or self.sigma / slope

    @abstractmethod
    def mean_and_sd(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        """Give the mean and SD of a typical reading among `data`, at each of some true values."""

    @abstractmethod
    def typical_sd(self, study: ErrorSample, x: Array, mean_square: float) -> float:
        """Compute the root mean square error, from each unit's likely x and from the
        mean of x^2.
        """

    @abstractmethod
    def description(self, spec: ErrorSpec, data: UnitReadings, x: Array) -> str:
        """Describe the error's shape in plain words at typical true values, unless it is normal."""


@dataclass(frozen=True, eq=False)
class ReadingsFactor(Factor):
    """This is the log density of each unit's readings, as a factor of its integrand."""

    design: ErrorDesign
    data: UnitReadings

    def log_density(self, units: Array, nodes: Array, spacing: Array | float) -> Array:
        prepared = self.design.prepare(self.data.take(units))
        return self.design.terms(prepared, nodes, spacing).log_density

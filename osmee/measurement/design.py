"""What every error design provides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from osmee._arrays import Array
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.unit_readings import UnitReadings
from osmee.quadrature.factor import Factor


@dataclass(frozen=True, eq=False)
class ErrorDesign:
    """How readings relate to the true value, with what was learned about that.

    Attributes
    ----------
    sigma : float
        Error SD of one reading (the root mean square, if it differs by row).
    repeats : bool
        Whether a subject's rows are separate readings, rather than copies of one.
    source : str
        Where `sigma` came from, for the summary.
    """

    sigma: float
    repeats: bool
    source: str

    name: ClassVar[str]
    #: The keys under which it is saved, and their attributes.
    stored: ClassVar[dict[str, str]] = {"sigma": "sigma", "repeats": "repeats", "source": "source"}

    #: Whether `sigma` was estimated from repeats or validated rows, and not stated.
    is_estimated: ClassVar[bool] = False

    @property
    def calibration(self) -> Array:
        """The reading's slope on x and its intercept. Empty if the reading is unbiased for x."""
        return np.zeros(0)

    @property
    def sigma_in_x(self) -> float:
        """The error SD in the units of x."""
        return self.sigma / abs(float(self.calibration[0])) if len(self.calibration) else self.sigma

    @classmethod
    def applies(cls, spec: ErrorSpec) -> bool:
        raise NotImplementedError

    @classmethod
    def estimate(
        cls, spec: ErrorSpec, readings: Readings, units: Units, repeats: bool
    ) -> ErrorDesign:
        """The design as learned from data."""
        raise NotImplementedError

    def calibrate(self, readings: Readings, units: Units) -> tuple[Array, Array]:
        """For each unit, one unbiased reading of its true value and that reading's SD."""
        raise NotImplementedError

    @property
    def is_plainly_normal(self) -> bool:
        """Whether the error is normal, with an SD that does not depend on x."""
        return True

    def factor(self, readings: Readings, units: Units) -> Factor | None:
        """The readings' log density, unless it is that of the one normal reading above."""
        return None

    def mean_and_sd(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        """Of a typical reading among `data`, at each of some true values."""
        slope, intercept = self.calibration if len(self.calibration) else (1, 0)
        return intercept + slope * x, np.full(len(x), self.sigma)

    def relative_se(self, directions: Array | None) -> float:
        """The SE of `sigma`, as a share of it. A fit by likelihood has (D, P) `directions`."""
        moves = [each.sigma / self.sigma - 1 for each in self.perturbed()]
        return float(np.linalg.norm(moves) / DELTA)

    def perturbed(self) -> Sequence[ErrorDesign]:
        """Copies moved by `DELTA` standard errors along each independent estimate."""
        return ()

    def influences(self, readings: Readings, units: Units) -> Sequence[Array]:
        """For each of those estimates, how many standard errors each unit moved it."""
        return ()


DELTA = 1e-2


def mean_reading(readings: Readings, units: Units, repeats: bool) -> tuple[Array, Array]:
    """Each unit's mean reading, and how many readings it has."""
    number = np.isfinite(readings.values).sum(axis=0).astype(float)
    total = np.nansum(readings.values, axis=0)
    if repeats:
        number, total = units.total(number), units.total(total)
    else:
        number, total = number[units.first_rows], total[units.first_rows]
    return total / number, number

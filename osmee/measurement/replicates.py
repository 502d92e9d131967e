"""The error variance is pooled from repeat readings, in columns or in a subject's rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from osmee._arrays import Array
from osmee._errors import OsmeeError
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import DELTA, ErrorDesign, mean_reading


@dataclass(frozen=True, eq=False)
class PooledError(ErrorDesign):
    sigma_se: float

    name = "replicates"
    is_estimated = True
    stored = ErrorDesign.stored | {"sigma_se": "sigma_se"}

    @classmethod
    def applies(cls, spec: ErrorSpec) -> bool:
        return bool(spec.replicates) or spec.group is not None

    @classmethod
    def estimate(
        cls, spec: ErrorSpec, readings: Readings, units: Units, repeats: bool
    ) -> ErrorDesign:
        squares, number = _squares(readings, units, repeats)
        dof, repeated = units.counts @ (number - 1), units.counts @ (number > 1)
        if dof == 0:
            where = (
                f"no row has two readings among {', '.join(spec.reading_names)}"
                if spec.replicates
                else f"{spec.reading} never varies within a subject of {spec.group}"
            )
            raise OsmeeError(
                f"{spec.label}: {where} ({len(readings.index)} rows), so the error variance "
                "cannot be estimated. Supply repeat readings, or state sigma_w instead. If the "
                "repeats are from another study, with no response, pass them as validation=."
            )
        variance = units.counts @ squares / dof
        # Normal theory is the floor; real errors often have heavier tails.
        scatter = units.counts @ (squares - (number - 1) * variance) ** 2 / dof**2
        sigma = float(variance**0.5)
        sigma_se = float(max(2 * variance**2 / dof, scatter) ** 0.5 / (2 * sigma)) if sigma else 0.0
        kind = "rows" if units.codes is None else "subjects"
        source = f"pooled from {repeated:g} {kind} with repeat readings (SE {sigma_se:.3g})"
        return cls(sigma, repeats, source, sigma_se)

    def calibrate(self, readings: Readings, units: Units) -> tuple[Array, Array]:
        mean, number = mean_reading(readings, units, self.repeats)
        return mean, self.sigma / np.sqrt(number)

    def perturbed(self) -> Sequence[ErrorDesign]:
        return [replace(self, sigma=self.sigma + DELTA * self.sigma_se)]

    def influences(self, readings: Readings, units: Units) -> Sequence[Array]:
        squares, number = _squares(readings, units, self.repeats)
        unit = 2 * self.sigma * self.sigma_se * (units.counts @ (number - 1))
        return [(squares - (number - 1) * self.sigma**2) / (unit or np.inf)]


def _squares(readings: Readings, units: Units, repeats: bool) -> tuple[Array, Array]:
    """Each unit's sum of squares about its mean reading, and its number of readings."""
    mean, number = mean_reading(readings, units, repeats)
    squares = np.nansum((readings.values - units.to_rows(mean)) ** 2, axis=0)
    return units.total(squares) if repeats else squares[units.first_rows], number

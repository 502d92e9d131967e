"""The error SD is stated: one number, one per row, or through the reliability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from osmee._arrays import Array, weighted_variance
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import ErrorDesign, mean_reading


@dataclass(frozen=True, eq=False)
class KnownError(ErrorDesign):
    name = "known"

    @classmethod
    def applies(cls, spec: ErrorSpec) -> bool:
        learned = spec.replicates or spec.truth or (spec.group and not (spec.cv or spec.lod))
        return spec.sigma_w is not None or spec.reliability is not None or not learned

    @classmethod
    def estimate(
        cls, spec: ErrorSpec, readings: Readings, units: Units, repeats: bool
    ) -> ErrorDesign:
        counts = units.row_counts
        if spec.reliability is not None:
            values = readings.values[0]
            if not repeats:
                values, counts = values[units.first_rows], units.counts
            variance = (1 - spec.reliability) * weighted_variance(values, counts)
            return cls(variance**0.5, repeats, f"set by reliability={spec.reliability:g}")
        if readings.sigma is None:  # all of the error is in cv= or lod=
            return cls(0.0, repeats, "given")
        low, high = readings.sigma.min(), readings.sigma.max()
        if low == high:
            return cls(float(low), repeats, "given")
        source = f"the root mean square of {spec.sigma_w}, which runs from {low:.3g} to {high:.3g}"
        return cls(float(counts @ readings.sigma**2 / counts.sum()) ** 0.5, repeats, source)

    def calibrate(self, readings: Readings, units: Units) -> tuple[Array, Array]:
        values, number = mean_reading(readings, Units(units.row_counts), repeats=False)
        sigma = (self.sigma if readings.sigma is None else readings.sigma) / np.sqrt(number)
        if not self.repeats:
            return values[units.first_rows], np.sqrt(units.mean(sigma**2))
        # An exact reading settles its subject's value; otherwise weigh readings by precision.
        settled = units.total(1.0 * (sigma == 0)) > 0
        weight = np.where(units.to_rows(settled), sigma == 0, 1 / np.where(sigma, sigma, 1) ** 2)
        precision = units.total(weight)
        return units.total(weight * values) / precision, np.where(settled, 0, precision**-0.5)

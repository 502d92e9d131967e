"""The error variance is pooled from repeat readings, in columns or in a subject's rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import stats

from osmee._arrays import Array, weighted_variance
from osmee._errors import OsmeeError
from osmee.formula import ErrorSpec
from osmee.latent.designs.base import NUDGE, ErrorDesign, mean_reading
from osmee.latent.readings import Readings, Units


@dataclass(frozen=True, eq=False)
class PooledError(ErrorDesign):
    sigma_se: float

    name = "replicates"
    stored = ErrorDesign.stored | {"sigma_se": "sigma_se"}

    @classmethod
    def applies(cls, spec: ErrorSpec) -> bool:
        return bool(spec.replicates) or spec.group is not None

    @classmethod
    def estimate(
        cls, spec: ErrorSpec, readings: Readings, units: Units, repeats: bool
    ) -> tuple[ErrorDesign, list[str]]:
        mean, number = mean_reading(readings, units, repeats)
        squares = np.nansum((readings.values - units.to_rows(mean)) ** 2, axis=0)
        squares = units.total(squares) if repeats else squares[units.first_rows]
        dof, repeated = units.counts @ (number - 1), units.counts @ (number > 1)
        if dof == 0:
            where = (
                f"no row has two readings among {', '.join(spec.reading_names)}"
                if spec.replicates
                else f"{spec.reading} never varies within a subject of {spec.group}"
            )
            raise OsmeeError(
                f"{spec.label}: {where} ({len(readings.index)} rows), so the error variance "
                "cannot be estimated. Supply repeat readings, or state sigma_w instead."
            )
        variance = units.counts @ squares / dof
        # Normal theory is the floor; real errors often have heavier tails.
        scatter = units.counts @ (squares - (number - 1) * variance) ** 2 / dof**2
        sigma = float(variance**0.5)
        sigma_se = float(max(2 * variance**2 / dof, scatter) ** 0.5 / (2 * sigma)) if sigma else 0.0
        kind = "rows" if units.codes is None else "subjects"
        source = f"pooled from {repeated:g} {kind} with repeat readings (SE {sigma_se:.3g})"
        notes = _drift(spec, readings, units, repeats)
        if sigma == 0:
            notes.append(
                f"{spec.label}: the repeat readings are identical, so sigma_w is 0 and nothing is "
                "corrected. Check that the columns are not copies of each other."
            )
        return cls(sigma, repeats, source, sigma_se), notes

    def calibrate(self, readings: Readings, units: Units) -> tuple[Array, Array]:
        mean, number = mean_reading(readings, units, self.repeats)
        return mean, self.sigma / np.sqrt(number)

    def perturbed(self) -> Sequence[ErrorDesign]:
        return [replace(self, sigma=self.sigma + NUDGE * self.sigma_se)]


def _drift(spec: ErrorSpec, readings: Readings, units: Units, repeats: bool) -> list[str]:
    """Paired t tests between the columns, at a level of 0.1% over all pairs."""
    values, counts = readings.values, units.row_counts
    if not repeats:
        values, counts = values[:, units.first_rows], units.counts
    pairs = list(combinations(range(len(values)), 2))
    for a, b in pairs:
        both = np.isfinite(values[b] - values[a])
        difference, weight = (values[b] - values[a])[both], counts[both]
        if (n := weight.sum()) < 3:
            continue
        shift, sd = weight @ difference / n, weighted_variance(difference, weight) ** 0.5
        if abs(shift) > sd * max(stats.t.isf(0.0005 / len(pairs), n - 1) / n**0.5, 0.05):
            return [
                f"{spec.label}: the readings differ systematically: {spec.reading_names[b]} "
                f"minus {spec.reading_names[a]} averages {shift:.3g} (SE {sd / n**0.5:.2g}). "
                "The shift is counted as error. If it is an effect of order or instrument, "
                "subtract it first."
            ]
    return []

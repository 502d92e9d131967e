"""The true value is known on some rows, which give w = intercept + slope x + error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from osmee._arrays import Array
from osmee._errors import OsmeeError, name_rows
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import DELTA, ErrorDesign, mean_reading

MIN_VALIDATED = 10


@dataclass(frozen=True, eq=False)
class ValidatedError(ErrorDesign):
    """The line passes through (centre, level), where level and slope are independent."""

    centre: float
    level: float
    slope: float
    errors: tuple[float, float, float]  # SEs of level, slope and sigma

    name = "validation"
    is_estimated = True
    stored = ErrorDesign.stored | {
        "centre": "centre", "level": "level", "slope": "slope", "errors": "errors",
    }  # fmt: skip

    @property
    def calibration(self) -> Array:
        return np.array([self.slope, self.level - self.slope * self.centre])

    @classmethod
    def applies(cls, spec: ErrorSpec) -> bool:
        return spec.truth is not None

    @classmethod
    def estimate(
        cls, spec: ErrorSpec, readings: Readings, units: Units, repeats: bool
    ) -> ErrorDesign:
        truth = units.known(readings.truth)
        assert readings.truth is not None
        if (clash := np.abs(readings.truth - units.to_rows(truth)) > 0).any():
            raise OsmeeError(
                f"{spec.label}: {spec.truth} differs within a subject of {spec.group} in "
                f"{name_rows(readings.index, clash)}, but group= means one true value per "
                "subject. Correct the values, or drop group=."
            )
        known = np.isfinite(truth)
        kind = "rows" if units.codes is None else "subjects"
        n = units.counts @ known
        if n < MIN_VALIDATED or np.ptp(truth[known]) == 0:
            rows = f" ({name_rows(readings.index, units.to_rows(known))})" if n else ""
            raise OsmeeError(
                f"{spec.label}: {spec.truth} is known for {n:g} validated {kind}{rows}, with "
                f"{len(np.unique(truth[known]))} distinct values. The error model needs at least "
                f"{MIN_VALIDATED}, not all equal. Validate more, or state sigma_w instead. If "
                "the validated rows are from another study, with no response, pass them as "
                "validation=."
            )
        reading, number = mean_reading(readings, units, repeats)
        x, w, weight = truth[known], reading[known], (units.counts * number)[known]
        centre, level = weight @ x / weight.sum(), weight @ w / weight.sum()
        spread = weight @ (x - centre) ** 2
        slope = weight @ ((x - centre) * (w - level)) / spread
        sigma = (weight @ (w - level - slope * (x - centre)) ** 2 / (n - 2)) ** 0.5
        errors = (sigma / weight.sum() ** 0.5, sigma / spread**0.5, sigma / (2 * (n - 2)) ** 0.5)
        given = units.with_constant(readings.given)[:, known]
        if abs(slope) <= 2 * errors[1] and abs(_partial_t(w, x, given, weight)) <= 2:
            raise OsmeeError(
                f"{spec.label}: in the {n:g} validated {kind}, {spec.reading} shows no clear "
                f"relation to {spec.truth} (slope {slope:.3g}, SE {errors[1]:.3g}), so it cannot "
                f"stand in for it. Validate more, or fit s({spec.truth}) to those rows alone."
            )
        log = "log " if spec.error == "multiplicative" else ""
        source = (
            f"estimated from {n:g} validated {kind} (SE {errors[2]:.3g}): {log}{spec.reading} = "
            f"{level - slope * centre:.4g} {'-' if slope < 0 else '+'} {abs(slope):.4g} "
            f"{log}{spec.truth} + error"
        )
        return cls(sigma, repeats, source, centre, level, slope, errors)

    def calibrate(self, readings: Readings, units: Units) -> tuple[Array, Array]:
        reading, number = mean_reading(readings, units, self.repeats)
        truth = units.known(readings.truth)
        known = np.isfinite(truth)
        return (
            np.where(known, truth, self.centre + (reading - self.level) / self.slope),
            np.where(known, 0, self.sigma / abs(self.slope) / np.sqrt(number)),
        )

    def perturbed(self) -> Sequence[ErrorDesign]:
        level, slope, sigma = (DELTA * error for error in self.errors)
        return [
            replace(self, level=self.level + level),
            replace(self, slope=self.slope + slope),
            replace(self, sigma=self.sigma + sigma),
        ]

    def influences(self, readings: Readings, units: Units) -> Sequence[Array]:
        reading, number = mean_reading(readings, units, self.repeats)
        x, unit = units.known(readings.truth) - self.centre, self.sigma**2 or np.inf
        error = reading - self.level - self.slope * x
        scores = number * error, number * error * x, (number * error**2 / unit - 1) * self.sigma
        return [np.nan_to_num(s * se / unit) for s, se in zip(scores, self.errors, strict=True)]


def _partial_t(w: Array, x: Array, given: Array, weights: Array) -> float:
    """The t statistic of w's slope on x, beside the covariates."""
    columns, pair = (given * weights**0.5).T, (np.array([w, x]) * weights**0.5).T
    coef, _, rank, _ = np.linalg.lstsq(columns, pair, rcond=None)
    correlation = np.corrcoef((pair - columns @ coef).T)[0, 1]
    return float(correlation * np.sqrt(max(weights.sum() - rank - 1, 0) / (1 - correlation**2)))

"""The size of the error by moments: as stated, pooled from repeats, or from validated rows.

Each gives the same thing, which is the formula's error with its sampling error. It is the textbook
first stage where the data are plain, and the start of the search where they are not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array, weighted_variance
from osmee.common.errors import OsmeeError, name_rows
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.measurement.estimates import Estimated, Uncertainty, small_sample_factor
from osmee.first_stage.measurement.parametric import SCALE, ParametricError
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec

MIN_VALIDATED = 10
#: Columns of repeats may differ in their error. Those from this one on share theirs.
_MOST_COLUMNS = 10


class SizedError(NamedTuple):
    error: ParametricError
    uncertainty: Uncertainty


class _Recorded(NamedTuple):
    """This holds one term's readings by row and by unit, and its error before its size is known."""

    spec: ErrorSpec
    readings: Readings
    units: Units
    data: UnitReadings
    error: ParametricError
    used: float


def sized_error(spec: ErrorSpec, readings: Readings, units: Units, used: float = 0) -> SizedError:
    """Give the formula's error the size that the formula states or the data show.

    `used` is how many of the repeats' degrees of freedom have gone into their occasions' shifts.
    """
    repeats = rows_are_repeats(spec, readings, units)
    data = UnitReadings.of(readings, units, repeats)
    error = ParametricError(
        sigma=0.0,
        repeats=repeats,
        source="given",
        scale=0.0,
        cv=spec.cv or 0.0,
        origin=spec.cv_origin,
        centre=float(np.average(data.value, weights=data.weight * units.counts[data.unit])),
        tails="two-piece" if spec.bars else spec.error_dist.replace("auto", "normal"),
        ratios=np.zeros(min(len(readings.values), _MOST_COLUMNS) - 1),
    )
    return _SOURCES[spec.error_source](_Recorded(spec, readings, units, data, error, used))


def rows_are_repeats(spec: ErrorSpec, readings: Readings, units: Units) -> bool:
    """Tell whether the readings of some subject differ, among the rows that have one."""
    rows = np.flatnonzero(np.isfinite(readings.first))
    if len(rows) == 0:
        raise OsmeeError(f"{spec.label}: {spec.reading} is missing in every row. Check it.")
    if units.codes is None:
        return False
    codes = np.unique(units.codes[rows], return_inverse=True)[1]
    varying = Units(units.row_counts[rows], codes).varies(readings.values[:, rows])
    if varying.any() and not spec.form.is_measured:
        raise OsmeeError(
            f"{spec.label}: {spec.reading} varies within subjects of {spec.group} "
            f"({name_rows(readings.index[rows], varying)}). Under Berkson error the true value "
            "scatters around one assigned value, so repeat readings have no meaning. Drop group=, "
            'or use error="classical".'
        )
    return bool(varying.any())


def _stated(recorded: _Recorded) -> SizedError:
    """Take the size as stated: one SD, one for each row, or a reliability."""
    spec, readings, units, data, error, _ = recorded
    sigma, source = 0.0, "given"  # unless all of the error is in cv= or a limit
    if spec.reliability is not None:
        variance = weighted_variance(data.value, data.weight * units.counts[data.unit])
        sigma = ((1 - spec.reliability) * variance) ** 0.5
        source = f"set by reliability={spec.reliability:g}"
    elif readings.sigma is not None:
        read = np.isfinite(readings.first)
        sigma, high = readings.sigma[read].min(), readings.sigma[read].max()
        if high > sigma:
            span = f"which runs from {sigma:.3g} to {high:.3g}"
            source = f"the root mean square of {spec.sigma_w}, {span}"
            sigma = np.average(readings.sigma[read] ** 2, weights=units.row_counts[read]) ** 0.5
    error = replace(error, sigma=float(sigma), scale=float(sigma), source=source)
    return SizedError(error, Uncertainty.none(error.n_parameters))


def _pooled(recorded: _Recorded) -> SizedError:
    """Estimate the error variance as the sum of squares within units over its degrees
    of freedom.
    """
    spec, readings, units, data, error, used = recorded
    squares = data.total((data.value - data.mean[data.unit]) ** 2)
    others = np.maximum(data.number - 1, 0)
    if (dof := units.counts @ others - used) <= 0:
        where = (
            f"no row has two readings among {', '.join(spec.reading_names)}"
            if spec.replicates
            else f"no {spec.key} has two readings"
            if spec.key
            else f"{spec.reading} never varies within a subject of {spec.group}"
        )
        raise OsmeeError(
            f"{spec.label}: {where} ({np.isfinite(readings.first).sum()} rows), so the error "
            "variance cannot be estimated. Supply repeat readings, or state sigma_w instead. If "
            "the repeats are from another study, with no response, pass them as validation=."
        )
    variance = Estimated.ratio(squares, others * (dof / (dof + used)), units.counts)
    # Normal theory is the floor; real errors often have heavier tails.
    variance_se = max(variance.value * (2 / dof) ** 0.5, variance.se(units.counts))
    sigma = variance.value**0.5
    sigma_se = float(variance_se / (2 * sigma)) if sigma else 0.0
    repeated = f"{units.head_counts @ (others > 0):,.0f} {spec.unit_name}"
    source = f"pooled from {repeated} with repeat readings (SE {sigma_se:.3g})"
    error = replace(error, sigma=sigma, scale=sigma, sigma_se=sigma_se, source=source)
    direction = np.eye(error.n_parameters)[:, [SCALE]] * sigma_se / (sigma or 1)
    uncertainty = Uncertainty(direction, variance.influence[None] / (variance_se or 1))
    return SizedError(error, uncertainty.widened(small_sample_factor(dof)))


def _validated(recorded: _Recorded) -> SizedError:
    """Fit w = level + slope (x - centre) + error to the validated units.

    Centring makes the estimates of the level and the slope independent.
    """
    spec, _, units, data, error, _ = recorded
    known = _validated_units(recorded)
    n, weight = units.counts @ known, units.counts * data.number * known
    truth = np.where(known, data.truth, 0)
    centre, level = np.average([truth, data.mean], 1, weight)
    x = (truth - centre) * known
    slope = weight @ (x * (data.mean - level)) / (weight @ x**2)
    residual = (data.mean - level - slope * x) * known
    sigma = float(weight @ residual**2 / (n - 2)) ** 0.5
    level_se, slope_se, sigma_se = sigma / np.sqrt([weight.sum(), weight @ x**2, 2 * (n - 2)])
    if (
        not spec.differential
        and abs(slope) <= 2 * slope_se
        and abs(_partial_t(data, known, weight)) <= 2
    ):
        raise OsmeeError(
            f"{spec.label}: in the {units.head_counts @ known:g} validated {spec.unit_name}, "
            f"{spec.reading} shows no clear "
            f"relation to {spec.truth} (slope {slope:.3g}, SE {slope_se:.3g}), so it cannot "
            f"stand in for it. Validate more, or fit s({spec.truth}) to those rows alone."
        )
    line = np.pad([slope, level - slope * centre], (0, len(data.given) - 1))
    n_validated = units.head_counts @ known
    source = f"estimated from {n_validated:,.0f} validated {spec.unit_name} (SE {sigma_se:.3g})"
    error = replace(
        error,
        sigma=sigma,
        scale=sigma,
        sigma_se=float(sigma_se),
        source=f"{source}: {line_in_words(spec, line)} + error",
        centre=float(np.average(truth, weights=units.counts * known)),
        line=line,
    )

    directions, at = np.zeros((error.n_parameters, 3)), error.n_parameters - len(line)
    directions[at + 1, 0] = level_se
    directions[at : at + 2, 1] = slope_se, -slope_se * centre
    directions[SCALE, 2] = sigma_se / (sigma or 1)
    precision = data.number / (sigma**2 or np.inf)
    influences = [
        level_se * precision * residual,
        slope_se * precision * residual * x,
        sigma_se * (precision * residual**2 - known) / (sigma or 1),
    ]
    return SizedError(error, Uncertainty(directions, np.array(influences)))


def line_in_words(spec: ErrorSpec, line: Array) -> str:
    """Describe a calibration line in words. `line` begins with the slope and the intercept."""
    log, (slope, intercept) = "log " * spec.form.is_logged, line[:2]
    sign = "-" if slope < 0 else "+"
    return f"{log}{spec.reading} = {intercept:.4g} {sign} {abs(slope):.4g} {log}{spec.truth}"


def _validated_units(recorded: _Recorded) -> Array:
    """Mark the units that have a reading and a true value, of which there must be enough."""
    spec, readings, units, data = recorded[:4]
    assert readings.truth is not None
    if (clash := np.abs(readings.truth - units.to_rows(data.truth)) > 0).any():
        raise OsmeeError(
            f"{spec.label}: {spec.truth} differs within a subject of {spec.group} in "
            f"{name_rows(readings.index, clash)}, but group= means one true value per "
            "subject. Correct the values, or drop group=."
        )
    known = np.isfinite(data.truth) & (data.number > 0)
    n, distinct = units.counts @ known, len(np.unique(data.truth[known]))
    if n < MIN_VALIDATED or distinct < 2:
        rows = f" ({name_rows(readings.index, units.to_rows(known))})" if n else ""
        raise OsmeeError(
            f"{spec.label}: {spec.truth} is known for {n:g} validated {spec.unit_name}{rows}, with "
            f"{distinct} distinct values. The error model needs at least {MIN_VALIDATED}, not all "
            "equal. Validate more, or state sigma_w instead. If the validated rows are from "
            "another study, with no response, pass them as validation=."
        )
    return np.asarray(known)


def _partial_t(data: UnitReadings, known: Array, weights: Array) -> float:
    """Compute the t statistic of the reading's slope on x, beside the covariates."""
    columns, pair = (
        (each[:, known] * weights[known] ** 0.5).T
        for each in (data.given, np.array([data.mean, data.truth]))
    )
    coef, _, rank, _ = np.linalg.lstsq(columns, pair, rcond=None)
    correlation = np.asarray(np.corrcoef((pair - columns @ coef).T))[0, 1]
    return float(correlation * np.sqrt(max(weights.sum() - rank - 1, 0) / (1 - correlation**2)))


#: By `ErrorSpec.error_source`.
_SOURCES: dict[str, Callable[[_Recorded], SizedError]] = {
    "stated": _stated,
    "repeats": _pooled,
    "validation": _validated,
}

"""Whether a subject's readings can be of one true value, or can show its path."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from osmee.common.arrays import Array
from osmee.data.readings.history import History
from osmee.diagnostics.check import Check
from osmee.first_stage.fitted.predictor import Term
from osmee.first_stage.measurement.estimates import Estimated
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec

_LEVEL, _FEWEST_SUBJECTS = 0.001, 10
#: The least share of the variance within subjects that is worth a warning.
_MATERIAL = 0.2
#: The nearest two units of time, a day and a week, differ by a little more than this.
_OTHER_UNIT = 6


def steadiness_checks(term: Term, entry: Array | None) -> Iterator[Check]:
    """Test whether each subject's readings can be of one true value.

    Readings are taken in the order of their rows, or in a survival model of their `entry`.
    """
    predictor, readings, units = term.predictor, term.readings, term.units
    if readings.is_limit is not None:
        readings = replace(readings, values=np.where(readings.is_limit, np.nan, readings.values))
    if entry is not None and predictor.design.repeats:
        order = np.argsort(entry, kind="stable")
        readings = readings.take(order, np.asarray(readings.subjects)[order])
        units = readings.units(units.row_counts[order])
    data = UnitReadings.of(readings, units, predictor.design.repeats)
    data = replace(data, weight=1.0 * (data.weight > 0))
    yield from _drift(term, data, units.head_counts)
    if data.se is not None and predictor.has_normal_error:
        yield from _scatter(term, data)


def clock_checks(spec: ErrorSpec, history: History) -> Iterator[Check]:
    """Compare the times of the rows with those of the readings, which came from another table.

    The first statistic is how far the median row lies beyond all readings, over their span. The
    second is the ratio of the two tables' largest times, which other units make vast.
    """
    first, last, typical = history.time.min(), history.time.max(), np.median(history.row_time)
    beyond = float(max(first - typical, typical - last, 0) / (last - first))
    taken = f"the readings were taken at {spec.time} from {first:.6g} to {last:.6g}"
    advice = f"Check that {spec.time} has the same units and origin in both tables."
    yield Check(
        spec.label,
        "the rows' times are near the readings'",
        beyond,
        np.nan,
        beyond > 1,
        True,
        f"{taken}, but half of the rows are at {typical:.6g} or further away. Their true values "
        "are extrapolated.",
        advice,
    )
    if np.ptp(rows := history.row_time) > 0:
        ratio = float(np.abs(history.time).max() / np.abs(rows).max())
        yield Check(
            spec.label,
            "both tables have the same unit of time",
            ratio,
            np.nan,
            not 1 / _OTHER_UNIT < ratio < _OTHER_UNIT,
            beyond <= 1,
            f"{taken}, but the rows run from {rows.min():.6g} to {rows.max():.6g}.",
            advice,
        )


def _drift(term: Term, data: UnitReadings, counts: Array) -> Iterator[Check]:
    """Test for two signs of change, which the order of a steady subject's readings cannot give.

    Half the squared step between neighbours should average the variance within the subject (von
    Neumann 1941). And the last reading should equal the first on average, unless the first decided
    whether there was another.
    """
    spec, others = term.predictor.spec, np.maximum(data.number - 1, 0)
    squares = data.total((data.value - data.mean[data.unit]) ** 2)
    steps = np.diff(data.value, prepend=0) * (np.diff(data.unit, prepend=-1) == 0)
    found = []
    if counts @ (long := others > 1) >= _FEWEST_SUBJECTS and counts @ (long * squares) > 0:
        share = Estimated.ratio(long * (squares - data.total(steps**2) / 2), long * squares, counts)
        p_value = stats.t.sf(share.value / (share.se(counts) + 1e-300), counts @ long - 1)
        found.append((share.value, p_value))
    is_fair = not term.predictor.sampling.selected
    if is_fair and (n := counts @ (others > 0)) >= _FEWEST_SUBJECTS and counts @ squares > 0:
        change = Estimated.ratio(data.total(steps), others > 0, counts)
        p_value = 2 * stats.t.sf(abs(change.value) / (change.se(counts) + 1e-300), n - 1)
        found.append(
            (change.value**2 / 2 / Estimated.ratio(squares, others, counts).value, p_value)
        )
    if not found:
        return
    size, p_value = min(found, key=lambda each: (each[1] > _LEVEL or each[0] < _MATERIAL, each[1]))
    yield Check(
        spec.label,
        "the readings do not drift",
        size,
        min(len(found) * float(p_value), 1.0),
        len(found) * p_value < _LEVEL,
        size > _MATERIAL,
        f"the readings of one {spec.group or spec.key} drift from its first to its last. That "
        "change is counted as error, so the correction is too large.",
        "If the true value changes, add time=. If later readings only run higher or lower, add "
        "occasion=.",
    )


def _scatter(term: Term, data: UnitReadings) -> Iterator[Check]:
    """Test whether a subject's readings scatter by more than their stated error."""
    assert data.se is not None
    spec, precision = term.predictor.spec, np.where(data.se, data.se, np.inf) ** -2
    means = data.total(precision * data.value) / (data.total(precision) + 1e-300)
    chi2 = data.total(precision * (data.value - means[data.unit]) ** 2).sum()
    if (df := np.maximum(data.total(1.0 * (precision > 0)) - 1, 0).sum()) < 1:
        return
    p_value, subject = float(stats.chi2.sf(chi2, df)), spec.group or spec.key
    yield Check(
        spec.label,
        f"each {subject} has one true value",
        chi2 / df,
        p_value,
        p_value < _LEVEL,
        chi2 / df > 1 / (1 - _MATERIAL),
        f"the readings of one {subject} differ {(chi2 / df) ** 0.5:.2g} times as much as "
        "sigma_w allows, so either the true value changes between rows or the error is larger.",
        "If it changes, add time=. If the long-term mean is what matters, drop sigma_w.",
    )

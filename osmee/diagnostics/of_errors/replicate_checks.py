"""Whether columns of repeats measure the same thing. Each test is at 0.1% over all pairs."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, weighted_variance
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.diagnostics.check import Check
from osmee.first_stage.fitted.predictor import Predictor, working_scale

#: The least difference of scale that is worth a warning.
_MATERIAL = 0.1
#: The least shift that is, in SDs of the difference. A regression that bends can feign this much
#: more for each SD by which it is carried beyond the repeated rows' mean.
_LEAST_SHIFT, _FEIGNED_SHIFT = 0.05, 0.4
_LEVEL, _FEW_COLUMNS = 0.001, 5


class _Pair(NamedTuple):
    """This holds two columns of repeats in the rows that have both, among `n_pairs` such pairs."""

    names: tuple[str, str]
    first: Array
    second: Array
    counts: Array
    n_pairs: int

    def p_value(self, t: float) -> float:
        return min(2 * self.n_pairs * float(stats.t.sf(t, self.counts.sum() - 1)), 1.0)


def replicate_checks(
    predictor: Predictor, raw: Readings, units: Units, response: Array
) -> Iterator[Check]:
    spec, selected = predictor.spec, predictor.sampling.selected
    readings = working_scale(spec, raw.with_outside())
    values = readings.values if readings.references is None else readings.references
    names = spec.reference or spec.reading_names
    if readings.is_limit is not None:  # a pair is compared only if neither could have been censored
        values = np.where(readings.is_limit.any(axis=0), np.nan, values)
    extra = len(readings.index) - len(raw.index)
    counts, y = np.pad(units.row_counts, (0, extra), constant_values=1), response[-1]
    y = np.pad(y, (0, extra), constant_values=np.nan)
    if not predictor.design.repeats:
        rows = Units(counts, readings.subjects).first_rows
        values, counts, y = values[:, rows], counts[rows], y[rows]
    # Among many columns, one that differs shows against the first as well as against any.
    pairs = [(a, b) for a, b in combinations(range(len(values)), 2) if a == 0 or b < _FEW_COLUMNS]
    scales: list[Check] = []
    shifts: list[Check] = []
    for a, b in pairs:
        both = np.isfinite(values[b] - values[a])
        if counts[both].sum() >= 3:
            pair = _Pair(
                (names[a], names[b]),
                values[a, both],
                values[b, both],
                counts[both],
                len(pairs),
            )
            scales += _same_scale(spec.label, pair, y[both], selected)
            centre = np.nansum(counts * values[a]) / (counts @ np.isfinite(values[a]))
            shifts += [
                _same_level(spec.label, pair, centre if selected else None, not spec.reference)
            ]
    worst = [min(found, key=lambda c: (not c.warns, c.p)) for found in (scales, shifts) if found]
    # Other units shift the readings too, which needs no second warning.
    if len(worst) == 2 and worst[0].warns:
        worst[1] = worst[1]._replace(is_harmful=False)
    yield from worst


def _same_scale(label: str, pair: _Pair, y: Array, selected: bool) -> Iterator[Check]:
    """Test whether two columns of repeats are on one scale.

    If they are, neither column's slope on the other exceeds 1, and their difference is unrelated to
    the response. If rows were chosen by the first, only its slope can be trusted.
    """
    (name, other), first, second, counts, _ = pair
    instruments = [(first, 1)] if selected else [(y, 0), (first, 1), (second, -1)]
    for instrument, side in instruments:
        rows = np.isfinite(instrument)
        if (weight := counts[rows]).sum() < 10 or np.ptp(instrument[rows]) == 0:
            continue
        z, a, b = (
            v[rows] - np.average(v[rows], weights=weight) for v in (instrument, first, second)
        )
        products = z * (b - a)
        t = weight @ products / (weighted_variance(products, weight) * weight.sum() + 1e-300) ** 0.5
        ratio = float((weight @ (z * b)) / (weight @ (z * a)))
        p_value = pair.p_value(side * t if side else abs(t))
        finding = (
            f"the readings are on different scales: {other} changes "
            f"{('about', 'at least', 'at most')[side]} {ratio:.2g} times as fast as {name} with "
            "the true value. Repeats must share their units, and have errors unrelated to the "
            "response."
        )
        advice = "Convert one of them, or use truth= if one is exact."
        # A true ratio of scales lies between the slopes of the two regressions of b and a.
        shared, (of_a, of_b) = weight @ (a * b), (weight @ a**2, weight @ b**2)
        if not side and not (ratio * shared >= shared**2 / of_a and ratio * shared <= of_b):
            finding = (
                f"{name} and {other} relate differently to the response, by more than a "
                "difference of scale could explain. So at least one has an error that is related "
                "to the response."
            )
            advice = "Leave out the column that measures something else."
        yield Check(
            label,
            "the repeats share one scale",
            ratio,
            p_value,
            p_value < _LEVEL,
            abs(ratio - 1) > _MATERIAL,
            finding,
            advice,
        )


def _same_level(label: str, pair: _Pair, centre: float | None, is_own: bool) -> Check:
    """Test whether two columns of repeats have one mean.

    A reading that was repeated for being high is expected to fall. So if rows were chosen by the
    first, the difference is taken where that is at its `centre` over all rows.
    """
    (name, other), first, second, counts, _ = pair
    difference, n = second - first, counts.sum()
    shares, left = np.full(len(first), 1 / n), difference - counts @ difference / n
    least = _LEAST_SHIFT
    if centre is not None and np.ptp(first):
        reach = abs(centre - counts @ first / n) / weighted_variance(first, counts) ** 0.5
        least += _FEIGNED_SHIFT * min(reach, 1)
        centred = first - counts @ first / n
        shares = shares + (centre - counts @ first / n) * centred / (counts @ centred**2)
        left = left - centred * (counts @ (centred * left)) / (counts @ centred**2)
    shift, sd = counts @ (shares * difference), weighted_variance(left, counts) ** 0.5
    se = sd * (counts @ shares**2) ** 0.5
    p_value = pair.p_value(abs(shift) / (se + 1e-300))
    return Check(
        label,
        "the repeats have one mean",
        shift,
        p_value,
        p_value < _LEVEL,
        abs(shift) > sd * least,
        f"the readings differ systematically: {other} minus {name} averages {shift:.3g} "
        f"(SE {se:.2g}). The shift is counted as error.",
        "If it is an effect of order or instrument, add occasion=True."
        if is_own
        else "If it is an effect of order or instrument, subtract it first.",
    )

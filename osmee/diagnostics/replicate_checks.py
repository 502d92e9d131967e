"""Whether columns of repeats measure the same thing. Each test is at 0.1% over all pairs."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import stats

from osmee._arrays import Array, weighted_variance
from osmee.calibration.predictor import Predictor, working_scale
from osmee.data.readings import Readings, Units

#: The least difference of scale that is worth a warning.
_MATERIAL = 0.1


def replicate_cautions(
    predictor: Predictor, raw: Readings, units: Units, response: Array
) -> Iterator[str]:
    spec, selected = predictor.spec, predictor.sampling.selected
    readings = working_scale(spec, raw.with_outside())
    values = readings.values
    if readings.below is not None:  # a pair is compared only if neither could have been censored
        values = np.where(readings.below.any(axis=0), np.nan, values)
    extra = len(readings.index) - len(raw.index)
    counts, y = np.pad(units.row_counts, (0, extra), constant_values=1), response[-1]
    y = np.pad(y, (0, extra), constant_values=np.nan)
    if not predictor.design.repeats:
        rows = Units(counts, readings.subjects).first_rows
        values, counts, y = values[:, rows], counts[rows], y[rows]
    pairs = list(combinations(range(len(values)), 2))
    for a, b in pairs:
        both = np.isfinite(values[b] - values[a])
        first, second, weight = values[a, both], values[b, both], counts[both]
        if (n := weight.sum()) < 3:
            continue
        critical, names = stats.t.isf(0.0005 / len(pairs), n - 1), spec.reading_names
        if ratio := _scale_ratio(first, second, y[both], weight, critical, selected):
            yield (
                f"{spec.label}: the readings are on different scales: {names[b]} changes "
                f"{ratio} times as fast as {names[a]} with the true value. Repeats must share "
                "their units, and have errors unrelated to the response. Convert one of them, or "
                "use truth= if one is exact."
            )
            return
        difference = second - first
        shift, sd = weight @ difference / n, weighted_variance(difference, weight) ** 0.5
        # A reading that was repeated for being high is expected to fall.
        if abs(shift) > sd * max(critical / n**0.5, 0.05) and not selected:
            yield (
                f"{spec.label}: the readings differ systematically: {names[b]} minus {names[a]} "
                f"averages {shift:.3g} (SE {sd / n**0.5:.2g}). The shift is counted as error. If "
                "it is an effect of order or instrument, subtract it first."
            )
            return


def _scale_ratio(
    first: Array, second: Array, y: Array, counts: Array, critical: float, selected: bool
) -> str:
    """The second column's scale over the first's, if it is clearly not 1.

    On one scale, neither column's slope on the other exceeds 1, and their difference is unrelated
    to the response. If rows were chosen by the first, only the slope on that can be trusted.
    """
    checks = [(first, 1)] if selected else [(y, 0), (first, 1), (second, -1)]
    for instrument, side in checks:
        rows = np.isfinite(instrument)
        if (weight := counts[rows]).sum() < 10:
            continue
        z, a, b = (
            v[rows] - np.average(v[rows], weights=weight) for v in (instrument, first, second)
        )
        products = z * (b - a)
        t = weight @ products / (weighted_variance(products, weight) * weight.sum() + 1e-300) ** 0.5
        ratio = (weight @ (z * b)) / (weight @ (z * a))
        if (side * t if side else abs(t)) > critical and abs(ratio - 1) > _MATERIAL:
            return f"{('about', 'at least', 'at most')[side]} {ratio:.2g}"
    return ""

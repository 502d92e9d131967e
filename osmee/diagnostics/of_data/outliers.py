"""Single values that can change the answer: in any column, or between two that should agree."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array
from osmee.common.errors import name_rows
from osmee.data.inputs import Inputs
from osmee.data.readings.reading_arrays import Readings
from osmee.diagnostics.of_data.value_checks import missing_codes
from osmee.formula.specs import ErrorSpec

_LEVEL, _HEAVY_KURTOSIS = 0.005, 1.0
#: A value is harmless unless it adds this share to its column's variance, and lies this many of the
#: other values' SDs out.
_MATERIAL, _SDS = 0.1, 5
#: How far beyond the bulk is too far in any sample, in the bulk's ranges. A curve's basis reaches
#: all of its values.
_CURVE_SPANS, _SPANS = 5, 20


def outlier_cautions(inputs: Inputs) -> Iterator[str]:
    formula, sample, linear = inputs.formula, inputs.training, inputs.linear
    labels = sample.labels
    pairs = zip(formula.smooths, sample.variables, strict=True)
    exact = {f"{s.label}: {s.variable}": values for s, values in pairs if s.predictor is None}
    for name, values in exact.items():
        yield from _in_a_column(name, values, values, labels, _CURVE_SPANS)
    for q, (spec, readings) in enumerate(zip(formula.errors, sample.readings, strict=True)):
        each = inputs.each_reading(q) if spec.key or spec.time else readings
        yield from _in_a_term(spec, each, " in readings=" * bool(spec.key))
        if readings.outside is not None:
            yield from _in_a_term(spec, readings.outside, " in validation=")
    others = {name: sample.linear[at] for name, at in linear.plain_columns.items()}
    others |= {
        f"The slope {s.slope}": v for s, v in zip(formula.random, sample.slopes, strict=True)
    }
    others["The offset"] = sample.offset
    for name in {"var_weights", "freq_weights", "weights"} & set(inputs.arguments):
        others[f"The column of {name}"] = inputs.evaluator.numbers(
            inputs.arguments[name], inputs.evaluator.training
        )
    for name, values in sorted(others.items()):
        yield from _in_a_column(name, values, values, labels, _SPANS)
    if inputs.family.support[1] == np.inf and not formula.survival:
        # A positive response scatters more where it is large, which a log allows for.
        y = sample.response[0]
        scaled = y if inputs.family.support[0] < 0 else np.log1p(y / y.mean())
        yield from _in_a_column(f"The response {formula.response[0]}", y, scaled, labels, _SPANS)


def _in_a_term(spec: ErrorSpec, readings: Readings, place: str) -> Iterator[str]:
    """Look for an outlier in each column of a term, then in the differences of those that should
    agree.
    """
    values = np.where(
        False if readings.is_limit is None else readings.is_limit, np.nan, readings.values
    )
    columns = dict(zip(spec.reading_names, values, strict=True))
    for names, more in (
        ((str(spec.truth),), readings.truth),
        (spec.reference, readings.references),
        (spec.instrument, readings.instruments),
    ):
        columns |= {} if more is None else dict(zip(names, np.atleast_2d(more), strict=True))
    is_logged = spec.form.is_logged
    scaled = {name: np.log(each) if is_logged else each for name, each in columns.items()}
    scaled = {name: np.where(np.isinf(each), np.nan, each) for name, each in scaled.items()}
    found = [
        message
        for name, each in columns.items()
        for message in _in_a_column(
            f"{spec.label}: {name}{place}", each, scaled[name], readings.index, _CURVE_SPANS
        )
    ]
    yield from found
    if found or any(map(missing_codes, columns.values())):
        return
    yield from _within_subjects(spec, readings, scaled[spec.reading], place)
    # With many repeats, a wild one shows against any other, so a few pairs of columns suffice.
    every = [*columns]
    for first, second in dict.fromkeys([*combinations(every[:3], 2), *pairwise(every)]):
        if (row := _lone_extreme(_disagreement(scaled[first], scaled[second]), True)) is not None:
            rows = name_rows(readings.index, np.arange(len(readings.index)) == row)
            yield (
                f"{spec.label}: {first} is {columns[first][row]:g} but {second} is "
                f"{columns[second][row]:g} in {rows}{place}, an outlier among their differences. "
                "It can dominate the estimate of the error: check both values."
            )
            return


def _within_subjects(
    spec: ErrorSpec, readings: Readings, scaled: Array, place: str
) -> Iterator[str]:
    """Look for an outlier among repeats in rows, as departures from their subject's median."""
    if readings.subjects is None:
        return
    by_subject = pd.Series(scaled).groupby(readings.subjects)
    is_repeated = by_subject.transform("count") > 1
    deviations = np.where(is_repeated, scaled - by_subject.transform("median"), np.nan)
    if (row := _lone_extreme(deviations, True)) is not None:
        rows = name_rows(readings.index, np.arange(len(scaled)) == row)
        yield (
            f"{spec.label}: {spec.reading} is {readings.first[row]:g} in {rows}{place}, an outlier "
            "beside that subject's other readings. It can dominate the estimate of the error: "
            "check them."
        )


def _disagreement(first: Array, second: Array) -> Array:
    """Subtract two columns, once the second is put in the first's units by their central ranges."""
    both = np.isfinite(first + second)
    if both.sum() < 10:
        return np.full(len(first), np.nan)
    ends = np.quantile([first[both], second[both]], [0.1, 0.9], axis=1)
    ranges, ranks = ends[1] - ends[0], np.argsort(np.argsort([first[both], second[both]]))
    direction = -1 if np.cov(ranks)[0, 1] < 0 else 1
    return np.asarray(first - direction * second * (ranges[0] / ranges[1] if ranges.all() else 1))


def _in_a_column(
    name: str, values: Array, scaled: Array, index: object, spans: float
) -> Iterator[str]:
    """Look for an outlier in one column, passing over blanks.

    `scaled` are the `values` on the scale of the model.
    """
    known = scaled[np.isfinite(scaled)]
    if (n := len(known)) < 10:
        return
    trim = max(1, n // 100)
    low, high = np.partition(known, [trim, n - 1 - trim])[[trim, n - 1 - trim]]
    wild = (scaled > high + spans * (high - low)) | (scaled < low - spans * (high - low))
    if not wild.any() and (row := _lone_extreme(scaled)) is not None:
        wild[row] = True
    if high > low and wild.any() and not missing_codes(values):
        rest = values[~wild]
        yield (
            f"{name} has an outlier, {values[wild][0]:g} ({name_rows(index, wild)}), while nearly "
            f"all values lie between {np.nanmin(rest):.4g} and {np.nanmax(rest):.4g}. It can "
            "dominate the fit: check it, or transform the column."
        )


def _lone_extreme(values: Array, are_errors: bool = False) -> int | None:
    """Find a value that matters to the fit, and is too far out for the tail that the others show.

    Sort the values as d_1 > d_2 > ... In an exponential tail the spacings j (d_j - d_(j+1)) are
    independent exponentials. So the first, over the sum of the next k, exceeds r with the chance
    (1 + r)^-k, and a lighter tail makes that rarer. If the others have a heavy tail, as real errors
    do, d is the log of the distance from the median, which allows for a Pareto tail.
    """
    known = values[np.isfinite(values)]
    if len(known) < 20:
        return None
    deviations = values - np.median(known)
    row, k = int(np.nanargmax(np.abs(deviations))), int(np.clip(len(known) // 10, 10, 50))
    others = np.nanvar(np.delete(values, row))
    if not deviations[row] ** 2 > max(_MATERIAL * len(known), _SDS**2) * others:
        return None
    outward = np.sign(deviations[row]) * known
    largest = np.sort(outward)[::-1][: k + 2] - np.median(outward)
    if largest[-1] == 0 or largest[1] == largest[-1]:  # ties leave no tail to judge by
        return None
    is_heavy = are_errors or stats.kurtosis(np.sort(outward)[:-1]) > _HEAVY_KURTOSIS
    spacings = -np.diff(np.log(largest) if is_heavy else largest) * np.arange(1, k + 2)
    return row if (1 + spacings[0] / spacings[1:].sum()) ** -k < _LEVEL else None

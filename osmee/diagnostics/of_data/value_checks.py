"""Values that are not what they seem: codes for a missing value, and labels in two spellings.

Each rule looks at a column, whatever its role in the model.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import listing, name_rows, show
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Rows
from osmee.data.columns.identifiers import read_labels
from osmee.data.columns.text import is_date, is_decorated_number, is_missing_word, look
from osmee.data.inputs import Inputs
from osmee.formula.specs import Formula

#: Such as -9, 99, 998, 999.9, -7777 and 8888.
_CODE = re.compile(r"-?(9+[78]?|77+|88+)(\.9+)?")
_MANY_VALUES = 20


def value_cautions(inputs: Inputs) -> Iterator[str]:
    formula, evaluator = inputs.formula, inputs.evaluator
    groups = formula.group_codes + [s.group for s in formula.latent if s.group]
    groups += [*formula.strata, *(formula.series.codes[1:] if formula.series else ())]
    identifiers = {name for code in groups for name in evaluator.columns_of(code)}
    noisy = filter(None, [*formula.errors, formula.response_error])
    limited = [code for spec in noisy if spec.lod for code in spec.reading_names]
    censored = {name for code in limited for name in evaluator.columns_of(code)}
    measured = {name for code in _measured_codes(formula) for name in evaluator.columns_of(code)}
    identifiers |= {
        name for spec in formula.errors for name in evaluator.columns_of(spec.key or "0")
    }
    for source in filter(None, [evaluator, inputs.outside, inputs.visits]):
        # The data hold only stand-ins for the columns of a table of readings.
        elsewhere = inputs.visits.columns if inputs.visits and source is evaluator else ()
        for name, column in source.columns.items():
            if name in elsewhere or (values := _numbers(column)) is None:
                continue
            codes = missing_codes(values, name in identifiers)
            codes = codes or [0.0] * (name in measured and is_zero_apart(values))
            if codes := [code for code in codes if code > 0 or name not in censored]:
                yield _code_message(name, values, codes, source.labels)
    for code, levels in _labels(inputs, groups).items():
        if not code.startswith("C("):
            yield from _label_cautions(code, levels, code in inputs.linear.levels)


def _measured_codes(formula: Formula) -> Iterator[str]:
    """List the measurements, in which 0 has no meaning of its own as it has in a dose."""
    for spec in filter(None, [*formula.errors, formula.response_error]):
        if spec.form.is_measured and not spec.form.has_zeros:
            yield from (*spec.reading_names, *spec.reference, *filter(None, [spec.truth]))


def is_zero_apart(values: Array) -> bool:
    """Tell whether some values are 0, and the nearest other is further away than the rest reach."""
    others = np.unique(values[np.isfinite(values) & (values != 0)])
    if len(others) <= _MANY_VALUES or not (values == 0).any():
        return False
    return bool(max(others[0], -others[-1]) > np.ptp(others))


def new_value_cautions(inputs: Inputs, rows: Rows) -> Iterator[str]:
    """Warn of suspect values in new rows, which are judged against the training data."""
    groups = _group_levels(inputs)
    identifiers = {name for code in groups for name in inputs.evaluator.columns_of(code)}
    for name, column in rows.columns.items():
        trained = inputs.evaluator.columns[name]
        values, known = _numbers(column), _numbers(trained)
        if values is not None and known is not None and len(known) > 1 and name not in identifiers:
            low, high = np.nanmin(known, initial=np.inf), np.nanmax(known, initial=-np.inf)
            outside = np.unique(values[(values < low) | (values > high)])
            if codes := [
                v for v in outside[:: max(len(outside) - 1, 1)] if _is_code(v, 2, low, high)
            ]:
                yield _code_message(name, values, codes, rows.labels, (low, high))
        zone = getattr(column.dtype, "tz", None)
        if (
            zone is not None
            and trained.dtype.kind == "M"
            and trained.dt.tz is None
            and str(zone) != "UTC"
        ):
            yield (
                f"{name} is in the time zone {zone}, but the model holds it without one, so it is "
                f"read as UTC. To use its clock time, pass {name}.dt.tz_localize(None)."
            )
    for code, levels in groups.items():
        if inputs.evaluator.has(rows, code):
            column = read_labels(inputs.evaluator, code, rows)
            unseen = column[dtypes.level_codes(column, levels) < 0].unique()
            alike = {look(level): level for level in levels} if len(unseen) else {}
            for label in [each for each in unseen if look(each) in alike][:1]:
                yield (
                    f"{code} has the new level {show(label)}, which differs only in case or form "
                    f"from {show(alike[look(label)])}. It gets the population's prediction. Tidy "
                    "it if they are the same."
                )


def _group_levels(inputs: Inputs) -> dict[str, pd.Index]:
    """List the levels of each expression that a random term is grouped by."""
    found: dict[str, pd.Index] = {}
    for code, levels in inputs.group_levels.items():
        is_nested = isinstance(levels, pd.MultiIndex)
        found |= (
            dict(zip(levels.names, levels.levels, strict=True)) if is_nested else {code: levels}
        )
    return found


def _numbers(column: pd.Series) -> Array | None:
    if column.dtype == object and dtypes.reads_as_numbers(column):
        return dtypes.parse_numbers(column)
    return column.to_numpy(float) if column.dtype.kind in "if" else None


def missing_codes(values: Array, is_identifier: bool = False) -> list[float]:
    """Find values at either end that lie far from the rest, and are repeated or look
    like a code.
    """
    values, found = values[~np.isnan(values)], []
    if len(values) < 10:
        return []
    # Cheap enough for every column: nearly always neither end is repeated or looks like a code.
    ends = values.min(), values.max()
    if not any(end and (_looks_like_code(end) or (values == end).sum() > 1) for end in ends):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    plain = np.flatnonzero([not _looks_like_code(v) for v in (*distinct[:4], *distinct[-4:])])
    places = np.concatenate([np.arange(len(distinct))[:4], np.arange(len(distinct))[-4:]])[plain]
    if len(places) == 0:
        return []
    first, last = places.min(), places.max()
    for at in (*range(first), *range(last + 1, len(distinct))):
        if last > first and _is_code(distinct[at], counts[at], distinct[first], distinct[last]):
            found.append(float(distinct[at]))
    if not (found or is_identifier) and len(distinct) > _MANY_VALUES:
        for at, gap, rest in (
            (0, distinct[1] - distinct[0], distinct[-1] - distinct[1]),
            (-1, distinct[-1] - distinct[-2], distinct[-2] - distinct[0]),
        ):
            if distinct[at] != 0 and counts[at] > 1 and gap > 2 * rest:
                found.append(float(distinct[at]))
    return found


def _looks_like_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.12g}") is not None


def _is_code(value: float, count: int, low: float, high: float) -> bool:
    """Tell whether a value looks like a code for a missing one.

    The shorter the code, the likelier that it is a real value, so the further it must lie.
    """
    if not _looks_like_code(value) or count < (1 if abs(value) > 100 or value < -10 else 2):
        return False
    gap, span = max(low - value, value - high), high - low
    if value < 0 <= low:
        return True
    return bool(gap > span * (1 if abs(value) < 10 or count == 1 else 0.5))


def _code_message(
    name: Hashable, values: Array, codes: list[float], index: pd.Index, usual: Any = None
) -> str:
    coded = np.isin(values, codes)
    low, high = usual or (np.nanmin(values[~coded]), np.nanmax(values[~coded]))
    shown = ", ".join(f"{code:.12g}" for code in codes)
    return (
        f"{str(name).rstrip('=')} is {shown} in {name_rows(index, coded)}, while its other values "
        f"lie between {low:.4g} and {high:.4g}. If that is a code for a missing value, and not "
        f"a real outlier, replace it with NaN, as by na_values=[{shown}] in read_csv."
    )


def _labels(inputs: Inputs, groups: Sequence[str]) -> dict[str, Sequence[Any]]:
    """List the levels of every factor, identifier and class."""
    found: dict[str, Sequence[Any]] = {}
    for design in (inputs.linear, *inputs.given.values(), *inputs.occasions.values()):
        found |= design.levels
    for code in groups:
        found[code] = dtypes.levels_of(
            read_labels(inputs.evaluator, code, inputs.evaluator.training)
        )
    return found | {inputs.formula.response[0]: inputs.response.classes}


def _label_cautions(code: str, levels: Sequence[Any], is_factor: bool) -> Iterator[str]:
    if not any(isinstance(level, str) for level in levels):
        return
    meant = f"write C({code}) if that is meant"
    if (twins := pd.Series([look(level) for level in levels]).duplicated(keep=False)).any():
        yield (
            f"{code} has levels that differ only in case, spaces or form "
            f"({listing(compress(levels, twins))}). Each counts as a level of its own. Tidy them, "
            f"or {meant}."
        )
    if words := [level for level in levels if is_missing_word(level)]:
        yield (
            f"{code} has the level {listing(words)}, which looks like a missing value but counts "
            f"as a level. Replace it with NaN, or {meant}."
        )
    for test, kind, cure in (
        (is_date, "dates", "pd.to_datetime"),
        (is_decorated_number, "numbers", "pd.to_numeric, without their signs"),
    ):
        if is_factor and len(levels) > 2 and 2 * len(like := [*filter(test, levels)]) > len(levels):
            yield (
                f"{code} holds {kind} as text, such as {show(like[0])}, so each of its "
                f"{len(levels)} values is a level of a factor. Convert them with {cure}, or "
                f"{meant}."
            )

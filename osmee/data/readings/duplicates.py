"""Rows of repeat readings that were pasted twice, which would pass for perfect repeats.

Rounded readings also tie by chance. So among the pairs of a subject's rows that agree in every
other column, the number whose readings tie is compared with what rounding can explain.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, name_rows
from osmee.data.columns import dtypes
from osmee.data.columns.table import Table

_LEVEL = 0.001
#: Real errors are more sharply peaked than normal ones, so they may tie this many times as often.
_PEAKEDNESS = 3.0
#: If this many distinct rows each come an even number of times, the table was doubled.
_FEWEST_DOUBLED = 20


def duplicate_cautions(
    table: Table, what: str, subject: Hashable, reading: Hashable, are_readings: bool
) -> Iterator[str]:
    """Warn if rows are identical in every column more often than chance allows.

    Unless each row is known to be a reading of its own, a reading that never varies within a
    subject was copied by design.
    """
    if not {subject, reading} <= set(table.names):
        return
    index = table.index([subject, reading])
    values, subjects = table.column(reading, index), table.column(subject, index)
    used = ~(dtypes.is_missing(values) | dtypes.is_missing(subjects))
    readings, subjects = pd.factorize(values[used])[0], pd.factorize(subjects[used])[0]
    same_reading = _crossed(subjects, readings)
    if not _pairs(same_reading) or (_pairs(same_reading) == _pairs(subjects) and not are_readings):
        return

    alike = subjects  # codes of the rows that agree in all but the reading
    for name in (name for name in table.names if name not in (subject, reading)):
        with suppress(OsmeeError, TypeError, NotImplementedError):  # such as a column of lists
            alike = _crossed(alike, pd.factorize(table.column(name, index)[used])[0] + 1)
        if not _pairs(_crossed(alike, readings)):
            return

    numbers = dtypes.parse_numbers(values[used].astype(object))
    if np.isfinite(numbers).all() and _are_pasted(subjects, alike, readings, numbers):
        is_copy = np.zeros(len(index), bool)
        is_copy[used] = pd.Series(_crossed(alike, readings)).duplicated()
        yield (
            f"{what}: {is_copy.sum():,} rows are identical to an earlier one in every column "
            f"({name_rows(index, is_copy)}). Each counts as a repeat of {reading} with no error, "
            "so the correction is too small. Remove them with .drop_duplicates(). If they are real "
            "repeats, add a column that numbers them."
        )


def _are_pasted(subjects: Array, alike: Array, readings: Array, values: Array) -> bool:
    identical = _crossed(alike, readings)
    ties, pairs, copies = _pairs(identical), _pairs(alike), np.bincount(identical)
    if ties == pairs:  # the other columns tell all real repeats apart, if there are any to tell
        return pairs < _pairs(subjects) or len(copies) >= _FEWEST_DOUBLED
    if len(copies) >= _FEWEST_DOUBLED and np.gcd.reduce(copies) > 1:
        return True
    chance = _chance_of_a_tie(subjects, alike, readings, values)
    return bool(stats.binom.sf(ties - 1, pairs, chance) < _LEVEL)


def _chance_of_a_tie(subjects: Array, alike: Array, readings: Array, values: Array) -> float:
    """Bound the chance that two real repeats tie.

    Two subjects' readings tie with some chance. Repeats do so more often, by the ratio of the SD of
    all the readings to that of repeats.
    """
    once = np.unique(_crossed(subjects, readings), return_index=True)[1]
    rounding = np.diff(np.unique(values)).min()
    between = _pairs(readings[once]) / (len(once) * (len(once) - 1) / 2)
    between = max(between, rounding / np.ptp(values))
    order = np.lexsort((values, alike))
    steps = np.diff(values[order])[np.diff(alike[order]) == 0]
    within = np.median(steps[steps > 0])
    if within < 1.5 * rounding:  # the error may then be far smaller than the rounding
        return 1.0
    return float(min(_PEAKEDNESS * between * max(values.std() / within, 1), 1))


def _crossed(first: Array, second: Array) -> Array:
    """Number the combinations of two columns of codes."""
    return np.asarray(pd.factorize(first * (second.max(initial=0) + 1) + second)[0])


def _pairs(codes: Array) -> int:
    """Count the pairs of rows that have the same code."""
    sizes = np.bincount(codes)
    return int(sizes @ (sizes - 1) // 2)

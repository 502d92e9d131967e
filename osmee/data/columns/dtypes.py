"""Bring every dtype to one of seven: float, int, bool, datetime, duration, categorical or text."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, is_number, name_rows, show
from osmee.data.columns.text import has_separators, identity, is_blank

_NUMBERS = ("floating", "mixed-integer-float", "decimal")
_FEW_LEVELS = 12
_DAY = np.timedelta64(1, "D")
_OFFSET = r":\d\d(?:\.\d+)?\s?(?:Z|[-+]\d\d:?\d\d)$"
_EPOCH = np.datetime64("1970-01-01")
_NOT_DETECTED = r"\s*(<=?\s*([\d.,]+|lo[dq]|dl)|n\.?d\.?|bdl|lo[dq]|not detected|non-?detect)\s*"
#: Text that is a number to its author: a decimal comma, a bound, a percentage, a price.
_NEARLY_A_NUMBER = r"\s*[<>~$€£]?=?\s*[-+\u2212]?\d[\d\s.,']*(?:[eE][-+]?\d+)?\s*[%€]?\s*"


def is_missing(column: pd.Series) -> Array:
    if column.dtype in (np.float64, np.int64):
        return np.isnan(column.to_numpy())
    if types.is_float_dtype(column.dtype):  # Arrow and nullable floats can hold NaN as well as NA
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return np.asarray(column.isna(), bool)


def with_gaps(column: pd.Series) -> pd.Series:
    """Make missing the text that stands for nothing, and keep an Arrow dictionary's order."""
    dtype = column.dtype
    if str(getattr(dtype, "pyarrow_dtype", "")) in ("string_view", "binary_view"):
        column = pd.Series(column.array.__arrow_array__().to_pylist(), dtype=object)
        dtype = column.dtype
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        column = pd.Series(column.array.__arrow_array__().to_pandas().array)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return (
            column.cat.remove_categories([*filter(is_blank, column.cat.categories)])
            if any(map(is_blank, column.cat.categories))
            else column
        )
    if dtype.kind not in "OUS" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # values such as lists, which only an expression can use
        return column
    text = [
        each.decode("utf-8", "replace") if isinstance(each, bytes) else each for each in distinct
    ]
    gaps = np.array([*map(is_blank, text), False])
    words = np.array([*(isinstance(each, str) and each.strip() == "NA" for each in text), False])
    # Among numbers, "NA" can be nothing else.
    if (
        words.any()
        and not np.isnan(parse_numbers(np.array(text, object)[~(gaps | words)[:-1]])).any()
    ):
        gaps |= words
    return column.astype(object).mask(gaps[codes], None) if gaps.any() else column


def tidy(column: pd.Series, name: Hashable, index: pd.Index) -> pd.Series:
    """Give the same values in a plain dtype. Infinities are refused."""
    dtype = column.dtype
    if dtype in (np.float64, np.int64):
        check_finite(column.to_numpy(), name, index, gaps=True)
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif not (types.is_numeric_dtype(dtype) or dtype.kind in "bmM"):
        column = pd.Series(column.to_numpy(object, na_value=None, copy=True), dtype=object)
    kind = types.infer_dtype(column, skipna=True)
    if kind in ("datetime", "datetime64", "date") or column.dtype.kind == "M":
        return as_dates(column)
    if kind in ("timedelta", "timedelta64") or column.dtype.kind == "m":
        return pd.Series(_as_durations(column))
    if kind == "complex":
        raise OsmeeError(f"{name} holds complex numbers ({show(column[0])}). Give real ones.")
    if kind in ("boolean", "integer") and not is_missing(column).any():
        if kind == "boolean" or column.abs().max() < 2**63:
            return pd.Series(column.to_numpy(bool if kind == "boolean" else np.int64))
        return column.astype(object)
    if kind == "integer" and has_long_integers(column):
        return pd.Series(column.to_numpy(object, na_value=None), dtype=object)
    if kind in (*_NUMBERS, "boolean", "integer", "empty"):
        values = column.to_numpy(float, na_value=np.nan)
        check_finite(values, name, index, gaps=True)
        return pd.Series(values)
    if kind in ("mixed", "mixed-integer"):  # a spreadsheet's 7 beside its "7"
        return column.map(_as_text).astype(object)
    return (column.str.decode("utf-8") if kind == "bytes" else column).astype(object)


def has_long_integers(column: pd.Series) -> bool:
    """Tell whether some numbers may be whole ones that a float would round, as long ids are."""
    return bool((np.abs(column.to_numpy(float, na_value=0)) >= 2**53).any())


def _as_durations(column: pd.Series) -> Array:
    """Convert to durations in the column's own unit, since nanoseconds hold only 292 years."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "m":
        return np.asarray(column.to_numpy())
    each = [None if pd.isna(value) else value for value in column]
    return np.array(each, "timedelta64[us]")


def with_categories(column: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    """Put new values under the categories of a fit, followed by any that it did not have."""
    known, present = (
        pd.Index(dtype.categories, dtype=object, tupleize_cols=False),
        ~is_missing(column),
    )
    codes = np.full(len(column), -1)
    codes[present] = level_codes(column[present], known)
    if (unseen := present & (codes < 0)).any():
        codes[unseen], others = pd.factorize(column[unseen].astype(object))
        codes[unseen] += len(known)
        dtype = pd.CategoricalDtype(known.append(pd.Index(others, dtype=object)), dtype.ordered)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))


def _as_text(value: Any) -> Any:
    if not is_number(value) or value != value:
        return value
    return str(int(value)) if float(value).is_integer() else str(value)


def as_dates(column: pd.Series) -> pd.Series:
    """Convert to dates in microseconds, in the column's time zone. Several zones become UTC."""
    if column.dtype.kind != "M":
        # By name, since pytz has an object for summer and another for winter.
        held = {getattr(each, "tzinfo", None) for each in column.dropna()}
        zones = [*{str(zone): zone for zone in held}.values()]
        several = len(zones) > 1 or column.astype(str).str.contains(_OFFSET).any()
        column = pd.to_datetime(column, utc=bool(several), format="ISO8601")
        if len(zones) == 1 and None not in zones:
            column = column.dt.tz_convert(*zones)
    elif (zone := getattr(getattr(column.dtype, "pyarrow_dtype", None), "tz", None)) is not None:
        column = column.astype(pd.DatetimeTZDtype("us", zone))
    return pd.Series(pd.DatetimeIndex(column).as_unit("us"))


def in_zone(dates: pd.Series, zone: Any) -> pd.Series:
    """Put dates in a `zone`, or in UTC if there is none. Dates without a zone are clock times."""
    if dates.dt.tz is not None:
        return dates.dt.tz_convert(zone)
    first = np.ones(len(dates), bool)  # of a clock time that comes twice
    return (
        dates.dt.tz_localize(zone, ambiguous=first, nonexistent="shift_forward") if zone else dates
    )


def to_dates(days: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(_EPOCH + np.rint(days * 86_400e6).astype("timedelta64[us]"))


def check_finite(values: Array, name: Hashable, index: pd.Index, gaps: bool = False) -> None:
    bad = np.isinf(values) if gaps else ~np.isfinite(values)
    if bad.any():
        rows = bad.reshape(len(index), -1).any(axis=1)
        if re.search(r"\.(shift|diff|rolling|pct_change)\(", str(name)):
            raise OsmeeError(
                f"{name} has no value in {name_rows(index, rows)}. Make it a column of the data "
                "first. Those rows are then dropped as missing, and the lag does not skip others."
            )
        raise OsmeeError(
            f"{name} is {values[bad][0]} in {name_rows(index, rows)}, and must be finite. Correct "
            "those rows, or set their values to NaN to have them dropped."
        )


def reads_as_numbers(column: pd.Series) -> bool:
    """Tell whether text is meant as numbers, as it is if half of its rows or its values are.

    So does "1,5". Among many distinct values, near misses such as "<5" count too; among few they
    are bands.
    """
    counts = column.value_counts()
    numeric = ~np.isnan(parse_numbers(pd.Series(counts.index, dtype=object)))
    numeric |= np.array([*map(has_separators, counts.index)], bool)
    if len(counts) > _FEW_LEVELS:
        numeric |= np.asarray(counts.index.astype(str).str.fullmatch(_NEARLY_A_NUMBER), bool)
    return bool(
        2 * numeric.sum() >= len(counts) > 0 or 2 * counts.to_numpy()[numeric].sum() > counts.sum()
    )


def reads_as_codes(column: pd.Series) -> bool:
    """Tell whether text is a few whole numbers, which is how .astype(str) marks a factor."""
    if column.dtype != object:
        return False
    distinct = column.dropna().unique()
    return len(distinct) <= _FEW_LEVELS and all(
        isinstance(d, str) and d.lstrip("-").isdigit() for d in distinct
    )


def parse_numbers(column: Any) -> Array:
    def number(item: Any) -> float:
        try:
            return np.nan if isinstance(item, str) and "_" in item else float(item)  # "2009_10"
        except (TypeError, ValueError, OverflowError):
            return np.nan

    return np.fromiter(map(number, column), float, len(column))


def as_numbers(column: pd.Series, name: Hashable, index: pd.Index) -> Array:
    """Convert to floats, with NaN for gaps. Dates count days since 1970."""
    if column.dtype == np.float64:
        return column.to_numpy()
    if column.dtype.kind == "M":
        return np.asarray((in_zone(column, None).to_numpy() - _EPOCH) / _DAY)
    if column.dtype.kind == "m":
        return np.asarray(column.to_numpy() / _DAY)
    if types.is_numeric_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan)
    values = parse_numbers(column.astype(object))
    if (bad := np.isnan(values) & ~is_missing(column)).any():
        if re.fullmatch(_NOT_DETECTED, str(text := column[bad].iloc[0]), re.IGNORECASE):
            raise OsmeeError(
                f"{name} must hold numbers, but has the text {show(text)} "
                f"({name_rows(index, bad)}), which looks like a reading under a detection limit. "
                f"Replace it with the limit, and name that limit as in me({name}, lod=0.5)."
            )
        raise OsmeeError(
            f"{name} must hold numbers, but has the text {show(column[bad].iloc[0])} "
            f"({name_rows(index, bad)}). Replace such values with numbers or NaN, for example "
            "with the na_values=, decimal= and thousands= of read_csv, or convert dates with "
            "pd.to_datetime. "
            f"If the values are labels, use C({name}) as a factor, or mc() if it is misclassified."
        )
    check_finite(values, name, index, gaps=True)
    return values


def levels_of(column: pd.Series) -> pd.Index:
    """List the values that occur, in a categorical's own order or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = list(column.cat.remove_unused_categories().cat.categories)
    elif column.dtype.kind in "biuf":
        return pd.Index(np.unique(column.to_numpy()))
    else:
        try:
            found = sorted(column.unique())
        except TypeError:
            found = sorted(column.unique(), key=str)
    return pd.Index(found, dtype=object, tupleize_cols=False)


def level_codes(column: pd.Series, levels: pd.Index) -> Array:
    """Find each value's position among `levels`, or -1. 7, 7.0 and "7" are one level."""
    codes, distinct = pd.factorize(column)
    if levels.dtype.kind in "iuf" and distinct.dtype.kind in "iuf":
        return np.asarray(levels.get_indexer(np.asarray(distinct)))[codes]
    position = {level: number for number, level in enumerate(levels)}
    found = np.array([position.get(value, -1) for value in distinct], np.intp)
    if (found < 0).any():
        alike: dict[Hashable, int] = {}
        for number, key in enumerate(map(identity, levels)):
            alike[key] = -1 if key in alike else number  # "7" could be "07" or "007"
        found[found < 0] = [alike.get(identity(value), -1) for value in distinct[found < 0]]
    return found[codes]

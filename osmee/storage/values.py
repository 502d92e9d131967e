"""Other libraries' objects that a model may hold, each as a name and plain parts.

No part is text that pandas printed, such as a dtype, a zone or a frequency: that changes between
its versions. Arrow arrays are stored as their numpy equivalents, so that no reader needs pyarrow.
"""

from __future__ import annotations

import datetime
import decimal
import importlib
import os
import sys
import uuid
import zoneinfo
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz
from scipy import stats
from statsmodels.genmod.families import links

Parts = tuple[str, list[Any]]

#: Modules and functions are saved by name, which is only safe for these libraries.
_LIBRARIES = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "math", "builtins", "datetime")
_TEXTUAL: dict[str, tuple[type, Callable[[str], Any]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


def take_apart(value: Any) -> Parts | None:
    """Give the name of a builder in `BUILDERS` and its arguments, or None if there is none."""
    return _plain(value) or _labelled(value) or _temporal(value) or _statistical(value)


def _plain(value: Any) -> Parts | None:
    if value is pd.NA or value is pd.NaT:
        return "missing", [value is pd.NaT]
    if type(value) in _COLLECTIONS.values():
        return type(value).__name__, list(value)
    if isinstance(value, range | slice):
        return type(value).__name__, [value.start, value.stop, value.step]
    if type(value) is bytes:
        return "bytes", [value.hex()]
    if isinstance(value, np.ndarray):
        return "objects", [list(value.ravel()), list(value.shape)]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    return None


def _labelled(value: Any) -> Parts | None:
    if isinstance(value, pd.RangeIndex):
        return "range_index", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        codes = [np.asarray(each) for each in value.codes]
        return "multi_index", [list(value.levels), codes, list(value.names)]
    if isinstance(value, pd.Index):
        return "index", [_values(value), value.name]
    if isinstance(value, pd.Series):
        return "series", [_values(value), value.index, value.name]
    return _extension(value) if isinstance(value, pd.api.extensions.ExtensionArray) else None


def _values(labelled: Any) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _extension(array: Any) -> Parts:
    dtype = array.dtype
    if isinstance(array, pd.Categorical):
        return "categorical", [np.asarray(array.codes), array.categories, array.ordered]
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", [array.asi8, dtype.freq]
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", [array.left, array.right, array.closed]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned_dates", [array.tz_convert(None).to_numpy(), dtype.tz]
    missing = np.asarray(array.isna())
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        return "nullable", [array.to_numpy(dtype.numpy_dtype, na_value=False), missing]
    items = [None if gap else item for item, gap in zip(array, missing, strict=True)]
    if dtype.type is str:
        return "text", [items, dtype.na_value is pd.NA]
    return "inferred", [items]


def _temporal(value: Any) -> Parts | None:
    if isinstance(value, datetime.datetime):
        return "instant", [pd.Timestamp(value).asm8, value.tzinfo]
    if isinstance(value, datetime.timedelta):
        return "duration", [pd.Timedelta(value).asm8]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freq]
    if isinstance(value, pd.offsets.BaseOffset):
        return "frequency", [type(value).__name__, value.n, value.kwds]
    if isinstance(value, datetime.tzinfo):
        return _zone(value)
    for name, (kind, _) in _TEXTUAL.items():
        if isinstance(value, kind):
            return name, [str(value)]
    return None


def _zone(zone: datetime.tzinfo) -> Parts:
    """Store a time zone as a place or a fixed offset.

    Any other becomes UTC, at the same instants.
    """
    if isinstance(zone, tz.tzlocal):  # the place that this machine is set to
        zone = tz.gettz() or zone
    place = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if isinstance(zone, tz.tzfile):
        path = str(getattr(zone, "_filename", ""))
        place = (path if "zoneinfo/" in path else os.path.realpath(path)).split("zoneinfo/")[-1]
    if place in zoneinfo.available_timezones():
        return "zone", [place, isinstance(zone, tz.tzfile)]
    offset = None if isinstance(zone, tz.tzlocal) else zone.utcoffset(None)
    if not offset:
        return "zone", ["UTC", False]
    return "utc_offset", [offset.total_seconds(), zone.tzname(None)]


def _statistical(value: Any) -> Parts | None:
    if isinstance(value, links.Link) and getattr(links, type(value).__name__, None) is type(value):
        return "link", [type(value).__name__, vars(value)]
    if _is_scipy_family(value):
        return "reference", ["scipy.stats", value.name]
    if _is_scipy_family(getattr(value, "dist", None)):
        return "frozen", [value.dist.name, list(value.args), value.kwds]
    if isinstance(value, ModuleType):
        return ("reference", [value.__name__, None]) if _is_trusted(value.__name__) else None
    name, home = getattr(value, "__name__", None), str(getattr(value, "__module__", ""))
    if isinstance(name, str):
        public = home.split("._")[0]  # a private module may move between releases
        for module in ("numpy", "scipy.special", public, home):
            if _is_trusted(module) and getattr(sys.modules.get(module), name, None) is value:
                return "reference", [module, name]
    return None


def _is_scipy_family(value: Any) -> bool:
    known = isinstance(value, stats.rv_continuous) and getattr(stats, str(value.name), None)
    return bool(known) and type(known) is type(value)


def _is_trusted(module: str) -> bool:
    return module.split(".")[0] in _LIBRARIES


def _resolve(module: str, name: str | None) -> Any:
    if not _is_trusted(module):
        raise ValueError(f"it names the module {module}")
    found = importlib.import_module(module)
    return found if name is None else getattr(found, name)


def _link(name: str, state: dict[str, Any]) -> Any:
    link = getattr(links, name)()
    vars(link).update(state)
    return link


def _nullable(values: Any, missing: Any) -> Any:
    array = pd.array(values)
    array[missing] = pd.NA
    return array


def _place(place: str, by_dateutil: bool) -> Any:
    if by_dateutil:
        with suppress(AttributeError):  # older pandas cannot use every zone file of dateutil's
            return pd.DatetimeIndex(["2000"]).tz_localize(tz.gettz(place)).tz
    return pd.Timestamp(0, tz=place).tzinfo


def _instant(utc: Any, zone: Any) -> Any:
    return pd.Timestamp(utc) if zone is None else pd.Timestamp(utc, tz="UTC").tz_convert(zone)


BUILDERS: dict[str, Callable[..., Any]] = {
    **{name: lambda *items, kind=kind: kind(items) for name, kind in _COLLECTIONS.items()},
    **{name: parse for name, (_, parse) in _TEXTUAL.items()},
    "float": float,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "range": range,
    "slice": slice,
    "bytes": bytes.fromhex,
    "dict": lambda *pairs: dict(pairs),
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "interval": pd.Interval,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "periods": lambda ordinals, freq: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(freq)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "zoned_dates": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "nullable": _nullable,
    "text": lambda items, nullable: _values(pd.Series(items, dtype="string" if nullable else None)),
    "inferred": lambda items: _values(pd.Series(items)),
    "instant": _instant,
    "duration": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "frequency": lambda name, n, options: getattr(pd.offsets, name)(n, **options),
    "zone": _place,
    "utc_offset": lambda seconds, name: datetime.timezone(
        datetime.timedelta(seconds=seconds), *filter(None, [name])
    ),
    "link": _link,
    "frozen": lambda name, args, kwds: getattr(stats, name)(*args, **kwds),
    "reference": _resolve,
}

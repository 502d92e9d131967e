"""The caller's data, seen one column at a time. Columns that no term uses are never read."""

from __future__ import annotations

import copy
from collections.abc import Container, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, listing, suggest
from osmee.data.columns import dtypes


def in_memory(data: Any) -> Any:
    """Read a lazy frame or an Arrow stream once, since it is then needed column by column."""
    if type(data).__name__ == "LazyFrame":
        return data.collect()
    is_frame = hasattr(data, "shape") and hasattr(data, "__getitem__")
    if hasattr(data, "__arrow_c_stream__") and not is_frame:
        import pyarrow

        return pyarrow.table(data)
    return data


class Table:
    """This wraps a pandas or polars frame, an Arrow table, a mapping or a structured array.

    A Series is one column if its name is among the `expected` columns, and otherwise one row.
    """

    def __init__(self, data: Any, expected: Container[Hashable] = (), what: str = "data") -> None:
        data = in_memory(data)
        if isinstance(data, pd.Series):
            data = data.to_frame() if data.name in expected else data.to_dict()
        if isinstance(data, Mapping):
            names = list(data)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            names = list(data.dtype.names)
        elif hasattr(data, "column_names") and hasattr(data, "schema"):
            names = list(data.column_names)
        elif hasattr(data, "columns") and hasattr(data, "shape"):
            names = list(data.columns)
        else:
            raise OsmeeError(
                f"{what} is a {type(data).__name__}. Give a pandas or polars DataFrame, a pyarrow "
                "Table or a dict of arrays."
            )
        self._data, self.names = data, names
        self._added: Mapping[Hashable, pd.Series] = {}

    def with_columns(self, columns: Mapping[Hashable, pd.Series]) -> Table:
        """Add columns with a positional index to a copy, where they hide any of the same name."""
        other = copy.copy(self)
        other._added = {**self._added, **columns}
        other.names = [*self.names, *(name for name in columns if name not in self.names)]
        return other

    def index(self, used: Iterable[Hashable]) -> pd.Index:
        """Give the row labels. A mapping takes them from the columns that are `used`."""
        if isinstance(self._data, pd.DataFrame):
            return self._data.index
        if not isinstance(self._data, Mapping):
            return pd.RangeIndex(len(self._data))
        names = [name for name in used if name in self._data] or self.names[:1]
        vectors = [self._data[name] for name in names if np.ndim(self._data[name])]
        labelled = [vector.index for vector in vectors if isinstance(vector, pd.Series)]
        return labelled[0] if labelled else pd.RangeIndex(len(vectors[0]) if vectors else 1)

    def column(self, name: Hashable, index: pd.Index) -> pd.Series:
        """Give a column, with a plain positional index."""
        if name in self._added:
            return self._added[name]
        if name not in self.names:
            raise OsmeeError(self.absent(name))
        if self.names.count(name) > 1:
            raise OsmeeError(f"The data have two columns named {name!r}. Rename or drop one.")
        values = self._data[name]
        if type(values).__module__.startswith("pyarrow"):
            values = pd.Series(values, dtype=pd.ArrowDtype(values.type))
        if not isinstance(values, pd.Series) and np.ndim(values) == 0:
            values = [values] * len(index)
        return aligned(values, index, f"The column {name!r}")

    def absent(self, name: Hashable) -> str:
        advice = suggest(name, self.names) or f" The columns are {listing(self.names)}."
        if dotted := [n for n in self.names if str(n).startswith((f"{name}.", f"{name}-"))]:
            advice = f' Write a name with dots or other signs as Q("{dotted[0]}").'
        return f"The data have no column {name!r}.{advice}"


def aligned(values: Any, index: pd.Index, what: str) -> pd.Series:
    """Give each row one value: by label if `values` has the rows' labels, or else by position."""
    if not (isinstance(values, pd.Series) or np.ndim(values) == 1) or len(values) != len(index):
        raise OsmeeError(
            f"{what} has shape {np.shape(values)}, but the data have {len(index)} rows. Give one "
            "value for each row."
        )
    if not isinstance(values, pd.Series):
        return dtypes.with_gaps(_series(values))
    if not values.index.equals(index):
        same = index.is_unique and values.index.is_unique and index.isin(values.index).all()
        if same:
            values = values.reindex(index)
        elif not values.index.equals(pd.RangeIndex(len(index))):
            raise OsmeeError(
                f"{what} has other row labels than the data. Make it a column of the data, or "
                "pass its .to_numpy() to match rows by position."
            )
    return dtypes.with_gaps(values.reset_index(drop=True))


def _series(values: Any) -> pd.Series:
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        return pd.Series(values.astype(values.dtype.newbyteorder("=")))  # as FITS files give
    if type(values).__module__.startswith("polars"):
        if type(values.dtype).__name__ == "Enum":
            categories = values.dtype.categories.to_list()
            return pd.Series(pd.Categorical(values.to_list(), categories, ordered=True))
        exact = values.dtype.is_float() or (values.dtype.is_integer() and not values.null_count())
        values = values.to_numpy() if exact else values.to_list()
    column = pd.Series(values)
    # A blank among whole numbers makes pandas turn them all into floats.
    if isinstance(values, list | tuple) and column.dtype.kind == "f":
        return pd.Series(values, dtype=object) if dtypes.has_long_integers(column) else column
    return column

"""Columns that name things: subjects, groups and strata."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator, Labels, Rows


def read_labels(evaluator: Evaluator, code: str, rows: Rows) -> pd.Series:
    value = evaluator.value(code, rows, label=True)
    if not isinstance(value, Labels) or dtypes.is_missing(value.values).any():
        raise OsmeeError(f"{code} must give one label for each row. Use a column of identifiers.")
    return value.values


def combinations_of(evaluator: Evaluator, rows: Rows, levels: dict[str, pd.Index]) -> Array:
    """Find each row's place among all combinations of the levels, or -1 if one is unseen."""
    codes = [
        dtypes.level_codes(read_labels(evaluator, c, rows), known) for c, known in levels.items()
    ]
    flat = np.ravel_multi_index(codes, [len(known) for known in levels.values()], mode="clip")
    return np.where(np.min(codes, axis=0) < 0, -1, flat)


def learn_groups(evaluator: Evaluator, codes: Sequence[str]) -> pd.Index:
    """Learn the levels of one expression, or the combinations of several that occur."""
    rows = evaluator.training
    levels = {code: dtypes.levels_of(read_labels(evaluator, code, rows)) for code in codes}
    if len(levels) == 1:
        return levels[codes[0]]
    flat = np.unique(combinations_of(evaluator, rows, levels))
    positions = np.unravel_index(flat, [len(found) for found in levels.values()])
    return pd.MultiIndex([*levels.values()], positions, names=[*levels])


def read_groups(evaluator: Evaluator, codes: Sequence[str], rows: Rows, levels: pd.Index) -> Array:
    """Find each row's place among the `levels`: -1 if it is unseen, or the rows lack a column."""
    if not all(evaluator.has(rows, code) for code in codes):
        return np.full(len(rows.labels), -1)
    if not isinstance(levels, pd.MultiIndex):
        return dtypes.level_codes(read_labels(evaluator, codes[0], rows), levels)
    flat = combinations_of(evaluator, rows, dict(zip(levels.names, levels.levels, strict=True)))
    return np.asarray(
        pd.Index(np.ravel_multi_index(levels.codes, levels.levshape)).get_indexer(flat)
    )


def read_subjects(evaluator: Evaluator, code: str | None, rows: Rows) -> Array | None:
    """Number each row's subject from 0. Rows that lack the column are each their own subject."""
    if code is None or not evaluator.has(rows, code):
        return None if code is None else np.arange(len(rows.labels))
    column = read_labels(evaluator, code, rows)
    return dtypes.level_codes(column, dtypes.levels_of(column))

"""A column of groups that a later call names or passes, brought to the rows of the fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, show, suggest
from osmee.common.limits import MAX_CLASSES
from osmee.data.columns import dtypes
from osmee.data.columns.table import Table, aligned
from osmee.data.inputs import Inputs


def read_group_column(inputs: Inputs, groups: Any, data: Any, what: str) -> tuple[str, pd.Series]:
    """Find the name of the groups, if they have one, and the label of each row of the fit.

    `groups` is a column's name, several names, or a label for each row of the fit or of the `data`.
    Those are the caller's, or None once the model no longer has them.
    """
    labels, columns = inputs.training.labels, inputs.evaluator.columns
    table = None if data is None or inputs.positions is None else Table(data)
    index = labels if table is None else table.index(columns)
    if isinstance(groups, str):
        if groups in columns:
            return groups, columns[groups]
        if table is None:
            raise OsmeeError(
                f"{what}={show(groups)} is not among the columns that this model has kept: "
                f"{listing(columns)}.{suggest(groups, columns)} For another, pass the column "
                f"itself, or its values for the {len(labels)} rows of the fit."
            )
        return groups, table.column(groups, index).iloc[inputs.positions].reset_index(drop=True)

    if isinstance(groups, list | tuple) and groups:
        if len(groups) not in (len(labels), len(index)) and all(isinstance(g, str) for g in groups):
            known = {*columns, *(table.names if table else ())}
            if set(groups) <= known:
                parts = pd.DataFrame(dict(read_group_column(inputs, g, data, what) for g in groups))
                cells = pd.Series([*parts.itertuples(index=False, name=None)], dtype=object)
                return ", ".join(groups), cells.mask(parts.isna().any(axis=1))
        if isinstance(groups[0], tuple):
            groups = pd.Series(groups, dtype=object).to_numpy()
    name = str(getattr(groups, "name", None) or "")
    if np.shape(groups) == (len(index),) and len(index) != len(labels):
        return name, aligned(groups, index, what).iloc[inputs.positions].reset_index(drop=True)
    if isinstance(groups, pd.Series) and groups.index.is_unique and labels.isin(groups.index).all():
        groups = groups.loc[labels]
    return name, aligned(groups, labels, what)


def read_subgroups(inputs: Inputs, by: Any, data: Any) -> tuple[pd.Index, Array]:
    """Give the named levels of `by`, and each row's place among them, or -1 if it has none."""
    name, column = read_group_column(inputs, by, data, "by")
    name = name or "group"
    column = dtypes.tidy(column, name, inputs.training.labels)
    known = ~dtypes.is_missing(column)
    levels = dtypes.levels_of(column[known]).rename(name)
    if not 0 < len(levels) <= MAX_CLASSES:
        raise OsmeeError(
            f"by={name} has {len(levels)} distinct values, but may have from 1 to "
            f"{MAX_CLASSES}. For a number, make groups of it with pd.cut."
        )
    codes = np.where(known, dtypes.level_codes(column, levels), -1)
    return levels, codes

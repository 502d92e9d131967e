"""An outside study: readings with their repeats or true values, and no response."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, listing
from osmee.data.columns.evaluator import Evaluator, Rows
from osmee.data.columns.table import Table
from osmee.data.design.selection import (
    Needs,
    complete_rows,
    default_given_codes,
    given_codes,
    mean_codes,
    tidy_rows,
)
from osmee.formula.specs import ErrorSpec, Formula


def read_outside(formula: Formula, main: Evaluator, table: Table) -> Evaluator:
    """Copy the columns that the model uses, as far as the study has them."""
    extra = {c for spec in formula.errors for c in (spec.truth, *spec.replicates, spec.group) if c}
    learned = [spec for spec in formula.errors if _is_learned(spec)]
    if not learned:
        raise OsmeeError(
            "validation= needs an me() term that learns its error from it. Write truth= or "
            "replicates= in place of a stated sigma_w, as in me(w, truth=x)."
        )
    outcomes = formula.response[formula.entry is not None :]
    response = {name for code in outcomes for name in main.columns_of(code)}
    response -= set(main.columns_of(formula.entry or "0"))
    names = [name for name in main.columns if name in table.names and name not in response]
    index = table.index(names)
    rows = tidy_rows({n: table.column(n, index) for n in names}, index, np.ones(len(index), bool))
    if not any(outside_rows(formula, q, main, rows) for q in range(len(formula.errors))):
        wanted = [spec.reading for spec in learned] + sorted(extra)
        raise OsmeeError(
            f"validation= has no row with a reading and its true value or repeat. It needs the "
            f"columns {listing(wanted)}, under the names in the formula; it has "
            f"{listing(table.names)}."
        )
    return Evaluator({name: each.copy() for name, each in rows.columns.items()}, index.copy(), {})


def _is_learned(spec: ErrorSpec) -> bool:
    stated = spec.sigma_w is not None or spec.reliability is not None
    return bool(spec.truth or spec.replicates or (spec.group and not stated))


def outside_rows(
    formula: Formula, predictor: int, main: Evaluator, outside: Rows
) -> tuple[Rows, bool] | None:
    """Give any outside rows that bear on one predictor, and whether they have its covariates.

    A column that the study lacks is filled with a value from the main data.
    """
    spec = formula.errors[predictor]

    def columns(codes: Iterable[str | None]) -> set[Hashable]:
        return {name for code in codes if code for name in main.columns_of(code)}

    extra = [code for code in (spec.truth, *spec.replicates, spec.group) if code]
    there = [code for code in extra if columns([code]) <= set(outside.columns)]
    if not (_is_learned(spec) and there and columns([spec.reading]) <= set(outside.columns)):
        return None
    default = [
        code
        for code in mean_codes(formula)
        if code not in formula.offsets and not formula.has_factor((code,))
    ]
    default += default_given_codes(formula)
    default += [other.reading for other in formula.errors if other.kind != spec.kind]
    covariates = columns(given_codes([spec]) + (default if spec.given is None else []))
    has_covariates = covariates <= set(outside.columns)
    needed = columns([spec.reading, spec.group]) | (covariates if has_covariates else set())
    needs = Needs([needed & set(outside.columns)], [], [])
    rows = outside.take(complete_rows(outside.columns, needs, len(outside.labels)))
    wanted = columns([*extra, spec.lod]) | needed
    filled = {name: each for name, each in rows.columns.items() if name in wanted}
    for name in main.columns.keys() - wanted:
        held = main.columns[name].dropna()
        filled[name] = (
            held.iloc[[_middle(held)] * len(rows.labels)]
            if len(held)
            else pd.Series(np.nan, rows.labels)
        )
        filled[name] = filled[name].reset_index(drop=True)
    return (Rows(filled, rows.labels), has_covariates) if len(rows.labels) else None


def _middle(column: pd.Series) -> int:
    """Find the middle one of a column's distinct values, which no order of the rows can change."""
    distinct = column.reset_index(drop=True).drop_duplicates()
    ranked = distinct if distinct.dtype.kind in "iufM" else distinct.astype(str)
    return int(ranked.sort_values().index[(len(ranked) - 1) // 2])

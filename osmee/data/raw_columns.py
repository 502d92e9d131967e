"""What is amiss in the caller's own tables, which the tidied columns no longer show."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from osmee.data.columns.evaluator import Evaluator
from osmee.data.columns.table import Table
from osmee.data.design.survey import Survey
from osmee.data.readings.duplicates import duplicate_cautions
from osmee.formula.specs import Formula


def table_cautions(
    formula: Formula, evaluator: Evaluator, tables: Mapping[str, Table], survey: Survey | None
) -> Iterator[str]:
    """Look for duplicated rows and rounded identifiers. `tables` are keyed by their arguments."""
    codes = [*formula.group_codes, *formula.strata, *(s.group for s in formula.latent)]
    codes += [s.key for s in formula.errors] + ([formula.series.groups] if formula.series else [])
    identifiers = {name for code in filter(None, codes) for name in evaluator.columns_of(code)}
    identifiers |= {survey.psu, survey.strata} if survey else set()
    for what, table in tables.items():
        for name in (name for name in table.names if name in identifiers):
            yield from _rounded(f"{what}: {name}", table.column(name, table.index([name])))
        for spec in formula.errors:
            subject = spec.key or spec.group
            if not subject or not spec.form.is_measured or (what == "readings=") != bool(spec.key):
                continue
            names: list[list[Hashable]] = [evaluator.columns_of(c) for c in (subject, spec.reading)]
            are_readings = bool(spec.time or spec.key)
            if all(names) and (
                found := [*duplicate_cautions(table, what, names[0][0], names[1][0], are_readings)]
            ):
                yield from found
                break


def _rounded(what: str, column: pd.Series) -> Iterator[str]:
    """Look for identifiers that a float has rounded. With m bits it is exact only up to 2^m."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if getattr(dtype, "kind", "") != "f":
        return
    largest = np.nanmax(np.abs(column.to_numpy(float, na_value=np.nan)), initial=0)
    if largest > 2 ** (np.finfo(dtype).nmant + 1):
        yield (
            f"{what} holds identifiers as {dtype} numbers, and {largest:.0f} has more digits than "
            "those keep, so different ones may have become one. A blank makes read_csv do that. "
            'Read the column again with dtype="string" or dtype="Int64".'
        )

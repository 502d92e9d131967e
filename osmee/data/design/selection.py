"""Which columns a model uses, and which rows have them all."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, name_rows
from osmee.common.refusals import refuse_pairs
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator, Rows
from osmee.data.columns.names import Resolver, uses
from osmee.data.columns.table import Table, aligned
from osmee.data.design.survey import subset_rows
from osmee.formula.grammar import column_code, parse_expression
from osmee.formula.parse import parse_given
from osmee.formula.specs import ClassSpec, ErrorSpec, Formula


class Needs(NamedTuple):
    """This lists the expressions, or their columns, that a row must have.

    A row needs all of `each`, and from each of `any_of` all of one alternative. It can do without
    `optional`.
    """

    each: list[Any]
    any_of: list[list[Any]]
    optional: list[Any]


def mean_codes(formula: Formula) -> list[str]:
    """List the expressions that the mean needs, but for the me() readings and the re() groups."""
    codes = [*formula.linear_codes, *formula.offsets]
    codes += [smooth.variable for smooth in formula.smooths if smooth.predictor is None]
    return codes + [spec.slope for spec in formula.random if spec.slope]


def given_codes(errors: Iterable[ErrorSpec | ClassSpec]) -> list[str]:
    terms = (term for spec in errors for text in spec.covariate_terms for term in parse_given(text))
    return [code for term in terms for code in term]


def occasion_codes(spec: ErrorSpec) -> list[str]:
    terms = parse_given(spec.occasion) if isinstance(spec.occasion, str) else ()
    return [code for term in terms for code in term]


def default_given_codes(formula: Formula) -> list[str]:
    """List the expressions that the default model of x needs beyond `mean_codes`."""
    default = any(spec.given is None for spec in formula.latent)
    return [*formula.strata, *filter(None, [formula.entry])] if default else []


def training_needs(formula: Formula, arguments: Iterable[str]) -> Needs:
    measured = [spec for spec in [formula.response_error] if spec]
    each = [*(() if measured else formula.response), *mean_codes(formula), *arguments]
    each += [*given_codes(formula.latent), *formula.strata, *formula.correlation_columns(True)]
    each += formula.group_codes + [s.group for s in formula.latent if s.group]
    each += [code for spec in formula.errors for code in (spec.key, spec.time) if code]
    each += formula.series.codes if formula.series else []
    noisy = [*formula.errors, *measured]
    optional = [c for spec in noisy for c in (spec.sigma_w, spec.truth, spec.lod, spec.upper) if c]
    each += [code for spec in formula.errors for code in spec.instrument]
    optional += [code for spec in noisy for code in (*spec.reference, *spec.items)]
    for spec in formula.errors:  # a row that may lack a reading may lack its occasion
        (optional if spec.key or spec.keeps_gaps else each).extend(occasion_codes(spec))
    classified = [*formula.factors, *filter(None, [formula.response_classes])]
    optional += [spec.truth for spec in classified if spec.truth]
    optional += [formula.guessed.truth] if formula.guessed else []
    optional += [spec.truth_prob for spec in formula.labelled if spec.truth_prob]
    return Needs(each, [reading_codes(spec, spec.replicates) for spec in noisy], optional)


def reading_codes(spec: ErrorSpec, replicates: Iterable[str]) -> list[str]:
    """List the readings, of which a row needs one.

    A constant needs no column, so keeps every row.
    """
    return [spec.reading, *replicates, *filter(None, [spec.lod, "0" * spec.keeps_gaps])]


def complete_rows(columns: Mapping[Hashable, pd.Series], needs: Needs, n_rows: int) -> Array:
    """Mark the rows that have what they need. `needs` holds lists of columns, not expressions."""
    present = {name: ~dtypes.is_missing(column) for name, column in columns.items()}

    def has(names: Iterable[Hashable]) -> Array:
        return np.all([np.ones(n_rows, bool), *(present[name] for name in names)], axis=0)

    keep = has(name for names in needs.each for name in names)
    for alternatives in needs.any_of:
        keep &= np.any([has(names) for names in alternatives], axis=0)
    return keep


def tidy_rows(columns: Mapping[Hashable, pd.Series], index: pd.Index, keep: Array) -> Rows:
    kept = Rows(dict(columns), index) if keep.all() else Rows(dict(columns), index).take(keep)
    tidied = {name: dtypes.tidy(each, name, kept.labels) for name, each in kept.columns.items()}
    return Rows(tidied, kept.labels)


def argument_column(name: str) -> str:
    """Name the hidden column that holds an array passed as offset=, exposure= or a weight."""
    return f"{name}="


class Selection(NamedTuple):
    """This holds the rows of a fit, with each argument's code.

    It says how many rows were lost and for which columns, and where the others are in `index`.
    """

    evaluator: Evaluator
    codes: dict[str, str]
    incomplete: int
    index: pd.Index
    positions: Array
    gaps: dict[str, int]
    outside_subset: int


def select_training(
    formula: Formula,
    table: Table,
    namespace: Mapping[str, Any],
    arguments: dict[str, Any],
    missing: str,
    elsewhere: Sequence[Hashable] = (),
    subset: Any = None,
) -> Selection:
    """Copy what the model uses, from the rows of `subset`.

    Validated values and repeats that are only `elsewhere`, in an outside study, are blank here.
    """
    plain = training_needs(formula, [])
    mentioned = [*plain.each, *(code for codes in plain.any_of for code in codes)]
    index = table.index(use.name for code in mentioned for use in uses(parse_expression(code)))
    if len(index) == 0 or not table.names:
        raise OsmeeError("The data are empty: they have no rows or no columns. Check any filter.")
    resolver = Resolver(table, namespace, len(index))
    for spec in formula.errors:
        for code in filter(None, [spec.truth, *spec.replicates]):
            for use in uses(parse_expression(code)):
                if use.name in elsewhere and use.name not in table.names:
                    resolver.vectors[use.name] = np.full(len(index), np.nan)
    for classes in filter(None, [*formula.factors, formula.response_classes]):
        is_outside = classes.truth in elsewhere and classes.truth not in table.names
        refuse_pairs({"validation=": True, "the true classes of mc()": is_outside}, classes.label)
    codes = {}
    for name, value in arguments.items():
        if isinstance(value, str):
            codes[name] = column_code(value)
        elif value is not None:
            codes[name] = f"Q({argument_column(name)!r})"
            values = np.full(len(index), value) if np.ndim(value) == 0 else value
            resolver.vectors[argument_column(name)] = values
    needs = training_needs(formula, codes.values())
    found = Needs(
        [resolver.columns(code) for code in needs.each],
        [[resolver.columns(code) for code in alternatives] for alternatives in needs.any_of],
        [resolver.columns(code) for code in needs.optional],
    )
    required = [*found.each, *(names for alternatives in found.any_of for names in alternatives)]
    columns = {
        name: aligned(resolver.vectors[name], index, str(name).rstrip("="))
        if name in resolver.vectors
        else table.column(name, index)
        for name in dict.fromkeys(name for names in required + found.optional for name in names)
    }
    wanted = subset_rows(subset, table, index)
    keep = complete_rows(columns, found, len(index)) & wanted
    lost = wanted & ~keep
    names = [name for names in required for name in names] if lost.any() else []
    gaps = {name: dtypes.is_missing(columns[name]) & lost for name in names}
    if not keep.any() or (missing == "raise" and lost.any()):
        where = "; ".join(
            f"{name} in {name_rows(index, bad)}" for name, bad in gaps.items() if bad.any()
        )
        advice = 'Fill them, or use missing="drop".' if keep.any() else "No complete rows are left."
        raise OsmeeError(f"Missing values: {where}. {advice}")
    rows = tidy_rows(columns, index, keep)
    copies = {name: column.copy() for name, column in rows.columns.items()}
    evaluator = Evaluator(copies, rows.labels.copy(), resolver.variables)
    numbers = {str(name).rstrip("="): int(bad.sum()) for name, bad in gaps.items() if bad.any()}
    incomplete, unwanted = int(lost.sum()), int((~wanted).sum())
    return Selection(evaluator, codes, incomplete, index, np.flatnonzero(keep), numbers, unwanted)

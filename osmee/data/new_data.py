"""Rows to predict for: only the columns that the prediction needs, and no row lost."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_choice, refuse_rows
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Rows
from osmee.data.columns.table import Table, aligned
from osmee.data.design.selection import (
    Needs,
    argument_column,
    complete_rows,
    default_given_codes,
    given_codes,
    mean_codes,
    occasion_codes,
    reading_codes,
    tidy_rows,
)
from osmee.data.inputs import Inputs
from osmee.data.readings.visit_table import Link
from osmee.data.sample import Sample
from osmee.responses.families.counts import Binomial

NEUTRAL = {"offset": 0.0, "exposure": 1.0}


class NewData(NamedTuple):
    """This holds rows to predict for.

    `sample` has the rows where `complete` is true, and is None if there are none.

    `codes` are the expressions that were read, and `assumed` the arguments that were not given.
    """

    labels: pd.Index
    complete: Array
    sample: Sample | None
    codes: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    rows: Rows | None = None


def training_rows(inputs: Inputs, without_readings: bool) -> NewData:
    """Give the rows of the fit as new ones, so without their responses' details."""
    training = replace(inputs.training, details=None, corr=None, series=None)
    known = training.has_readings | without_readings
    sample = training if known.all() else training.take(np.flatnonzero(known))
    return NewData(training.labels, known, sample)


def read_new_data(
    inputs: Inputs,
    data: Any,
    observed: bool,
    arguments: dict[str, Any],
    stratified: bool = False,
    readings: Any = None,
) -> NewData:
    """Read the rows to predict for.

    `arguments` are the offset and exposure for these rows, where the caller gave them.
    """
    if data is None:
        raise OsmeeError(
            "offset=, exposure= and readings= are for new data. Pass the data as well."
        )
    formula, columns_of, table = (
        inputs.formula,
        inputs.evaluator.columns_of,
        Table(data, inputs.evaluator.columns),
    )
    needed, alternatives = mean_codes(formula), []
    if link := _link(inputs, table, observed, readings):
        table, needed = link.completed_data(), [*needed, str(link.specs[0].key)]
    if_there = formula.group_codes
    optional: list[str] = []
    for spec, sigma in zip(formula.errors, inputs.sigmas, strict=True):
        if not observed:
            needed.append(spec.reading)
            continue
        there = [c for c in spec.replicates if set(columns_of(c)) <= set(table.names)]
        limited = spec.lod is not None and set(columns_of(spec.lod)) <= set(table.names)
        alternatives.append(reading_codes(spec if limited else replace(spec, lod=None), there))
        if spec.sigma_w and sigma is None:
            (optional if limited or spec.keeps_gaps else needed).append(spec.sigma_w)
        if_there += filter(None, [spec.group])
        optional += filter(None, [spec.truth, spec.upper, *spec.reference])
        needed += [*spec.instrument, *filter(None, [spec.time])]
        for code in occasion_codes(spec):
            (optional if spec.keeps_gaps else needed).append(code)
            if absent := set(columns_of(code)) - set(table.names):
                raise OsmeeError(f"{spec.label} needs its occasion. {table.absent(absent.pop())}")
    if observed:
        needed += given_codes(formula.latent) + default_given_codes(formula)
        needed += formula.correlation_columns(False)
        if_there += [spec.group for spec in formula.factors if spec.group]
        optional += [spec.truth for spec in formula.factors if spec.truth]
    needed += formula.strata if stratified else ()
    needed += [code for code in if_there if set(columns_of(code)) <= set(table.names)]
    codes = [*needed, *(code for choice in alternatives for code in choice)]
    names = [name for code in codes for name in columns_of(code)]
    names += [name for code in optional for name in columns_of(code) if name in table.names]
    labels = table.index(names)
    columns = {name: table.column(name, labels) for name in dict.fromkeys(names)}
    assumed = []
    for name, neutral in NEUTRAL.items():
        if name in inputs.arguments:
            (column,) = columns_of(inputs.arguments[name])
            values = _argument(inputs, name, column, arguments[name], table, labels)
            assumed += [name] if values is None else []
            columns[column] = pd.Series(neutral, range(len(labels))) if values is None else values
            needed.append(inputs.arguments[name])
        elif arguments[name] is not None:
            raise OsmeeError(f"{name}= cannot be given here: the model was fitted without it.")
    needs = Needs(
        [*map(columns_of, needed)], [[*map(columns_of, choice)] for choice in alternatives], []
    )
    complete = complete_rows(columns, needs, len(labels))
    rows = tidy_rows(columns, labels, complete) if complete.any() else None
    visits = link.visits_of(rows, np.flatnonzero(complete)) if link and rows else None
    sample = None if rows is None else inputs.sample(rows, observed, visits)
    return NewData(labels, complete, sample, tuple(dict.fromkeys(codes)), tuple(assumed), rows)


def at_readings(at: str | None, readings: Any) -> bool:
    """Tell whether a prediction is from readings, as it is by default if a table of
    them is given.
    """
    default = "true" if readings is None else "observed"
    return check_choice("at", default if at is None else at, ("true", "observed")) == "observed"


def _link(inputs: Inputs, table: Table, observed: bool, readings: Any) -> Link | None:
    if readings is None:
        return None
    if inputs.visits is None:
        raise OsmeeError("readings= cannot be given here: the model was fitted without it.")
    if not observed:
        raise OsmeeError('readings= holds noisy readings, so drop at="true".')
    link = Link(inputs.formula, table, Table(readings, what="readings"))
    link.orphan_cautions()  # the table may well hold other subjects too, but not only those
    return link


def _argument(
    inputs: Inputs, name: str, column: Hashable, value: Any, table: Table, labels: pd.Index
) -> pd.Series | None:
    if value is None and column != argument_column(name):
        value = column
    if value is None and inputs.aliases.get(name) in table.names:
        value = inputs.aliases[name]
    if isinstance(value, str):
        return table.column(value, labels)
    if value is None:
        return None
    return aligned(np.full(len(labels), value) if np.ndim(value) == 0 else value, labels, name)


def count_argument(inputs: Inputs) -> str | None:
    """Name the argument that says how many people each row stands for, if the model has one."""
    return next((name for name in ("weights", "freq_weights") if name in inputs.arguments), None)


def read_counts(inputs: Inputs, data: Any, labels: pd.Index) -> Array | None:
    """Read the sampling or frequency weights from the column that gave the fit its own.

    Weights that were passed as an array serve the fit's own rows.
    """
    if (name := count_argument(inputs)) is None:
        return None
    counts = _read_weights(inputs, name, Table(data), labels)
    return inputs.training.counts if counts is None and _are_own(inputs, labels) else counts


def read_trials(inputs: Inputs, data: Any, labels: pd.Index) -> Array | float:
    """Read each row's binomial trials. A row that does not show any is one person."""
    table, evaluator, codes = Table(data), inputs.evaluator, inputs.formula.response
    if not isinstance(inputs.family, Binomial):
        return 1.0
    if "var_weights" in inputs.arguments:
        trials = _read_weights(inputs, "var_weights", table, labels)
        if trials is None:
            return inputs.training.precision if _are_own(inputs, labels) else 1.0
        return trials
    names = [name for code in codes for name in evaluator.columns_of(code)]
    if len(codes) < 2 or not set(names) <= set(table.names):
        return 1.0
    columns = {name: table.column(name, labels) for name in names}
    rows = tidy_rows(columns, labels, np.ones(len(labels), bool))
    return np.nan_to_num(sum(evaluator.numbers(code, rows, gaps=True) for code in codes))


def _are_own(inputs: Inputs, labels: pd.Index) -> bool:
    return inputs.kept_facts is None and labels.equals(inputs.training.labels)


def _read_weights(inputs: Inputs, name: str, table: Table, labels: pd.Index) -> Array | None:
    """Read an argument's column, if the rows have it. A blank weight counts for nothing."""
    (column,) = inputs.evaluator.columns_of(inputs.arguments[name])
    column = inputs.aliases.get(name, column)
    if column not in table.names:
        return None
    values = dtypes.tidy(table.column(column, labels).reset_index(drop=True), column, labels)
    weights = np.nan_to_num(dtypes.as_numbers(values, str(column), labels))
    refuse_rows(weights < 0, weights, f"The weight {column}", "0 or more", labels)
    return np.asarray(weights)

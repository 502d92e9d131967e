"""The rows that an average is over, and their shares of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, show
from osmee.data.columns import dtypes
from osmee.data.columns.names import uses
from osmee.data.columns.table import Table
from osmee.data.group_columns import read_group_column
from osmee.data.inputs import Inputs
from osmee.data.new_data import NewData, read_counts, read_trials
from osmee.diagnostics.of_data.averaged_rows import averaged_reading_cautions
from osmee.diagnostics.of_data.new_rows import unweighted_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import parse_expression


def warn_of_readings(fitted: Fitted, rows: NewData, observed: bool = False) -> None:
    """Warn if an average over these rows is not one over the true values."""
    if fitted.corrected:
        setup = fitted.setup
        warn(*averaged_reading_cautions(setup.inputs, setup.error_model, rows, observed))


def population_shares(fitted: Fitted, data: Any, rows: NewData, complete: Array) -> Array:
    """Give the `complete` rows' (1, m) shares, which follow any weights and trials."""
    inputs, labels = fitted.setup.inputs, rows.labels
    counts = read_counts(inputs, data, labels)
    if counts is None:
        warn(*unweighted_cautions(inputs, len(labels)))
    counts = (complete if counts is None else counts) * read_trials(inputs, data, labels)
    counts = counts[complete]
    if len(counts) and not counts.sum() > 0:
        raise OsmeeError("Every complete row has a weight of 0, so there is nothing to average.")
    return np.asarray(counts[None] / counts.sum())


def read_among(inputs: Inputs, among: Any, data: Any) -> Array:
    """Mark the rows of the fit that `among` picks: a condition in text, or a mark for each row."""
    if among is None:
        return np.ones(len(inputs.training.counts), bool)
    marks = among
    if isinstance(among, str) and not among.isidentifier():
        known = {*inputs.evaluator.columns, *(() if data is None else Table(data).names)}
        names = [use.name for use in uses(parse_expression(among)) if use.name in known]
        columns = {name: read_group_column(inputs, name, data, "among")[1] for name in names}
        columns = {
            name: dtypes.tidy(each, name, inputs.training.labels) for name, each in columns.items()
        }
        evaluator = replace(inputs.evaluator, columns=columns)
        marks = np.asarray(evaluator.evaluate(among, evaluator.training))
    column = read_group_column(inputs, marks, data, "among")[1]
    values = pd.Series(column.to_numpy(object)[~dtypes.is_missing(column)])
    if not (values.isin([0, 1]).all() and values.any()):
        raise OsmeeError(
            f"among={show(among)} must be true for some rows of the fit and false for the rest. "
            'Write a condition, as in among="treated == 1".'
        )
    return np.asarray(column.astype(object).where(~dtypes.is_missing(column), 0), bool)

"""Columns that describe errors: validated classes, and correlations."""

from __future__ import annotations

import numpy as np
import pandas as pd

from osmee._arrays import Array
from osmee._errors import OsmeeError, listing, name_rows, show
from osmee.data import dtypes
from osmee.data.evaluator import Evaluator, Labels, Rows
from osmee.formula.correlations import check_by_row
from osmee.formula.specs import ClassSpec, Formula


def validated_classes(evaluator: Evaluator, spec: ClassSpec, rows: Rows, levels: pd.Index) -> Array:
    """Each row's true class, as its place among the recorded `levels`, or NaN."""
    value = evaluator.value(str(spec.truth), rows, label=True)
    assert isinstance(value, Labels)
    known, codes = ~dtypes.is_missing(value.values), np.full(len(rows.labels), np.nan)
    if known.any():
        codes[known] = dtypes.level_codes(value.values[known], levels)
    if (unseen := codes < 0).any():
        raise OsmeeError(
            f"{spec.label}: {spec.truth} is {show(value.values[unseen].iloc[0])} in "
            f"{name_rows(rows.labels, unseen)}, which is not among the levels of {spec.reading}: "
            f"{listing(levels)}. Give both the same labels, with blanks where it is not known."
        )
    return codes


def correlations(formula: Formula, evaluator: Evaluator, rows: Rows, with_response: bool) -> Array:
    """(Q, Q, n or 1) between the predictors' errors, and after them the response's if wanted."""
    size = len(formula.errors) + with_response
    matrix = np.eye(size)[:, :, None]
    if formula.correlation_columns(with_response):
        matrix = np.repeat(matrix, len(rows.labels), axis=2)
    for a, b, value in (each for each in formula.correlations if each[1] < size):
        own = evaluator.numbers(value, rows) if isinstance(value, str) else np.array([value])
        if (bad := np.abs(own) >= 1).any():
            raise OsmeeError(
                f"error_corr: {value} is {own[bad][0]:g} in {name_rows(rows.labels, bad)}, but "
                "must lie between -1 and 1. If it is a covariance, divide it by both SDs."
            )
        matrix[a, b] = matrix[b, a] = own
    if size > 2 and (bad := np.linalg.eigvalsh(matrix.T)[:, 0] <= 1e-8).any():
        where = f" in {name_rows(rows.labels, bad)}" * (len(bad) > 1)
        raise OsmeeError(
            f"error_corr is not positive definite{where}: no errors can have all those "
            "correlations at once. Use weaker ones."
        )
    return matrix


def response_correlations(formula: Formula, evaluator: Evaluator) -> Array | None:
    """As `Sample.corr`."""
    if not any(b == len(formula.errors) for _, b, _ in formula.correlations):
        return None
    matrix = correlations(formula, evaluator, evaluator.training, True).T
    own = matrix[:, :-1, -1:]
    slopes = np.linalg.solve(matrix[:, :-1, :-1], own)
    for q in np.flatnonzero(slopes.any(axis=(0, 2))):
        check_by_row(formula.errors[q], True)
    return np.array([own[:, :, 0].T, slopes[:, :, 0].T]) * np.ones(len(evaluator.labels))

"""The columns behind me() and mc(): readings, recorded classes, and their errors' correlations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, name_rows, refuse_rows, show
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator, Labels, Rows
from osmee.data.columns.identifiers import read_subjects
from osmee.data.columns.linear import factor_values
from osmee.data.readings.detection_limits import is_below, read_limit, read_reading
from osmee.data.readings.error_bars import read_bars
from osmee.data.readings.reading_arrays import Readings
from osmee.formula.correlations import check_error
from osmee.formula.specs import ClassSpec, ErrorSpec, Formula


def read_readings(
    evaluator: Evaluator, spec: ErrorSpec, constant: float | None, rows: Rows
) -> Readings:
    """Read one predictor's readings, without covariates.

    `constant` is its sigma_w, if that is one number.
    """
    n = len(rows.labels)

    def optional(code: str) -> Array:
        known = evaluator.has(rows, code)
        return evaluator.numbers(code, rows, gaps=True) if known else np.full(n, np.nan)

    limit, below = read_limit(evaluator, spec, rows), None
    values = np.full((len(spec.reading_names), n), np.nan)
    for at, code in enumerate(spec.reading_names):
        if evaluator.has(rows, code):
            values[at] = read_reading(evaluator, code, limit, rows)
    if spec.lod is not None:
        below = is_below(values, limit, spec)
        below[0] |= np.isnan(values[0]) & ~np.isnan(limit)
        values = np.where(below, limit, values)
    above = None
    if spec.upper is not None:
        ceiling = read_limit(evaluator, spec, rows, "upper")
        refuse_rows(ceiling <= limit, ceiling, f"{spec.label}: upper", "above lod", rows.labels)
        above = is_below(-values, -ceiling, spec)
        values, below = np.where(above, ceiling, values), above if below is None else above | below
    if spec.selected is not None and rows is evaluator.training:
        (low, high), first = spec.selected, values[0]
        what, wanted = f"{spec.label}: {spec.reading}", f"within selected=({low:g}, {high:g})"
        refuse_rows((first < low) | (first > high), first, what, wanted, rows.labels)
    present = ~np.isnan(np.fmax.reduce(values))
    if not (spec.keeps_gaps or spec.key):
        dtypes.check_finite(np.fmax.reduce(values), spec.reading, rows.labels)
    sigma, sides, subjects = None, None, read_subjects(evaluator, spec.group, rows)
    if constant is not None:
        sigma = np.full(n, constant)
    elif spec.sigma_w is not None:
        if spec.bars:
            bars = read_bars(evaluator, spec, rows)
            values, sigma, sides = values + np.nan_to_num(bars.mean), bars.sd, bars.sides
        else:
            sigma = optional(spec.sigma_w)
        if below is not None and (unstated := np.isnan(sigma) & below[0]).any():
            stated = evaluator.numbers(spec.sigma_w, evaluator.training, gaps=True)
            sigma = np.where(unstated, np.nanmedian(stated), sigma)
        what = f"{spec.label}: sigma_w={spec.sigma_w}"
        wanted = "known, not missing, wherever there is a reading"
        refuse_rows(np.isnan(sigma) & present, sigma, what, wanted, rows.labels)
        refuse_rows(sigma < 0, sigma, what, "a standard deviation, so not negative", rows.labels)
    truth = None if spec.truth is None else optional(spec.truth)
    readings = Readings(values, np.zeros((0, n)), rows.labels, sigma, truth, subjects, below)
    if spec.reference:
        return replace(readings, references=np.array([*map(optional, spec.reference)]))
    if spec.instrument:
        instruments = np.array([evaluator.numbers(code, rows) for code in spec.instrument])
        return replace(readings, instruments=instruments)
    return replace(readings, is_above=above, bars=sides)


def read_classes(evaluator: Evaluator, spec: ClassSpec, levels: pd.Index, rows: Rows) -> Readings:
    """Read one misclassified factor's records, without covariates."""
    codes, truth = factor_values(evaluator, spec.label, rows, levels), None
    if spec.truth is not None:
        truth = np.full(len(codes), np.nan)
        if evaluator.has(rows, spec.truth):
            truth = _validated_classes(evaluator, spec, rows, levels)
    subjects, given = read_subjects(evaluator, spec.group, rows), np.zeros((0, len(codes)))
    return Readings(1.0 * codes[None], given, rows.labels, None, truth, subjects, levels=levels)


def _validated_classes(
    evaluator: Evaluator, spec: ClassSpec, rows: Rows, levels: pd.Index
) -> Array:
    """Give each row's true class, as its place among the recorded `levels`, or NaN."""
    value = evaluator.value(str(spec.truth), rows, label=True)
    assert isinstance(value, Labels)
    known, codes = ~dtypes.is_missing(value.values), np.full(len(rows.labels), np.nan)
    known &= ~evaluator.compares_a_blank(str(spec.truth), rows)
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
    """Read the (Q, Q, n or 1) correlations of the predictors' errors, then the response's if
    wanted.
    """
    size = len(formula.errors) + with_response
    matrix = np.eye(size)[:, :, None]
    if formula.correlation_columns(with_response):
        matrix = np.repeat(matrix, len(rows.labels), axis=2)
    for a, b, value in (each for each in formula.correlations if each[1] < size):
        by_row = evaluator.numbers(value, rows) if isinstance(value, str) else np.array([value])
        if (bad := np.abs(by_row) >= 1).any():
            raise OsmeeError(
                f"error_corr: {value} is {by_row[bad][0]:g} in {name_rows(rows.labels, bad)}, but "
                "must lie between -1 and 1. If it is a covariance, divide it by both SDs."
            )
        matrix[a, b] = matrix[b, a] = by_row
    if size > 2 and (bad := np.linalg.eigvalsh(matrix.T)[:, 0] <= 1e-8).any():
        where = f" in {name_rows(rows.labels, bad)}" * (len(bad) > 1)
        raise OsmeeError(
            f"error_corr is not positive definite{where}: no errors can have all those "
            "correlations at once. Use weaker ones."
        )
    return matrix


def response_correlations(formula: Formula, evaluator: Evaluator) -> Array | None:
    """Read the correlations of the response's error, in the form of `Sample.corr`."""
    if not any(b == len(formula.errors) for _, b, _ in formula.correlations):
        return None
    matrix = correlations(formula, evaluator, evaluator.training, True).T
    with_response = matrix[:, :-1, -1:]
    slopes = np.linalg.solve(matrix[:, :-1, :-1], with_response)
    for q in np.flatnonzero(slopes.any(axis=(0, 2))):
        check_error(formula.errors[q], False, True)
    return np.array([with_response[:, :, 0].T, slopes[:, :, 0].T]) * np.ones(len(evaluator.labels))

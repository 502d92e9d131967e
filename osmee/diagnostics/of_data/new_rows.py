"""Reasons to doubt a prediction."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from osmee.common.arrays import Array
from osmee.common.errors import listing, name_rows
from osmee.data.columns.table import Table
from osmee.data.inputs import Inputs
from osmee.data.new_data import NEUTRAL, NewData, count_argument
from osmee.diagnostics.of_data.value_checks import new_value_cautions
from osmee.terms.term_columns import Columns

#: A value is far outside the data beyond this share of their range.
_FAR = 0.25
#: The share of the true values that a scenario may take beyond the data.
_BEYOND = 0.05


def new_row_cautions(inputs: Inputs, columns: Columns, rows: NewData) -> Iterator[str]:
    for name in rows.assumed:
        yield (
            f"The model was fitted with an array as {name}=, which new data do not have, so it "
            f"is taken as {NEUTRAL[name]:g}. Pass {name}= here too, or fit with a column name."
        )
    sigmas = [spec.sigma_w for spec in inputs.formula.errors]
    for code in rows.codes:
        if code not in sigmas and not inputs.evaluator.is_rowwise(code):
            yield (
                f"{code} depends on all the rows it is given, so it means something else on new "
                "data. Use center() or standardize(), which remember the training data, or "
                "compute it as a column."
            )
    if (sample := rows.sample) is None or rows.rows is None:
        return
    yield from new_value_cautions(inputs, rows.rows)
    smooths = inputs.formula.smooths
    spans = {
        smooths[c.smooth].label: (c.smooth, c.span)
        for c in columns.variables
        if c.basis.period is None
    }
    for label, (number, span) in spans.items():
        yield from far_cautions(label, sample.variables[number], span, sample.labels)


def unweighted_cautions(inputs: Inputs, rows: int) -> Iterator[str]:
    if rows > 1 and (name := count_argument(inputs)) is not None:
        column = inputs.aliases.get(name, inputs.arguments[name])
        yield (
            f"The fit is weighted by {column}, which these rows do not have, so they are averaged "
            "equally. For the population's average, pass the rows with that column."
        )


def ignored_repeat_cautions(inputs: Inputs, data: Any) -> Iterator[str]:
    """Warn if rows that hold repeats, and so are readings, are taken as true values.

    `data` is None for the rows of the fit.
    """
    names = inputs.evaluator.columns if data is None else Table(data).names
    for spec in inputs.formula.errors:
        if spec.key and data is None:
            yield (
                f"{spec.label}: the prediction takes one reading as the true value, and ignores "
                'the rest of readings=. To predict from them all, pass at="observed".'
            )
        columns = [name for code in spec.replicates for name in inputs.evaluator.columns_of(code)]
        if held := [name for name in columns if name in names]:
            yield (
                f"{spec.label}: the prediction takes {spec.reading} as the true value, and ignores "
                f'its repeats in {listing(held)}. To predict from readings, pass at="observed". '
                'If these are true values, pass at="true".'
            )


def far_cautions(label: str, values: Array, span: tuple[float, float], index: Any) -> Iterator[str]:
    (low, high), margin = span, _FAR * (span[1] - span[0])
    if (far := (values < low - margin) | (values > high + margin)).any():
        yield (
            f"{label}: {values[far][0]:g} ({name_rows(index, far)}) is far outside the range of "
            f"the data, {low:g} to {high:g}. The curve is extrapolated there."
        )


def change_cautions(label: str, share: float, span: tuple[float, float]) -> Iterator[str]:
    """Warn of a scenario that takes this share of the true values outside their span."""
    if share > _BEYOND:
        yield (
            f"{label}: the change takes {share:.0%} of the true values beyond the data, "
            f"where they lie between {span[0]:.4g} and {span[1]:.4g}. The curve is extrapolated "
            "there."
        )

"""Refuse a column that cannot play its role: a constant, or a noisy one that is used twice."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from itertools import zip_longest

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.data.columns.evaluator import Evaluator
from osmee.data.design.selection import given_codes, mean_codes
from osmee.data.design.weights import WEIGHTS
from osmee.data.inputs import Inputs
from osmee.formula.specs import ClassSpec, ErrorSpec, Formula

_IN_RESPONSE = (
    "The response {code} uses {column}, so it shares the error of {term}, which must be unrelated "
    "to the response. For a change from baseline, make the later value the response."
)
_IN_MEAN = (
    "{code} treats {column} as exact, while {term} treats it as noisy. Remove that term: me() "
    "includes the linear trend, and by= gives interactions."
)
_AS_FACTOR = (
    "{code} treats {column} as exact, while {term} treats it as misclassified. Remove that term, "
    "or "
    "for an interaction with an exact column write {term}:z."
)
_IN_GIVEN = (
    "given= has {code}, which treats {column} as exact, while {term} treats it as noisy. Remove "
    "it: the readings of me() terms are used already."
)
_IN_READING = (
    "{term} and the me() term that reads {code} both use {column}, so their errors are not "
    "independent. Keep one: a smooth includes any power or transform of its true value."
)
_IN_RATIO = (
    "{term} and the me() term that reads {code} both use {column}, so their errors are correlated. "
    "Give both their replicates= or truth=, or state the correlation in error_corr=."
)


def check_roles(inputs: Inputs) -> None:
    formula, evaluator = inputs.formula, inputs.evaluator
    outcomes = formula.response[formula.entry is not None :]
    response = [set(evaluator.columns_of(code)) for code in outcomes]
    if formula.survival:
        _refuse_hindsight(inputs)
    for spec, sigma in zip_longest(formula.latent, inputs.sigmas):
        for code in given_codes([spec]):
            if set(evaluator.columns_of(code)) in response:
                option = "given" if code in (spec.given or "") else "spread"
                raise OsmeeError(
                    f"{spec.label}: {option}= has {code}, which is the response. That would use it "
                    "twice and bias the curve. List only exact covariates."
                )
        noisy = _noisy_columns(spec, evaluator) if sigma != 0 else set()
        for code, message in _other_roles(inputs, spec):
            if shared := sorted(map(str, noisy.intersection(evaluator.columns_of(code)))):
                column = ", ".join(shared)
                raise OsmeeError(message.format(code=code, column=column, term=spec.label))


def _refuse_hindsight(inputs: Inputs) -> None:
    """Refuse a covariate that is not known when its row's follow-up begins."""
    formula, columns_of = inputs.formula, inputs.evaluator.columns_of
    for spec, readings in zip(formula.errors, inputs.training.readings, strict=True):
        if readings.history and np.array_equal(readings.history.row_time, inputs.follow_up.exit):
            raise OsmeeError(
                f"{spec.label}: time={spec.time} is the end of each row's follow-up, which is "
                "known only afterwards. Give the time at which the row starts."
            )
    for outcome in formula.response[-2:]:
        at_exit = set(columns_of(outcome)) - set(columns_of(formula.entry or "0"))
        for code in (
            [*mean_codes(formula), *given_codes(formula.latent)] if len(at_exit) == 1 else ()
        ):
            if at_exit <= set(columns_of(code)):
                raise OsmeeError(
                    f"{code} uses {at_exit.pop()}, which is part of the response, so it is known "
                    "only once the follow-up has ended. Remove it. For an effect that changes "
                    "with time, split the rows and let it depend on their entry."
                )


def _holders(spec: ErrorSpec | ClassSpec) -> tuple[str, ...]:
    """List the expressions that hold a term's error: its readings, and a scale's items."""
    return (*spec.reading_names, *(spec.items if isinstance(spec, ErrorSpec) else ()))


def _noisy_columns(spec: ErrorSpec | ClassSpec, evaluator: Evaluator) -> set[Hashable]:
    """List the columns that may hold a term's error.

    In a reading such as fat / energy, there is no telling which of them does.
    """
    used = map(evaluator.columns_of, _holders(spec))
    return {columns[0] for columns in used if len(set(columns)) == 1}


def _other_roles(inputs: Inputs, spec: ErrorSpec | ClassSpec) -> Iterator[tuple[str, str]]:
    """List each expression that must be free of this predictor's error, with its message."""
    formula = inputs.formula
    repeats = _holders(formula.response_error) if formula.response_error else ()
    for code in (*formula.response, *repeats):
        yield code, _IN_RESPONSE
    offsets = [code for name, code in inputs.arguments.items() if name not in WEIGHTS]
    for code in [*mean_codes(formula), *offsets, *formula.strata]:
        if code != spec.label:
            yield code, _IN_MEAN if isinstance(spec, ErrorSpec) else _AS_FACTOR
    # A predictor of another kind is not modelled jointly with this one, so it may depend on it.
    kind = getattr(spec, "kind", None)
    for code in given_codes(
        o for o in formula.latent if kind is None or getattr(o, "kind", kind) == kind
    ):
        yield code, _IN_GIVEN
    for other in (each for each in formula.latent if each is not spec):
        for code in _holders(other):
            if len(set(inputs.evaluator.columns_of(code))) == 1:
                yield code, _IN_READING
            elif not _may_correlate(formula, spec, other):
                yield code, _IN_RATIO


def _may_correlate(formula: Formula, *pair: ErrorSpec | ClassSpec) -> bool:
    """Tell whether the correlation of two terms' errors is stated, or will be learned."""
    first, second = pair
    if not (isinstance(first, ErrorSpec) and isinstance(second, ErrorSpec)):
        return False
    places = sorted(map(formula.errors.index, (first, second)))
    is_alike = first.kind == second.kind and first.error_source == second.error_source
    return (is_alike and first.learns_size) or any(
        [a, b] == places for a, b, _ in formula.correlations
    )


def refuse_constants(inputs: Inputs) -> None:
    sample, linear = inputs.training, inputs.linear
    for smooth, values in zip(inputs.formula.smooths, sample.variables, strict=True):
        if smooth.predictor is not None:
            spec, readings = (
                inputs.formula.errors[smooth.predictor],
                sample.readings[smooth.predictor],
            )
            if readings.is_limit is not None and (~readings.is_limit[0]).sum() < 3:
                is_above = readings.is_above is not None and readings.is_above[0].mean() > 0.5
                side = "over its ceiling" if is_above else "under its detection limit"
                option = f"upper={spec.upper}" if is_above else f"lod={spec.lod}"
                raise OsmeeError(
                    f"{smooth.label}: {smooth.variable} is {side} in nearly every row. Check that "
                    f"{option} is on the reading's scale."
                )
        _refuse_constant(f"{smooth.label}: {smooth.variable}", values)
    for name, at in linear.plain_columns.items() if () in inputs.formula.linear else ():
        _refuse_constant(name, sample.linear[at])


def _refuse_constant(name: str, values: Array) -> None:
    if np.ptp(values) == 0:
        raise OsmeeError(
            f"{name} is constant (every row is {values[0]:g}; 1 distinct value), so it has no "
            "effect to estimate. Remove it from the formula, or check which rows were dropped."
        )

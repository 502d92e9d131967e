"""What a sensitivity analysis varies: an error SD, a reliability, or a factor's rates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, is_number, listing, show
from osmee.common.refusals import refuse_pairs
from osmee.first_stage.measurement.rates import in_level_order
from osmee.fitting.setup import Setup
from osmee.formula.correlations import find_factor, find_predictor
from osmee.formula.factors import with_rates
from osmee.formula.specs import Formula
from osmee.results.tables.error_sizes import default_sigmas, sigma_at


class Variation(NamedTuple):
    """This is one value that is tried, with its key, its columns in a table, and its model."""

    key: Any
    columns: dict[str, float]
    setup: Callable[[], Setup]

    @property
    def label(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.columns.items())


class Range(NamedTuple):
    """This holds the varied term's label, its number if it is an me() term, and its values."""

    label: str
    predictor: int | None
    variations: list[Variation]


def read_range(setup: Setup, term: Any, sigma_w: Any, reliability: Any) -> Range:
    formula = setup.inputs.formula
    setup.inputs.require_rows()
    if sigma_w is not None and reliability is not None:
        raise OsmeeError("sensitivity: sigma_w= and reliability= each set the error. Keep one.")
    is_alone = term is None and len(formula.latent) == len(formula.factors) == 1
    factor = 0 if is_alone else find_factor(formula, term)
    if factor is not None:
        label, number, found = formula.factors[factor].label, None, _rates(setup, factor, sigma_w)
        if reliability is not None:
            raise OsmeeError(
                f"sensitivity: {label} has rates, and no reliability. List pairs of sensitivity "
                "and specificity, as in sensitivity([(0.8, 0.9), (0.7, 0.9)])."
            )
    else:
        number = choose_predictor(formula, term)
        label, found = formula.errors[number].label, _sigmas(setup, number, sigma_w)
        found = found if reliability is None else _reliabilities(setup, number, reliability)
    return Range(label, number, [*{each.key: each for each in found}.values()])


def choose_predictor(formula: Formula, term: Any) -> int:
    if not formula.latent:
        raise OsmeeError("sensitivity() needs an me() term. Write me(x, sigma_w=0) for s(x).")
    predictor = 0 if term is None and len(formula.latent) == 1 else find_predictor(formula, term)
    if predictor is None:
        raise OsmeeError(
            f"sensitivity: term={show(term)} must name the predictor whose sigma_w is to vary, "
            f"one of {listing(spec.label for spec in formula.latent)}."
        )
    spec = formula.errors[predictor]
    options = {
        f"{name}=": bool(getattr(spec, name)) for name in ("truth", "reference", "instrument")
    }
    refuse_pairs({"sensitivity()": True, f'error="{spec.error}"': True, **options}, spec.label)
    return predictor


def _listed(values: Any) -> list[Any]:
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


def _sigmas(setup: Setup, number: int, given: Any) -> Iterator[Variation]:
    predictor = setup.error_model.predictors[number]
    values = default_sigmas(predictor) if given is None else _listed(given)
    if not values or not all(is_number(value) and 0 <= value < np.inf for value in values):
        raise OsmeeError(
            f"sensitivity: sigma_w={show(given)} must list standard deviations, finite and not "
            "negative, such as [0, 1, 2]."
        )
    for sigma in map(float, values):
        yield Variation(sigma, {"sigma_w": sigma}, partial(setup.with_sigma, number, sigma))


def _reliabilities(setup: Setup, number: int, given: Any) -> Iterator[Variation]:
    predictor, values = setup.error_model.predictors[number], _listed(given)
    if not values or not all(is_number(value) and 0 < value <= 1 for value in values):
        raise OsmeeError(
            f"sensitivity: reliability={show(given)} must list numbers above 0 and at most 1, such "
            "as [0.6, 0.7, 0.8]."
        )
    spec = predictor.spec
    options = {f"{name}=": bool(getattr(spec, name)) for name in ("cv", "lod", "upper", "selected")}
    refuse_pairs({"reliability=": True, **options}, spec.label)
    for value in map(float, values):
        make = partial(setup.with_sigma, number, sigma_at(predictor, value))
        yield Variation(value, {"reliability": value}, make)


def _rates(setup: Setup, number: int, values: Any) -> Iterator[Variation]:
    spec, model = setup.inputs.formula.factors[number], setup.error_model.classes
    refuse_pairs({"sensitivity()": True, "truth=": spec.truth is not None}, spec.label)
    assert model is not None
    rates, levels = model.rates[number], setup.inputs.linear.levels[spec.label]
    if values is None:
        right = np.eye(len(rates))
        errors = rates - right if (rates != right).any() else 0.1 * (1 / len(rates) - right)
        values = [
            tried for times in np.arange(5) / 2 if (tried := right + times * errors).min() >= 0
        ]
    for value in (not isinstance(values, pd.DataFrame) and _listed(values)) or [()]:
        if np.ndim(value) not in (1, 2) or (np.ndim(value) == 1 and len(value) != 2):
            raise OsmeeError(
                f"sensitivity: the rates of {spec.label} must list pairs of sensitivity and "
                "specificity, such as [(0.8, 0.9), (0.7, 0.9)], or matrices."
            )
        matrix = in_level_order(with_rates(spec, value, np.ndim(value) == 1), levels).round(12)
        key: Any = tuple(map(tuple, matrix.tolist()))
        columns = {f"correct[{level}]": key[at][at] for at, level in enumerate(levels)}
        if is_pair := len(matrix) == 2:
            key = key[1][1], key[0][0]
            columns = {"sensitivity": key[0], "specificity": key[1]}
        yield Variation(
            key, columns, partial(setup.with_factor, number, with_rates(spec, key, is_pair))
        )

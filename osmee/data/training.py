"""Learn a formula's inputs from its training data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError
from osmee._limits import check_size
from osmee.bases import LINEAR, centred_spline
from osmee.data import dtypes
from osmee.data.evaluator import Evaluator
from osmee.data.inputs import WEIGHTS, Inputs, read_labels, read_weights
from osmee.data.linear import LinearDesign, learn_linear
from osmee.data.outcome import check_varies, read_response
from osmee.data.selection import select_training
from osmee.formula.parse import parse_given
from osmee.formula.specs import ErrorSpec, Formula
from osmee.responses.categorical import Categorical
from osmee.responses.family import Family
from osmee.responses.inverse_links import is_log, link_name

#: Dimension of the spline by which a true value may depend on the variable of an s() term.
_GIVEN_K = 6


def learn_inputs(
    formula: Formula,
    family: Family,
    data: Any,
    namespace: Mapping[str, Any],
    arguments: dict[str, Any],
    missing: str,
) -> Inputs:
    _check_arguments(formula, family, arguments)
    evaluator, codes, incomplete = select_training(formula, data, namespace, arguments, missing)
    response = read_response(evaluator, formula.response, family)
    precision, counts = (read_weights(evaluator, codes, name) for name in WEIGHTS)
    weighted = precision * counts * response.trials > 0
    if not weighted.any():
        raise OsmeeError("Every row has a weight of 0, or no trials. Check the weights.")
    if not weighted.all():
        evaluator = Evaluator(*evaluator.training.take(weighted), evaluator.variables)
        response, counts = read_response(evaluator, formula.response, family), counts[weighted]
    check_varies(response, " + ".join(formula.response), family)
    rows, family = evaluator.training, family.prepared(response.values)
    # The cut points take the intercept's place, so factors must be coded as if there were one.
    terms = ((), *filter(None, formula.linear)) if family.n_cuts else formula.linear
    linear = learn_linear(evaluator, terms)
    _check_by_factors(formula, evaluator, linear)
    splines = {}
    for smooth in formula.smooths:
        if smooth.predictor is None and smooth.bs != LINEAR and formula.errors:
            values = evaluator.numbers(smooth.variable, rows)
            if (k := min(_GIVEN_K, len(np.unique(values)))) >= 3:
                splines[smooth.variable] = centred_spline("cr", k, values, counts)
    named = {name: getattr(value, "name", None) for name, value in arguments.items()}
    return Inputs(
        formula,
        family,
        evaluator,
        codes,
        {
            name: column
            for name, column in named.items()
            if isinstance(column, str) and _is_column(data, column, arguments[name])
        },
        linear,
        {
            re.group: dtypes.levels_of(read_labels(evaluator, re.group, rows))
            for re in formula.random
        },
        tuple(_constant_sigma(spec, evaluator) for spec in formula.errors),
        {s.given: learn_linear(evaluator, parse_given(s.given)) for s in formula.errors if s.given},
        splines,
        (incomplete, int((~weighted).sum())),
    )


def _check_by_factors(formula: Formula, evaluator: Evaluator, linear: LinearDesign) -> None:
    """Refuse a curve for each of too many levels, before the levels' own columns are made."""
    for smooth in formula.smooths:
        if smooth.by in linear.levels and smooth.bs != LINEAR:
            values = evaluator.numbers(smooth.variable, evaluator.training, gaps=True)
            k = min(smooth.k or smooth.default_k, len(np.unique(values)))
            check_size(
                k * len(linear.levels[smooth.by]), len(values), f"{smooth.label} by {smooth.by}"
            )


def _is_column(data: Any, name: str, values: Any) -> bool:
    """np.log(df["t"]) is also named "t", so the name alone does not make it that column."""
    return isinstance(data, pd.DataFrame) and name in data.columns and data[name].equals(values)


def _constant_sigma(spec: ErrorSpec, evaluator: Evaluator) -> float | None:
    if spec.sigma_w is None:
        return None
    sigma = evaluator.numbers(spec.sigma_w, evaluator.training, gaps=True, scalar=True)
    if not isinstance(sigma, float):
        return None
    if not 0 <= sigma < np.inf:
        raise OsmeeError(
            f"{spec.label}: sigma_w={sigma:g} cannot be used. It is a standard deviation, so "
            "finite and not negative; 0 means an exact predictor."
        )
    return sigma


def _check_arguments(formula: Formula, family: Family, arguments: dict[str, Any]) -> None:
    if arguments["exposure"] is not None and not is_log(family.link):
        raise OsmeeError(
            f"exposure needs a log link, but the link is {link_name(family.link)}. Use offset= "
            "for a term on the link scale."
        )
    if isinstance(family, Categorical) and arguments["var_weights"] is not None:
        raise OsmeeError(f"var_weights are not supported for {family.name}. Use freq_weights.")
    offset = formula.offsets or arguments["offset"] is not None
    if offset and isinstance(family, Categorical) and not family.n_cuts:
        raise OsmeeError(
            "An offset is not supported for multinomial, which has a linear predictor for each "
            "class. Use the variable as an ordinary term."
        )

"""Read error_corr=, whose values are numbers or the names of columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from osmee.common.errors import OsmeeError, is_number, listing, show
from osmee.common.refusals import refuse_pairs
from osmee.formula.grammar import column_code, same_code
from osmee.formula.specs import ClassSpec, ErrorSpec, Formula

_EXAMPLE = 'error_corr={("a", "b"): 0.3}'


def names_term(name: Any, spec: ErrorSpec | ClassSpec) -> bool:
    """Tell whether a name is the term's label or its reading."""
    forms = (name, f"Q({name!r})") if isinstance(name, str) else ()
    return any(same_code(form, known) for form in forms for known in (spec.label, spec.reading))


def find_predictor(formula: Formula, name: Any) -> int | None:
    return next((q for q, spec in enumerate(formula.errors) if names_term(name, spec)), None)


def find_factor(formula: Formula, name: Any) -> int | None:
    return next((at for at, spec in enumerate(formula.factors) if names_term(name, spec)), None)


def with_correlations(formula: Formula, pairs: Any) -> Formula:
    if pairs is None:
        return formula
    if not isinstance(pairs, Mapping):
        raise OsmeeError(f"error_corr={show(pairs)} must map pairs to numbers, as in {_EXAMPLE}.")
    specs = [*formula.errors, *filter(None, [formula.response_error])]
    found: dict[tuple[int, int], float | str] = {}
    for pair, value in pairs.items():
        names = pair if isinstance(pair, tuple) and len(pair) == 2 else ()
        places = [at for at, spec in enumerate(specs) if any(names_term(n, spec) for n in names)]
        if len(places) != 2:
            raise OsmeeError(
                f"error_corr: {show(pair)} must name two different me() predictors, or one and an "
                f"me() response, as in {_EXAMPLE}. The model has: "
                f"{listing(spec.reading for spec in specs) or 'none'}."
            )
        if isinstance(value, str):
            given_value: float | str = column_code(value)
        elif is_number(value) and -1 < value < 1:
            given_value = float(value)
        else:
            raise OsmeeError(
                f"error_corr: {show(value)} for {pair} must lie between -1 and 1, or be the name "
                "of a column."
            )
        if found.setdefault((places[0], places[1]), given_value) != given_value:
            raise OsmeeError(f"error_corr gives {pair} two different values. Keep one.")
        if given_value:
            first, second = (specs[at] for at in places)
            with_response = second is formula.response_error
            is_mixed = first.kind != second.kind and not with_response
            refuse_pairs({"error_corr=": True, "terms of different kinds": is_mixed}, str(pair))
            # The response may have upper limits, as a predictor may not.
            for spec in first, replace(second, lod=None):
                check_error(spec, isinstance(given_value, str), with_response)
    # A stated 0 between predictors is kept, since it overrides what their repeats show.
    stated = ((a, b, value) for (a, b), value in found.items() if value or b < len(formula.errors))
    return replace(formula, correlations=tuple(stated))


def check_error(spec: ErrorSpec, is_by_row: bool, with_response: bool) -> None:
    is_stated = spec.sigma_w is not None and not (spec.group or spec.cv)
    is_plain = spec.form.is_additive and spec.error_dist in ("auto", "normal")
    is_whole = spec.missing == "drop" and not (spec.lod or spec.upper or spec.selected or spec.bars)
    features = {
        "error_corr= by row": is_by_row,
        "error_corr= with the response": with_response,
        "an error that is learned, grows with x or is shared by rows": not is_stated,
        "an error that is not plainly normal": not (is_plain and is_whole),
    }
    refuse_pairs(features, spec.label)

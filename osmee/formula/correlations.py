"""Read error_corr=, whose values are numbers or the names of columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from osmee._errors import OsmeeError, is_number, listing, show
from osmee.formula.grammar import column_code, same_code
from osmee.formula.specs import ClassSpec, ErrorSpec, Formula

_EXAMPLE = 'error_corr={("a", "b"): 0.3}'


def names_term(name: Any, spec: ErrorSpec | ClassSpec) -> bool:
    """Whether it is the term's label or its reading."""
    forms = (name, f"Q({name!r})") if isinstance(name, str) else ()
    return any(same_code(own, known) for own in forms for known in (spec.label, spec.reading))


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
            own: float | str = column_code(value)
        elif is_number(value) and -1 < value < 1:
            own = float(value)
        else:
            raise OsmeeError(
                f"error_corr: {show(value)} for {pair} must lie between -1 and 1, or be the name "
                "of a column."
            )
        if found.setdefault((places[0], places[1]), own) != own:
            raise OsmeeError(f"error_corr gives {pair} two different values. Keep one.")
        if own and (isinstance(own, str) or places[1] == len(formula.errors)):
            if places[1] == len(formula.errors) and specs[places[0]].lod is not None:
                raise OsmeeError(
                    "error_corr with the response needs every reading of "
                    f"{specs[places[0]].label}. Drop the pair, or that term's lod=."
                )
            for at in places:
                check_by_row(specs[at], places[1] == len(formula.errors))
    # A stated 0 between predictors is kept, since it overrides what their repeats show.
    stated = ((a, b, value) for (a, b), value in found.items() if value or b < len(formula.errors))
    return replace(formula, correlations=tuple(stated))


def check_by_row(spec: ErrorSpec, with_response: bool) -> None:
    stated = spec.sigma_w is not None and not (spec.replicates or spec.group or spec.cv)
    plain = spec.error == "classical" and spec.error_dist in ("auto", "normal")
    plain = plain and not (spec.upper or spec.selected or spec.bars)
    if not stated or (with_response and not (plain and spec.missing == "drop")):
        raise OsmeeError(
            f"error_corr: a correlation by row, or with the response, needs {spec.label} to have "
            "one reading in each row, with a normal error of a stated sigma_w. Drop the pair, or "
            "the term's other options."
        )

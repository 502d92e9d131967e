"""Read the formulas of zeros= and dispersion=, whose terms join those of the main formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from osmee.common.errors import OsmeeError, show
from osmee.formula.grammar import same_code, split_terms
from osmee.formula.options import Call, Constant
from osmee.formula.parse import check_distinct, numbered_predictor, smooth_term, special_call
from osmee.formula.specs import ErrorSpec, Formula, LinearTerms, PartSpec, SmoothSpec, in_part

_ONLY_IN_THE_MAIN = ("re(", "offset(", "te(", "mc(", "strata(")


def with_parts(formula: Formula, texts: Mapping[str, Any], constant: Constant) -> Formula:
    """Add a linear predictor for each of the named right sides. Each has an intercept."""
    smooths, errors, parts = list(formula.smooths), list(formula.errors), []
    for name, text in texts.items():
        if not isinstance(text, str) or "~" in text.strip().removeprefix("~"):
            raise OsmeeError(
                f'{name}={show(text)} must be the right side of a formula, as in {name}="z + s(x)".'
            )
        text, linear, own = text.strip().removeprefix("~").strip(), [], []
        right = split_terms(text)[1]
        for term in filter(None, right):
            if (smooth := _smooth(name, term, right, errors, constant)) is None:
                linear.append(term)
            else:
                own.append(smooth)
        labels = [in_part(name, s.label) + f" by {s.by}" * bool(s.by) for s in own]
        check_distinct(labels)
        linear += [(each.by,) for each in own if each.by is not None]
        smooths += own
        parts.append(PartSpec(name, text, ((), *dict.fromkeys(linear))))
    return replace(formula, smooths=tuple(smooths), errors=tuple(errors), parts=tuple(parts))


def _smooth(
    part: str,
    term: tuple[str, ...],
    right: LinearTerms,
    errors: list[ErrorSpec],
    constant: Constant,
) -> SmoothSpec | None:
    """Read a term, if it is a smooth."""
    refusal = (
        f"{part}= cannot have {':'.join(term)}. It takes ordinary terms, and s() or me() alone or "
        "times one exact column."
    )
    if any(code.startswith(_ONLY_IN_THE_MAIN) for code in term):
        raise OsmeeError(refusal)
    calls = [call for code in term if (call := special_call(code, constant))]
    if not calls:
        return None
    smooth = smooth_term(term, calls, right, partial(_true_value, errors=errors))
    if smooth is None or smooth.is_random:
        raise OsmeeError(refusal)
    known = smooth.variable if smooth.predictor is None else errors[smooth.predictor].reading
    return replace(smooth, variable=known, part=part)


def _true_value(call: Call, errors: list[ErrorSpec]) -> int:
    """Number a term's true value. Without error options, it is one that is defined already."""
    known = [at for at, each in enumerate(errors) if same_code(each.reading, call.variable)]
    return known[0] if known and not call.describes_error else numbered_predictor(call, errors)

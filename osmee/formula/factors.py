"""Read mc(), which stays in the formula as a factor under its short label."""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, is_number, listing, show
from osmee.formula.grammar import parse_expression
from osmee.formula.options import Call, Constant, covariate_terms, is_callers, is_differential
from osmee.formula.specs import ClassSpec, LinearTerms

#: A stated row of rates may be off by this much, from rounding.
_ROUNDING = 0.011


def with_factors(
    terms: LinearTerms, constant: Constant
) -> tuple[LinearTerms, tuple[ClassSpec, ...]]:
    """Cut each mc() call in the terms down to its label, and give what the calls said."""
    if is_callers("mc", constant):
        return terms, ()
    calls: dict[str, Call] = {}
    for code in dict.fromkeys(code for term in terms for code in term):
        tree = parse_expression(code)
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "mc":
                if node is not tree:
                    raise OsmeeError(
                        f"{code}: mc() cannot stand inside another call, nor be a by=. Make it a "
                        "term of its own; it may interact with exact columns, as in mc(s, ...) * z."
                    )
                calls[code] = Call(code, node, "mc", constant)
    specs: dict[str, ClassSpec] = {}
    for call in sorted(calls.values(), key=lambda each: not each.has_options):
        if (call.has_options or call.label not in specs) and (
            spec := class_spec(call)
        ) != specs.setdefault(call.label, spec):
            raise OsmeeError(f"{call.label} appears twice with different options. Give them once.")
    short = (tuple(calls[code].label if code in calls else code for code in t) for t in terms)
    return tuple(short), tuple(specs.values())


def class_spec(call: Call) -> ClassSpec:
    given = [call.has(name) for name in ("sensitivity", "specificity", "matrix", "truth")]
    if given[0] != given[1] or sum(given[1:]) != 1:
        raise OsmeeError(
            f"{call.label}: give sensitivity= with specificity=, or matrix=, or truth= for a "
            f"validated subsample, as in mc({call.variable}, sensitivity=0.8, specificity=0.9)."
        )
    spec = ClassSpec(
        call.variable,
        (),
        None,
        call.data("truth"),
        covariate_terms(call, "given"),
        call.identifier("group"),
        is_differential(call),
        call.data("truth_prob"),
    )
    if call.has("truth"):
        return spec
    stated = call.setting("matrix") if given[2] else tuple(map(call.setting, _BINARY))
    return with_rates(spec, stated, given[0])


_BINARY = ("sensitivity", "specificity")


def with_rates(spec: ClassSpec, stated: Any, binary: bool) -> ClassSpec:
    """Give a factor its `stated` rates: a matrix or, if `binary`, the sensitivity and
    specificity.
    """
    labels = None
    if binary:
        for name, value in zip(_BINARY, stated, strict=True):
            if not (is_number(value) and 0 <= value <= 1):
                raise OsmeeError(
                    f"{spec.label}: {name}={show(value)} must be a share from 0 to 1, such as 0.8."
                )
        stated = [[stated[1], 1 - stated[1]], [1 - stated[0], stated[0]]]
    elif isinstance(stated, pd.DataFrame) and set(stated.index) == set(stated.columns):
        labels, stated = tuple(stated.index.tolist()), stated[stated.index]
        labels = None if isinstance(stated.index, pd.RangeIndex) else labels
    elif isinstance(stated, pd.DataFrame) and not isinstance(stated.columns, pd.RangeIndex):
        raise OsmeeError(f"{spec.label}: matrix= needs the same labels on its rows and columns.")
    try:
        rates = np.array(stated, float)
    except (TypeError, ValueError):
        rates = np.zeros(0)
    if not (rates.ndim == 2 and rates.shape[0] == rates.shape[1] > 1 and (rates >= 0).all()):
        raise OsmeeError(
            f"{spec.label}: matrix={show(stated)} must be a square table of probabilities, with "
            "true classes in rows and recorded ones in columns."
        )
    if np.abs((sums := rates.sum(axis=1)) - 1).max() > _ROUNDING:
        turned = np.abs(rates.sum(axis=0) - 1).max() <= _ROUNDING
        raise OsmeeError(
            f"{spec.label}: the rows of matrix= sum to {listing(sums.round(3))}, but each is a "
            "true class, so it must sum to 1."
            + " The columns do: pass its transpose."
            * int(turned)
        )
    return replace(spec, rates=tuple(map(tuple, (rates / sums[:, None]).tolist())), levels=labels)

"""Refuse other packages' formula syntax that Python would evaluate, as something else."""

from __future__ import annotations

import ast
import re

from osmee.common.errors import OsmeeError

#: Such as (1 + t | site/plot), but not the arguments of a call.
_BARS = re.compile(r"(?<![\w)\]])\(([^()|~]+)\|\|?\s*([\w\s/:]+)\)")


def refuse_bars(text: str) -> None:
    """Refuse lme4's random terms.

    In (a | b) both may be logical columns, which only the data can tell.
    """
    for found in _BARS.finditer(text):
        left, group = (each.strip() for each in found.groups())
        is_in_call = re.search(r"[\w\]]\s*\((?:[^()]|\([^()]*\))*$", text[: found.start()])
        is_lme4 = re.fullmatch(r"[-+\w\s]+", left) and not is_in_call
        if is_lme4 and ("||" in found[0] or not (left.isidentifier() and group.isidentifier())):
            raise OsmeeError(mixed_model_advice(left, group))


def mixed_model_advice(left: str, group: str) -> str:
    """Say what to write in place of lme4's (left | group)."""
    parts = re.findall(r"([-+]?)\s*(\w+)", left)
    has_intercept = not any(part in (("", "0"), ("+", "0"), ("-", "1")) for part in parts)
    grouping = "".join(group.split())
    terms = [f"re({grouping})"] * has_intercept
    terms += [f"re({grouping}, slope={name})" for _, name in parts if not name.isdigit()]
    return (
        f"({left} | {group}) is not a term here. For random effects write {' + '.join(terms)}"
        f"{', which are uncorrelated' * (len(terms) > 1)}. For Python's own operator, put it in "
        "I()."
    )


def refuse_carets(tree: ast.expr) -> None:
    """Refuse ^ as a power. Between whole numbers it is a bitwise operator, and raises no error."""
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(base, ast.BitXor(), ast.Constant(int() | float() as power)):
                if not isinstance(power, bool):
                    raise OsmeeError(
                        f"{ast.unparse(node)}: ^ is not a power in Python. Write "
                        f"I({ast.unparse(base)} ** {power})."
                    )

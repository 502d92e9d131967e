"""Read te(), and the product of two linear me() terms. Each margin becomes a smooth's spec."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import replace

from osmee.bases import LINEAR, POLYNOMIAL
from osmee.common.errors import OsmeeError
from osmee.formula.options import SMOOTH_OPTIONS, Call, Constant, is_callers
from osmee.formula.smooth_options import smooth_spec
from osmee.formula.specs import SmoothSpec

#: Numbers an me() call's predictor.
Numbering = Callable[[Call], int]
_PATSY_SPLINES = ("cr", "cc", "bs")


def is_surface(tree: ast.expr, constant: Constant) -> bool:
    """Tell whether a term is our te(). With patsy's own splines inside, it stays patsy's."""
    if not (isinstance(tree, ast.Call) and ast.unparse(tree.func) == "te"):
        return False
    inner = (ast.unparse(each.func) for each in tree.args if isinstance(each, ast.Call))
    spline = any(name.split(".")[-1] in _PATSY_SPLINES for name in inner)
    constrained = any(word.arg == "constraints" for word in tree.keywords)
    return not (spline or constrained or is_callers("te", constant))


def surface_margins(
    code: str, tree: ast.Call, constant: Constant, number: Numbering
) -> list[SmoothSpec]:
    if len(tree.args) != 2:
        raise OsmeeError(
            f"{code}: te() takes two variables, as in te(a, b). For one, write s(a); for more, add "
            "surfaces of pairs."
        )
    margins = []
    for side, node in enumerate(tree.args):
        noisy = isinstance(node, ast.Call) and ast.unparse(node.func) == "me"
        margin = Call(code, node, "me", constant) if isinstance(node, ast.Call) and noisy else None
        if margin is not None and (inside := [name for name in SMOOTH_OPTIONS if margin.has(name)]):
            raise OsmeeError(
                f"{code}: give {inside[0]}= to te() itself, with a pair for the two margins if "
                "they differ, as in te(me(w, 0.5), b, k=(8, 5))."
            )
        call = Call(
            code,
            ast.Call(
                tree.func,
                [node.args[0] if margin and isinstance(node, ast.Call) else node],
                tree.keywords,
            ),
            "te",
            constant,
            side,
        )
        spec = smooth_spec(call, None if margin is None else number(margin), "cr")
        if spec.bs == POLYNOMIAL:
            raise OsmeeError(f'{code}: a margin cannot be bs="poly". Use a spline or a line.')
        margins.append(replace(spec, is_margin=True))
    if margins[0].variable == margins[1].variable:
        raise OsmeeError(
            f"{code}: both margins are {margins[0].variable}. Use s() or me() for one."
        )
    if call.has("period") and not any(each.period for each in margins):
        raise OsmeeError(f'{code}: period= needs a cyclic margin, as in bs=("cc", "cr").')
    return margins


def product_margins(
    term: tuple[str, ...], calls: list[Call], number: Numbering
) -> list[SmoothSpec]:
    margins = [smooth_spec(call, number(call)) for call in calls]
    if any(each.bs != LINEAR or each.by or each.shape or each.is_random for each in margins):
        a, b = (call.variable for call in calls)
        raise OsmeeError(
            f'{":".join(term)}: only me() terms with bs="linear", and no by= or shape=, can be '
            f"multiplied. For a smooth interaction write te(me({a}, ...), me({b}, ...))."
        )
    return [replace(each, is_margin=True) for each in margins]

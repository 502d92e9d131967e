"""Split formula text into terms, with patsy's grammar and our limits."""

from __future__ import annotations

import ast
import math
import re
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

from osmee.common.errors import OsmeeError, show
from osmee.common.limits import MAX_COEFFICIENTS, MAX_FORMULA_LENGTH, MAX_INTERACTION_ORDER
from osmee.formula.foreign import mixed_model_advice, refuse_bars, refuse_carets
from osmee.formula.pointers import FUNCTION_POINTERS
from osmee.formula.specs import LinearTerms

#: A name in backticks, or a string, whose backticks mean nothing.
_QUOTED = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'""")


def split_terms(text: str) -> tuple[LinearTerms, LinearTerms]:
    """Split a formula into the terms on the left and on the right of `~`."""
    if not isinstance(text, str):
        raise OsmeeError(f"The formula must be text, such as 'y ~ s(x)', not {show(text)}.")
    if len(text) > MAX_FORMULA_LENGTH:
        raise OsmeeError(
            f"The formula has {len(text):,} characters, over the limit of "
            f"{MAX_FORMULA_LENGTH:,}. Compute long expressions as columns first."
        )
    text = _QUOTED.sub(lambda found: found[0] if found[1] is None else column_code(found[1]), text)
    refuse_bars(text)
    try:
        tree = parse_formula(text)
        if _most_terms(tree) > MAX_COEFFICIENTS:
            raise OsmeeError(
                f"The formula expands to more than {MAX_COEFFICIENTS} terms, the limit on "
                "coefficients. Use fewer interactions."
            )
        _refuse_squares(tree)
        description = ModelDesc.from_formula(tree)
    except OsmeeError:
        raise
    except PatsyError as error:
        raise OsmeeError(f"The formula cannot be read: {error}") from None
    except RecursionError:
        raise OsmeeError(
            "The formula is past the limit on terms or nesting. Compute long expressions as "
            "columns first, and write a set of dummies as one factor."
        ) from None
    except Exception as error:  # Python's tokenizer, under patsy, raises several kinds
        raise OsmeeError(
            f"The formula {show(text)} cannot be read ({error}). Check its brackets and quotes."
        ) from None
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    for term in right:
        if len(term) > MAX_INTERACTION_ORDER:
            raise OsmeeError(
                f"{':'.join(term)} joins {len(term)} factors, over the limit of "
                f"{MAX_INTERACTION_ORDER}. Use lower-order interactions."
            )
    return left, right


def _refuse_squares(node: Any) -> None:
    """Refuse a term times itself, which patsy would take in silence as the term alone."""
    codes = [each.token.extra if each.token else "" for each in node.args if not each.args]
    is_square = node.type == "**" or (
        node.type in ("*", ":") and len(codes) == 2 and same_code(*codes)
    )
    if is_square and len(codes) == 2 and re.match(r"me\s*\(", codes[0]):
        raise OsmeeError(
            f"{codes[0]} is multiplied by itself, which a formula reads as the term alone. For the "
            'square of the true value, write the term once with bs="poly".'
        )
    for argument in node.args:
        _refuse_squares(argument)


def _most_terms(node: Any) -> float:
    """Bound the number of terms from above, without expanding them."""
    if not node.args:
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    if node.type == ":":
        return sizes[0] * sizes[1]
    if node.type == "*":
        return sizes[0] * sizes[1] + sum(sizes)
    if node.type == "**" and node.args[1].token and node.args[1].token.extra.isdigit():
        base = int(min(sizes[0], MAX_COEFFICIENTS + 1))
        power = min(int(node.args[1].token.extra), base, 20)
        return float(sum(math.comb(base, order) for order in range(1, power + 1)))
    return sum(sizes)


def parse_expression(code: str) -> ast.expr:
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if bars := re.fullmatch(r"\s*(\w+)\s*\|\s*\|\s*(\w+)\s*", code):
            raise OsmeeError(mixed_model_advice(*bars.groups())) from None
        if (name := code.split("(")[0].strip()) in FUNCTION_POINTERS and "." in name:
            raise OsmeeError(f"{code}: {FUNCTION_POINTERS[name]}") from None
        raise OsmeeError(
            f"{show(code)} in the formula is not a valid expression "
            f"({getattr(error, 'msg', error)}). Write a column name that has spaces or other "
            'signs as Q("the name").'
        ) from None
    refuse_carets(tree)
    return tree


def column_code(name: str) -> str:
    """Write the expression that reads a column, whatever its name."""
    return name if name.isidentifier() else f"Q({name!r})"


def same_code(first: str, second: str) -> bool:
    """Tell whether two pieces of text differ at most in spaces and in the kind of quotes."""
    return "".join(first.split()).replace("'", '"') == "".join(second.split()).replace("'", '"')

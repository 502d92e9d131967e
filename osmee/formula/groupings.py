"""Read lme4's nested groupings, site/plot and site:plot, which Python would divide or refuse."""

from __future__ import annotations

import ast
import re

from osmee.common.errors import OsmeeError
from osmee.formula.specs import LinearTerms

#: A column: its name, bare or in Q() or C().
_COLUMN = r"""(?:[QC]\(\s*(?:\w+|'[^']*'|"[^"]*")\s*\)|[^\W\d]\w*|'[^']*'|"[^"]*")"""
_NESTED = re.compile(rf"re\s*\(\s*({_COLUMN}(?:\s*[/:]\s*{_COLUMN})+)\s*([,)].*)", re.DOTALL)


def with_nested_groups(terms: LinearTerms) -> LinearTerms:
    """Write re(a:b) as re((a, b)), and re(a/b) as re(a) + re((a, b)), keeping any options."""
    found: list[tuple[str, ...]] = []
    for term in terms:
        if len(term) != 1 or not (nested := _NESTED.fullmatch(term[0])):
            found.append(term)
            continue
        columns: list[str] = []
        for column, sign in re.findall(rf"({_COLUMN})\s*([/:]?)", nested[1]):
            columns.append(column)
            if sign != ":":
                grouping = column if len(columns) == 1 else f"({', '.join(columns)})"
                found.append((f"re({grouping}{nested[2]}",))
    return tuple(found)


def refuse_arithmetic(place: str, code: str, advice: str) -> None:
    """Refuse / and * between two columns of codes, which would merge different levels
    in silence.
    """
    match ast.parse(code, mode="eval").body:
        case ast.BinOp(ast.Name(a), ast.Div() | ast.Mult() as sign, ast.Name(b)):
            verb = "divide" if isinstance(sign, ast.Div) else "multiply"
            raise OsmeeError(f"{place} would {verb} {a} by {b}. {advice.format(a=a, b=b)}")

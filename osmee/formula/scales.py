"""The way back from a term such as np.log(w) to the units of w."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from osmee.common.errors import OsmeeError, show
from osmee.formula.grammar import parse_expression

_INVERSES: dict[str, Callable[[Any], Any]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda x: 10.0**x,
    "sqrt": lambda x: np.maximum(x, 0) ** 2,
}


class Scale(NamedTuple):
    """This holds the `name` under which values are shown, and the `function` applied to them."""

    name: str
    function: str | None = None

    @classmethod
    def inside(cls, code: str) -> Scale:
        """Find the scale inside a known transformation.

        If there is none, it is that of the code.
        """
        match parse_expression(code):
            case ast.Call(
                ast.Name(name) | ast.Attribute(ast.Name("np" | "numpy"), name), [inner], []
            ) if name in _INVERSES:
                return cls(ast.unparse(inner), name)
        return cls(code)

    @classmethod
    def of(cls, code: str, original: bool) -> Scale:
        scale = cls.inside(code) if original else cls(code)
        if original and scale.function is None:
            known = ", ".join(f"np.{name}" for name in _INVERSES)
            raise OsmeeError(
                f"original=True undoes one of {known}, but the term is of {code}. Drop it."
            )
        return scale

    def shown(self, x: Any) -> Any:
        return x if self.function is None else _INVERSES[self.function](x)

    def modelled(self, values: Any, name: str) -> Any:
        """Put values on the model's scale. Words, such as "median", pass as they are.

        `name` is the argument that held them.
        """
        if self.function is None or values is None or isinstance(values, str):
            return values
        with np.errstate(all="ignore"):
            x = getattr(np, self.function)(np.asarray(values, float))
        if np.isnan(x).any():
            raise OsmeeError(
                f"{name}={show(values)} has no {self.function}. Use the units of {self.name}."
            )
        return x.tolist()

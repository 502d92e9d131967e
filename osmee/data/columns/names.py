"""Decide what each name in an expression stands for: a column, or a variable of the caller's."""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Container, Hashable, Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from osmee.common.errors import OsmeeError
from osmee.data.columns.table import Table
from osmee.formula.grammar import parse_expression
from osmee.formula.pointers import FUNCTION_POINTERS

#: What a formula may use without the caller having imported it.
PROVIDED: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "mc": patsy.builtins.C,  # the recorded factor
}


class Use(NamedTuple):
    """This is one occurrence of a name in an expression.

    `role` is "call", "owner" (of an attribute), "label" or "value".
    """

    node: ast.expr
    name: Hashable
    role: str
    setting: bool  # inside a keyword argument, like knots=
    #: The attribute that is taken of it, or "&" if it is an operand of a bitwise operator.
    action: str = ""

    @property
    def quoted(self) -> bool:
        return isinstance(self.node, ast.Call)

    def is_column(self, columns: Container[Hashable], variables: Mapping[str, Any]) -> bool:
        """Tell whether the name is a column, which hides a variable but not a function
        or a module.
        """
        if self.role == "call" or self.name not in columns:
            return False
        meaning = variables.get(str(self.name), PROVIDED.get(str(self.name)))
        return self.quoted or not (self.role == "owner" and isinstance(meaning, ModuleType))


def uses(tree: ast.expr, label: bool = False) -> Iterator[Use]:
    """List the free names of an expression. Labels are values that must not be read as numbers."""
    bound = {
        n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}

    def walk(node: ast.AST, role: str, setting: bool, action: str = "") -> Iterator[Use]:
        called = (
            node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""
        )
        if isinstance(node, ast.Name):
            if node.id not in bound:
                yield Use(node, node.id, role, setting, action)
        elif isinstance(node, ast.Call) and called == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise OsmeeError(f'{ast.unparse(node)}: Q() takes a quoted name, as in Q("a b").')
            yield Use(node, node.args[0].value, role, setting, action)
        else:
            for child in ast.iter_child_nodes(node):
                inner = "label" if role == "label" or called in ("C", "mc") else "value"
                if isinstance(node, ast.Call) and child is node.func:
                    inner = "call"
                elif isinstance(node, ast.Attribute):
                    inner = "owner"
                elif isinstance(node, ast.Subscript) or _compares_text(node):
                    inner = "label"
                yield from walk(
                    child, inner, setting or isinstance(node, ast.keyword), _action(node)
                )

    return walk(tree, "label" if label else "value", False)


def _action(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute):
        return node.attr
    is_bitwise = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor)
    return "&" * is_bitwise


def compared_names(tree: ast.expr) -> list[Use]:
    """List the names inside comparisons, which turn a missing value into False.

    None are listed if the expression deals with missing values itself.
    """
    attributes = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    if attributes & {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna"}:
        return []
    tests = ("isin", "eq", "ne", "gt", "ge", "lt", "le", "between")
    return [
        use
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) or (isinstance(node, ast.Attribute) and node.attr in tests)
        for use in uses(node)
    ]


def _compares_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and any(
        isinstance(part, ast.Constant) and isinstance(part.value, str) for part in ast.walk(node)
    )


class Resolver:
    """This collects the columns, and copies of the caller's variables, that expressions use."""

    def __init__(self, table: Table, namespace: Mapping[str, Any], n_rows: int) -> None:
        self.table, self.namespace, self.n_rows = table, namespace, n_rows
        self.variables: dict[str, Any] = {}
        #: Variables with a value for each row, which are treated as columns.
        self.vectors: dict[Hashable, Any] = {}

    def columns(self, code: str) -> list[Hashable]:
        found = []
        for use in uses(parse_expression(code)):
            name = str(use.name)
            if use.is_column([*self.table.names, *self.vectors], self.namespace):
                found.append(use.name)
                continue
            known = name in self.namespace
            value = self.namespace[name] if known else None
            if known and use.role != "call" and not use.setting and self._is_vector(value):
                self.vectors[name] = value
                found.append(name)
            elif isinstance(value, pd.DataFrame) and code != name:
                raise OsmeeError(
                    f"{code} reads the frame {name}, which prediction could not replace. Put the "
                    "column in the data and write its name alone."
                )
            elif use.quoted or isinstance(value, pd.DataFrame):
                raise OsmeeError(self.table.absent(use.name))
            elif known and (use.role != "call" or callable(value)):
                self.variables[name] = _snapshot(value)
            elif name not in PROVIDED and not hasattr(builtins, name):
                if use.role == "call" and name in FUNCTION_POINTERS:
                    raise OsmeeError(
                        f"{code}: there is no function {name}. {FUNCTION_POINTERS[name]}"
                    )
                if use.role == "call":
                    raise OsmeeError(
                        f"{code}: there is no function {name}. The model terms are me(), s(), "
                        "mc(), re() and offset(); for others import or define it, as in np.log(x)."
                    )
                raise OsmeeError(self.table.absent(name))
            elif code == name:
                raise OsmeeError(self.table.absent(name))
        return found

    def _is_vector(self, value: Any) -> bool:
        vector = isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical | list)
        return vector and getattr(value, "ndim", 1) == 1 and len(value) == self.n_rows


def _snapshot(value: Any) -> Any:
    """Copy a variable, so that the model does not change when the caller's variable does."""
    if isinstance(value, ModuleType) or callable(value):
        return value
    try:
        return copy.deepcopy(value)
    except Exception:  # any object may refuse, in any way; saving will then name it
        return value

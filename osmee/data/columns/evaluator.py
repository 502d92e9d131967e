"""Evaluate a formula's expressions, by the same code for fitting and for prediction."""

from __future__ import annotations

import ast
import inspect
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, is_number, show
from osmee.common.limits import MAX_K, check_size
from osmee.data.columns import dtypes
from osmee.data.columns.names import PROVIDED, compared_names, uses
from osmee.formula.grammar import parse_expression

#: The methods of a column that could overflow an integer.
_ARITHMETIC = ("pow", "rpow", "mul", "rmul", "multiply", "prod", "cumprod", "dot")


class Rows(NamedTuple):
    """This holds tidy columns with a positional index, and the rows' own labels."""

    columns: dict[Hashable, pd.Series]
    labels: pd.Index

    def take(self, keep: Array) -> Rows:
        columns = {name: each[keep].reset_index(drop=True) for name, each in self.columns.items()}
        return Rows(columns, self.labels[keep])


class Labels(NamedTuple):
    """This is a categorical value, with what C() said about it."""

    values: pd.Series
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True, eq=False)
class Evaluator:
    """This evaluates expressions, from the training columns and the caller's variables.

    Stateful transforms such as center() learn from the training columns when first needed, so
    they need not be stored. Without those columns, what they `learned` is kept, by code and call,
    and so are the `pooled` codes, whose value in one row depends on the others.

    `as_held` is false only for a file from before format 3, whose expressions saw every integer as
    a float.
    """

    columns: dict[Hashable, pd.Series]
    labels: pd.Index
    variables: dict[str, Any]
    learned: dict[tuple[str, int], dict[str, Any]] | None = None
    pooled: tuple[str, ...] = ()
    as_held: bool = True

    def without_rows(self, codes: Iterable[str]) -> Evaluator:
        """Keep one made-up row, which says only how each column is to be read."""
        codes = list(codes)
        inside = {
            name for code in codes if code not in self.columns for name in self.columns_of(code)
        }
        pooled = tuple(code for code in codes if not self.is_rowwise(code))
        columns = {}
        for name, column in self.columns.items():
            text = (
                "0" if dtypes.reads_as_codes(column) else "0.5" if self._numeric[name] else "text"
            )
            plain = (
                pd.Series(pd.Categorical(["text"]))
                if column.dtype == "category"
                else pd.Series([0])
            )
            columns[name] = pd.Series([text], dtype=object) if column.dtype == object else plain
            if column.dtype == "category" and name in inside:  # an expression may need them all
                columns[name] = pd.Series(pd.Categorical.from_codes([0], dtype=column.dtype))
            if column.dtype.kind in "biufmM":
                columns[name] = plain.astype(column.dtype)
        learned = {key: dict(vars(learner)) for key, learner in self._memory.items()}
        return Evaluator(columns, pd.RangeIndex(1), self.variables, learned, pooled, self.as_held)

    @cached_property
    def training(self) -> Rows:
        return Rows(self.columns, self.labels)

    @cached_property
    def _memory(self) -> dict[tuple[str, int], Any]:
        return {}

    @cached_property
    def _numeric(self) -> dict[Hashable, bool]:
        return {
            name: column.dtype.kind in "iufm"
            or (column.dtype == object and dtypes.reads_as_numbers(column))
            for name, column in self.columns.items()
        }

    def has(self, rows: Rows, code: str) -> bool:
        return all(name in rows.columns for name in self.columns_of(code))

    def columns_of(self, code: str) -> list[Hashable]:
        if code in self.columns and code.isidentifier():
            return [code]
        found = uses(parse_expression(code))
        return [use.name for use in found if use.is_column(self.columns, self.variables)]

    def _column(self, rows: Rows, name: Hashable, role: str, action: str = "") -> pd.Series:
        """Read a column for arithmetic: numbers as floats, which cannot overflow, durations as
        days.
        """
        column, trained = rows.columns[name], self.columns[name]
        if column.dtype.kind == "m":
            return (
                column
                if action == "dt"
                else pd.Series(dtypes.as_numbers(column, name, rows.labels))
            )
        if self.as_held and trained.dtype == "category" and column.dtype != trained.dtype:
            return dtypes.with_categories(column, trained.dtype)
        if self.as_held and trained.dtype.kind == "i" and action and action not in _ARITHMETIC:
            values = dtypes.as_numbers(column, name, rows.labels)
            if column.dtype.kind == "i" or (values % 1 == 0).all():
                return column if column.dtype.kind == "i" else pd.Series(values.astype(np.int64))
        if trained.dtype.kind == "M":
            dates = column if column.dtype.kind == "M" else _dates(column, name)
            return dtypes.in_zone(dates, trained.dt.tz)
        as_text = role == "label" or (role == "owner" and trained.dtype == object)
        if self._numeric[name] and not as_text and column.dtype != np.float64:
            return pd.Series(dtypes.as_numbers(column, name, rows.labels))
        return column

    def evaluate(self, code: str, rows: Rows, label: bool = False) -> Any:
        if code in self.columns and code.isidentifier():
            return self._column(rows, code, "label" if label else "value")
        tree = parse_expression(code)
        namespace = {**PROVIDED, **self.variables}
        aliases: dict[ast.expr, str] = {}
        for use in uses(tree, label):
            if use.is_column(self.columns, self.variables):
                if use.node is tree:
                    return self._column(rows, use.name, use.role)
                aliases[use.node] = alias = f"_column{len(aliases)}"
                namespace[alias] = self._column(rows, use.name, use.role, use.action)
        namespace["_site"] = lambda site, function: self._remembering(code, site, function, rows)
        program = ast.fix_missing_locations(ast.Expression(_Rewrite(aliases).visit(tree)))
        try:
            return eval(compile(program, "<formula>", "eval"), namespace)
        except OsmeeError:
            raise
        except Exception as error:  # the code is the user's, so it may raise anything
            raise OsmeeError(
                f"{code} cannot be evaluated ({type(error).__name__}: {error}). Check the "
                "expression, or compute it as a column first."
            ) from error

    def _remembering(self, code: str, site: int, function: Any, rows: Rows) -> Callable[..., Any]:
        transform = getattr(function, "__patsy_stateful_transform__", None)
        if transform is None:
            return function

        def apply(*arguments: Any, **options: Any) -> Any:
            _check_dimension(code, transform, arguments, options)
            if (code, site) not in self._memory:
                if self.learned is not None:
                    self._memory[code, site] = transform()
                    vars(self._memory[code, site]).update(self.learned[code, site])
                elif rows is self.training:
                    learner = transform()
                    learner.memorize_chunk(*arguments, **options)
                    learner.memorize_finish()
                    self._memory[code, site] = learner
                else:
                    self.evaluate(code, self.training)
            return self._memory[code, site].transform(*arguments, **options)

        return apply

    def value(self, code: str, rows: Rows, label: bool = False) -> Array | Labels:
        """Evaluate an expression to labels, or to finite numbers of shape (n,) or (n, c)."""
        label = label or self._is_coded(code)
        result = self.evaluate(code, rows, label)
        if hasattr(result, "contrast"):  # what C() returns
            return Labels(self._vector(result.data, code, rows), result.contrast, result.levels)
        if np.ndim(result) == 2 and len(result) == len(rows.labels):
            matrix = np.column_stack(
                [self._finite(each, code, rows) for each in np.asarray(result).T]
            )
            return matrix[:, 0] if matrix.shape[1] == 1 else matrix
        vector = self._vector(result, code, rows)
        if label or vector.dtype.kind not in "iufmM":
            return Labels(vector)
        return self._finite(vector, code, rows)

    def _is_coded(self, code: str) -> bool:
        """Tell whether the code is just a text column of a few whole numbers."""
        tree = parse_expression(code)
        alone = [self.columns.get(use.name) for use in uses(tree) if use.node is tree]
        return any(c is not None and dtypes.reads_as_codes(c) for c in alone)

    def numbers(self, code: str, rows: Rows, gaps: bool = False, scalar: bool = False) -> Any:
        """Evaluate an expression to a number for each row, or to one float if `scalar`
        allows it.
        """
        result = self.evaluate(code, rows)
        if scalar and np.ndim(result) == 0:
            if not (is_number(result) or getattr(result, "dtype", np.dtype("O")).kind in "iuf"):
                raise OsmeeError(f"{code} is {show(result)}, but must be a number or a column.")
            return float(result)
        if hasattr(result, "contrast"):
            raise OsmeeError(f"{code} is a factor, but numbers are needed there. Remove C().")
        if np.ndim(result) == 2 and np.shape(result)[1] == 1:
            result = np.asarray(result)[:, 0]
        values = self._finite(result, code, rows, gaps)
        if gaps and (blank := self.compares_a_blank(code, rows)).any():
            return np.where(blank, np.nan, values)
        if gaps and "nan" not in code and "where" not in code:
            # A gap must come from the data, not from the log of a negative number.
            present = [~dtypes.is_missing(rows.columns[name]) for name in self.columns_of(code)]
            dtypes.check_finite(np.where(np.all(present, axis=0), values, 0), code, rows.labels)
        return values

    def compares_a_blank(self, code: str, rows: Rows) -> Array:
        """Mark the rows in which an expression would take a missing value for a False."""
        found = [] if code in self.columns else compared_names(parse_expression(code))
        blanks = [
            dtypes.is_missing(rows.columns[use.name]) for use in found if use.name in rows.columns
        ]
        return np.any([np.zeros(len(rows.labels), bool), *blanks], axis=0) & self.as_held

    def _vector(self, result: Any, code: str, rows: Rows) -> pd.Series:
        if np.ndim(result) != 1 or len(result) != len(rows.labels) or not self.columns_of(code):
            raise OsmeeError(
                f"{code} must give one value for each of the {len(rows.labels)} rows, from the "
                f"data's columns, but it gives {show(result)}. Check the name, or make it a column."
            )
        if isinstance(result, pd.Series) and result.dtype in (np.float64, np.int64):
            return result
        return dtypes.tidy(pd.Series(result).reset_index(drop=True), code, rows.labels)

    def _finite(self, result: Any, code: str, rows: Rows, gaps: bool = False) -> Array:
        values = dtypes.as_numbers(self._vector(result, code, rows), code, rows.labels)
        dtypes.check_finite(values, code, rows.labels, gaps)
        return values

    def is_rowwise(self, code: str) -> bool:
        """Tell whether each row's value is free of the other rows, as that of x -
        x.mean() is not.
        """
        if self.learned is not None or isinstance(parse_expression(code), ast.Name):
            return code not in self.pooled
        few = np.arange(len(self.labels)) < 3
        try:
            whole, part = (
                self.evaluate(code, rows) for rows in (self.training, self.training.take(few))
            )
        except OsmeeError:
            return False
        whole, part = (np.asarray(x.data if hasattr(x, "contrast") else x) for x in (whole, part))
        if whole.ndim == 0:
            return bool(whole == part)
        same = np.allclose if whole.dtype.kind == part.dtype.kind == "f" else np.array_equal
        return whole[:3].shape == part.shape and bool(same(whole[:3], part))


def _check_dimension(code: str, transform: Any, arguments: Any, options: Any) -> None:
    """Refuse a patsy spline that is too large, however its size is given."""
    if transform.__name__ == "TE":
        widths = [np.shape(each)[1] if np.ndim(each) == 2 else 1 for each in arguments]
        check_size(math.prod(widths), len(arguments[0]), code)
    named = (
        dict(
            zip(
                list(inspect.signature(transform.memorize_chunk).parameters)[1:],
                arguments,
                strict=False,
            )
        )
        | options
    )
    for name in ("df", "degree", "knots"):
        size: Any = np.size(named.get(name, 0)) if name == "knots" else named.get(name)
        if is_number(size) and size > MAX_K:
            raise OsmeeError(f"{code}: {name}={size} is over the limit of {MAX_K}. Use fewer.")


def _dates(column: pd.Series, name: Hashable) -> pd.Series:
    try:
        if column.dtype.kind not in "iufb":
            return dtypes.as_dates(column)
    except (ValueError, TypeError):
        pass
    raise OsmeeError(
        f"{name} held dates when the model was fitted, but now has {show(column.iloc[0])}. "
        "Convert it with pd.to_datetime."
    )


class _Rewrite(ast.NodeTransformer):
    """This swaps columns for their aliases, and numbers the calls so that each can keep
    its state.
    """

    def __init__(self, aliases: dict[ast.expr, str]) -> None:
        self.aliases, self.sites = aliases, 0

    def visit(self, node: ast.AST) -> Any:
        if node in self.aliases:
            return ast.Name(self.aliases[node], ast.Load())
        node = self.generic_visit(node)
        if isinstance(node, ast.Call):
            self.sites += 1
            arguments = [ast.Constant(self.sites), node.func]
            node.func = ast.Call(ast.Name("_site", ast.Load()), arguments, [])
        return node

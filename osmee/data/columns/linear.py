"""Ordinary patsy terms. Patsy chooses the coding; what it chose is kept as plain arrays."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, name_rows, show, suggest
from osmee.common.limits import check_size
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator, Labels, Rows
from osmee.formula.foreign import mixed_model_advice
from osmee.formula.grammar import parse_expression
from osmee.formula.specs import LinearTerms, in_part

_MANY_LEVELS = 50


@dataclass(frozen=True, eq=False)
class LinearDesign:
    """This holds the coding of a model's ordinary linear terms.

    Attributes
    ----------
    names, terms : tuples
        Each column's name, and the factors of its term.
    products : tuple of dicts
        Runs of columns. Each maps factors to a contrast matrix, or to None for a number.
    levels : dict
        Of each categorical factor.
    parts : tuple of str
        If there are several linear predictors, the name of each column's. That name then begins
        the column's own, and its term's.
    """

    names: tuple[str, ...]
    terms: LinearTerms
    products: tuple[dict[str, Array | None], ...]
    levels: dict[str, pd.Index]
    parts: tuple[str, ...] = ()

    @property
    def owners(self) -> tuple[str, ...]:
        return self.parts or ("",) * len(self.names)

    @property
    def is_intercept(self) -> Array:
        """Mark the intercept of each linear predictor."""
        pairs = zip(self.owners, self.names, strict=True)
        return np.array([name == in_part(part, "Intercept") for part, name in pairs], bool)

    def joined(self, part: str, other: LinearDesign) -> LinearDesign:
        """Put the columns of a further linear predictor after these."""
        return LinearDesign(
            self.names + tuple(in_part(part, name) for name in other.names),
            self.terms + tuple((in_part(part, name or "Intercept"),) for name in other.term_names),
            self.products + other.products,
            self.levels | other.levels,
            self.owners + (part,) * len(other.names),
        )

    @property
    def plain_columns(self) -> dict[str, int]:
        """Find the columns that are each one number, with no coding or interaction."""
        found = ((at, term[0]) for at, term in self.distinct() if len(term) == 1)
        return {code: at for at, code in found if self.names[at] == in_part(self.owners[at], code)}

    def distinct(self) -> Iterator[tuple[int, tuple[str, ...]]]:
        """List the places and the terms of the columns that no earlier predictor has."""
        seen = {"Intercept"}
        for at, (part, term) in enumerate(zip(self.owners, self.terms, strict=True)):
            prefix = in_part(part, "")
            if (name := self.names[at].removeprefix(prefix)) not in seen and term:
                yield at, (term[0].removeprefix(prefix), *term[1:])
            seen.add(name)

    @property
    def term_names(self) -> tuple[str, ...]:
        return tuple(":".join(term) for term in self.terms)

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(code for product in self.products for code in product))

    def matrix(
        self, evaluator: Evaluator, rows: Rows, held: Mapping[str, int] | None = None
    ) -> Array:
        """Build the (p, n) matrix, a row for each of `names`, with factors in `held` at those
        levels.
        """
        n = len(rows.labels)
        values = {
            code: factor_values(evaluator, code, rows, self.levels.get(code))
            for code in self.factors
        }
        values |= {code: np.full(n, level) for code, level in (held or {}).items()}
        parts = [np.zeros((0, n))]
        for product in self.products:
            part = np.ones((1, n))
            for code, contrast in product.items():
                block = (
                    np.atleast_2d(values[code].T)
                    if contrast is None
                    else contrast.T[:, values[code]]
                )
                part = (block[:, None] * part).reshape(-1, n)
            parts.append(part)
        return np.concatenate(parts)


def factor_values(evaluator: Evaluator, code: str, rows: Rows, levels: pd.Index | None) -> Array:
    """Give a factor's numbers or, given its learned `levels`, each row's position among them."""
    value = evaluator.value(code, rows)
    if levels is None:
        return evaluator.numbers(code, rows) if isinstance(value, Labels) else value
    column = value.values if isinstance(value, Labels) else pd.Series(value)
    codes = dtypes.level_codes(column, levels)
    if (unseen := codes < 0).any():
        level = column[unseen].iloc[0]
        raise OsmeeError(
            f"{code} has the level {show(level)} ({name_rows(rows.labels, unseen)}), which is not "
            f"among those of the fit: {listing(levels)}.{suggest(level, levels)} Use a known "
            "level, or drop those rows."
        )
    return codes


def learn_levels(code: str, labels: Labels) -> pd.Index:
    if dtypes.is_missing(labels.values).any():
        raise OsmeeError(f"{code} gives a missing label. Give every row a level, or drop the rest.")
    found = dtypes.levels_of(labels.values)
    if labels.levels is not None:
        return pd.Index([each for each in labels.levels if each in found], dtype=object)
    implied = labels.values.dtype == object and not code.startswith("C(")
    if implied and len(found) > max(_MANY_LEVELS, len(labels.values) / 2):
        raise OsmeeError(
            f"{code} is text with {len(found)} distinct values, such as {show(found[0])}, "
            "which is past the limit for an implied factor. Convert it to numbers or dates, "
            f"or write re({code}) or C({code})."
        )
    return found


def _refuse_foreign(code: str, evaluator: Evaluator) -> None:
    """Refuse terms of lme4 that patsy would evaluate in silence, as something else."""
    columns = [evaluator.columns[name] for name in evaluator.columns_of(code)]
    match parse_expression(code):
        case ast.BinOp(ast.Name() | ast.Constant() as left, ast.BitOr(), ast.Name() as right):
            logical = all(each.dtype.kind in "bif" and each.isin((0, 1)).all() for each in columns)
            if isinstance(left, ast.Constant) or not logical:
                raise OsmeeError(mixed_model_advice(ast.unparse(left), right.id))


def learn_linear(evaluator: Evaluator, terms: LinearTerms) -> LinearDesign:
    levels, sizes, example = {}, {}, {}
    for code in dict.fromkeys(code for term in terms for code in term):
        _refuse_foreign(code, evaluator)
        value = evaluator.value(code, evaluator.training)
        if isinstance(value, Labels):
            levels[code] = found = learn_levels(code, value)
            sizes[code] = len(found)
            example[code] = C(list(found[:1]), value.contrast, list(found))
            if len(found) < 2:
                raise OsmeeError(
                    f"{code} is constant (every row is {listing(found)}), so it has no effect to "
                    "estimate. Remove it from the formula."
                )
        else:
            sizes[code], example[code] = value[:1].size, value[:1]
    widths = {":".join(term): math.prod(sizes[code] for code in term) for term in terms}
    if widths:
        widest = max(widths, key=widths.__getitem__)
        check_size(max(widths[widest], sum(widths.values()) / 4), len(evaluator.labels), widest)
    model = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    try:
        info = patsy.design_matrix_builders(
            [model], lambda: iter([example]), patsy.EvalEnvironment([])
        )[0]
    except Exception as error:  # a user's contrast may raise anything
        raise OsmeeError(f"The factors {listing(levels)} cannot be coded: {error}") from error
    products, owners = [], []
    for term, codings in info.term_codings.items():
        for coding in codings:
            matrices = coding.contrast_matrices
            products.append(
                {f.name(): matrices[f].matrix if f in matrices else None for f in coding.factors}
            )
            owners += [tuple(factor.name() for factor in term.factors)] * coding.num_columns
    if widths:
        check_size(len(owners), len(evaluator.labels), widest)
    return LinearDesign(tuple(info.column_names), tuple(owners), tuple(products), levels)

"""A function of two variables, as products of its margins' functions.

The products fall into blocks, each with its own identity penalty (Wood, Scheipl and Faraway 2013):
wiggly in the first variable, in the second, and in both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array
from osmee.data.sample import Sample
from osmee.terms.curve import ROWS_AT_ONCE, Curve


def with_constant(values: Array, level: float = 1.0) -> Array:
    """Put a constant function before the others, along the last axis."""
    return np.concatenate([np.full((*values.shape[:-1], 1), level), values], axis=-1)


def as_margin(basis: Piecewise) -> Piecewise:
    """Make a basis a margin, with its wiggles free of the constant and the line over the knots.

    Which block a shape falls into depends on that choice. This one is closest to mgcv's t2.
    """
    if len(basis.breaks) == 1:
        return basis
    knots = basis.origin + basis.unit * basis.breaks
    if basis.period is not None:
        coef = basis.coef.copy()
        coef[:, 0] -= basis(knots[1:]).mean(axis=0)
        return replace(basis, coef=coef)
    wiggles = replace(basis, coef=basis.coef[:, :, 1:]).detrended(knots, np.ones(len(knots)))
    wiggles.coef[:, :, 0] = basis.coef[:, :, 0]
    return wiggles


@dataclass(frozen=True, eq=False)
class Surface:
    """This is a function of two variables, made of products of its margins' functions.

    Attributes
    ----------
    margins : pair of Curve
        Their bases, spans and level. They have no columns of their own.
    pairs : (2, k) array
        For each column, its function of each margin. 0 is the constant.
    centre : (k,) array
        What is taken from each product.
    blocks : tuple of int
        How many columns are unpenalised, and how many each of the three penalties has.
    """

    label: str
    margins: tuple[Curve, Curve]
    pairs: Array
    centre: Array
    columns: slice
    blocks: tuple[int, ...]

    @property
    def null_space(self) -> slice:
        return slice(self.columns.start, self.columns.start + self.blocks[0])

    @property
    def is_spline(self) -> bool:
        return any(self.blocks[1:])

    @property
    def penalties(self) -> tuple[slice, ...]:
        ends = self.columns.start + np.cumsum(self.blocks)
        return tuple(slice(int(low), int(high)) for low, high in pairwise(ends) if high > low)

    def design(self, a: Array, b: Array) -> Array:
        """Give the (n, k) columns, without any multiplier."""
        first, second = (
            with_constant(m.basis(x)) for m, x in zip(self.margins, (a, b), strict=True)
        )
        return np.asarray(first[:, self.pairs[0]] * second[:, self.pairs[1]] - self.centre)

    def fill(self, out: Array, a: Array, b: Array, sample: Sample) -> None:
        for start in range(0, len(a), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            out[:, rows] = self.design(a[rows], b[rows]).T
        if (multiplier := self.margins[0].multiplier(sample)) is not None:
            out *= multiplier

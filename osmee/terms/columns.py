"""The columns of the model matrix: linear terms, then curves, then dense random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from osmee._arrays import Array
from osmee.bases.piecewise import Piecewise
from osmee.data.sample import Sample
from osmee.responses.family import Family
from osmee.terms.noisy_curve import NoisyCurve
from osmee.terms.term import NoisyTerm

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Curve:
    """One curve of the formula's smooth number `smooth`, for one `level` of a by-factor.

    Its `columns` begin with `free` unpenalised ones. `span` is the range of the data.
    """

    label: str
    smooth: int
    level: int | None
    basis: Piecewise
    columns: slice
    free: int
    span: tuple[float, float]

    @property
    def null_space(self) -> slice:
        return slice(self.columns.start, self.columns.start + self.free)

    @property
    def penalties(self) -> tuple[slice, ...]:
        return (slice(self.null_space.stop, self.columns.stop),) if self.is_spline else ()

    @property
    def is_spline(self) -> bool:
        return self.basis.size > self.free

    def noisy(self, predictor: int, sample: Sample) -> NoisyTerm:
        """The curve as a function of that predictor's unknown true value."""
        multiplier = self.multiplier(sample)
        return NoisyCurve((predictor,), self.columns, self.null_space, multiplier, self.basis)

    def fill(self, out: Array, x: Array, sample: Sample) -> None:
        """Write its (k, n) columns at the known values `x`."""
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            out[:, rows] = self.basis(x[rows]).T
        if (multiplier := self.multiplier(sample)) is not None:
            out *= multiplier

    def multiplier(self, sample: Sample) -> Array | None:
        by = sample.by[self.smooth]
        return by if by is None or self.level is None else 1.0 * (by == self.level)


@dataclass(frozen=True, eq=False)
class Columns:
    """
    Attributes
    ----------
    kept, centre, scale : arrays
        The linear columns in use, which the solver sees as (column - centre) / scale.
    dense : dict
        The columns of each re() term that is not solved in the block.
    block : tuple of int
        The re() terms that are.
    names : tuple of str
        Of the linear and curve columns, whose coefficients are reported.
    transform : (len(names), len(names)) array
        From the solver's coefficients to those of the columns as the user wrote them.
    intercept : array
        Where cut points replace the intercept: the one that centring implies, from the same.
    """

    kept: Array
    centre: Array
    scale: Array
    curves: tuple[Curve, ...]
    dense: dict[int, slice]
    block: tuple[int, ...]
    names: tuple[str, ...]
    transform: Array
    intercept: Array

    @property
    def width(self) -> int:
        return max((place.stop for place in self.dense.values()), default=len(self.names))

    def with_levels(self, levels: Sequence[int]) -> Columns:
        """The same columns for a sample whose re() terms have these numbers of levels."""
        return replace(self, dense=dense_columns(len(self.names), levels, self.block))

    def reported(self, family: Family) -> Array:
        """Where `names`, for each linear predictor, and the cut points are among the fixed
        coefficients."""
        starts = self.width * np.arange(family.n_predictors)[:, None]
        cuts = self.width * family.n_predictors + np.arange(family.named_cuts)
        return np.concatenate([(starts + np.arange(len(self.names))).ravel(), cuts])

    def linear(self, sample: Sample) -> Array:
        return (sample.linear[self.kept] - self.centre[:, None]) / self.scale[:, None]


def dense_columns(start: int, levels: Sequence[int], block: tuple[int, ...]) -> dict[int, slice]:
    dense = {}
    for term, count in enumerate(levels):
        if term not in block:
            dense[term], start = slice(start, start + count), start + count
    return dense

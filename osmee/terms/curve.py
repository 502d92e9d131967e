"""A function of one variable, and its place among the columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osmee.bases.piecewise import Piecewise
from osmee.bases.shapes import shape_contrasts, shape_rows
from osmee.common.arrays import Array
from osmee.common.runtime import thread_map
from osmee.data.sample import Sample
from osmee.terms.noisy_curve import NoisyCurve
from osmee.terms.term import Constraint, NoisyTerm

ROWS_AT_ONCE = 4096
#: A shape is tested between this many values, spread as the knots are.
_TESTED_POINTS = 12


@dataclass(frozen=True, eq=False)
class Curve:
    """This is one curve of the smooth numbered `smooth`, for one `level` of a by-factor.

    Its `columns` begin with `free` unpenalised ones. `span` is the range of the data.
    """

    label: str
    smooth: int
    level: int | None
    basis: Piecewise
    columns: slice
    free: int
    span: tuple[float, float]
    shape: str | None = None

    @property
    def null_space(self) -> slice:
        return slice(self.columns.start, self.columns.start + self.free)

    @property
    def penalties(self) -> tuple[slice, ...]:
        return (slice(self.null_space.stop, self.columns.stop),) if self.is_spline else ()

    @property
    def is_spline(self) -> bool:
        return self.basis.size > self.free

    @cached_property
    def constraint(self) -> Constraint | None:
        if self.shape is None:
            return None
        basis = self.basis
        knots = basis.origin + basis.unit * basis.breaks if self.is_spline else np.array(self.span)
        x = np.quantile(knots, np.linspace(0, 1, _TESTED_POINTS))
        rows, contrasts = shape_rows(basis, self.shape), shape_contrasts(basis, self.shape, x)
        return Constraint(self.columns, rows, contrasts)

    def noisy(self, predictor: int, sample: Sample) -> NoisyTerm:
        """Give the curve as a function of that predictor's unknown true value."""
        multiplier = self.multiplier(sample)
        return NoisyCurve((predictor,), self.columns, self.null_space, multiplier, self.basis)

    def fill(self, out: Array, x: Array, sample: Sample) -> None:
        """Write its (k, n) columns at the known values `x`."""

        def write(start: int) -> None:
            rows = slice(start, start + ROWS_AT_ONCE)
            out[:, rows] = self.basis(x[rows]).T

        starts = range(0, len(x), ROWS_AT_ONCE)
        list(thread_map(write, starts, len(starts) > 8))
        if (multiplier := self.multiplier(sample)) is not None:
            out *= multiplier

    def multiplier(self, sample: Sample) -> Array | None:
        by = sample.by[self.smooth]
        return by if by is None or self.level is None else 1.0 * (by == self.level)

"""A stated error for each row: one SD, or the two sides of an asymmetric error bar."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import refuse_rows
from osmee.data.columns.evaluator import Evaluator, Rows
from osmee.formula.specs import ErrorSpec


class Bars(NamedTuple):
    """This holds the (2, n) distances b below the reading and a above it, with NaN for a gap.

    The reading is the median of the true value, and the bars reach its 16th and 84th percentiles.
    With half a normal distribution on each side, the true value less the reading has

        mean = (a - b) / sqrt(2 pi),    variance = (a^2 + b^2) / 2 - mean^2.
    """

    sides: Array

    @property
    def mean(self) -> Array:
        return np.asarray((self.sides[1] - self.sides[0]) / np.sqrt(2 * np.pi))

    @property
    def sd(self) -> Array:
        return np.sqrt((self.sides**2).mean(axis=0) - self.mean**2)


def read_bars(evaluator: Evaluator, spec: ErrorSpec, rows: Rows) -> Bars:
    sides = np.full((2, len(rows.labels)), np.nan)
    for side, code in zip(sides, spec.bars, strict=True):
        if evaluator.has(rows, code):
            side[:] = evaluator.numbers(code, rows, gaps=True, scalar=True)
        what, wanted = f"{spec.label}: the error bar {code}", "a distance, so not negative"
        refuse_rows(side < 0, side, what, wanted, rows.labels)
    return Bars(sides)

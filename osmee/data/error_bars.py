"""A stated error for each row: one SD, or the two sides of an asymmetric error bar."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array
from osmee._errors import refuse_rows
from osmee.data.evaluator import Evaluator, Rows
from osmee.formula.specs import ErrorSpec


def read_bars(evaluator: Evaluator, spec: ErrorSpec, rows: Rows) -> tuple[Array, Array]:
    """The (n,) mean and SD of the true value less the reading, with NaN where a bar is missing.

    The reading is the median, and the bars reach b below it and a above it, to the 16th and 84th
    percentiles. With half a normal distribution on each side,

        mean = (a - b) / sqrt(2 pi),    variance = (a^2 + b^2) / 2 - mean^2.
    """
    sides = np.full((2, len(rows.labels)), np.nan)
    for side, code in zip(sides, spec.bars, strict=True):
        if evaluator.has(rows, code):
            side[:] = evaluator.numbers(code, rows, gaps=True, scalar=True)
        what, wanted = f"{spec.label}: the error bar {code}", "a distance, so not negative"
        refuse_rows(side < 0, side, what, wanted, rows.labels)
    below, above = sides
    mean = (above - below) / np.sqrt(2 * np.pi)
    return mean, np.sqrt((above**2 + below**2) / 2 - mean**2)

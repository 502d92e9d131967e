"""Readings beside their detection limit or ceiling, for a predictor or the response."""

from __future__ import annotations

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.data.columns.evaluator import Evaluator, Rows
from osmee.formula.specs import ErrorSpec

#: The rounding error of single precision, in which files often hold a reading that is at its limit.
_SINGLE = float(np.finfo(np.float32).eps)


def read_limit(evaluator: Evaluator, spec: ErrorSpec, rows: Rows, option: str = "lod") -> Array:
    """Read each row's limit, with NaN where there is none. `option` is "lod" or "upper"."""
    code, limit = getattr(spec, option), np.full(len(rows.labels), np.nan)
    if code is None or not evaluator.has(rows, code):
        return limit
    stated = evaluator.evaluate(code, rows)
    limit[:] = evaluator.numbers(code, rows, gaps=True, scalar=True)
    is_flag = np.ndim(stated) and set(np.unique(limit[~np.isnan(limit)])) == {0, 1}
    if is_flag and evaluator.as_held and rows is evaluator.training:
        side = "under" if option == "lod" else "over"
        raise OsmeeError(
            f"{spec.label}: {option}={code} says whether each row is {side} its limit, but "
            f"{option}= takes the limit itself. If those rows hold the limit, write "
            f"{option}={spec.reading}.where({code} == 1)."
        )
    return limit


def read_reading(evaluator: Evaluator, code: str, limit: Array, rows: Rows) -> Array:
    """Read each row's reading, with NaN for a gap.

    The log of a 0 is under any limit, so it is put at its own.
    """
    if not np.isnan(limit).all() and code not in evaluator.columns:
        found = evaluator.evaluate(code, rows)
        if isinstance(found, pd.Series | np.ndarray) and found.dtype.kind == "f":
            values = np.asarray(found, float)
            is_zero = np.isneginf(values)
            if (
                is_zero.any()
                and np.isfinite(
                    np.where(is_zero, limit, np.nan_to_num(values, posinf=np.inf))
                ).all()
            ):
                return np.where(is_zero, limit, values)
    return np.asarray(evaluator.numbers(code, rows, gaps=True))


def is_below(values: Array, limit: Array, spec: ErrorSpec) -> Array:
    """Mark the readings at or under the limit.

    On a log scale a relative rounding error is an absolute one.
    """
    size = np.abs(limit) + ("log" in spec.reading)
    return np.asarray(values <= limit + _SINGLE * size)

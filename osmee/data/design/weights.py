"""Weights and offsets."""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import refuse_rows
from osmee.data.columns.evaluator import Evaluator, Rows

WEIGHTS = ("var_weights", "freq_weights", "weights")


def read_weights(evaluator: Evaluator, arguments: dict[str, str], name: str) -> Array:
    if name not in arguments:
        return np.ones(len(evaluator.labels))
    weights = evaluator.numbers(arguments[name], evaluator.training)
    what = _argument(name, arguments[name])
    refuse_rows(weights < 0, weights, what, "0 or more, never negative", evaluator.labels)
    return weights


def effective_counts(sampling: Array) -> Array:
    """Scale sampling weights to sum to Kish's effective sample size."""
    counts = sampling / sampling.max()
    return np.asarray(counts * (counts.sum() / (counts @ counts)))


def read_offset(
    evaluator: Evaluator, terms: tuple[str, ...], arguments: dict[str, str], rows: Rows
) -> Array:
    """Add up the offset() `terms`, the offset= and the log of the exposure=."""
    total = np.zeros(len(rows.labels))
    for code in [*terms, *filter(None, [arguments.get("offset")])]:
        total += evaluator.numbers(code, rows, scalar=True)
    if code := arguments.get("exposure", ""):
        exposure = evaluator.numbers(code, rows)
        refuse_rows(exposure <= 0, exposure, _argument("exposure", code), "above 0", rows.labels)
        total += np.log(exposure)
    return total


def _argument(name: str, code: str) -> str:
    return name if name + "=" in code else f"{name}={code}"

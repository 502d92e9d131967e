"""Reasons to doubt a survival model or its curves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from osmee._arrays import Array
from osmee.data.inputs import Inputs


def period_cautions(inputs: Inputs) -> Iterator[str]:
    """A reading that is carried from one period into the next has one error, not two."""
    formula, sample = inputs.formula, inputs.training
    if not formula.survival or len(formula.response) < 3:
        return
    rows = inputs.follow_up
    for spec, readings, sigma in zip(formula.errors, sample.readings, inputs.sigmas, strict=True):
        first = readings.first
        if spec.group or sigma == 0:
            continue
        starts, ends = (pd.MultiIndex.from_arrays([t, first]) for t in (rows.entry, rows.exit))
        carried = starts.isin(ends) & np.isfinite(first)
        # Rounded readings also meet by chance, but seldom in rows that follow each other.
        distinct = len(np.unique(first[~carried])) > 0.99 * (~carried).sum()
        adjacent = (rows.entry[1:] == rows.exit[:-1]) & (first[1:] == first[:-1])
        if (carried if distinct else adjacent).mean() > 0.1:
            yield (
                f"{spec.label}: many rows start where another ends, with the same {spec.reading}, "
                "but each row is taken to have its own true value and error. If they are periods "
                "of one subject, add group= with the subject's identifier."
            )


def late_time_cautions(times: Array, ends: Array) -> Iterator[str]:
    if times.max() > ends.min():
        yield (
            f"times reaches {times.max():g}, but follow-up ends at {ends.min():g}"
            f"{' in a stratum' * (len(ends) > 1)}. Survival is held level from there, which "
            "overstates it."
        )

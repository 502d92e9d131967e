"""Reasons to doubt a survival model or its curves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array
from osmee.data.inputs import Inputs
from osmee.data.outcome.follow_up import is_dated
from osmee.diagnostics.check import Check


def proportionality_checks(p_values: dict[str, float]) -> Iterator[Check]:
    """Test proportional hazards at 5% over all terms.

    The estimate is still an average over time, so a failure is not harmful.
    """
    for term, p_value in p_values.items():
        yield Check(
            term,
            "its hazard ratio is constant",
            float(stats.chi2.isf(p_value, 1)),
            p_value,
            p_value < 0.05 / len(p_values),
            False,
            "changes with time, so the estimate is an average.",
            "Put a factor in strata(), or split the rows and let the effect differ by period.",
        )


def period_cautions(inputs: Inputs) -> Iterator[str]:
    """Warn if a reading is carried from one period into the next, and so has one error for both."""
    formula, sample = inputs.formula, inputs.training
    if not formula.survival or formula.is_conditional:
        return
    if len(formula.response) < 3:
        if is_dated(inputs.evaluator, end := formula.response[0]):
            yield (
                f"{formula.response_label}: {end} holds dates, so every row is taken to have been "
                "at risk since the same day. Unless it was, write Surv(start, "
                f"{', '.join(formula.response)}), or give the time from start to {end}."
            )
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

"""The times, events and strata of a survival response."""

from __future__ import annotations

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, name_rows
from osmee.data.columns.evaluator import Evaluator
from osmee.formula.specs import Formula
from osmee.responses.cox.hazards import FollowUp

#: Times that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1.5e-8


def read_follow_up(
    evaluator: Evaluator, formula: Formula, stratum: Array | None, event: Array
) -> FollowUp:
    if formula.is_conditional:
        return _matched_sets(evaluator, formula, np.asarray(stratum), event)
    rows, (*entries, exit_code, _) = evaluator.training, formula.response
    codes, label = [*entries, exit_code], formula.response_label
    *first, leave = times = _tied(np.array([evaluator.numbers(code, rows) for code in codes]))
    dated = [is_dated(evaluator, code) for code in codes]
    if dated[0] != dated[-1]:
        raise OsmeeError(
            f"{label}: {codes[dated[1]]} holds dates, but {codes[dated[0]]} does not. Give both as "
            "dates, or both as durations."
        )
    for code, values in zip(codes, times, strict=True):
        if not dated[0] and (bad := values < 0).any():
            raise OsmeeError(
                f"{label}: the time {code} is negative ({values[bad][0]:g} in "
                f"{name_rows(rows.labels, bad)}). Correct or drop those rows, or count time from "
                "an earlier origin."
            )
    entry = first[0] if first else np.full(len(leave), -np.inf)
    if (bad := leave <= entry).any():
        raise OsmeeError(
            f"{label}: the exit must be after the entry, but {exit_code} is {leave[bad][0]:g} and "
            f"{entries[0]} is {entry[bad][0]:g} in {name_rows(rows.labels, bad)}. Correct or drop "
            "those rows. The order is Surv(entry, exit, event)."
        )
    stratum = np.zeros(len(leave), int) if stratum is None else stratum
    return FollowUp(entry, leave, event > 0, stratum, np.bincount(stratum, event)[stratum])


def _matched_sets(evaluator: Evaluator, formula: Formula, sets: Array, case: Array) -> FollowUp:
    """Read matched sets as follow-up, with all of a set's members at risk at its one time."""
    cases = np.bincount(sets, case)[sets]
    if (several := cases > 1).any():
        name = formula.response[0]
        raise OsmeeError(
            f"strata({', '.join(formula.strata)}): a matched set may have only one case, but those "
            f"of {name_rows(evaluator.labels, several)} have more. For large sets use C() in place "
            f"of strata(). For Efron's approximation write Surv(t, {name}), with a constant t."
        )
    return FollowUp(np.full(len(sets), -np.inf), np.ones(len(sets)), case > 0, sets, cases)


def _tied(times: Array) -> Array:
    """Give each run of nearly equal times its first value, as R's survival package does.

    Times far from their origin, as dates are, are judged by their range.
    """
    distinct, places = np.unique(times.ravel(), return_inverse=True)
    size = np.minimum(np.abs(distinct), np.ptp(distinct))
    is_new = np.diff(distinct, prepend=-np.inf) > _ROUNDING * size
    return np.asarray(distinct[is_new][is_new.cumsum() - 1][places].reshape(times.shape))


def is_dated(evaluator: Evaluator, code: str) -> bool:
    value = evaluator.evaluate(code, evaluator.training)
    return bool(getattr(value, "dtype", np.dtype(float)).kind == "M")


def check_periods(formula: Formula, rows: FollowUp, subjects: Array, index: pd.Index) -> None:
    """Refuse overlapping periods: a subject can be at risk only once at a time in any
    one stratum.
    """
    order = np.lexsort((rows.entry, rows.stratum, subjects))
    same = (np.diff(subjects[order]) == 0) & (np.diff(rows.stratum[order]) == 0)
    overlaps = np.zeros(len(order), bool)
    overlaps[order[1:]] = same & (rows.entry[order[1:]] < rows.exit[order[:-1]])
    if len(formula.response) == 3 and overlaps.any():
        raise OsmeeError(
            f"{formula.response_label}: the periods of one {formula.subject} overlap in "
            f"{name_rows(index, overlaps)}, which would count that time twice. Start each period "
            "where the one before it ends."
        )


def first_entry(entry: Array, subjects: Array | None) -> Array:
    """Give the time at which each row's subject entered, which says nothing of what followed."""
    if subjects is None:
        return entry
    first = np.full(subjects.max() + 1, np.inf)
    np.minimum.at(first, subjects, entry)
    return np.asarray(first[subjects])

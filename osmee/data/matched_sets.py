"""What the other members of a matched set say of a row's true value.

A set's likelihood compares its members as if each were a control, so it needs the distribution of
x among controls, given the whole set's readings. Two things differ from a cohort.

True values cluster within sets. So x also depends on the mean residual reading of the set's m other
members, shrunk as a random effect is, by m / (m + within / between). So it does on the part of
those readings that their covariates explain. The variance that is left depends on m.

Cases are over-represented. So while the distribution is learned, x also depends on being a case,
and the others' readings have the cases' excess taken out. It is then used with nobody a case.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array, least_squares_fit
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample
from osmee.formula.specs import Formula
from osmee.responses.cox.hazards import FollowUp

_NAMES = (
    "the set's other readings",
    "the set's other covariates",
    "the set's size",
    "being a case",
)


def are_matched(rows: FollowUp) -> bool:
    """Tell whether each stratum has one exit time and at most one event, as a matched set does."""
    first = np.unique(rows.stratum, return_index=True)[1]
    return bool(
        (rows.exit == rows.exit[first][rows.stratum]).all() and rows.stratum_events.max() <= 1
    )


def without_sets(readings: Readings) -> Readings:
    """Treat new rows as controls in a typical set."""
    given = np.pad(readings.given, ((0, len(_NAMES)), (0, 0)))
    return replace(readings, given=given, names=(*readings.names, *_NAMES))


def before_sets(readings: Readings) -> Readings:
    """Undo `without_sets`."""
    ordinary = slice(-len(_NAMES))
    return replace(
        readings,
        given=readings.given[ordinary],
        names=readings.names[ordinary],
        given_to_learn=None,
    )


def in_sets(formula: Formula, sample: Sample) -> Sample:
    """Add to the training rows' covariates what the other members of their sets say.

    For a factor, the place of the recorded level serves as its reading.
    """
    assert sample.strata is not None
    sets = sample.strata, sample.response[0]
    pairs = zip(sample.readings, formula.errors, strict=True)
    readings = tuple(_with_sets(term, spec.form.is_logged, *sets) for term, spec in pairs)
    recorded = tuple(_with_sets(term, False, *sets) for term in sample.recorded)
    return replace(sample, readings=readings, recorded=recorded)


def _with_sets(readings: Readings, logged: bool, sets: Array, case: Array) -> Readings:
    """Fill in the columns that `without_sets` added."""
    values = np.log(np.maximum(readings.first, 1e-300)) if logged else readings.first
    read, covariates = 1.0 * np.isfinite(values), readings.given[: -len(_NAMES)]
    values, columns = np.nan_to_num(values), np.vstack([np.ones(len(sets)), covariates])
    fitted = least_squares_fit(values, columns, read)
    residual, explained = values - fitted, (fitted - np.average(fitted, weights=read)) * read
    explained *= np.ptp(explained) > 1e-9 * np.ptp(values)
    # Cases and controls share their sets, so the difference of their means is one within sets.
    excess = np.average(residual, weights=read * case) - np.average(
        residual, weights=read * (1 - case)
    )
    as_control = (residual - excess * (case - np.average(case, weights=read))) * read
    as_read = as_control + excess * case * read

    sizes = np.bincount(sets, read)
    means = np.bincount(sets, as_control) / np.maximum(sizes, 1)
    within = read @ (as_control - means[sets]) ** 2 / max(read.sum() - (sizes > 0).sum(), 1)
    between = max(read @ as_control**2 / read.sum() - within, 1e-3 * within)
    scale = 1 / (sizes[sets] - read + within / between)
    size = scale - scale.mean() if np.ptp(scale) else 0 * scale

    def given(readings: Array, case: Array) -> Array:
        others = [(np.bincount(sets, each)[sets] - each) * scale for each in (readings, explained)]
        return np.vstack([covariates, *others, size, case])

    return replace(readings, given=given(as_read, 0 * case), given_to_learn=given(as_control, case))

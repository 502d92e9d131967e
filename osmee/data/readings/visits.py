"""From readings that have a row each, to the readings that belong to each row of data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, refuse_rows
from osmee.common.limits import MAX_READING_CELLS
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator, Rows
from osmee.data.columns.identifiers import read_labels
from osmee.data.columns.linear import LinearDesign
from osmee.data.readings.history import History, Occasions, places_within
from osmee.data.readings.reading_arrays import Readings
from osmee.formula.specs import ErrorSpec


def read_occasions(
    evaluator: Evaluator, spec: ErrorSpec, design: LinearDesign | None, rows: Rows, each: Readings
) -> Occasions:
    """Read the occasions of (R, n) readings. Without a `design`, each column is an occasion."""
    columns, is_read = len(each.values), np.isfinite(each.first)
    if design is None:
        which = np.broadcast_to(np.arange(columns)[:, None], each.values.shape)
        return Occasions(which, np.eye(columns)[1:], spec.replicates)
    # A row with no reading needs no occasion.
    covariates = np.zeros((len(design.names) - 1, len(is_read)))
    if is_read.any():
        covariates[:, is_read] = design.matrix(evaluator, rows.take(is_read))[1:]
    which = np.broadcast_to(np.arange(len(is_read)), each.values.shape)
    return Occasions(which, covariates, design.names[1:])


def subjects_of_visits(
    evaluator: Evaluator, key: str, rows: Rows, visits: Rows
) -> tuple[Array, Array]:
    """Give each row's subject, as `read_subjects` numbers them, and each visit's."""
    ours, theirs = (read_labels(evaluator, key, each) for each in (rows, visits))
    levels = dtypes.levels_of(ours)
    return dtypes.level_codes(ours, levels), dtypes.level_codes(theirs, levels)


def in_columns(spec: ErrorSpec, each: Readings, owner: Array, subjects: Array) -> Readings:
    """Lay each subject's visits side by side, as `replicates=` would, in all of its rows.

    `owner` is each visit's subject, and `subjects` each row's.
    """
    if each.sigma is not None and np.nanmin(each.sigma) < np.nanmax(each.sigma):
        each, owner = _weighted_means(spec, each, owner)
    place = places_within(owner)
    visits = int(place.max(initial=0)) + 1
    if visits * len(each.values) * len(subjects) > MAX_READING_CELLS:
        raise OsmeeError(
            f"{spec.label}: one {spec.key} has {visits:,} readings, which times {len(subjects):,} "
            f"rows of data is over the limit of {MAX_READING_CELLS:,}. Keep fewer of them."
        )

    def laid_out(values: Array, blank: float) -> Array:
        result = np.full((subjects.max() + 1, visits, len(values)), blank, values.dtype)
        result[owner, place] = values.T
        return result.reshape(len(result), -1)[subjects].T

    def of_subjects(values: Array) -> Array:
        return np.asarray(np.fmax.reduce(laid_out(values[None], np.nan)))

    occasions = each.occasions
    return replace(
        each,
        values=laid_out(each.values, np.nan),
        given=np.zeros((0, len(subjects))),
        sigma=None if each.sigma is None else of_subjects(each.sigma),
        truth=None if each.truth is None else of_subjects(each.truth),
        is_limit=None if each.is_limit is None else laid_out(each.is_limit, False),
        is_above=None if each.is_above is None else laid_out(each.is_above, False),
        occasions=occasions and occasions._replace(which=laid_out(occasions.which, 0)),
    )


def _weighted_means(spec: ErrorSpec, each: Readings, owner: Array) -> tuple[Readings, Array]:
    """Reduce normal readings with their own SEs to their precision-weighted mean, which says as
    much.
    """
    assert each.sigma is not None
    if not spec.is_plainly_normal or spec.occasion:
        raise OsmeeError(
            f"{spec.label}: sigma_w={spec.sigma_w} differs between readings, so each subject's are "
            "averaged by their precisions. That needs a classical, normal error with no limit and "
            "no occasion=. Drop those options, or state one SD."
        )
    is_read = np.isfinite(each.first)
    subjects, codes = np.unique(owner[is_read], return_inverse=True)
    precision = np.maximum(each.sigma[is_read], 1e-100) ** -2
    total = np.bincount(codes, precision)
    mean = np.bincount(codes, precision * each.first[is_read]) / total
    sigma = np.where(total > 1e150, 0, total**-0.5)
    return replace(each, values=mean[None], sigma=sigma), subjects


def read_times(evaluator: Evaluator, spec: ErrorSpec, visits: Rows, each: Readings) -> Array:
    times = evaluator.numbers(str(spec.time), visits, gaps=True)
    what, wanted = f"{spec.label}: time={spec.time}", "known wherever there is a reading"
    refuse_rows(np.isnan(times) & np.isfinite(each.first), times, what, wanted, visits.labels)
    return np.asarray(times)


def history_of(each: Readings, times: Array, owner: Array, subjects: Array, at: Array) -> History:
    """Build the history of some rows' readings.

    `times` and `owner` are those of the visits, and `subjects` and `at` those of the rows.
    """
    column, visit = np.nonzero(np.isfinite(each.values))
    order = np.lexsort((times[visit], owner[visit]))
    column, visit = column[order], visit[order]
    occasions = each.occasions or Occasions.none(each.values.shape)
    return History(
        subject=owner[visit],
        time=times[visit],
        value=each.values[column, visit],
        se=None if each.sigma is None else each.sigma[visit],
        occasions=occasions.take((column, visit)),
        row_subject=subjects,
        row_time=at,
    )

"""The rates at which a factor is misclassified: stated, or counted among validated units."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, name_rows, show
from osmee.data.columns import dtypes
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.measurement.moments import MIN_VALIDATED
from osmee.formula.specs import ClassSpec

#: With a smaller singular value, correcting would multiply a standard error by over 50.
_LEAST_INFORMATION = 0.02


def first_rates(spec: ClassSpec, readings: Readings, units: Units) -> Array:
    """Give the first (L, L) misclassification rates, with the true classes in rows.

    Rates that cannot be used are refused.
    """
    recorded, levels = readings.values[0], readings.levels
    if units.codes is not None and (varying := units.varies(readings.values)).any():
        raise OsmeeError(
            f"{spec.label}: {spec.reading} differs within a subject of {spec.group} in "
            f"{name_rows(readings.index, varying)}, but group= means one recorded class for each "
            "subject. Correct it, or drop group=."
        )
    recorded = recorded[units.first_rows].astype(int)
    if spec.truth is not None:
        return _counted(spec, levels, recorded, units.known(readings.truth), units.counts)
    rates = in_level_order(spec, levels)
    stated = f"the rates {np.round(rates, 3).tolist()}"
    if len(rates) == 2:
        stated = f"sensitivity={rates[1, 1]:.3g} and specificity={rates[0, 0]:.3g}"
    if np.linalg.svd(rates)[1][-1] < _LEAST_INFORMATION:
        raise OsmeeError(
            f"{spec.label}: {stated} carry no information: some true classes are recorded alike. "
            "Check the rates, or merge the classes that cannot be told apart."
        )
    if len(rates) == 2 and np.trace(rates) < 1:
        raise OsmeeError(
            f"{spec.label}: {stated} sum to under 1, so they carry no information or the labels "
            f"are reversed. They are the chances of a right record; {show(levels[1])} is positive."
        )
    shares = np.bincount(recorded, units.counts, len(levels)) / units.counts.sum()
    if (true := np.linalg.solve(rates.T, shares)).min() <= 0:
        at = int(true.argmin())
        raise OsmeeError(
            f"{spec.label}: the recorded shares contradict {stated}. {show(levels[at])} is "
            f"recorded for {shares[at]:.1%}, which errors alone would exceed, so its true share "
            f"would be {true[at]:.1%}. Check the rates, and the order {listing(levels)}."
        )
    return rates


def in_level_order(spec: ClassSpec, levels: pd.Index) -> Array:
    rates, order = np.array(spec.rates), np.arange(len(spec.rates))
    if spec.levels is not None:
        order = dtypes.level_codes(pd.Series(spec.levels, dtype=object), levels)
    if sorted(order) != list(range(len(levels))):
        classes = f"{len(rates)} classes" if spec.levels is None else listing(spec.levels)
        raise OsmeeError(
            f"{spec.label}: the rates are for {classes}, but {spec.reading} has the {len(levels)} "
            f"levels {listing(levels)}. Give matrix= with a row and a column for each of them."
        )
    return rates[np.ix_(np.argsort(order), np.argsort(order))]


def _counted(
    spec: ClassSpec, levels: pd.Index, recorded: Array, truth: Array, counts: Array
) -> Array:
    known, size = np.isfinite(truth), len(levels)
    cells = truth[known].astype(int) * size + recorded[known]
    table = np.bincount(cells, counts[known], size**2).reshape(size, size)
    if table.sum() < MIN_VALIDATED or not table.sum(axis=1).all():
        raise OsmeeError(
            f"{spec.label}: {spec.truth} is known for {table.sum():g} validated rows "
            f"({listing(table.sum(axis=1).round(1))} of {listing(levels)}). The rates need at "
            f"least {MIN_VALIDATED}, with some in each class. Validate more, or state the rates."
        )
    if spec.differential:  # the rates only describe these rows, so the record may be useless
        return np.asarray((table + 0.5) / (table + 0.5).sum(axis=1, keepdims=True))
    # Validating only some of the recorded classes shows nothing of the others.
    if not table.sum(axis=0).all():
        raise OsmeeError(
            f"{spec.label}: no row recorded as {listing(levels[table.sum(axis=0) == 0])} was "
            "validated, so the rates cannot be estimated. Validate some, or state the rates."
        )
    if stats.chi2_contingency(table, correction=False).pvalue > 0.05:
        raise OsmeeError(
            f"{spec.label}: in the {table.sum():g} validated rows, {spec.reading} shows no clear "
            f"relation to {spec.truth}, so it carries no information. Validate more, or fit "
            f"{spec.truth} to those rows alone."
        )
    # The true class given the recorded one is right however rows were chosen by their record.
    joint = (table + 0.5) / (table + 0.5).sum(axis=0) * np.bincount(recorded, counts, size)
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))

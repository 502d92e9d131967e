"""The covariance of two terms' errors, from repeats on the same occasions or validated units.

Repeats are paired in the order in which each term lists them, and a subject's rows with each other.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from osmee.common.arrays import Array, least_squares_fit
from osmee.first_stage.fitted.predictor import Term
from osmee.first_stage.measurement.estimates import Estimated


def _paired(first: Term, second: Term) -> Array:
    """Pair both terms' readings by occasion, as (2, R, n), with NaN unless both have one."""
    columns = min(len(first.readings.values), len(second.readings.values))
    pairs = np.array([term.readings.values[:columns] for term in (first, second)])
    is_missing = np.isnan(pairs).any(axis=0)
    if first.units.codes is not None and not all(
        t.predictor.design.repeats for t in (first, second)
    ):
        # The rows of at least one are copies, so a subject has one occasion for each column.
        is_copy = np.ones(is_missing.shape[1], bool)
        is_copy[first.units.first_rows] = False
        is_missing |= is_copy
    return np.where(is_missing, np.nan, pairs)


def _by_unit(first: Term, second: Term, values: Array) -> Array:
    """Sum (R, n) values over each unit's occasions, leaving out those that are NaN."""
    by_row, units = np.nansum(values, axis=0), first.units
    are_rows_repeats = first.predictor.design.repeats and second.predictor.design.repeats
    return units.total(by_row) if are_rows_repeats else by_row[units.first_rows]


def shared_occasions(first: Term, second: Term) -> Array:
    """Count, for each unit, the occasions on which it has a reading of both terms."""
    return _by_unit(first, second, 1.0 * np.isfinite(_paired(first, second)[0]))


def overlaps(terms: Sequence[Term]) -> Array:
    """Give the (u or 1, Q, Q) correlation of two mean errors, over that of two on one occasion.

    With m and n readings, of which s share their occasions, it is s / sqrt(m n).
    """
    result = np.ones((len(terms[0].units.counts), len(terms), len(terms)))
    for a, b in combinations(range(len(terms)), 2):
        first, second = terms[a], terms[b]
        # A unit whose x is known, or that has no usable reading, has no error to share.
        both = np.isfinite(first.values.summary.sd * second.values.summary.sd)
        sizes = np.where(both, first.data.number * second.data.number, 0)
        shared = shared_occasions(first, second)
        result[:, a, b] = result[:, b, a] = shared / np.sqrt(np.where(sizes, sizes, np.inf))
    return result[:1] if (result == result[0]).all() else result


def repeats_covariance(first: Term, second: Term, counts: Array) -> Estimated | None:
    """Estimate the covariance of two terms' errors on one occasion, from their repeats.

    It is None if no unit has two occasions with both readings.

    It is the sum of products about each unit's means, over its degrees of freedom.
    """
    pairs, number = _paired(first, second), shared_occasions(first, second)
    if not counts @ (others := np.maximum(number - 1, 0)):
        return None
    means = [_by_unit(first, second, each) / np.maximum(number, 1) for each in pairs]
    deviations = pairs - first.units.to_rows(np.array(means))[:, None]
    return Estimated.ratio(_by_unit(first, second, deviations.prod(axis=0)), others, counts)


def error_correlation(first: Term, second: Term) -> Estimated | None:
    """Estimate the correlation from validated units or from repeats, if there are any."""
    counts, specs = first.units.counts, (first.predictor.spec, second.predictor.spec)
    if all(spec.error_source == "validation" for spec in specs):
        return _among_validated(first, second)
    if any(spec.truth or spec.instrument for spec in specs):
        return None
    pairs = (first, second), (first, first), (second, second)
    shared, one, other = (repeats_covariance(*pair, counts) for pair in pairs)
    return None if shared is None or one is None or other is None else _ratio(shared, one, other)


def _among_validated(first: Term, second: Term) -> Estimated | None:
    """Correlate the residuals of each mean reading on its true value and the covariates.

    With d degrees of freedom a correlation near 0 has the variance 1 / d, and a flat prior has the
    variance 1 / 3. So the estimate is multiplied by d / (d + 3), and fades out as the units do.
    """
    common = np.all([np.isfinite(t.data.truth) & (t.data.number > 0) for t in (first, second)], 0)
    counts, errors = first.units.counts * common, []
    if (df := counts.sum() - max(len(first.data.given), len(second.data.given)) - 2) <= 0:
        return None
    for data in first.data, second.data:
        truth = np.where(common, data.truth, 0)
        fitted = least_squares_fit(data.mean, np.vstack([data.given, truth]), counts)
        # A reading may fall as x rises. Its error then counts with the other sign.
        trend = counts @ (fitted * (truth - least_squares_fit(truth, data.given, counts)))
        errors.append(np.sign(trend) * (data.mean - fitted) * common)
    products = errors[0] * errors[1], errors[0] ** 2, errors[1] ** 2
    if (found := _ratio(*(Estimated.ratio(each, common, counts) for each in products))) is None:
        return None
    return Estimated(found.value * df / (df + 3), found.influence * (df / (df + 3)) ** 0.5)


def _ratio(covariance: Estimated, first: Estimated, second: Estimated) -> Estimated | None:
    """Compute a correlation from a covariance and two variances, by the delta method."""
    if not (scale := (first.value * second.value) ** 0.5):
        return None
    value = covariance.value / scale
    by_variances = first.influence / first.value + second.influence / second.value
    return Estimated(value, covariance.influence / scale - value * by_variances / 2)

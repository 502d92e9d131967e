"""Give the true value a random intercept wherever the formula gives the response one.

True values cluster, as pupils' abilities do in schools. Beside re(school) a slope rests on the
contrasts within schools, which are less reliable than the readings as a whole. So the model of x
needs the school's intercept too.

Let r be a row's mean reading, less its regression on the covariates. The intercept's best linear
prediction from the m other rows of the level is

    (sum of their r) / (m + within / between),

where the two variances of r are from a one-way analysis of variance. Those rows' errors are
independent of the row's own, so the prediction serves as one more exact covariate of x. Its
coefficient goes to 0 with the variance between levels, and without any it is left out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from osmee.common.arrays import Array
from osmee.common.regression import standardised_covariates
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample
from osmee.formula.specs import ErrorSpec, Formula

#: The name of the covariate begins so, and ends with its grouping.
OTHER_READINGS = "the other readings in its"


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """This holds what the training rows say of one predictor's mean in each level of a grouping.

    Attributes
    ----------
    predictor, term : int
        The numbers of the noisy predictor and of the re() term.
    coef : array
        The regression of the mean reading on a constant and the other covariates of x.
    totals, sizes : (levels,) arrays
        The sum of each level's residuals r, and their number.
    ratio : float
        The variance of r within levels, over that between them.
    """

    predictor: int
    term: int
    coef: Array
    totals: Array
    sizes: Array
    ratio: float

    def covariate(self, spec: ErrorSpec, readings: Readings, codes: Array) -> Array:
        """Predict each row's intercept. A new row is treated as one of its level's rows.

        A level that was never seen has only the row's own reading. That stands in for the others
        as far as a typical level's others would have told.
        """
        values = _mean_readings(spec, readings)
        fitted = self.coef[0] + self.coef[1:] @ readings.given[: len(self.coef) - 1]
        residual, is_read = np.nan_to_num(values - fitted), np.isfinite(values)
        others = np.maximum(self.sizes[codes] - is_read, 0)
        in_level = (self.totals[codes] - residual) * (others > 0) / (others + self.ratio)
        typical = np.average(1 - self.ratio / (self.sizes - 1 + self.ratio), weights=self.sizes)
        return np.where(codes < 0, typical * residual / (1 + self.ratio), in_level)


def with_level_means(
    formula: Formula, sample: Sample, readings: Readings, found: list[LevelMeans]
) -> Readings:
    """Add the predicted intercepts of one term's groupings to the covariates of its true value."""
    for each in found:
        column = each.covariate(formula.errors[each.predictor], readings, sample.groups[each.term])
        name = f"{OTHER_READINGS} {formula.random[each.term].group}"
        given = np.vstack([readings.given, column])
        readings = replace(readings, given=given, names=(*readings.names, name))
    return readings


def learn_level_means(formula: Formula, sample: Sample) -> Iterator[LevelMeans]:
    """Analyse the variance of each plain term's readings over each grouping with an intercept."""
    intercepts = {
        spec.group: term
        for term, spec in enumerate(formula.random)
        if not spec.slope and spec.smooth is None
    }
    for predictor, (spec, readings) in enumerate(zip(formula.errors, sample.readings, strict=True)):
        has_own_model = spec.given is not None or spec.is_direct or spec.group or spec.key
        if has_own_model or readings.outside is not None or not intercepts:
            continue
        values = _mean_readings(spec, readings)
        counts = sample.counts * np.isfinite(values)
        coef, residual = _regression(np.nan_to_num(values), readings.given, counts)
        for term in intercepts.values():
            codes = sample.groups[term]
            sizes, totals = np.bincount(codes, counts), np.bincount(codes, counts * residual)
            if (ratio := _variance_ratio(residual, counts, sizes, totals)) is not None:
                yield LevelMeans(predictor, term, coef, totals, sizes, ratio)


def _mean_readings(spec: ErrorSpec, readings: Readings) -> Array:
    """Give each row's mean reading on the working scale, or NaN if it has none."""
    values = np.log(np.maximum(readings.values, 1e-300)) if spec.form.is_logged else readings.values
    number = np.isfinite(values).sum(axis=0)
    return np.where(number, np.nansum(values, axis=0) / np.maximum(number, 1), np.nan)


def _regression(values: Array, given: Array, counts: Array) -> tuple[Array, Array]:
    """Regress on a constant and `given`, with weights, giving the coefficients and residuals."""
    columns, to_raw = standardised_covariates(np.vstack([np.ones(len(counts)), given]), counts)
    root = np.sqrt(counts)
    coef = np.linalg.lstsq((columns * root).T, values * root, rcond=None)[0]
    return to_raw @ coef, values - coef @ columns


def _variance_ratio(residual: Array, counts: Array, sizes: Array, totals: Array) -> float | None:
    """Estimate the variance within levels over that between them, unless either is 0.

    Readings that are the same throughout a level share one error, and draw a warning instead.
    """
    n, levels = counts.sum(), np.count_nonzero(sizes)
    if levels < 2 or n - levels < 1:
        return None
    total, of_levels = counts @ residual**2, totals**2 @ (1 / np.where(sizes, sizes, 1))
    within = (total - of_levels) / (n - levels)
    between = (of_levels - (levels - 1) * within) / (n - sizes @ sizes / n)
    return float(within / between) if between > 0 and within > 1e-9 * total / n else None

"""Reasons to doubt the error model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from osmee._arrays import Array
from osmee.calibration.error_model import ErrorModel
from osmee.calibration.estimation import LEAST_EIGENVALUE
from osmee.data.sample import Sample, is_nested
from osmee.diagnostics.differential_error import differential_cautions
from osmee.diagnostics.replicate_checks import replicate_cautions
from osmee.exposure.normal import Calibrated, regress
from osmee.formula.specs import ErrorSpec, Formula

_LOW_RELIABILITY = 0.15
_MOST_LOST = 0.1


def error_cautions(formula: Formula, sample: Sample, model: ErrorModel) -> Iterator[str]:
    data, units = model.calibrated(sample.readings, sample.counts)
    for q, predictor in enumerate(model.predictors):
        spec, design = predictor.spec, predictor.design
        readings, seen = sample.readings[q], np.isfinite(data[q].sd)
        if spec.replicates:
            yield from replicate_cautions(predictor, readings, units[q], sample.response)
        if spec.truth is not None and readings.truth is not None:
            yield from differential_cautions(spec, readings, sample)
        if design.is_estimated and spec.truth is None and design.sigma == 0:
            yield (
                f"{spec.label}: the repeat readings are identical, so sigma_w is 0 and nothing is "
                "corrected. Check that the columns are not copies of each other."
            )
        if spec.error != "berkson" and data[q].sd.any():
            own = Calibrated(data[q].value[seen], data[q].sd[seen], data[q].given[:, seen])
            if not predictor.se_unit and (data[q].is_normal or design.is_estimated):
                yield from _weakness(spec, own, units[q].counts[seen])
            if seen.all():
                yield from _clustering(formula, sample, spec, own)
    for group in model.sets:
        noisy = any(data[q].sd.any() for q in group.members)
        if group.normal and noisy and group.normal.least_eigenvalue < 1.001 * LEAST_EIGENVALUE:
            labels = " and ".join(formula.errors[q].label for q in group.members)
            yield (
                f"Without their errors, {labels} are almost perfectly collinear, so their "
                "effects cannot be told apart. Check "
                "sigma_w and error_corr, or drop one of them."
            )


def gap_cautions(model: ErrorModel) -> Iterator[str]:
    for predictor in model.predictors:
        if predictor.sampling.reweighted:
            yield (
                f"{predictor.spec.label}: whether {predictor.spec.reading} is missing depends on "
                'the response, which biases this engine. Use method="likelihood", which is valid '
                "if the response and the covariates explain the gaps."
            )


def _weakness(spec: ErrorSpec, data: Calibrated, counts: Array) -> Iterator[str]:
    fit = regress(data, counts)
    if (reliability := np.average(fit.variance * fit.weights, weights=counts)) < _LOW_RELIABILITY:
        given = " given the covariates" if len(data.given) > 1 else ""
        yield (
            f"{spec.label}: very low reliability ({reliability:.2g}{given}). The readings are "
            "mostly error, so the correction rests on the assumed distribution of x. Check "
            "sigma_w, and compare values with sensitivity()."
        )


def _clustering(
    formula: Formula, sample: Sample, spec: ErrorSpec, data: Calibrated
) -> Iterator[str]:
    """Random intercepts leave a curve to the contrasts within their levels."""
    for term, codes in zip(formula.random, sample.groups, strict=True):
        # One reading for a whole level draws another warning.
        if term.slope or spec.group or is_nested(codes, data.value):
            continue
        if (lost := _lost_within_levels(data, sample.counts, codes)) > _MOST_LOST:
            yield (
                f"{spec.label}: true values cluster within {term.group}, which their distribution "
                f"ignores, so beside {term.label} the curve is up to {lost:.0%} too flat. Make a "
                f"column of the mean {spec.reading} in the other rows of each row's {term.group}, "
                "and list it in given= with the exact covariates."
            )


def _lost_within_levels(data: Calibrated, counts: Array, codes: Array) -> float:
    """The share by which a slope comes out too flat if it rests on contrasts within levels.

    Those contrasts are less reliable than the readings as a whole, so they are corrected too
    little. Zero unless the levels differ at the 0.1% level.
    """
    residual = data.value - regress(data, counts).coef @ data.given
    sizes, n = np.bincount(codes, counts), counts.sum()
    means = np.bincount(codes, counts * residual) / np.where(sizes, sizes, 1)
    levels = np.count_nonzero(sizes)
    if n - levels < 2:
        return 0.0
    within = counts @ (residual - means[codes]) ** 2 / (n - levels)
    total, error = counts @ residual**2 / n, counts @ data.sd**2 / n
    between = sizes @ means**2 / (levels - 1)
    if not (total > error and between > within * stats.f.isf(0.001, levels - 1, n - levels)):
        return 0.0
    return float(1 - (1 - error / max(within, error)) / (1 - error / total))

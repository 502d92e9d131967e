"""The error of a questionnaire scale, from the disagreement of its items.

A score is a + b * (the mean of k items). If the items share one true value, and each has its own
mean and an independent error, the score's error variance is b^2 MS / k. MS is the residual mean
square of the table of rows by items. That variance equals (1 - Cronbach's alpha) Var(score).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, weighted_variance
from osmee.common.errors import OsmeeError, listing
from osmee.data.columns.evaluator import Evaluator
from osmee.formula.specs import ErrorSpec, Formula

#: The share of a score's variance that may differ from its items' mean, as rounding makes it.
_ROUNDING = 0.02
#: The level of the one-sided test that an item runs against the others.
_LEVEL = 0.01


def with_scale_errors(
    formula: Formula, evaluator: Evaluator, counts: Array, weights: Array
) -> tuple[Formula, list[str]]:
    """State the error SD of each scale, and of a response that has a reliability.

    `weights` are the part of the rows' `counts` that is a sampling weight, and not a frequency.
    The warnings of reversed items are returned too.
    """
    cautions: list[str] = []

    def sized(spec: ErrorSpec) -> ErrorSpec:
        if spec.sigma_w is not None or not spec.items:
            return spec
        rows = evaluator.training
        score = evaluator.numbers(spec.reading, rows, gaps=True)
        items = np.array([evaluator.numbers(code, rows, gaps=True) for code in spec.items])
        is_scored = np.isfinite(score) & np.isfinite(items).any(axis=0)
        is_whole = is_scored & np.isfinite(items).all(axis=0)
        factor = _factor(spec, score[is_whole], items[:, is_whole], counts[is_whole])
        advice = _reversal_advice(spec, items[:, is_whole], counts[is_whole])
        sd, se = _error_of_the_mean(items[:, is_scored], counts[is_scored], weights[is_scored])
        if (factor * sd) ** 2 >= weighted_variance(score[is_scored], counts[is_scored]):
            way_out = advice[:1].upper() + advice[1:] or "Check that they belong to one scale."
            raise OsmeeError(
                f"{spec.label}: the items have nothing in common, so the scale's reliability is "
                f"not above 0. {way_out}"
            )
        cautions.extend([f"{spec.label}: {advice}"] * bool(advice))
        return replace(spec, sigma_w=repr(factor * sd), sigma_w_se=factor * se)

    response = formula.response_error and sized(formula.response_error)
    if response is not None and response.reliability is not None:
        variance = weighted_variance(
            evaluator.numbers(response.reading, evaluator.training), counts
        )
        response = replace(
            response, sigma_w=repr(float((1 - response.reliability) * variance) ** 0.5)
        )
    errors = tuple(map(sized, formula.errors))
    return replace(formula, errors=errors, response_error=response), cautions


def _factor(spec: ErrorSpec, score: Array, items: Array, counts: Array) -> float:
    """Find |b| in score = a + b * (the items' mean), from the rows that have every item."""
    if counts.sum() <= len(items) + 1:
        raise OsmeeError(
            f"{spec.label}: only {counts.sum():g} rows have all {len(items)} items, which is too "
            "few to learn the error from. State reliability= instead."
        )
    if constant := [name for name, item in zip(spec.items, items, strict=True) if not np.ptp(item)]:
        raise OsmeeError(f"{spec.label}: the item {constant[0]} is constant. Leave it out.")
    (total, shared), (_, of_mean) = np.cov(score, items.mean(axis=0), aweights=counts, ddof=0)
    if shared**2 > (1 - _ROUNDING) * total * of_mean:
        return float(abs(shared / of_mean))
    slopes = np.linalg.lstsq(np.vstack([items, np.ones(len(score))]).T, score, rcond=None)[0][:-1]
    is_negative = slopes < -np.abs(slopes).max() / 2
    negative = [name for name, found in zip(spec.items, is_negative, strict=True) if found]
    advice = (
        f"It counts {listing(negative)} in reverse, so write -{negative[0]} in items=."
        if negative
        else "List exactly the items that it adds up, or state reliability= instead."
    )
    raise OsmeeError(
        f"{spec.label}: {spec.reading} is not the sum or the mean of {listing(spec.items)}. "
        + advice
    )


def _error_of_the_mean(items: Array, counts: Array, weights: Array) -> tuple[float, float]:
    """Give the error SD of a row's mean of its (k, n) items, and that SD's standard error.

    The SD is the root mean square over the rows, of which some may have answered fewer items.
    """
    is_answered, n = np.isfinite(items), counts.sum()
    answered = is_answered.sum(axis=0)
    centred = items - (np.nan_to_num(items) @ counts / (is_answered @ counts))[:, None]
    squares = np.nansum((centred - np.nanmean(centred, axis=0)) ** 2, axis=0)
    df = counts @ (answered - 1)
    mean_square = counts @ squares / df
    if mean_square == 0:
        return 0.0, 0.0
    influence = (squares / mean_square - (answered - 1)) / df  # on the log of the mean square
    sd = np.sqrt(mean_square * (counts @ (1 / answered)) / n)
    return float(sd), float(sd * np.sqrt((counts * weights) @ influence**2) / 2)


def _reversal_advice(spec: ErrorSpec, items: Array, counts: Array) -> str:
    """Name any items that fall as the others rise.

    The first principal component sorts the items into two sides. Those of the smaller side are
    tested for a negative correlation with the sum of the larger.
    """
    covariance = np.cov(items, aweights=counts, ddof=0)
    sds = np.sqrt(covariance.diagonal())
    loadings = np.linalg.eigh(covariance / np.outer(sds, sds))[1][:, -1]
    side = np.sign(loadings).sum() or loadings[0]
    agrees = loadings * side > 0
    with_sum = covariance @ agrees
    correlations = with_sum / sds / np.sqrt(agrees @ with_sum)
    is_reversed = ~agrees & (correlations * np.sqrt(counts.sum() - 1) < stats.norm.ppf(_LEVEL))
    if not is_reversed.any():
        return ""
    found = ", ".join(
        f"{spec.items[at]} ({correlations[at]:.2f})" for at in np.flatnonzero(is_reversed)
    )
    return (
        "the scale seems to have reversed items, which correlate negatively with the others: "
        f"{found}. Reverse them, and compute {spec.reading} again."
    )

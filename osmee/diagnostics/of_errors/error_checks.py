"""Reasons to doubt the error model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, least_squares_fit, weighted_quantile
from osmee.common.regression import regress
from osmee.data.inputs import Inputs
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample, is_nested
from osmee.diagnostics.check import Check, messages
from osmee.diagnostics.of_errors.differential_error import differential_check
from osmee.diagnostics.of_errors.label_checks import label_checks
from osmee.diagnostics.of_errors.reading_checks import reading_checks
from osmee.diagnostics.of_errors.regression_checks import regression_checks
from osmee.diagnostics.of_errors.replicate_checks import replicate_checks
from osmee.diagnostics.of_errors.steadiness import clock_checks, steadiness_checks
from osmee.diagnostics.of_errors.unequal_errors import unequal_error_checks
from osmee.diagnostics.of_errors.zero_checks import zero_checks
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.normal_approximation import LEAST_EIGENVALUE
from osmee.first_stage.fitted.predictor import Predictor, Term
from osmee.first_stage.fitted.term_posterior import PooledReading
from osmee.formula.specs import ErrorSpec, Formula

_LOW_RELIABILITY = 0.15
_MOST_LOST = 0.1
_MOST_SPREAD = 100
#: In simulations, 95% intervals cover 80% with 24 such readings, and about 90% with 60 or more.
_FEWEST_VISITS = 50
#: In simulations, 95% intervals cover 90% with 10 repeats, and 94% with 30.
_FEWEST_REPEATS = 20


def error_checks(inputs: Inputs, model: ErrorModel) -> Iterator[Check]:
    """Test those assumptions of the error model that the data can test."""
    formula, sample = inputs.formula, inputs.training
    yield from label_checks(formula, sample)
    if formula.is_differential:  # that fit assumes nothing else
        for predictor, readings in zip(model.predictors, sample.readings, strict=True):
            yield from reading_checks(inputs, predictor, readings)
        return
    terms = model.terms(sample.readings, sample.counts)
    for number, (term, readings) in enumerate(zip(terms, sample.readings, strict=True)):
        predictor, spec, (value, sd, given) = term.predictor, term.predictor.spec, term.summary
        yield from (of_readings := [*reading_checks(inputs, predictor, readings)])
        yield from differential_check(spec, readings, sample)
        yield from regression_checks(predictor)
        yield from zero_checks(spec, term, readings, sample)
        yield from unequal_error_checks(inputs, number, term)
        yield from _few_validated(predictor, readings, sample.counts)
        yield from _few_repeats(term, readings)
        yield from _few_visits(predictor, readings)
        if ((spec.replicates and not spec.key) or len(spec.reference) > 1) and not spec.time:
            adjusted = predictor.adjusted(readings)
            yield from replicate_checks(predictor, adjusted, term.units, sample.response)
        if (spec.key or predictor.design.repeats) and not spec.is_direct:
            yield from steadiness_checks(term, sample.entry)
        if spec.key and readings.history is not None:
            yield from clock_checks(spec, readings.history)
        if not spec.is_direct and sd.any():
            seen = np.isfinite(sd)
            observed = PooledReading(value[seen], sd[seen], given[:, seen])
            has_own_ses = spec.sigma_w and not spec.group and np.ptp(observed.sd) > 0
            if has_own_ses and predictor.has_normal_error and not (spec.replicates or spec.key):
                yield _shrunken(spec, observed, term.units.counts[seen])
            is_plain = not (predictor.se_unit or predictor.sampling.truncated)
            if is_plain and (term.values.is_normal or spec.learns_shape):
                yield _weakness(term)
            # A fault in the readings can be its cause, which needs no second warning.
            is_explained = any(each.warns for each in of_readings)
            yield from (c._replace(is_harmful=not is_explained) for c in _runaway_spread(term))
            if seen.all():
                yield from _clustering(formula, sample, spec, observed)
                yield from () if inputs.is_matched else _matching(formula, sample, spec, observed)
    for factor, recorded in zip(formula.factors, sample.recorded, strict=True):
        yield from differential_check(factor, recorded, sample)


def error_cautions(inputs: Inputs, model: ErrorModel) -> Iterator[str]:
    yield from messages(error_checks(inputs, model))
    formula = inputs.formula
    for predictor in model.predictors:
        spec, design = predictor.spec, predictor.design
        if spec.error_source == "repeats" and design.sigma == 0:
            yield (
                f"{spec.label}: the repeat readings are identical, so sigma_w is 0 and nothing is "
                "corrected. Check that the columns are not copies of each other."
            )
    for group in model.joints:
        noisy = any(model.predictors[q].is_noisy for q in group.members)
        if noisy and group.least_eigenvalue < 1.001 * LEAST_EIGENVALUE:
            labels = " and ".join(formula.errors[q].label for q in group.members)
            yield (
                f"Without their errors, {labels} are almost perfectly collinear, so their "
                "effects cannot be told apart. Check "
                "sigma_w and error_corr, or drop one of them."
            )


def gap_cautions(model: ErrorModel, has_likelihood: bool) -> Iterator[str]:
    first = (
        "Use" if has_likelihood else "With a family that has a likelihood and no correlation=, use"
    )
    for predictor in model.predictors:
        if predictor.sampling.reweighted:
            yield (
                f"{predictor.spec.label}: whether {predictor.spec.reading} is missing depends on "
                f'the response, which biases this engine. {first} method="likelihood", which is '
                "valid if the response and the covariates explain the gaps."
            )


def _weakness(term: Term) -> Check:
    """Average the units' reliabilities given the covariates, as the fitted model has them."""
    spec, (_, sd, covariates) = term.predictor.spec, term.summary
    seen = np.isfinite(sd)
    total = term.values.prior.sd**2 + term.values.summary.sd**2
    shares = np.maximum(1 - sd[seen] ** 2 / total[seen], 0)
    reliability = float(np.average(shares, weights=term.units.counts[seen]))
    given = " given the covariates" if len(covariates) > 1 else ""
    advice = "Check sigma_w, and compare values with sensitivity()."
    if spec.learns_size:
        advice = "Compare other models of the error with robustness()."
    return Check(
        spec.label,
        "the readings are more than error",
        reliability,
        np.nan,
        reliability < _LOW_RELIABILITY,
        True,
        f"very low reliability ({reliability:.2g}{given}). The readings are mostly error, so the "
        "correction rests on the assumed distribution of x.",
        advice,
    )


def _few_validated(predictor: Predictor, readings: Readings, counts: Array) -> Iterator[Check]:
    """Compare the validated units with the covariates whose shifts of the reading they must show.

    With under three for each, `ridge_penalty` takes over a tenth from those shifts.
    """
    spec, both = predictor.spec, readings.with_outside()
    covariates = len(readings.given)
    if not (spec.truth and covariates and both.has_covariates):
        return
    units = both.units(np.pad(counts, (0, len(both.index) - len(counts)), constant_values=1))
    validated = float(units.head_counts @ np.isfinite(units.known(both.truth)))
    yield Check(
        spec.label,
        "there are enough validated units for the covariates",
        validated / covariates,
        np.nan,
        validated < 3 * covariates,
        True,
        f"{validated:g} validated {spec.unit_name} are few to show how {covariates} covariates "
        "shift the reading. Those shifts are shrunk towards 0, and the intervals are too narrow.",
        f"Validate {3 * covariates} or more, or list fewer covariates in given=.",
    )


def _few_repeats(term: Term, readings: Readings) -> Iterator[Check]:
    """Count the degrees of freedom of an error variance that this study's repeats give."""
    spec = term.predictor.spec
    if spec.error_source != "repeats" or spec.time or readings.outside is not None:
        return
    found = float(term.units.head_counts @ np.maximum(term.data.number - 1, 0))
    yield Check(
        spec.label,
        "there are enough repeats",
        found,
        np.nan,
        found < _FEWEST_REPEATS,
        True,
        f"the error's size rests on only {found:g} repeat readings. The intervals are widened for "
        "that, but can still be too narrow on the side of a larger effect.",
        "Repeat more readings, or see what other sizes would give with sensitivity().",
    )


def _few_visits(predictor: Predictor, readings: Readings) -> Iterator[Check]:
    """Count the readings from which the error is told apart from real change."""
    spec = predictor.spec
    if not (spec.time and spec.learns_size and readings.history is not None):
        return
    found = readings.history.readings_of_the_error
    yield Check(
        spec.label,
        "there are enough visits to tell error from change",
        found,
        np.nan,
        found < _FEWEST_VISITS,
        True,
        f"only {found} readings can tell error from real change. Some error then passes for "
        "change, so the correction tends to be too small and the intervals are too narrow.",
        "State sigma_w or reliability beside time=, or follow more subjects.",
    )


def _runaway_spread(term: Term) -> Iterator[Check]:
    """Check that the spread of x does not change vastly with the covariates.

    With a flexible shape, such a change can imitate a mean that is not linear in the covariates.
    The statistic is the ratio of the SDs at their 90th and 10th percentiles.
    """
    exposure, model_weights = term.predictor.exposure, term.predictor.model_weights
    is_used = exposure.is_transformed and model_weights.general * model_weights.beyond_moments > 0
    if not (is_used and exposure.log_sd[1:].any()):
        return
    log_sd = exposure.log_sd @ term.values.study.covariates.varying
    ratio = float(np.exp(np.ptp(weighted_quantile(log_sd, term.units.counts, [0.1, 0.9]))))
    yield Check(
        term.predictor.spec.label,
        "the spread of x is plausible",
        ratio,
        np.nan,
        ratio > _MOST_SPREAD,
        True,
        f"the fitted spread of x is {ratio:.2g} times as large in some rows as in others. That "
        "happens when x is far from linear in a covariate, and it can distort the curve badly.",
        'Write spread="1", or give that covariate a spline, as in given="sex + cr(age, df=6)".',
    )


def _shrunken(spec: ErrorSpec, data: PooledReading, counts: Array) -> Check:
    """Regress the readings' squared residuals on their squared SEs.

    The slope is 1 under classical error. It is -1 for posterior means with their posterior SDs.
    """
    squares = (data.value - least_squares_fit(data.value, data.given, counts)) ** 2
    errors = data.sd**2 - np.average(data.sd**2, weights=counts)
    total = counts @ errors**2 + 1e-300
    slope = float(counts @ (errors * squares) / total)
    left = squares - np.average(squares, weights=counts) - slope * errors
    se = float(counts @ (errors * left) ** 2) ** 0.5 / total + 1e-300
    p_value = float(stats.norm.cdf(slope / se))
    return Check(
        spec.label,
        "the readings are not shrunken already",
        slope,
        p_value,
        p_value < 0.001,
        abs(slope + 1) < max(0.5, 3 * se),
        f"{spec.reading} varies less where {spec.sigma_w} is larger, as shrunken scores (BLUP, EAP "
        "or empirical Bayes) do. Those are corrected already, so this corrects them twice.",
        'If they are such scores, with their posterior SDs, add error="berkson".',
    )


def _clustering(
    formula: Formula, sample: Sample, spec: ErrorSpec, data: PooledReading
) -> Iterator[Check]:
    """Check the model of x against random intercepts, which leave a curve to contrasts within
    levels.
    """
    for term, codes in zip(formula.random, sample.groups, strict=True):
        # One reading for a whole level draws another warning.
        if term.slope or spec.group or is_nested(codes, data.value):
            continue
        lost, p_value = _lost_within_levels(data, sample.counts, codes)
        yield Check(
            spec.label,
            f"true values do not cluster within {term.group}",
            lost,
            p_value,
            p_value < 0.001,
            lost > _MOST_LOST,
            f"true values cluster within {term.group}, which their distribution ignores, so beside "
            f"{term.label} the curve is up to {lost:.0%} too flat.",
            f"Without given= or validation=, x has a random intercept for each {term.group}. With "
            f"them, list in given= a column of the mean {spec.reading} in the level's other rows.",
        )


def _matching(
    formula: Formula, sample: Sample, spec: ErrorSpec, data: PooledReading
) -> Iterator[Check]:
    """Check the model of x against strata, which leave a curve to the contrasts within them.

    That does no harm if x has a mean in each stratum.
    """
    if sample.strata is None or spec.group:
        return
    strata = f"strata({', '.join(formula.strata)})"
    lost, p_value = _lost_within_levels(data, sample.counts, sample.strata)
    yield Check(
        spec.label,
        f"true values do not cluster within {strata}",
        lost,
        p_value,
        p_value < 0.001,
        lost > _MOST_LOST,
        f"true values cluster within {strata}, which their distribution ignores, so the curve is "
        f"about {lost:.0%} too flat.",
        "List what the rows of a stratum have in common in given=, with the exact covariates.",
    )


def _lost_within_levels(data: PooledReading, counts: Array, codes: Array) -> tuple[float, float]:
    """Compute the share by which a slope is too flat if it rests on contrasts within levels.

    Those contrasts are less reliable than the readings as a whole, so they are corrected too
    little. Also returns the p-value for no difference between the levels.
    """
    residual = data.value - regress(*data, counts).coef @ data.given
    sizes, n = np.bincount(codes, counts), counts.sum()
    means = np.bincount(codes, counts * residual) / np.where(sizes, sizes, 1)
    levels = np.count_nonzero(sizes)
    if n - levels < 2 or levels < 2:
        return 0.0, 1.0
    within = counts @ (residual - means[codes]) ** 2 / (n - levels)
    total, error = counts @ residual**2 / n, counts @ data.sd**2 / n
    between = sizes @ means**2 / (levels - 1)
    p_value = float(stats.f.sf(between / within, levels - 1, n - levels))
    if not total > error:
        return 0.0, p_value
    return float(1 - (1 - error / max(within, error)) / (1 - error / total)), p_value

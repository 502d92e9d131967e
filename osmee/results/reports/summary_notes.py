"""The notes under the summary's tables."""

from __future__ import annotations

from collections.abc import Iterator

from osmee.data.inputs import MOST_STRATA_FOR_X
from osmee.diagnostics.of_data.survival_checks import proportionality_checks
from osmee.fitting.finished.finished_fit import Fitted
from osmee.responses.families.measured import MeasuredGaussian
from osmee.results.reports.methods import correlation_sentences, response_error, response_rates
from osmee.results.tables.ratios import part_scale
from osmee.results.tables.term_table import with_unidentified_bends

#: Under real error and a stated SD, a slope's interval covers 80% at 150 rows, and 92% at 1,000.
_FEW_ROWS_FOR_A_STATED_SD = 500


def _response_notes(fitted: Fitted) -> Iterator[str]:
    formula = fitted.setup.inputs.formula
    if (spec := formula.response_error) is not None:
        parts = [
            response_error(fitted),
            f"upper limits at {spec.lod}" * bool(spec.lod),
        ]
        errors = " and ".join(filter(None, parts))
        yield f"{spec.reading} has {errors}. Scale is the intrinsic variance."
    if isinstance(family := fitted.estimate.family, MeasuredGaussian) and family.computed:
        yield (
            "The response's standard error is computed from the response, so each row's is "
            "replaced by its expected value given the predictors."
        )
    if (labelled := fitted.estimate.labelled) is not None:
        truths = " and ".join(str(each.truth) for each in formula.labelled)
        yield (
            f"{labelled.count:,.0f} labelled rows have {truths}. With the guesses in all rows, "
            f"they are worth {labelled.effective_count:,.0f}, which is the effective number of "
            "labels. Nothing is assumed of the guesses' errors, and the standard errors are robust."
        )
    if formula.is_differential and formula.latent and fitted.corrected:
        yield (
            "The error model shown here serves only for residuals, plots and predictions from "
            "readings."
        )
    if formula.response_classes is not None and fitted.corrected:
        yield f"The estimates are of the true response. {response_rates(fitted)}"
    labels = [each.label for each in (*formula.errors, *filter(None, [spec]))]
    for a, b, value in formula.correlations if fitted.corrected else ():
        value = value if isinstance(value, str) else f"{value:g}"
        yield f"The errors of {labels[a]} and {labels[b]} have correlation {value}, as stated."
    for factor in formula.factors if fitted.corrected else ():
        source = (
            "stated" if factor.truth is None else f"estimated from the rows with {factor.truth}"
        )
        given = "any other predictors" if factor.given is None else factor.given
        depends = f", and the true class depends on {given}" * (given != "1")
        yield f"{factor.label}: the rates are {source}{depends}."


def summary_notes(fitted: Fitted) -> list[str]:
    inputs, notes = fitted.setup.inputs, []
    classes, response = inputs.facts.classes, inputs.formula.modelled_response
    if inputs.family.n_cuts:
        notes.append(
            f"Order of {response}: {' < '.join(map(str, classes))}. Terms a/b are cut points."
        )
    elif inputs.family.n_outputs > 1:
        notes.append(f"Each class of {response} is compared with {classes[0]}.")
    elif classes:
        notes.append(f"The event is {response} = {classes[1]} (against {classes[0]}).")
    for part in inputs.family.parts:
        notes.append(f"Terms that begin with {part}_ are of the {part_scale(inputs.family, part)}.")
    noisy_spreads = [s for s in inputs.formula.smooths if s.part == "dispersion"]
    if fitted.corrected and any(each.predictor is not None for each in noisy_spreads):
        notes.append(
            "A dispersion along a noisy predictor is what its error leaves of the scatter. If that "
            "error's size changes in a way that its model misses, the dispersion seems to change."
        )
    if inputs.strata is not None:
        strata = ", ".join(inputs.formula.strata)
        notes.append(f"Each of the {len(inputs.strata)} strata of {strata} has its own baseline.")
    if changing := [each for each in proportionality_checks(fitted.proportionality) if each.failed]:
        terms = ", ".join(each.term for each in changing)
        notes.append(f"The hazard ratio of {terms} {changing[0].finding} {changing[0].advice}")
    if (clusters := fitted.clusters) is not None and fitted.bootstrap is None:
        kind = "design-based, from" if clusters.kind == "survey" else "a sandwich over"
        notes.append(f"Standard errors are {kind} {clusters.description}.")
    if "weights" in inputs.arguments:
        notes.append(
            f"Rows are weighted by {inputs.arguments['weights']}. The deviance is on the "
            "scale of the effective sample size."
        )
    if inputs.dropped[0]:
        gaps = ", ".join(f"{count} lack {name}" for name, count in inputs.gaps.items())
        dropped = f"{inputs.dropped[0]} rows with missing values were dropped."
        notes.append(dropped + f" Of those, {gaps}." * bool(gaps))
    if inputs.dropped[1]:
        notes.append(f"{inputs.dropped[1]} rows with no weight or no trials were dropped.")
    notes += correlation_sentences(fitted)
    if fitted.estimate.components:
        notes.append("p (flat) tests for no association, and p (linear) for a straight line.")
    notes += (
        f"{label}: only the error's SD is known, so a small p (linear) may come from a skewed "
        "error and not from a real bend. Repeats or validated rows can tell those apart."
        for label in with_unidentified_bends(fitted)
    )
    if any(each.is_spline for each in fitted.columns.surfaces):
        notes.append("p (additive) tests for no interaction between a surface's two variables.")
    for smooth, switched in zip(inputs.formula.smooths, inputs.facts.switched, strict=True):
        if switched:
            notes.append(
                f"{smooth.label}: by={smooth.by} is a number, so it multiplies the curve, which is "
                f"absent where {smooth.by} is 0. For a curve in each group write by=C({smooth.by})."
            )
    predictors = fitted.setup.error_model.predictors
    notes += _response_notes(fitted)
    if inputs.formula.has_correction and not fitted.corrected:
        notes.append("This is the naive fit: it takes the readings as exact.")
    if inputs.event_history and fitted.corrected:
        notes.append(
            "Subjects seem to be followed until an event. The distribution of x ignores how long "
            "that took, and the fit maximises the likelihood."
        )
    for place, predictor in enumerate(predictors if fitted.corrected else ()):
        spec, unit, details = predictor.spec, predictor.spec.true_scale, []
        if predictor.design.source != "given":
            size = f"the error SD, in the units of {unit}," if unit else "sigma_w"
            times = f"{spec.error_factor:.3g} times that " * (spec.error_factor != 1)
            details.append(f"{size} is {times}{predictor.design.source}")
        if spec.has_only_size and predictor.is_noisy and fitted.nobs < _FEW_ROWS_FOR_A_STATED_SD:
            details.append("if the error has heavy tails, these few rows give too narrow intervals")
        if spec.items:
            details.append(
                f"the reliability is Cronbach's alpha of {len(spec.items)} items, and the "
                "intervals allow for its uncertainty"
            )
        elif se := spec.sigma_w_se or spec.reliability_se:
            details.append(f"the intervals allow for the stated value's SE of {se:g}")
        if spec.time:
            used = "earlier readings" if inputs.is_prospective else "readings"
            details.append(f"each row has x at its own {spec.time}, from its {spec.group}'s {used}")
        elif subject := spec.group or spec.key:
            details.append(f"one true value for each {subject}")
        if spec.form.is_measured and inputs.facts.conditioned[place]:
            details.append(
                f"the true value x is modelled on {spec.given or 'the exact covariates'}"
            )
        if groupings := inputs.clustered_within(place):
            details.append(f"x has a random intercept for each {' and each '.join(groupings)}")
        is_default = spec.form.is_measured and spec.given is None
        if is_default and inputs.has_many_strata and not inputs.is_matched:
            details.append(
                f"x has no mean of its own in each stratum, as there are over {MOST_STRATA_FOR_X}. "
                "To give it one, list the strata in given="
            )
        notes += [f"{spec.label}: {'; '.join(details)}."] if details else []
        notes += [predictor.remark] * bool(predictor.remark and not fitted.is_york)
    if (bootstrap := fitted.bootstrap) is not None:
        lost = f" ({bootstrap.failed} more could not be fitted)" if bootstrap.failed else ""
        notes.append(
            f"Standard errors and intervals are from {len(bootstrap.draws)} bootstrap resamples "
            f"of {bootstrap.unit}{lost}. Tests of smooth terms are not."
        )
    return notes + [f"Warning: {caution}" for caution in [*fitted.setup.cautions, *fitted.cautions]]

"""What the methods paragraph says of one noisy predictor."""

from __future__ import annotations

import re
from collections.abc import Iterator

from osmee.first_stage.fitted.predictor import Predictor

#: Where a remark turns from the error to the shape of x, or to advice.
_NOT_OF_THE_ERROR = (
    r"(?i)(a (normal|flexible) distribution|x is taken|no distribution of x|the readings are too).*"
)


def predictor_sentences(
    predictor: Predictor, conditioned: bool, is_prospective: bool
) -> Iterator[str]:
    """Write the sentences on one noisy predictor.

    `conditioned` says whether its true value depends on covariates, and `is_prospective` whether a
    row knows only of earlier readings.
    """
    if not predictor.is_noisy:
        yield f"The predictor {predictor.spec.reading} was taken as exact."
        return
    yield from error_sentences(predictor)
    yield from _findings(predictor)
    if predictor.spec.time:
        yield from _paths(predictor, conditioned, is_prospective)
    else:
        yield from _true_values(predictor, conditioned)


def error_sentences(predictor: Predictor) -> Iterator[str]:
    yield from _size(predictor)
    yield from _design(predictor)


def _size(predictor: Predictor) -> Iterator[str]:
    spec, design = predictor.spec, predictor.design
    sd = f"{spec.error_factor * design.sigma_in_x:.3g}"
    reliability = f"{predictor.reliability:.2f}"
    counted = re.search(r"[\d,.]+ (validated )?(rows|subjects)", design.source)
    units = counted[0] if counted else ""
    opening = f"We corrected {spec.reading} for measurement error"
    if spec.instrument:
        strength = f"first-stage F = {predictor.strength:.1f}"
        yield f"{opening}, with {' and '.join(spec.instrument)} as the instrument ({strength})."
    elif spec.true_scale:
        exact = f"its true value, {spec.truth}"
        standard = exact if spec.truth else f"an unbiased reference ({', '.join(spec.reference)})"
        yield f"{opening}, by calibrating it against {standard}, in {units}."
        yield (
            f"One reading was as informative as an unbiased one with an error SD of {sd} in the "
            f"units of {spec.true_scale}, which is a reliability of {reliability}."
        )
    else:
        kind = spec.form.in_words
        scale = " on the log scale" * spec.form.is_logged
        source = "as stated" if spec.sigma_w_se else "taken as known"
        if spec.time and spec.learns_size:
            source = f"estimated from {design.source}"
        elif spec.error_source == "repeats":
            source = f"pooled from {units} with repeat readings" if units else design.source
        elif spec.items:
            source = f"estimated from its {len(spec.items)} items ({', '.join(spec.items)})"
        elif spec.reliability is not None:
            source = "which follows from the stated reliability"
        elif design.source != "given":
            source = design.source
        if spec.error_factor != 1:
            source = f"which is {spec.error_factor:.3g} times that {source}"
        yield (
            f"We corrected {spec.reading} for {kind} measurement error with an SD of {sd}{scale}, "
            f"{source}."
        )
        if spec.form.is_measured:
            of = "the score (Cronbach's alpha)" if spec.items else "one reading"
            yield f"The reliability of {of} was {reliability}."
    if se := spec.sigma_w_se or spec.reliability_se:
        stated = "SD" if spec.sigma_w_se else "reliability"
        yield f"The intervals allow for a standard error of {se:.3g} in that {stated}."


def _design(predictor: Predictor) -> Iterator[str]:
    spec = predictor.spec
    if spec.replicates:
        yield f"The repeated readings were {', '.join(spec.reading_names)}."
    if spec.key:
        yield f"Every reading of each {spec.key} was used, from a table of readings."
    if (visits := predictor.visits) is not None and visits.names:
        pairs = zip(visits.names, visits.shifts, visits.shift_ses, strict=True)
        shifts = [f"{shift:.3g} (SE {se:.2g}) for {name}" for name, shift, se in pairs]
        source = spec.occasion if isinstance(spec.occasion, str) else "the reading's column"
        found = ", ".join(shifts) if len(shifts) < 4 else f"{len(shifts)} effects of {source}"
        scale = "the log of each reading" if visits.is_logged else "the readings"
        yield f"We removed shifts in {scale}, as a linear mixed model estimated them: {found}."
    if spec.group and not spec.time:
        yield f"Rows with the same {spec.group} shared one true value."
    if spec.form.has_zeros:
        yield (
            "The true value was the chance of a reading above 0 times the mean of such readings, "
            "and those two parts were correlated (Tooze et al., 2006)."
        )
    if spec.lod:
        yield f"Readings at or below the detection limit ({spec.lod}) were treated as censored."
    if spec.upper:
        yield f"Readings at or above the ceiling ({spec.upper}) were treated as censored."
    if spec.bars:
        yield f"Its asymmetric error bars, {spec.sigma_w}, were taken as half a normal each side."
    if spec.selected:
        low, high = spec.selected
        yield f"We allowed for the selection of rows with readings from {low:g} to {high:g}."


def _findings(predictor: Predictor) -> Iterator[str]:
    """Pick out those sentences of the summary's remark that are facts of the error and
    the study.
    """
    remark = re.sub(
        _NOT_OF_THE_ERROR, "", predictor.remark.removeprefix(predictor.spec.label + ": ")
    )
    for sentence in filter(None, re.split(r"\.(?: |$)", remark)):
        if not sentence.startswith("If ") and "chosen by their reading" not in sentence:
            text = re.sub(r"\b(of|with|so) x\b", r"\1 the true value", sentence)
            yield text[0].upper() + text[1:] + "."


def _paths(predictor: Predictor, conditioned: bool, is_prospective: bool) -> Iterator[str]:
    spec = predictor.spec
    value = spec.form.working_name("true value")
    given = f" and on {spec.given or 'the exact covariates'}" * conditioned
    yield (
        f"The {value} followed a linear mixed model. Its mean depended on a spline of {spec.time}"
        f"{given}, and each {spec.group} had a random intercept and slope, with smooth and rough "
        "departures from that line (a continuous-time autoregression of order 2)."
    )
    used = "readings up to that time" if is_prospective else "readings"
    yield f"Each row had the true value at its own time, given all of its subject's {used}."


def _true_values(predictor: Predictor, conditioned: bool) -> Iterator[str]:
    spec, model_weights = predictor.spec, predictor.model_weights
    if spec.is_regressed:
        yield (
            "The true value was modelled as normal around its linear regression on "
            f"{', '.join(spec.stand_ins)}{' and the covariates' * conditioned} (regression "
            "calibration)."
        )
    elif not spec.form.is_measured:
        yield "The true value was modelled as normal around the reading."
    elif model_weights.beyond_moments == 0:
        given = f", given {spec.given or 'the exact covariates'}" * conditioned
        yield f"The correction used only the mean and variance of the true value{given}."
    else:
        given = f", given {spec.given or 'the exact covariates'}," * conditioned
        value = spec.form.working_name("true value")
        shape = predictor.shape_description
        if shape == "partly flexible":
            shape = f"a mixture of a flexible one ({model_weights.general:.0%}) and a normal"
        yield f"The distribution of the {value}{given} was {shape}."
        if model_weights.shape_sd:
            yield "The intervals allow for an error that is not normal."

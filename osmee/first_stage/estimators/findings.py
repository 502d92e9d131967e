"""Put what the first stage found into plain words for the summary."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from osmee.common.arrays import Array, weighted_quantile, weighted_variance
from osmee.common.regression import standardised_covariates
from osmee.data.readings.reading_arrays import Readings
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.moments import line_in_words
from osmee.first_stage.search.model_weights import ModelWeights
from osmee.formula.specs import ErrorSpec

#: A covariate is named if one SD of it moves the log SD of x, or x in its SDs, by this much.
_WORTH_NAMING = 0.05
_MOMENTS = "the slope is the method-of-moments correction, which assumes no distribution"


def of_shape(spec: ErrorSpec, shape: str, model_weights: ModelWeights) -> Iterator[str]:
    """Say what became of the distribution of x, whose description is `shape`."""
    if (
        spec.x_dist == "normal"
        and model_weights.not_normal == 1
        and model_weights.normal_error == 1
    ):
        yield (
            'x is taken as normal, but the readings are not normal. Try x_dist="flexible", or '
            "leave x_dist out"
        )
    if spec.form.has_zeros and model_weights.beyond_moments == 0:
        yield _MOMENTS
    if spec.x_dist != "auto" or spec.form.has_zeros:
        return
    if model_weights.shape_sd and shape == "normal":
        yield (
            "the readings are too sharply peaked or bounded to hold a normal error of this size, "
            "so the error is not normal or its SD is overstated. The true value is taken as "
            "normal, and the intervals are widened for the error's unknown shape"
        )
    elif shape == "normal":
        yield "a normal distribution was chosen for x, as the readings agree with one"
    elif model_weights.general == 1:
        yield "a flexible distribution was chosen for x, as the readings are clearly not normal"
    else:
        yield (
            f"a flexible distribution of x has {model_weights.general:.0%} of the weight, and a "
            "normal one the rest. The intervals allow for the uncertainty of that choice"
        )
    if model_weights.beyond_moments == 0 and (shape != "normal" or model_weights.shape_sd):
        yield _MOMENTS


def remark(spec: ErrorSpec, findings: Iterable[str]) -> str:
    text = ". ".join(each[0].upper() + each[1:] if at else each for at, each in enumerate(findings))
    return f"{spec.label}: {text}." if text else ""


def source(error: ErrorDesign, study: Study) -> str:
    """Say where the error SD came from, if not from the textbook's moments."""
    spec = study.spec
    if spec.truth is None:
        fitted = "estimated from the repeat readings, by their likelihood"
        return fitted if study.shows_error else "the root mean square over the true values"
    text = f"estimated from {study.head_counts(study.checked)} validated {spec.unit_name}"
    if not len(error.calibration):
        return text
    covariates = " + covariates" * study.calibrates_on_covariates
    return f"{text}: {line_in_words(spec, error.calibration)}{covariates} + error"


def of_error(error: ErrorDesign, study: Study, values: Array, counts: Array) -> Iterator[str]:
    """Describe the error's shape in one sentence. `values` are where the true values lie."""
    typical = weighted_quantile(values, counts, np.linspace(0.1, 0.9, 9))
    if text := error.description(study.spec, study.data, typical):
        yield text
    if study.calibrates_on_covariates:
        yield "the calibration includes the covariates"


def of_error_size(error: ErrorDesign, study: Study, readings: Readings) -> Iterator[str]:
    """Name the covariates on which the error's size depends most, and say how far it does."""
    log_sd, counts = error.log_sd_by_covariates(study.data.given), study.counts
    if weighted_variance(log_sd, counts) ** 0.5 <= _WORTH_NAMING:
        return
    slopes = standardised_covariates(study.data.given, counts)[0][1:] @ (counts * log_sd)
    named = {
        name: "rises" if slope > 0 else "falls"
        for name, slope in zip(readings.names, slopes, strict=False)
        if abs(slope) > np.abs(slopes).max() / 2
    }
    changes = " and ".join(f"{way} with {name}" for name, way in named.items())
    yield f"the error's SD {changes}, by a factor of {np.exp(np.ptp(log_sd)):.2g} over the data"


def of_exposure(exposure: Exposure, study: Study, readings: Readings) -> Iterator[str]:
    (given, varying), counts = study.covariates, study.counts
    n_given = len(study.data.given)
    names = readings.names if readings.spread is None else readings.spread_names
    sizes = np.abs(exposure.log_sd) * [weighted_variance(each, counts) ** 0.5 for each in varying]
    if len(given) > n_given:
        shift = weighted_variance(exposure.coef[n_given:] @ given[n_given:], counts) ** 0.5
        stretch = sizes[n_given:].sum() if readings.spread is None else 0
        if shift / exposure.regression(study.covariates)[1].mean() + stretch > _WORTH_NAMING:
            yield f"true values differ with the size of {study.spec.sigma_w}, so x depends on it"
    least = 0 if readings.spread is not None else max(_WORTH_NAMING, sizes.max() / 2)
    named = [name for name, size in zip(names, sizes[1:], strict=False) if size > least]
    if named:
        yield f"the spread of x depends on {', '.join(dict.fromkeys(named))}"


def of_sampling(study: Study) -> Iterator[str]:
    spec, data, units = study.spec, study.data, study.spec.unit_name
    if study.sampling.selected:
        what = "validated" if spec.truth else "repeated"
        yield f"which {units} were {what} depends on their reading, and the fit allows for that"
    if study.outside.any():
        yield f"the error is learned from an outside study of {study.outside.sum()} {units}"
    if (below := (data.total(1.0 * (data.is_limit & ~data.is_above)) > 0) & ~study.outside).any():
        yield f"{study.head_counts(below)} {units} are known only to be below the detection limit"
    if (above := data.total(1.0 * data.is_above) > 0).any():
        yield f"{study.head_counts(above)} {units} are known only to be above the ceiling"
    if spec.selected is not None:
        yield "the fit allows for the rows having been chosen by their reading"
    if (empty := data.number == 0).any():
        yield (
            f"{study.head_counts(empty)} {units} with no reading are kept. If the gaps depend on "
            'the response, only method="likelihood" is valid'
        )

"""The two models of a term's readings, and their weights.

The general model contains the textbook one. Whatever the formula states is held fixed in both.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from osmee.common.regression import regress
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.data.sample import Sample
from osmee.first_stage.exposure.normality import non_normality
from osmee.first_stage.likelihood.composite_likelihood import CompositeLikelihood
from osmee.first_stage.likelihood.readings_likelihood import ReadingsLikelihood
from osmee.first_stage.likelihood.readings_model import Criterion, ReadingsModel
from osmee.first_stage.likelihood.selected_likelihood import SelectedLikelihood
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.computed import recognise
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.parametric import ParametricError
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.first_stage.search import departures, starts
from osmee.first_stage.search.episodic_start import episodic_start
from osmee.first_stage.search.maxima import (
    Maximum,
    Search,
    general_maximum,
    required_maximum,
    score_log_bayes_factor,
    textbook_maximum,
)
from osmee.first_stage.search.model_weights import (
    ModelWeights,
    normal_error_weight,
    not_normal_weight,
    weight_of,
)
from osmee.formula.specs import ErrorSpec
from osmee.quadrature.grid import quantile_edges

#: The number of straight pieces in the transformation of x, beside an error with a formula.
_PIECES = 40
#: How often censored repeats are filled in again, by the model that the last filling gave.
_REFILLS = 3
#: The distributions of x that can be fitted together with a learned error.
_FITTED_SHAPES = ("auto", "flexible", "normal")


class SecondStage(NamedTuple):
    """This says what the rest of the model asks of one predictor.

    Attributes
    ----------
    dimension : int
        The largest k of its curves, which is 2 for a line.
    is_gaussian_line : bool
        Whether it enters only as a straight line in a Gaussian mean. The estimate then rests on the
        mean and variance of x, and on no shape.
    may_reshape : bool
        False if its error is correlated with the response's, and so must stay normal.
    """

    dimension: int
    is_gaussian_line: bool
    may_reshape: bool


class Candidate(NamedTuple):
    """This is one model of a term's readings, before it is made into a predictor.

    A `maximum` of None stands for the moment estimates. `x_dist` is the distribution that x is to
    be given afterwards, unless the maximum has a shape already.
    """

    maximum: Maximum | None
    x_dist: Any


class Choice(NamedTuple):
    """This holds the two models of a term's readings, and their weights.

    Attributes
    ----------
    general, textbook : Candidate
    design : ErrorDesign
        The textbook's error, by moments.
    model_weights : ModelWeights
    se_unit : float
        If x may depend on its reading's SE, a typical SE; otherwise 0.
    """

    general: Candidate
    textbook: Candidate
    design: ErrorDesign
    model_weights: ModelWeights
    se_unit: float = 0.0

    @classmethod
    def without_search(cls, spec: ErrorSpec, design: ErrorDesign) -> Choice:
        only = Candidate(None, _stated_x(spec))
        return cls(only, only, design, ModelWeights())


def _stated_x(spec: ErrorSpec) -> Any:
    return "normal" if spec.x_dist == "auto" else spec.x_dist


class GeneralModel(Enum):
    """These are the four ways in which a term's general model can go beyond its textbook one.

    In each of them, the SD of x may also depend on the covariates.
    """

    #: Repeats or validated units give the error its shape, and x has any that the formula allows.
    LEARNED_ERROR = auto()
    #: The error has a formula, and a flexible x is fitted together with its covariates.
    FLEXIBLE_X = auto()
    #: Plain readings with no covariates give x its shape after the search, which is much faster.
    DECONVOLVED_X = auto()
    #: The shapes stay as the formula states them, or normal.
    SAME_SHAPES = auto()


def choose_model(
    spec: ErrorSpec,
    readings: Readings,
    units: Units,
    error: ParametricError,
    sample: Sample,
    second_stage: SecondStage,
    advance: Callable[[], object],
) -> Choice:
    """Fit a term's textbook model and its general model, and weigh them.

    `error` is the estimate by moments. `readings` and `units` end with those of any outside study.
    """
    data = UnitReadings.of(readings, units, error.repeats)
    if not error.summarise(data)[1].any():
        return Choice.without_search(spec, error)
    se_unit = error.sigma if _may_depend_on_se(spec, data, error) else 0.0
    study = Study.to_fit(spec, data, readings, units, error, se_unit, sample)
    if not _leaves_variation(study, error):
        return Choice.without_search(spec, error)

    normal, textbook = _fit_textbook(study, error, readings, advance)
    if spec.form.has_zeros:
        return _choose_two_parts(study, normal, textbook, error, second_stage, advance)

    model_weights = _weigh_readings(study, normal, second_stage)
    if not model_weights.of_normal_error:
        return Choice(textbook, textbook, error, model_weights, se_unit)

    general, weight = _fit_general(study, normal, textbook, model_weights, advance)
    model_weights = replace(model_weights, general=model_weights.of_normal_error * weight or 1.0)
    return Choice(general, textbook, error, model_weights, se_unit)


def _may_depend_on_se(spec: ErrorSpec, data: UnitReadings, error: ParametricError) -> bool:
    """Tell whether the stated SEs differ between rows, for reasons that may be related to x."""
    ses_differ = data.se is not None and np.ptp(data.se[data.weight > 0]) > 0
    return bool(ses_differ and not error.explains_ses and spec.given is None)


def _has_plain_readings(study: Study, error: ErrorDesign) -> bool:
    """Tell whether the readings are a fair sample, each with a normal error and none censored."""
    return error.is_normal(study.data) and study.sampling.is_representative


def _fit_textbook(
    study: Study, error: ParametricError, readings: Readings, advance: Callable[[], object]
) -> tuple[ReadingsModel, Candidate]:
    """Fit the model with a normal x, by moments if they suffice and otherwise by likelihood."""
    start, x_dist = starts.normal_start(study, error), _stated_x(study.spec)
    if _moments_suffice(study, error, readings):
        return start, Candidate(None, x_dist)
    maximum = textbook_maximum(_search(study, start, start), advance)
    return maximum.model, Candidate(maximum, x_dist)


def _choose_two_parts(
    study: Study,
    normal: ReadingsModel,
    textbook: Candidate,
    error: ParametricError,
    second_stage: SecondStage,
    advance: Callable[[], object],
) -> Choice:
    """Fit the two-part model. The formula states it, so only a Gaussian line does without it."""
    search = _search(study, episodic_start(study, error), normal)
    general = Candidate(required_maximum(search, advance), "flexible")
    is_line = second_stage.is_gaussian_line and study.sampling.is_representative
    return Choice(general, textbook, error, ModelWeights(beyond_moments=float(not is_line)))


def _weigh_readings(study: Study, normal: ReadingsModel, second_stage: SecondStage) -> ModelWeights:
    """Find what the distribution of plain readings says of the shapes. Others say nothing."""
    if not _has_plain_readings(study, normal.error):
        return ModelWeights()
    model_weights = _weigh_shapes(study, normal)
    if second_stage.is_gaussian_line and _leaves_shapes_open(study.spec):
        return replace(model_weights, beyond_moments=_weight_beyond_moments(study, normal))
    return model_weights


def _general_model(
    study: Study, normal: ReadingsModel, model_weights: ModelWeights
) -> GeneralModel:
    """Name the general model that the formula and the readings allow."""
    spec, is_plain = study.spec, _has_plain_readings(study, normal.error)
    is_error_open = study.shows_error and spec.error_dist == "auto" and spec.cv is None
    if is_error_open and spec.x_dist in _FITTED_SHAPES and starts.can_learn(study, normal):
        return GeneralModel.LEARNED_ERROR
    is_called_for = spec.x_dist == "auto" and (model_weights.not_normal > 0 or not is_plain)
    if is_plain and len(study.data.given) == 1:
        return GeneralModel.DECONVOLVED_X if is_called_for else GeneralModel.SAME_SHAPES
    if is_called_for or spec.x_dist == "flexible":
        return GeneralModel.FLEXIBLE_X
    return GeneralModel.SAME_SHAPES


def _origin(case: GeneralModel, study: Study, normal: ReadingsModel) -> ReadingsModel:
    """Give the `normal` model the parameters by which this case may depart from it."""
    error, exposure = normal
    if case is GeneralModel.LEARNED_ERROR:
        error = starts.learned_start(study, normal)
        if study.spec.x_dist != "normal":
            exposure = starts.with_free_shape(exposure, error.cells)
    elif case is GeneralModel.FLEXIBLE_X:
        edges = quantile_edges(*starts.rough_values(study, normal), _PIECES)
        exposure = starts.with_free_shape(exposure, edges)
    return ReadingsModel(error, exposure)


def _fit_general(
    study: Study,
    normal: ReadingsModel,
    textbook: Candidate,
    model_weights: ModelWeights,
    advance: Callable[[], object],
) -> tuple[Candidate, float]:
    """Fit the general model, and give it the weight that its Bayes factor earns."""
    case = _general_model(study, normal, model_weights)
    origin = _origin(case, study, normal)
    is_required = origin.exposure.is_transformed and study.spec.x_dist == "flexible"
    found = general_maximum(_search(study, origin, normal), normal, is_required, advance)
    if found is not None and study.sampling.censored and _is_paired(study, origin):
        for _ in range(_REFILLS):
            found = found.under(cache(partial(_criterion, origin, normal, found.model)), advance)

    weight = 0.0 if found is None else weight_of(found.log_bayes_factor)
    if case is GeneralModel.DECONVOLVED_X:
        return Candidate(found or textbook.maximum, "flexible"), max(
            weight, model_weights.not_normal
        )
    return Candidate(found or textbook.maximum, textbook.x_dist), weight


def _leaves_shapes_open(spec: ErrorSpec) -> bool:
    """Tell whether the formula states neither shape, for an unbiased reading on the scale of x."""
    is_unbiased = spec.form.is_additive and spec.truth is None
    return is_unbiased and spec.x_dist == "auto" and spec.error_dist == "auto"


def _weight_beyond_moments(study: Study, normal: ReadingsModel) -> float:
    """Weigh the signs that the textbook model has the mean or variance of x wrong for some units.

    That matters only if units differ in their error, and so in their weight. It is so if one column
    of repeats is noisier, or if x depends on its reading's SE.
    """
    sd = normal.error.summarise(study.data)[1]
    if np.ptp(sd[np.isfinite(sd)]) == 0:
        return 0.0
    search = _search(replace(study, has_shapes=False), normal, normal)
    return weight_of(score_log_bayes_factor(search.start))


def _weigh_shapes(study: Study, normal: ReadingsModel) -> ModelWeights:
    """Weigh the shapes of x and of the error, from a fair sample whose error is taken as normal."""
    error, exposure = normal
    (value, sd), (mean, spread) = error.summarise(study.data), exposure.regression(study.covariates)
    seen, counts = np.isfinite(sd), study.counts * study.weights
    residual = (value - mean) / np.hypot(spread, sd)
    not_normal = not_normal_weight(residual[seen], counts[seen])
    if study.shows_error or not not_normal:
        return ModelWeights(not_normal=not_normal)
    noisy = seen & (sd > 0) & (counts > 0)
    misfit = not_normal * (1 - normal_error_weight(value[noisy], sd[noisy], counts[noisy]))
    is_open = study.spec.x_dist == "auto" and study.spec.error_dist == "auto"
    shape_sd = misfit**0.5 * non_normality(value[noisy], counts[noisy]) if is_open else 0.0
    return ModelWeights(not_normal=not_normal, normal_error=1 - misfit, shape_sd=shape_sd)


def stated_error(
    spec: ErrorSpec, readings: Readings, units: Units, error: ParametricError, may_reshape: bool
) -> ParametricError:
    """Give the error that the formula states, unless its SEs were computed from the readings."""
    if readings.sigma is None or not may_reshape or spec.cv or spec.bars:
        return error
    return (
        recognise(error, UnitReadings.of(readings, units, error.repeats), units.head_counts)
        or error
    )


def _leaves_variation(study: Study, error: ParametricError) -> bool:
    """Tell whether the error leaves x any variance. If it does not, `by_moments` refuses it."""
    if not _has_plain_readings(study, error) or study.outside.any() or len(error.line):
        return True
    value, sd = error.summarise(study.data)
    seen = np.isfinite(sd)
    return (
        regress(value[seen], sd[seen], study.covariates.given[:, seen], study.counts[seen]).variance
        > 0
    )


def _moments_suffice(study: Study, error: ParametricError, readings: Readings) -> bool:
    """Tell whether the textbook model of these data is the one that `by_moments` estimates."""
    states_spread = readings.spread is not None and len(readings.spread) > 0
    return (
        _has_plain_readings(study, error)
        and study.sampling.is_complete
        and not (states_spread or study.outside.any() or study.calibrates_on_covariates)
    )


def _search(study: Study, origin: ReadingsModel, normal: ReadingsModel) -> Search:
    groups = departures.groups(origin, study)
    return Search(study, origin, groups, cache(partial(_criterion, origin, normal, normal)))


def _is_paired(study: Study, model: ReadingsModel) -> bool:
    """Tell whether the error's shape is learned from repeats."""
    has_cells, spec = len(model.error.cells) > 0, study.spec
    return has_cells and spec.truth is None and not spec.form.has_zeros


def _criterion(
    near: ReadingsModel, normal: ReadingsModel, filler: ReadingsModel, study: Study
) -> Criterion:
    if _is_paired(study, near):
        return CompositeLikelihood(study, near, normal.exposure, filler)
    likelihood = SelectedLikelihood if study.sampling.truncated else ReadingsLikelihood
    return likelihood(study, near, normal.exposure)

"""The two models of a term's readings, and their weights.

The general model contains the textbook one. Whatever the formula states is held fixed in both.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from osmee._regression import regress
from osmee.calibration import departures, starts
from osmee.calibration.episodic_start import episodic_start
from osmee.calibration.paired_criterion import PairedCriterion
from osmee.calibration.readings_likelihood import ReadingsLikelihood
from osmee.calibration.readings_model import Criterion, ReadingsModel
from osmee.calibration.search import (
    Maximum,
    Search,
    foretold_evidence,
    general_maximum,
    required_maximum,
    textbook_maximum,
)
from osmee.calibration.selected_likelihood import SelectedLikelihood
from osmee.calibration.study import Study
from osmee.calibration.weighing import Weighing, normal_error_weight, not_normal_weight, weight_of
from osmee.data.readings import Readings, Units
from osmee.data.sample import Sample
from osmee.exposure.normality import non_normality
from osmee.formula.specs import ErrorSpec
from osmee.measurement.computed import recognise
from osmee.measurement.design import ErrorDesign
from osmee.measurement.general import GeneralError
from osmee.measurement.unit_readings import UnitReadings
from osmee.quadrature.grid import quantile_edges

#: The number of straight pieces in the transformation of x, beside an error with a formula.
_PIECES = 40
#: How often censored repeats are filled in again, by the model that the last filling gave.
_REFILLS = 3


class Needs(NamedTuple):
    """What the rest of the model asks of one predictor.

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
    """A `maximum` of None stands for the moment estimates. `x_dist` is the distribution that x is
    to be given afterwards, unless the maximum has a shape already."""

    maximum: Maximum | None
    x_dist: Any


class Choice(NamedTuple):
    """
    Attributes
    ----------
    general, textbook : Candidate
    design : ErrorDesign
        The textbook's error, by moments.
    weighing : Weighing
    se_unit : float
        If x may depend on its reading's SE, a typical SE; otherwise 0.
    """

    general: Candidate
    textbook: Candidate
    design: ErrorDesign
    weighing: Weighing
    se_unit: float = 0.0

    @classmethod
    def without_search(cls, spec: ErrorSpec, design: ErrorDesign) -> Choice:
        only = Candidate(None, _stated_x(spec))
        return cls(only, only, design, Weighing())


def _stated_x(spec: ErrorSpec) -> Any:
    return "normal" if spec.x_dist == "auto" else spec.x_dist


def choose_model(
    spec: ErrorSpec,
    readings: Readings,
    units: Units,
    error: GeneralError,
    sample: Sample,
    needs: Needs,
    advance: Callable[[], object],
) -> Choice:
    """`readings` and `units` end with those of any outside study."""
    data = UnitReadings.of(readings, units, error.repeats)
    if not error.summarise(data)[1].any():
        return Choice.without_search(spec, error)
    ses_differ = data.se is not None and np.ptp(data.se[data.weight > 0]) > 0
    may_depend_on_se = ses_differ and not error.explains_ses and spec.given is None
    se_unit = error.sigma if may_depend_on_se else 0.0
    study = Study.to_fit(spec, data, readings, units, error, se_unit, sample)
    if not _leaves_variation(study, error):
        return Choice.without_search(spec, error)

    normal, plain = starts.normal_start(study, error), None
    if not _moments_suffice(study, error, readings):
        plain = textbook_maximum(_search(study, normal, normal), advance)
        normal = plain.model
    textbook = Candidate(plain, _stated_x(spec))

    if spec.error == "episodic":
        search = _search(study, episodic_start(study, error), normal)
        general = Candidate(required_maximum(search, advance), "flexible")
        is_line = needs.is_gaussian_line and study.sampling.is_representative
        return Choice(general, textbook, error, Weighing(beyond_moments=float(not is_line)))

    is_fair = error.is_normal(data) and study.sampling.is_representative
    weighing = _weigh_shapes(study, normal) if is_fair else Weighing()
    if needs.is_gaussian_line and is_fair and _leaves_shapes_open(spec):
        weighing = replace(weighing, beyond_moments=_weight_beyond_moments(study, normal))
    # Fair, normal readings with no covariates give the shape of x afterwards, and much faster.
    comes_later = is_fair and len(data.given) == 1
    wants_shape = spec.x_dist == "auto" and (weighing.not_normal > 0 or not is_fair)
    wants_shape = wants_shape or spec.x_dist == "flexible"
    if not weighing.of_normal_error:
        return Choice(textbook, textbook, error, weighing, se_unit)

    origin = _with_learned_error(study, normal)
    if origin is normal and wants_shape and not comes_later:
        edges = quantile_edges(*starts.rough_values(study, normal), _PIECES)
        origin = normal._replace(exposure=starts.with_free_shape(normal.exposure, edges))
    has_shape = origin.exposure.is_transformed
    is_required = has_shape and spec.x_dist == "flexible"
    found = general_maximum(_search(study, origin, normal), normal, is_required, advance)
    if found is not None and study.sampling.censored and _is_paired(study, origin):
        for _ in range(_REFILLS):
            found = found.under(partial(_criterion, origin, normal, found.model), advance)

    weight = 0.0 if found is None else weight_of(found.log_evidence)
    general = Candidate(found or plain, textbook.x_dist)
    if spec.x_dist == "auto" and wants_shape and not has_shape:
        weight, general = max(weight, weighing.not_normal), general._replace(x_dist="flexible")
    weighing = replace(weighing, general=weighing.of_normal_error * weight or 1.0)
    return Choice(general, textbook, error, weighing, se_unit)


def _leaves_shapes_open(spec: ErrorSpec) -> bool:
    """Whether the formula states neither shape, for an unbiased reading on the scale of x."""
    is_unbiased = spec.error == "classical" and spec.truth is None
    return is_unbiased and spec.x_dist == "auto" and spec.error_dist == "auto"


def _weight_beyond_moments(study: Study, normal: ReadingsModel) -> float:
    """Of the evidence that the textbook model has the mean or variance of x wrong for some units.

    That matters only if units differ in their error, and so in their weight. It is so if one column
    of repeats is noisier, or if x depends on its reading's SE.
    """
    sd = normal.error.summarise(study.data)[1]
    if np.ptp(sd[np.isfinite(sd)]) == 0:
        return 0.0
    search = _search(replace(study, has_shapes=False), normal, normal)
    return weight_of(foretold_evidence(search.start))


def _weigh_shapes(study: Study, normal: ReadingsModel) -> Weighing:
    """From a fair sample of readings whose error is taken as normal."""
    error, exposure = normal
    (value, sd), (mean, spread) = error.summarise(study.data), exposure.regression(study.covariates)
    seen, counts = np.isfinite(sd), study.counts * study.weights
    residual = (value - mean) / np.hypot(spread, sd)
    not_normal = not_normal_weight(residual[seen], counts[seen])
    if study.shows_error or not not_normal:
        return Weighing(not_normal=not_normal)
    noisy = seen & (sd > 0) & (counts > 0)
    misfit = not_normal * (1 - normal_error_weight(value[noisy], sd[noisy], counts[noisy]))
    is_open = study.spec.x_dist == "auto" and study.spec.error_dist == "auto"
    doubt = misfit**0.5 * non_normality(value[noisy], counts[noisy]) if is_open else 0.0
    return Weighing(not_normal=not_normal, normal_error=1 - misfit, doubt=doubt)


def stated_error(
    spec: ErrorSpec, readings: Readings, units: Units, error: GeneralError, may_reshape: bool
) -> GeneralError:
    """The error as the formula has it, unless its SEs turn out to be computed from the readings."""
    if readings.sigma is None or not may_reshape or spec.cv or spec.bars:
        return error
    return recognise(error, UnitReadings.of(readings, units, error.repeats), units.heads) or error


def _leaves_variation(study: Study, error: GeneralError) -> bool:
    """False if moments prove that the error leaves x no variance, which `by_moments` refuses."""
    is_fair = study.sampling.is_representative and not study.outside.any()
    if not (is_fair and error.is_normal(study.data)) or len(error.line):
        return True
    value, sd = error.summarise(study.data)
    seen = np.isfinite(sd)
    return (
        regress(value[seen], sd[seen], study.covariates.given[:, seen], study.counts[seen]).variance
        > 0
    )


def _moments_suffice(study: Study, error: GeneralError, readings: Readings) -> bool:
    """Whether the textbook model of these data is the one that `by_moments` estimates."""
    states_spread = readings.spread is not None and len(readings.spread) > 0
    return (
        error.is_normal(study.data)
        and study.sampling.is_complete
        and study.sampling.is_representative
        and not (states_spread or study.outside.any() or study.calibrates_on_covariates)
    )


def _with_learned_error(study: Study, normal: ReadingsModel) -> ReadingsModel:
    """If the error's shape can be learned, a model with the parameters for it. Else `normal`."""
    spec, exposure = study.spec, normal.exposure
    is_error_open = spec.error_dist == "auto" and spec.cv is None
    is_shape_open = spec.x_dist in ("auto", "flexible")
    may_learn = study.shows_error and is_error_open
    if not (
        may_learn and (is_shape_open or spec.x_dist == "normal") and starts.can_learn(study, normal)
    ):
        return normal
    learned = starts.learned_start(study, normal)
    if is_shape_open:
        exposure = starts.with_free_shape(exposure, learned.cell_edges)
    return ReadingsModel(learned, exposure)


def _search(study: Study, origin: ReadingsModel, normal: ReadingsModel) -> Search:
    groups = departures.groups(origin, study)
    return Search(study, origin, groups, partial(_criterion, origin, normal, normal))


def _is_paired(study: Study, model: ReadingsModel) -> bool:
    """Whether the error's shape is learned from repeats."""
    has_cells, spec = len(model.error.cells) > 0, study.spec
    return has_cells and spec.truth is None and spec.error != "episodic"


def _criterion(
    near: ReadingsModel, normal: ReadingsModel, filler: ReadingsModel, study: Study
) -> Criterion:
    if _is_paired(study, near):
        return PairedCriterion(study, near, normal.exposure, filler)
    likelihood = SelectedLikelihood if study.sampling.truncated else ReadingsLikelihood
    return likelihood(study, near, normal.exposure)

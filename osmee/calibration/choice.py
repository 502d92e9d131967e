"""Which model of the readings a term gets.

The general model contains the textbook one, and gives way to it unless the readings are clearly
against it. Whatever the formula states is held fixed in both.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from osmee.calibration import departures, starts
from osmee.calibration.paired_criterion import PairedCriterion
from osmee.calibration.readings_likelihood import ReadingsLikelihood
from osmee.calibration.readings_model import Criterion, ReadingsModel
from osmee.calibration.search import Maximum, Search, general_maximum, textbook_maximum
from osmee.calibration.selected_likelihood import SelectedLikelihood
from osmee.calibration.study import Study
from osmee.data.readings import Readings, Units
from osmee.data.sample import Sample
from osmee.exposure.automatic import calls_for_shape
from osmee.exposure.normal import Calibrated, regress
from osmee.formula.specs import ErrorSpec
from osmee.measurement.computed import ComputedError, recognise
from osmee.measurement.design import ErrorDesign
from osmee.measurement.general import GeneralError
from osmee.measurement.unit_readings import UnitReadings
from osmee.quadrature.grid import quantile_edges

#: The degrees of freedom of a t error, unless repeats or validated rows can tell.
_T_DF = 4.0
#: The number of straight pieces in the transformation of x, beside an error with a formula.
_PIECES = 40
#: How often censored repeats are filled in again, by the model that the last filling gave.
_REFILLS = 3


class Choice(NamedTuple):
    """
    Attributes
    ----------
    maximum : Maximum or None
        None if the textbook's moment estimates will do.
    textbook : ErrorDesign
    se_unit : float
        If x may depend on its reading's SE, a typical SE; otherwise 0.
    is_shape_settled : bool
        Whether the search covered the shape of x.
    """

    maximum: Maximum | None
    textbook: ErrorDesign
    se_unit: float = 0.0
    is_shape_settled: bool = False


def choose_model(
    spec: ErrorSpec,
    readings: Readings,
    units: Units,
    textbook: ErrorDesign,
    sample: Sample,
    may_reshape: bool,
    advance: Callable[[], object],
) -> Choice:
    """`readings` and `units` end with those of any outside study."""
    data = UnitReadings.of(readings, units, textbook.repeats)
    error = stated_error(spec, readings, units, textbook, may_reshape)
    if not error.summarise(data)[1].any():
        return Choice(None, textbook)
    ses_differ = data.se is not None and np.ptp(data.se[data.weight > 0]) > 0
    se_unit = textbook.sigma * (
        ses_differ and not isinstance(error, ComputedError) and spec.given is None
    )
    study = Study.to_fit(spec, data, readings, units, textbook, se_unit, sample)
    if not _leaves_variation(study, error):
        return Choice(None, textbook)

    normal, plain = starts.normal_start(study, error), None
    if not _moments_suffice(study, error, readings):
        plain = textbook_maximum(_search(study, normal, normal), advance)
        normal = plain.model
    origin = _with_departures(study, normal, may_reshape, len(readings.values))
    has_shape = not origin.exposure.is_normal
    is_required = has_shape and spec.x_dist == "flexible"
    general = general_maximum(_search(study, origin, normal), normal, is_required, advance)
    if general is not None and study.sampling.censored and _is_paired(study, origin):
        for _ in range(_REFILLS):
            general = general.under(partial(_criterion, origin, normal, general.model), advance)
    return Choice(general or plain, textbook, se_unit, has_shape)


def stated_error(
    spec: ErrorSpec, readings: Readings, units: Units, textbook: ErrorDesign, may_reshape: bool
) -> GeneralError:
    """The error as the formula has it, unless its SEs turn out to be computed from the readings."""
    data = UnitReadings.of(readings, units, textbook.repeats)
    error = _from_formula(spec, textbook, data, len(readings.values))
    may_be_computed = data.se is not None and may_reshape and not (spec.cv or spec.bars)
    return (recognise(error, data) if may_be_computed else None) or error


def _from_formula(
    spec: ErrorSpec, textbook: ErrorDesign, data: UnitReadings, columns: int
) -> GeneralError:
    """The textbook design, with the cv= and error_dist= of the formula."""
    validated, line = np.isfinite(data.truth), textbook.calibration
    centre = np.average(data.value, weights=data.weight)
    if len(line):
        centre, line = data.truth[validated].mean(), np.pad(line, (0, len(data.given) - 1))
    return GeneralError(
        sigma=textbook.sigma,
        repeats=textbook.repeats,
        source=textbook.source,
        scale=textbook.sigma,
        cv=spec.cv or 0.0,
        growth=0,
        centre=float(centre),
        tails="two-piece" if spec.bars else spec.error_dist.replace("auto", "normal"),
        df=_T_DF,
        ratios=np.zeros(columns - 1),
        line=line,
    )


def _leaves_variation(study: Study, error: GeneralError) -> bool:
    """False if moments prove that the error leaves x no variance, which `by_moments` refuses."""
    is_fair = study.sampling.is_representative and not study.outside.any()
    if not (is_fair and error.is_normal(study.data)) or len(error.line):
        return True
    value, sd = error.summarise(study.data)
    seen = np.isfinite(sd)
    data = Calibrated(value[seen], sd[seen], study.covariates.given[:, seen])
    return regress(data, study.counts[seen]).variance > 0


def _moments_suffice(study: Study, error: GeneralError, readings: Readings) -> bool:
    """Whether the textbook model of these data is the one that `by_moments` estimates."""
    states_spread = readings.spread is not None and len(readings.spread) > 0
    return (
        error.is_normal(study.data)
        and study.sampling.is_complete
        and study.sampling.is_representative
        and not (states_spread or study.outside.any() or study.calibrates_on_covariates)
    )


def _with_departures(
    study: Study, normal: ReadingsModel, may_reshape: bool, columns: int
) -> ReadingsModel:
    """The `normal` model, with the parameters for all that the formula leaves open."""
    spec, (error, exposure) = study.spec, normal
    assert isinstance(error, GeneralError)
    x_dist = spec.x_dist if isinstance(spec.x_dist, str) else "stated"
    is_error_open = may_reshape and spec.error_dist == "auto" and spec.cv is None
    is_shape_open = x_dist in ("auto", "flexible")
    may_learn = study.shows_error and is_error_open and (is_shape_open or x_dist == "normal")
    if may_learn and starts.can_learn(study):
        learned = starts.learned_start(study, normal, columns)
        if is_shape_open:
            exposure = starts.with_free_shape(exposure, learned.cell_edges)
        return ReadingsModel(learned, exposure)
    if is_shape_open and not _is_shape_left_for_later(study, normal):
        edges = quantile_edges(*starts.rough_values(study, normal), _PIECES)
        exposure = starts.with_free_shape(exposure, edges)
    return ReadingsModel(error, exposure)


def _is_shape_left_for_later(study: Study, normal: ReadingsModel) -> bool:
    """A fair sample of normal readings can give the shape of x afterwards, and much faster.

    That shape is one that the covariates merely shift. So it will do only if there are none, or if
    the readings look normal. Readings that no shape can explain are left to it too, since it then
    keeps the normal, where a free shape would collapse into spikes.
    """
    error, exposure = normal
    assert isinstance(error, GeneralError)
    if not (error.is_normal(study.data) and study.sampling.is_representative):
        return False
    if len(study.data.given) == 1:
        return True
    (value, sd), (mean, spread) = error.summarise(study.data), exposure.regression(study.covariates)
    seen = np.isfinite(sd)
    residual, sd = ((value - mean) / spread)[seen], (sd / spread)[seen]
    counts = (study.counts * study.weights)[seen]
    return not calls_for_shape(residual, sd, counts, 1.0)


def _search(study: Study, origin: ReadingsModel, normal: ReadingsModel) -> Search:
    groups = departures.groups(origin, study)
    return Search(study, origin, groups, partial(_criterion, origin, normal, normal))


def _is_paired(study: Study, model: ReadingsModel) -> bool:
    return model.error.is_estimated and study.spec.truth is None


def _criterion(
    near: ReadingsModel, normal: ReadingsModel, filler: ReadingsModel, study: Study
) -> Criterion:
    if _is_paired(study, near):
        return PairedCriterion(study, near, normal.exposure, filler)
    likelihood = SelectedLikelihood if study.sampling.truncated else ReadingsLikelihood
    return likelihood(study, near, normal.exposure)

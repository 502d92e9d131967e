"""Turn the maximum of a criterion into the predictor that the second stage uses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from osmee.common.arrays import Array, robust_sd, weighted_variance
from osmee.common.errors import OsmeeError
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.estimators import findings
from osmee.first_stage.estimators.by_moments import reliability_of, residual_shape
from osmee.first_stage.exposure.regression_of_x import Covariates, Exposure
from osmee.first_stage.fitted.predictor import Predictor, TermEstimate
from osmee.first_stage.fitted.term_posterior import Integrated, PooledReading
from osmee.first_stage.likelihood.readings_model import ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.search.choice import Candidate, Choice
from osmee.first_stage.search.sampling_error import (
    SamplingError,
    principal_directions,
    sampling_error,
)


class _ModelOfX(NamedTuple):
    """This pairs the exposure model with x's overall mean and variance, and each unit's
    likely x.
    """

    exposure: Exposure
    centre: float
    variance: float
    values: Array
    uncertainty: Uncertainty


def by_likelihood(
    choice: Choice, candidate: Candidate, readings: Readings, units: Units, spacing: float
) -> TermEstimate:
    """Make a term's estimate from a maximised model of its readings.

    `readings` and `units` end with those of any outside study.
    """
    maximum = candidate.maximum
    assert maximum is not None
    whole = maximum.search.study.stands_for or maximum.search.study
    spec, is_transformed = whole.spec, maximum.model.exposure.is_transformed
    model, errors = maximum.model, sampling_error(maximum, is_working_model=not is_transformed)
    if whole.outside.any():
        model, errors = _without_outside(model, errors)
    study = _main(whole)
    log_sd = model.exposure.log_sd @ study.covariates.varying
    limits = np.array([log_sd.min(), log_sd.max()])
    model = model._replace(exposure=replace(model.exposure, log_sd_limits=limits))
    is_normal = model.error.is_normal(whole.data) and not is_transformed
    if is_normal or not isinstance(spec.x_dist, str):
        labels = readings.index[units.first_rows][~whole.outside]
        x = _from_normal_readings(study, model, errors, labels, candidate.x_dist)
    elif spec.x_dist == "deconv":
        raise OsmeeError(
            f'{spec.label}: x_dist="deconv" needs a normal error of known size, and no detection '
            'limit. Use x_dist="flexible".'
        )
    else:
        study = _main(maximum.search.study)  # only averages are wanted, so a thinned one serves
        x = _by_integration(study, model, errors)

    design = _with_one_sd(choice.design, whole, study, model.error, x)
    reliability = 1 / (1 + design.sigma_in_x**2 / x.variance)
    if spec.truth is None and not (study.sampling.censored or study.sampling.truncated):
        main, is_selected = ~whole.outside, study.sampling.selected
        reliability = reliability_of(design, readings, units, x.variance, main, is_selected)
    spread, seen = x.variance**0.5, np.isfinite(x.values)
    bulk = robust_sd(x.values[seen], study.counts[seen])
    sentences = (
        *findings.of_error(design, study, x.values[seen], study.counts[seen]),
        *findings.of_error_size(design, study, readings),
        *findings.of_exposure(model.exposure, study, readings),
        *findings.of_sampling(whole),
    )
    predictor = Predictor(
        spec=spec,
        design=design,
        exposure=x.exposure,
        centre=x.centre,
        spread=spread,
        resolution=spacing * min(spread, max(bulk, spread / 3)),
        reliability=float(reliability),
        sampling=study.sampling,
        se_unit=choice.se_unit,
    )
    return TermEstimate(predictor, x.uncertainty, sentences)


def _without_outside(
    model: ReadingsModel, errors: SamplingError
) -> tuple[ReadingsModel, SamplingError]:
    """Drop an outside study's own mean and log SD of x, which come last."""
    error, exposure = model
    marks = [error.n_parameters + exposure.places[name].stop - 1 for name in ("coef", "log_sd")]
    errors = errors._replace(directions=np.delete(errors.directions, marks, axis=0))
    exposure = replace(exposure, coef=exposure.coef[:-1], log_sd=exposure.log_sd[:-1])
    return ReadingsModel(error, exposure), errors


def _main(study: Study) -> Study:
    """Drop any outside study's units, and the covariate that marks them."""
    if not study.outside.any():
        return study
    main = study.take(np.flatnonzero(~study.outside))
    return replace(main, covariates=Covariates(*(each[:-1] for each in main.covariates)))


def _integrated(study: Study, model: ReadingsModel) -> Integrated:
    return Integrated(model, Study.to_predict(study.spec, study.data, study.covariates), (0, 0))


def _by_integration(study: Study, model: ReadingsModel, errors: SamplingError) -> _ModelOfX:
    counts, values = study.counts, _integrated(study, model)
    mean, sd = values.moments
    unknown = float(np.average(sd**2, weights=counts))
    line = study.least_squares(mean, study.covariates.given, counts > 0)
    linear_fit = np.append(line.coef, (line.variance + unknown) ** 0.5)
    # Which directions matter is an average over the units, which a pilot sample gives closely.
    pilot = study.pilot
    few = values if pilot is study else _integrated(pilot, model)
    of_mean, of_log_sd = few.effects(errors.directions)
    effects = np.hstack([of_mean, few.moments.sd * of_log_sd])
    return _ModelOfX(
        exposure=replace(model.exposure, linear_fit=linear_fit),
        centre=float(np.average(mean, weights=counts)),
        variance=weighted_variance(mean, counts) + unknown,
        values=mean,
        uncertainty=errors.along(principal_directions(effects, np.tile(pilot.counts, 2))),
    )


def _from_normal_readings(
    study: Study, model: ReadingsModel, errors: SamplingError, labels: Array, x_dist: Any
) -> _ModelOfX:
    """Build the exposure model x = mean(z) + SD(z) e from readings whose error is normal.

    The distribution of e is either stated or estimated afterwards.
    """
    (error, exposure), counts = model, study.counts
    prior, sds = exposure.as_normal(study.covariates)
    spread = float(np.exp(np.average(np.log(sds), weights=counts)))
    value, sd = error.summarise(study.data)
    seen = np.isfinite(sd)
    readings = PooledReading(value[seen], sd[seen], study.covariates.given[:, seen])
    residual = residual_shape(
        study.spec,
        x_dist,
        readings,
        prior[seen],
        spread,
        sds[seen] / spread,
        counts[seen],
        labels[seen],
    )
    return _ModelOfX(
        exposure=replace(exposure, residual=residual),
        centre=float(np.average(prior, weights=counts)),
        variance=weighted_variance(prior, counts) + float(np.average(sds**2, weights=counts)),
        values=np.where(seen, value, np.nan),
        uncertainty=errors.along(np.eye(errors.directions.shape[1])),
    )


def _with_one_sd(
    by_moments: ErrorDesign, whole: Study, study: Study, error: ErrorDesign, x: _ModelOfX
) -> ErrorDesign:
    """Give the error the root mean square error of one reading, and say where that came from.

    Fair repeats prove that size, and a heavy tail makes the model's own figure the less sure.
    """
    is_fair = study.sampling.is_representative and not study.sampling.censored
    if error.is_unbiased and (is_fair if study.shows_error else not study.spec.cv):
        return error
    sigma = error.typical_sd(study, x.values, x.centre**2 + x.variance)
    sigma_se = sigma * by_moments.sigma_se / (by_moments.sigma or 1)
    error = replace(error, sigma=sigma, sigma_se=sigma_se, source=findings.source(error, whole))
    if error.is_unbiased or len(error.calibration):
        return error
    return replace(error, equivalent_sd=_equivalent_sd(study, ReadingsModel(error, x.exposure)))


def _equivalent_sd(study: Study, model: ReadingsModel) -> float:
    """Find the SD s of an unbiased normal error that leaves x as uncertain as one reading does.

    Precisions add: 1 / Var(x | w, z) = 1 / Var(x | z) + 1 / s^2.
    """
    units = np.flatnonzero(study.data.number)
    first = replace(study.data.singly(study.data.starts[units]), truth=np.full(len(units), np.nan))
    unvalidated = _integrated(replace(study.take(units), data=first), model)
    left = np.average(unvalidated.moments.sd**2, weights=study.counts[units])
    variance = model.exposure.linear_fit[-1] ** 2
    return float(max(1 / left - 1 / variance, 1e-3 / variance) ** -0.5)

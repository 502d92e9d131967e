"""From a fitted model of the readings to the predictor that the second stage uses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from osmee._arrays import Array, robust_sd, weighted_variance
from osmee._errors import OsmeeError
from osmee.calibration import wording
from osmee.calibration.by_moments import Learned, reliability_of, residual_shape
from osmee.calibration.choice import Candidate, Choice
from osmee.calibration.predictor import Predictor
from osmee.calibration.readings_model import FittedError, ReadingsModel
from osmee.calibration.study import Study
from osmee.calibration.true_values import TrueValues
from osmee.calibration.uncertainty import Uncertainty, uncertainty
from osmee.data.readings import Readings, Units
from osmee.exposure.distribution import Distribution
from osmee.exposure.normal import Calibrated, Regression
from osmee.exposure.spread import Spread
from osmee.exposure.transformed import Covariates, TransformedExposure
from osmee.measurement.general import GeneralError
from osmee.measurement.learned import LearnedError


class _ModelOfX(NamedTuple):
    """Either an `exposure`, or a `scaling` and perhaps a `distribution`, as `Predictor` has them.

    `coef` and `variance` are those of the normal regression that stands for it, and `values` are
    each unit's best guess at x.
    """

    coef: Array
    variance: float
    centre: float
    total_variance: float
    values: Array
    errors: Uncertainty
    exposure: TransformedExposure | None = None
    scaling: Spread | None = None
    distribution: Distribution | None = None


def by_likelihood(
    choice: Choice, candidate: Candidate, readings: Readings, units: Units, spacing: float
) -> Learned:
    """`readings` and `units` end with those of any outside study."""
    maximum = candidate.maximum
    assert maximum is not None
    whole, error = maximum.search.study, maximum.model.error
    spec = whole.spec
    is_normal = maximum.model.exposure.is_normal and error.is_normal(whole.data)
    errors = uncertainty(maximum, is_working_model=maximum.model.exposure.is_normal)
    study, model, errors = _without_outside(whole, maximum.model, errors)
    if is_normal or not isinstance(spec.x_dist, str):
        labels = readings.index[units.first_rows][~whole.outside]
        x = _from_normal_readings(study, model, errors, labels, candidate.x_dist)
    elif spec.x_dist == "deconv":
        raise OsmeeError(
            f'{spec.label}: x_dist="deconv" needs a normal error of known size, and no detection '
            'limit. Use x_dist="flexible".'
        )
    else:
        x = _with_own_model(study, model, errors)

    design = _with_one_sd(choice, whole, study, model, x)
    reliability = 1 / (1 + design.sigma_in_x**2 / x.total_variance)
    if spec.truth is None and not (study.sampling.censored or study.sampling.truncated):
        reliability = reliability_of(design, readings, units, x.total_variance, ~whole.outside)
    spread = x.total_variance**0.5
    seen = np.isfinite(x.values)
    bulk = robust_sd(x.values[seen], study.counts[seen])
    findings = (
        *wording.of_error(design, study, x.values[seen], study.counts[seen]),
        *wording.of_exposure(model.exposure, study, readings),
        *wording.of_sampling(whole),
    )
    predictor = Predictor(
        spec=spec,
        design=design,
        distribution=x.distribution,
        centre=x.centre,
        spread=spread,
        resolution=spacing * min(spread, max(bulk, spread / 3)),
        reliability=float(reliability),
        sampling=study.sampling,
        exposure=x.exposure,
        scaling=x.scaling,
        se_unit=choice.se_unit,
        directions=x.errors.directions.T,
        unit_influences=x.errors.unit_influences.astype(np.float32),
    )
    return Learned(predictor, Regression(x.coef, x.variance, np.zeros(0), np.zeros(0)), findings)


def _without_outside(
    study: Study, model: ReadingsModel, errors: Uncertainty
) -> tuple[Study, ReadingsModel, Uncertainty]:
    """Drop an outside study's units, and its own mean and log SD of x, which come last."""
    if not study.outside.any():
        return study, model, errors
    error, exposure = model
    marks = [error.n_parameters + exposure.places[name].stop - 1 for name in ("coef", "log_sd")]
    errors = errors._replace(directions=np.delete(errors.directions, marks, axis=0))
    exposure = replace(exposure, coef=exposure.coef[:-1], log_sd=exposure.log_sd[:-1])
    main = study.take(np.flatnonzero(~study.outside))
    main = replace(main, covariates=Covariates(*(each[:-1] for each in main.covariates)))
    return main, ReadingsModel(error, exposure), errors


def _with_own_model(study: Study, model: ReadingsModel, errors: Uncertainty) -> _ModelOfX:
    counts, log_sd = study.counts, model.exposure.log_sd @ study.covariates.varying
    limits = np.array([log_sd.min(), log_sd.max()])
    exposure = replace(model.exposure, log_sd_limits=limits)
    everyone = Study.to_predict(study.spec, study.data, study.covariates)
    true_values = TrueValues(ReadingsModel(model.error, exposure), everyone)
    mean, sd = true_values.moments
    unknown = float(np.average(sd**2, weights=counts))
    line = study.least_squares(mean, study.covariates.given, counts > 0)
    of_mean, of_log_sd = true_values.effects(errors.directions)
    errors = errors.that_matters(np.hstack([of_mean, sd * of_log_sd]), np.tile(counts, 2))
    return _ModelOfX(
        coef=line.coef,
        variance=line.variance + unknown,
        centre=float(np.average(mean, weights=counts)),
        total_variance=weighted_variance(mean, counts) + unknown,
        values=mean,
        errors=errors,
        exposure=exposure,
    )


def _from_normal_readings(
    study: Study, model: ReadingsModel, errors: Uncertainty, labels: Array, x_dist: Any
) -> _ModelOfX:
    """x = mean(z) + scale(z) e, where e has a distribution that is found afterwards, or stated."""
    (error, exposure), counts = model, study.counts
    assert isinstance(error, GeneralError)
    given, varying = study.covariates
    prior, log_sd = exposure.coef @ given, exposure.log_sd @ varying
    typical = float(np.average(log_sd, weights=counts))
    spread, scale = float(np.exp(typical)), np.exp(log_sd - typical)
    scaling = Spread(
        np.append(exposure.log_sd[0] - typical, exposure.log_sd[1:]),
        log_sd.min() - typical,
        log_sd.max() - typical,
    )
    value, sd = error.summarise(study.data)
    seen = np.isfinite(sd)
    data = Calibrated(value[seen], sd[seen], given[:, seen], scale[seen])
    distribution = residual_shape(
        study.spec, x_dist, data, prior[seen], spread, counts[seen], labels[seen]
    )
    within = float(np.average(np.exp(2 * log_sd), weights=counts))
    return _ModelOfX(
        coef=exposure.coef,
        variance=spread**2,
        centre=float(np.average(prior, weights=counts)),
        total_variance=weighted_variance(prior, counts) + within,
        values=np.where(seen, value, np.nan),
        errors=errors,
        scaling=scaling,
        distribution=distribution,
    )


def _with_one_sd(
    choice: Choice, whole: Study, study: Study, model: ReadingsModel, x: _ModelOfX
) -> FittedError:
    """The error with the root mean square error of one reading, and where that came from."""
    error, textbook = model.error, choice.design
    if isinstance(error, LearnedError):
        sigma_se = textbook.sigma * textbook.relative_se(None)
        error = replace(error, sigma=textbook.sigma, sigma_se=sigma_se)
        if error.is_unbiased and study.sampling.is_representative and not study.sampling.censored:
            return replace(error, source=textbook.source)
        sds = error.mean_and_sd(study.data, x.values)[1]
        error = replace(error, sigma=float(np.average(sds**2, weights=study.counts)) ** 0.5)
        if not error.is_unbiased:
            error = replace(error, equivalent_sd=_equivalent_sd(study, model, x.variance))
        return replace(error, source=wording.source(error, whole))
    constant = error.scale if study.shows_error else textbook.sigma
    sigma = float(constant**2 + error.cv**2 * (x.centre**2 + x.total_variance)) ** 0.5
    is_plain = study.sampling.is_representative and not study.sampling.censored
    if study.shows_error and is_plain and not len(error.line) and not error.ratios.any():
        # A heavy tail makes the model's own SD the less sure.
        return replace(error, sigma=textbook.sigma)
    if study.shows_error or error.cv:
        error = replace(error, source=wording.source(error, whole))
    return replace(error, sigma=sigma)


def _equivalent_sd(study: Study, model: ReadingsModel, variance: float) -> float:
    """The SD s of an unbiased normal error that leaves as much of x unknown as one reading does.

    Precisions add: 1 / Var(x | w, z) = 1 / Var(x | z) + 1 / s^2.
    """
    units = np.flatnonzero(study.data.number)
    first = study.data.singly(study.data.starts[units])
    first = replace(first, truth=np.full(len(units), np.nan))
    unvalidated = Study.to_predict(study.spec, first, study.covariates.take(units))
    left = np.average(TrueValues(model, unvalidated).moments[1] ** 2, weights=study.counts[units])
    return float(max(1 / left - 1 / variance, 1e-3 / variance) ** -0.5)

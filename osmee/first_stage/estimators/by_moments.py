"""The textbook first stage: one normal error, and moment estimates of x given the covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from osmee.common.arrays import Array, robust_sd, weighted_variance
from osmee.common.errors import OsmeeError
from osmee.common.regression import Regression, regress
from osmee.data.clustered_values import OTHER_READINGS
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.exposure import ESTIMATORS
from osmee.first_stage.exposure.distribution import NORMAL, Distribution
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.exposure.stated import stated_distribution
from osmee.first_stage.fitted.predictor import Predictor, TermEstimate
from osmee.first_stage.fitted.term_posterior import DELTA, PooledReading
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.estimates import Estimated, Uncertainty, stacked_influences
from osmee.first_stage.measurement.moments import SizedError
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec


def around_readings(
    spec: ErrorSpec, sized: SizedError, readings: Readings, units: Units, spacing: float
) -> TermEstimate:
    """Give x the assigned value as its mean and the stated SD, which is Berkson error."""
    assigned, counts = units.mean(readings.first), units.counts
    explained = weighted_variance(assigned, counts)
    variance = explained + sized.error.sigma**2
    predictor = Predictor(
        spec=spec,
        design=sized.error,
        exposure=Exposure(coef=np.array([0.0, 1.0]), log_sd=np.array([0.0, 1.0])),
        centre=float(np.average(assigned, weights=counts)),
        spread=variance**0.5,
        resolution=spacing * robust_sd(assigned, counts),
        reliability=explained / variance,
    )
    return TermEstimate(predictor, Uncertainty.none(predictor.model.n_parameters))


def by_moments(
    spec: ErrorSpec,
    sized: SizedError,
    readings: Readings,
    units: Units,
    spacing: float,
    x_dist: Any,
) -> TermEstimate:
    """Estimate x given the covariates by moments, and give its residual the shape `x_dist`."""
    design, data = sized.error, UnitReadings.of(readings, units, sized.error.repeats)
    seen = np.flatnonzero(data.number)
    data, counts = (data if data.number.all() else data.take(seen)), units.counts[seen]
    summary = PooledReading(*design.summarise(data), data.given)
    fit = regress(*summary, counts)
    prior = fit.coef @ data.given
    variance = fit.variance + weighted_variance(prior, counts)
    if fit.variance <= 1e-9 * abs(variance):
        raise OsmeeError(_no_variation(spec, design, summary, fit, counts, readings.names))
    labels = readings.index[units.first_rows[seen]]
    residual = residual_shape(spec, x_dist, summary, prior, fit.variance**0.5, 1.0, counts, labels)
    predictor = Predictor(
        spec=spec,
        design=design,
        exposure=Exposure(coef=fit.coef, log_sd=np.log([fit.variance]) / 2, residual=residual),
        centre=float(np.average(prior, weights=counts)),
        spread=variance**0.5,
        resolution=spacing * robust_sd(summary.value, counts),
        reliability=reliability_of(design, readings, units, variance),
    )
    directions, by_seen = _of_the_regression(summary, fit, counts)
    influences = np.zeros((len(by_seen), len(units.counts)))
    influences[:, seen] = by_seen * (counts > 0)
    of_error = _of_the_error(sized, data, fit, counts)
    return TermEstimate(
        predictor,
        Uncertainty(
            np.hstack([np.pad(directions, ((design.n_parameters, 0), (0, 0))), of_error]),
            stacked_influences([influences, sized.uncertainty.unit_influences]),
        ),
    )


def _of_the_regression(summary: PooledReading, fit: Regression, counts: Array) -> Uncertainty:
    """Give the sampling error of the coefficients and log SD of x on z, if the error is known."""
    residual, weights = summary.value - fit.coef @ summary.given, fit.weights**2
    variance = Estimated.ratio(weights * (residual**2 - summary.sd**2), weights, counts)
    se = variance.se(counts)
    return Uncertainty(
        block_diag(fit.coef_root, se / (2 * fit.variance)),
        np.vstack(
            [
                fit.coef_root.T @ summary.given * fit.weights * residual,
                variance.influence / (se or 1),
            ]
        ),
    )


def _of_the_error(sized: SizedError, data: UnitReadings, fit: Regression, counts: Array) -> Array:
    """Give the error's (P, D) directions of uncertainty, with their effects on the model of x.

    Another error variance, or another calibration, changes what the readings imply about x.
    """
    directions = sized.uncertainty.directions
    changes = np.zeros((len(fit.coef) + 1, directions.shape[1]))
    for at, direction in enumerate(directions.T):
        other = regress(*sized.error.moved(DELTA * direction).summarise(data), data.given, counts)
        changes[:, at] = *(other.coef - fit.coef), (other.variance / fit.variance - 1) / 2
    return np.vstack([directions, changes / DELTA])


def residual_shape(
    spec: ErrorSpec,
    x_dist: Any,
    readings: PooledReading,
    prior: Array,
    spread: float,
    scale: Array | float,
    counts: Array,
    labels: Any,
) -> Distribution:
    """Estimate the shape of x around its `prior` mean, from readings whose error is normal.

    Its SD is `spread` in a typical unit, and `scale` times that in each.
    """
    if not isinstance(x_dist, str):
        return stated_distribution(spec, readings.value, readings.sd, labels)
    if x_dist == "normal" or not readings.sd.any():
        return NORMAL
    residual, sd = (readings.value - prior) / scale, readings.sd / scale
    return ESTIMATORS[x_dist](residual, sd, counts, spread)


def reliability_of(
    design: ErrorDesign,
    readings: Readings,
    units: Units,
    variance: float,
    main: Array | bool = True,
    is_selected: bool = False,
) -> float:
    """Compute the intraclass correlation of a one-way analysis of variance of the `main` units.

    With mean squares B between units and W within them, and m readings of each, one reading has the
    variance (B + (m - 1) W) / m. The reliability is the share of that which is not error.

    Units whose stated error is so vast as to swamp the rest are left out.
    If units were chosen for a repeat by their first reading, only that one counts.
    """
    usual = np.isfinite(readings.first) & units.to_rows(main & np.ones(len(units.counts), bool))
    error, sigma = design.sigma**2, readings.sigma
    if sigma is not None and (vast := sigma > 10 * (np.nanquantile(sigma, 0.9) or np.inf)).any():
        usual &= ~vast
        error = float(np.average(sigma[usual] ** 2, weights=units.row_counts[usual]))
    kept = replace(readings, values=np.where(usual, readings.values, np.nan))
    data = UnitReadings.of(kept, units, design.repeats)
    means, number = data.mean, data.number
    if is_selected:
        means, number = data.value[data.starts], np.minimum(number, 1)
    weights, df = units.counts * number, units.counts @ (number > 0) - 1
    between = weights @ (means - np.average(means, weights=weights)) ** 2 / df
    size = (weights.sum() - weights @ number / weights.sum()) / df
    squares = units.counts @ data.total((data.value - data.mean[data.unit]) ** 2)
    within = squares / (units.counts @ np.maximum(data.number - 1, 0) or 1)
    share = float(1 - error * size / (between + (size - 1) * within))
    return share if share > 0 else variance / (variance + error)


def _no_variation(
    spec: ErrorSpec,
    design: ErrorDesign,
    data: PooledReading,
    fit: Regression,
    counts: Array,
    covariates: tuple[str, ...],
) -> str:
    name = spec.form.working_name(spec.reading)
    error, total = (
        float(np.average(data.sd**2, weights=counts)),
        weighted_variance(data.value, counts),
    )
    left = weighted_variance(data.value - fit.coef @ data.given, counts)
    if left <= 1e-8 * total:
        return (
            f"{spec.label}: the exact covariates determine {name} completely, which leaves no "
            'true variation. Remove the covariate that repeats it, or set given="1".'
        )
    stated = spec.sigma_w is not None
    cause = f"sigma_w={spec.sigma_w}" if stated else f"sigma_w={design.sigma:.4g} ({design.source})"
    amount = (
        f"{total:.3g}"
        if total <= error or len(data.given) == 1
        else f"{left:.3g} given the covariates"
    )
    if stated and design.sigma**0.5 < design.sigma:
        advice = (
            f"sigma_w is a standard deviation; if {design.sigma:g} is a variance, use "
            f"sigma_w={design.sigma**0.5:.4g}."
        )
    else:
        advice = f"The error SD must be below {left**0.5:.4g}, in the units of {name}."
    if total > error and len(data.given) > 1:
        advice += f" If a covariate was computed from {spec.reading}, remove it."
        if levels := [each for each in covariates if each.startswith(OTHER_READINGS)]:
            advice += (
                f" One covariate of a row is {levels[0]}. If those share its error, name the "
                "other covariates in given=."
            )
    return (
        f"{spec.label}: {cause} gives an error variance of {error:.3g}, but {name} varies by only "
        f"{amount}, which leaves no true variation. {advice}"
    )

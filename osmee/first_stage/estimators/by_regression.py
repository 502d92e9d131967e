"""The first stage of a term with reference= or instrument=: regression calibration.

Some readings b are unbiased for x. They are the references, or the reading itself beside an
instrument. Their errors are unrelated to the stand-ins p, which are the biased reading or the
instruments. So E[x | p, z] = E[b | p, z], whatever the shape of those errors. The stand-ins are
then covariates of x like any other, and b are its readings.

Each estimate is a mean over rows, so it comes with each row's influence on it.
"""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array, inverse_root, least_squares_fit, robust_sd, weighted_variance
from osmee.common.errors import OsmeeError
from osmee.common.regression import standardised_covariates
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.fitted.predictor import Predictor, TermEstimate, as_modelled
from osmee.first_stage.measurement.estimates import Estimated, Uncertainty
from osmee.first_stage.measurement.moments import MIN_VALIDATED
from osmee.first_stage.measurement.parametric import SCALE, ParametricError
from osmee.formula.specs import ErrorSpec

#: Neither the true value nor the error is left less than this share of the residual variance.
_LEAST_SHARE = 0.01
#: The z of the response's trend that is needed to learn from it how far x scatters.
_CLEAR_TREND = 3.0


def by_regression(
    spec: ErrorSpec, readings: Readings, y: Array, counts: Array, spacing: float, is_curved: bool
) -> TermEstimate:
    """Regress the true value on its stand-ins and the covariates, which is regression calibration.

    `y` serves only where the readings cannot tell how far x scatters around its regression.
    """
    modelled = as_modelled(spec, readings)
    unbiased, columns = modelled.values, Units(counts).with_constant(modelled.given)
    number, n_given = np.isfinite(unbiased).sum(axis=0), 1 + len(readings.given)
    weights = counts * (number > 0)
    _check_enough(spec, int((number > 0).sum()), len(columns))
    mean = np.nansum(unbiased, axis=0) / np.maximum(number, 1)
    coef, influences = _regression(mean, columns, weights)
    fitted, residual = coef @ columns, (mean - coef @ columns) * (number > 0)
    # The part of the regression that the covariates do not explain.
    signal = fitted - least_squares_fit(fitted, columns[:n_given], counts)
    explained = weighted_variance(signal, counts)
    if explained <= 1e-12 * weighted_variance(mean, weights):
        raise OsmeeError(
            f"{spec.label}: beside the covariates, {_predictors(spec)} tells nothing of the true "
            "value. It must vary on its own, and an instrument must not be in the formula."
        )
    rows = weights.sum()
    squares = residual**2 * rows / max(rows - len(columns), 1)
    total = _mean(squares, number > 0, counts)

    error = _error_variance(spec, unbiased, mean, counts)
    if error is not None:
        scatter = _mean(squares - error.value / np.maximum(number, 1), number > 0, counts)
        by_error = np.average(1 / np.maximum(number, 1), weights=weights) * error.influence
        scatter = scatter._replace(influence=scatter.influence - by_error)
    else:
        outcome = y - least_squares_fit(y, columns[:n_given], counts)
        trend = _mean(outcome * signal, counts > 0, counts)
        if is_curved:
            _check_curve(spec, trend, counts)
        left = y - least_squares_fit(y, columns, counts)
        scatter = _scatter_from_response(
            _mean(left * residual, number > 0, counts), trend, explained
        )
    variance = float(np.clip(scatter.value / total.value, _LEAST_SHARE, 1 - _LEAST_SHARE))
    variance *= total.value
    # The variance is between 0 and the total, so it can be no less sure than an even spread there.
    se = scatter.se(counts) + 1e-300
    by_scatter = scatter.influence * min(1, total.value / 12**0.5 / se) / variance
    if error is None and is_curved:  # a curve needs all that the reading can tell
        error = Estimated(total.value - variance, total.influence - by_scatter * variance)
    by_error = 0 * counts if error is None else error.influence / error.value

    of_stand_ins, k = influences[n_given:], len(columns) - n_given
    strength = float(
        coef[n_given:]
        @ np.linalg.pinv((of_stand_ins * counts) @ of_stand_ins.T)
        @ coef[n_given:]
        / k
    )
    if spec.instrument:
        sigma = (total.value - variance) ** 0.5
    else:  # that of an unbiased reading which would leave as much of x unknown
        sigma = (variance * (variance + explained) / explained) ** 0.5
    source = _source(spec, int((number > 0).sum()), strength)
    # If the size of their error is unknown, a row's own references say nothing more of its x.
    scale = np.inf if error is None else error.value**0.5
    ratios = np.zeros(len(unbiased) - 1)
    design = ParametricError(sigma=sigma, repeats=False, source=source, scale=scale, ratios=ratios)
    of_error = np.outer(np.arange(design.n_parameters) == SCALE, by_error / 2)
    x_variance = weighted_variance(fitted, counts) + variance
    share = number * variance / (number * variance + scale**2)
    bulk = robust_sd(fitted + share * residual, counts)
    predictor = Predictor(
        spec=spec,
        design=design,
        exposure=Exposure(coef=coef, log_sd=np.log([variance]) / 2),
        centre=float(np.average(fitted, weights=counts)),
        spread=x_variance**0.5,
        resolution=spacing * (bulk**2 + variance) ** 0.5,
        reliability=x_variance / (x_variance + sigma**2),
        strength=strength,
    )
    influences = np.vstack([of_error, influences, by_scatter / 2])
    return TermEstimate(predictor, Uncertainty.of(influences, counts))


def _regression(values: Array, columns: Array, weights: Array) -> tuple[Array, Array]:
    """Fit by least squares, and give the (P, n) influences (X'WX)^-1 x_i times each residual."""
    standard, restore = standardised_covariates(columns, weights)
    root = inverse_root((standard * weights) @ standard.T)
    hat = restore @ root @ root.T @ standard
    coef = hat @ (weights * values)
    return coef, hat * (values - coef @ columns) * (weights > 0)


def _mean(values: Array, rows: Array, counts: Array) -> Estimated:
    return Estimated.ratio(values * rows, rows, counts)


def _error_variance(
    spec: ErrorSpec, unbiased: Array, mean: Array, counts: Array
) -> Estimated | None:
    """Give one reference's error variance: as stated, from its repeats, or else None."""
    if spec.reference_sd is not None:
        return Estimated(spec.reference_sd**2, 0 * counts)
    others = np.isfinite(unbiased).sum(axis=0) - 1
    if not (others > 0).any():
        return None
    found = _mean(np.nansum((unbiased - mean) ** 2, 0) / np.maximum(others, 1), others > 0, counts)
    if found.value == 0:
        raise OsmeeError(
            f"{spec.label}: the columns of reference= are identical. List each reading once. If "
            "the reference is exact, use truth=."
        )
    return found


def _scatter_from_response(shared: Estimated, trend: Estimated, explained: float) -> Estimated:
    """Estimate Var(x | p, z) with the help of the response.

    It is the covariance of the residuals of y and b, over the slope of y on x.

    That slope is Cov(y, signal) / Var(signal). If it is near 0, the variance is unknown, but a
    line does not then depend on it.
    """
    slope = (trend.value or 1e-300) / explained
    value = shared.value / slope
    return Estimated(value, (shared.influence - value * trend.influence / explained) / slope)


def _check_enough(spec: ErrorSpec, rows: int, size: int) -> None:
    if rows < MIN_VALIDATED + size:
        raise OsmeeError(
            f"{spec.label}: {rows} rows have {' or '.join(spec.reference) or spec.reading}, but "
            f"the calibration needs at least {MIN_VALIDATED + size}. Measure more, or use fewer "
            "covariates."
        )


def _check_curve(spec: ErrorSpec, trend: Estimated, counts: Array) -> None:
    if spec.reference:
        raise OsmeeError(
            f"{spec.label}: one reference reading a row identifies a line, but not a curve, "
            "which needs the size of the reference's own error. List a repeat in reference=, state "
            'reference_sd=, or use bs="linear".'
        )
    if abs(z := trend.value / trend.se(counts)) < _CLEAR_TREND:
        raise OsmeeError(
            f"{spec.label}: a curve needs the size of the error, which an instrument shows only "
            f'through a clear trend in the response, and here z = {z:.1f}. Use bs="linear". If '
            "the instrument is a second unbiased reading, give it as replicates=."
        )


def _predictors(spec: ErrorSpec) -> str:
    return ", ".join(spec.stand_ins)


def _source(spec: ErrorSpec, rows: int, strength: float) -> str:
    if spec.instrument:
        return f"estimated with the instrument {_predictors(spec)} (F = {strength:.1f})"
    references = ", ".join(spec.reference)
    return f"estimated from {rows} rows with the reference {references} (F = {strength:.1f})"

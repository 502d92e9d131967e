"""The textbook first stage: one normal error, and moment estimates of x given the covariates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from osmee._arrays import Array, robust_sd, weighted_variance
from osmee._errors import OsmeeError
from osmee.calibration.predictor import Predictor
from osmee.data.readings import Readings, Units
from osmee.exposure import ESTIMATORS
from osmee.exposure.distribution import Distribution
from osmee.exposure.normal import Calibrated, Regression, regress
from osmee.exposure.stated import stated_distribution
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import ErrorDesign


class Learned(NamedTuple):
    """A predictor, with x's regression on the covariates unless its error is Berkson's, and what
    the summary is to say of it."""

    predictor: Predictor
    fit: Regression | None
    findings: tuple[str, ...] = ()


def by_moments(
    spec: ErrorSpec,
    design: ErrorDesign,
    readings: Readings,
    units: Units,
    spacing: float,
    x_dist: Any,
) -> Learned:
    """Estimate x given the covariates by moments, and give its residual the shape `x_dist`."""
    counts, (value, sd) = units.counts, design.calibrate(readings, units)
    seen = np.isfinite(value)
    data = Calibrated(value[seen], sd[seen], units.with_constant(readings.given)[:, seen])
    counts, resolution = counts[seen], spacing * robust_sd(data.value, counts[seen])
    if spec.error == "berkson":
        assigned = weighted_variance(data.value, counts)
        variance, centre = assigned + design.sigma**2, float(np.average(data.value, weights=counts))
        reliability = assigned / variance
        return Learned(
            Predictor(spec, design, None, centre, variance**0.5, resolution, reliability), None
        )
    fit = regress(data, counts)
    prior = fit.coef @ data.given
    variance = fit.variance + weighted_variance(prior, counts)
    if fit.variance <= 1e-9 * abs(variance):
        raise OsmeeError(_no_variation(spec, design, data, fit, counts))
    index = readings.index[units.first_rows]
    distribution = residual_shape(spec, x_dist, data, prior, fit.variance**0.5, counts, index)
    reliability = reliability_of(design, readings, units, variance)
    centre = float(np.average(prior, weights=counts))
    return Learned(
        Predictor(spec, design, distribution, centre, variance**0.5, resolution, reliability), fit
    )


def residual_shape(
    spec: ErrorSpec,
    x_dist: Any,
    data: Calibrated,
    prior: Array,
    spread: float,
    counts: Array,
    index: Any,
) -> Distribution | None:
    """The distribution of x given normal readings. None stands for the normal."""
    if not isinstance(x_dist, str):
        return stated_distribution(spec, data.value, data.sd, index)
    if x_dist == "normal" or not data.sd.any():
        return None
    residual, sd = (data.value - prior) / data.scale, data.sd / data.scale
    return ESTIMATORS[x_dist](residual, sd, counts, spread)


def reliability_of(
    design: ErrorDesign,
    readings: Readings,
    units: Units,
    variance: float,
    main: Array | bool = True,
) -> float:
    """Of the `main` units, without any whose stated error is so vast as to swamp the rest."""
    usual = np.isfinite(readings.first) & units.to_rows(main & np.ones(len(units.counts), bool))
    error, sigma = design.sigma**2, readings.sigma
    if sigma is not None and (vast := sigma > 10 * (np.nanquantile(sigma, 0.9) or np.inf)).any():
        usual &= ~vast
        error = float(np.average(sigma[usual] ** 2, weights=units.row_counts[usual]))
    rows = np.arange(len(usual)) if design.repeats else units.first_rows
    counts = (units.row_counts if design.repeats else units.counts)[usual[rows]]
    share = 1 - error / weighted_variance(readings.first[rows[usual[rows]]], counts)
    return share if share > 0 else variance / (variance + error)


def _no_variation(
    spec: ErrorSpec, design: ErrorDesign, data: Calibrated, fit: Regression, counts: Array
) -> str:
    name = f"log {spec.reading}" if spec.error == "multiplicative" else spec.reading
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
    return (
        f"{spec.label}: {cause} gives an error variance of {error:.3g}, but {name} varies by only "
        f"{amount}, which leaves no true variation. {advice}"
    )

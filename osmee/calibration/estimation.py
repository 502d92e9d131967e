"""Learn the error model from the readings and covariates. The response plays no part."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from osmee._arrays import Array, robust_sd, weighted_variance
from osmee._errors import OsmeeError, check_choice
from osmee.calibration.error_model import (
    ErrorModel,
    Predictor,
    PredictorSet,
    calibrate,
    working_scale,
)
from osmee.data.readings import Readings, Units
from osmee.exposure import ESTIMATORS
from osmee.exposure.automatic import LEVEL, automatic_distribution, normality_p_value
from osmee.exposure.distribution import Distribution
from osmee.exposure.normal import Calibrated, JointNormal, Regression, regress
from osmee.exposure.stated import stated_distribution
from osmee.formula.specs import ErrorSpec
from osmee.measurement import estimate_design
from osmee.measurement.design import ErrorDesign

#: Node spacing, in SDs of the readings, that follows a spline of up to 40 functions.
_RESOLUTION = 0.125
LEAST_EIGENVALUE = 0.01
#: What x_dist="auto" found, by whether the distribution is flexible and whether any distribution
#: fits.
_CHOICES = {
    (False, True): "a normal distribution was chosen for x, as the readings agree with one.",
    (True, True): "a flexible distribution was chosen for x, as the readings rule a normal out.",
    (False, False): (
        "no distribution of x can explain the readings under the stated error: they are sharper "
        "than so much normal noise allows. The error may be overstated, or smaller for some "
        "values. x is taken as normal, which keeps the fit stable; see sensitivity()."
    ),
}


def estimate_error_model(
    specs: Sequence[ErrorSpec],
    readings: Sequence[Readings],
    counts: Array,
    error_corr: Array,
    dimensions: Sequence[int],
) -> ErrorModel:
    """`dimensions` are the largest k of each one's curves."""
    predictors, data, fits, units = [], [], [], []
    for spec, raw, k in zip(specs, readings, dimensions, strict=True):
        if isinstance(spec.x_dist, str):
            check_choice(f"{spec.label}: x_dist", spec.x_dist, ["auto", "normal", *ESTIMATORS])
        working, unit = working_scale(spec, raw), Units(counts, raw.subjects)
        design = estimate_design(spec, working, unit)
        own = calibrate(design, working, unit)
        fit = None if spec.error == "berkson" else regress(own, unit.counts)
        predictors.append(_predictor(spec, design, working, unit, own, fit, k))
        data.append(own)
        fits.append(fit)
        units.append(unit)

    kinds = [spec.kind for spec in specs]
    for a, b in zip(*np.nonzero(error_corr), strict=True):
        if kinds[a] != kinds[b]:
            raise OsmeeError(
                f"error_corr joins {specs[a].label} and {specs[b].label}, whose errors are of "
                "different kinds (Berkson or not, per subject or per row), so they cannot be "
                "correlated. Remove the pair."
            )
    sets = []
    for kind in sorted(set(kinds)):
        members = tuple(q for q in range(len(specs)) if kinds[q] == kind)
        corr, normal = error_corr[np.ix_(members, members)], None
        if own_fits := [fit for q in members if (fit := fits[q]) is not None]:
            own_data, own_counts = [data[q] for q in members], units[members[0]].counts
            raw_normal = JointNormal.from_regressions(own_fits, own_data, own_counts, corr)
            normal = raw_normal.made_definite(LEAST_EIGENVALUE)
        sets.append(PredictorSet(members, corr, normal))
    return ErrorModel(tuple(predictors), tuple(sets))


def _predictor(
    spec: ErrorSpec,
    design: ErrorDesign,
    readings: Readings,
    units: Units,
    data: Calibrated,
    fit: Regression | None,
    k: int,
) -> Predictor:
    counts, first = units.counts, readings.first
    reading_variance = (
        weighted_variance(first, units.row_counts)
        if design.repeats
        else weighted_variance(first[units.first_rows], counts)
    )
    resolution = _RESOLUTION * min(1, 40 / k) * robust_sd(data.value, counts)
    if fit is None:
        variance = reading_variance + design.sigma**2
        centre = float(counts @ data.value / counts.sum())
        reliability = reading_variance / variance
        return Predictor(spec, design, None, centre, variance**0.5, resolution, reliability)

    prior = fit.coef @ data.given
    variance = fit.variance + weighted_variance(prior, counts)
    if fit.variance <= 1e-9 * abs(variance):
        raise OsmeeError(_no_variation(spec, design, data, fit, counts))
    residual, remark = data.value - prior, ""
    distribution: Distribution | None = None
    if not isinstance(spec.x_dist, str):
        distribution = stated_distribution(
            spec, data.value, data.sd, readings.index[units.first_rows]
        )
    elif spec.x_dist in ESTIMATORS and data.sd.any():
        distribution = ESTIMATORS[spec.x_dist](residual, data.sd, counts, fit.variance**0.5)
    elif spec.x_dist == "auto" and data.sd.any():
        distribution, explicable = automatic_distribution(
            residual, data.sd, counts, fit.variance**0.5
        )
        remark = f"{spec.label}: {_CHOICES[distribution is not None, explicable]}"
    elif data.sd.any() and normality_p_value(residual * np.sqrt(fit.weights), counts) < LEVEL:
        remark = (
            f"{spec.label}: x is taken as normal, but the readings are not normal. Try "
            'x_dist="flexible", or leave x_dist out.'
        )
    reliability = 1 - design.sigma**2 / reading_variance
    if reliability <= 0:  # a few very poor readings can swamp the sample variance
        reliability = variance / (variance + design.sigma**2)
    centre = float(counts @ prior / counts.sum())
    return Predictor(
        spec, design, distribution, centre, variance**0.5, resolution, reliability, remark
    )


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
    return (
        f"{spec.label}: {cause} gives an error variance of {error:.3g}, but {name} varies by only "
        f"{amount}, which leaves no true variation. {advice}"
    )

"""Learn the error model from the readings and covariates."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from osmee._arrays import Array, robust_sd, weighted_variance
from osmee._errors import OsmeeError, check_choice
from osmee.calibration.error_model import ErrorModel, PredictorSet, as_regression
from osmee.calibration.extensions import Extensions, Findings
from osmee.calibration.predictor import Predictor, working_scale
from osmee.calibration.readings_likelihood import Maximum, Study, unit_influences
from osmee.calibration.wording import SHAPES, describe, remark
from osmee.data.readings import Readings, Units
from osmee.data.sample import Sample
from osmee.exposure import ESTIMATORS
from osmee.exposure.automatic import LEVEL, automatic_distribution, normality_p_value
from osmee.exposure.distribution import Distribution
from osmee.exposure.normal import Calibrated, JointNormal, Regression, regress
from osmee.exposure.spread import Spread
from osmee.exposure.stated import stated_distribution
from osmee.formula.specs import ErrorSpec
from osmee.measurement import estimate_design
from osmee.measurement.design import ErrorDesign
from osmee.measurement.general import GeneralError

#: Node spacing, in SDs of the readings, that follows a spline of up to 40 functions.
_RESOLUTION = 0.125
LEAST_EIGENVALUE = 0.01
#: A direction of the shape that the data inform less than this moves too few rows to matter.
_LEAST_INFORMED = 0.05


class _Learned(NamedTuple):
    """A predictor, with x's regression on the covariates unless its error is Berkson's."""

    predictor: Predictor
    fit: Regression | None


def estimate_error_model(
    specs: Sequence[ErrorSpec],
    sample: Sample,
    error_corr: Array,
    dimensions: Sequence[int],
    paired: Container[int] = (),
) -> ErrorModel:
    """`dimensions` are the largest k of each one's curves. The errors of those `paired` are
    correlated with another's."""
    kinds = [spec.kind for spec in specs]
    for a, b in zip(*np.nonzero(error_corr - np.eye(len(specs))), strict=True):
        _check_correlated(specs[a], specs[b])
    alone = np.count_nonzero(error_corr, axis=1) == 1
    alone &= np.array([q not in paired for q in range(len(specs))], bool)
    learned = [
        _learn(spec, readings, sample, _RESOLUTION * min(1, 40 / k), bool(may_reshape))
        for spec, readings, k, may_reshape in zip(
            specs, sample.readings, dimensions, alone, strict=True
        )
    ]
    model, sets = ErrorModel(tuple(each.predictor for each in learned), ()), []
    for kind in sorted(set(kinds)):
        members = tuple(q for q in range(len(specs)) if kinds[q] == kind)
        corr = error_corr[np.ix_(members, members)]
        normal = None if kind[0] else _joint(learned, members, sample, corr)
        sets.append(PredictorSet(members, corr, normal))
    return replace(model, sets=tuple(sets))


def _check_correlated(first: ErrorSpec, second: ErrorSpec) -> None:
    if first.kind != second.kind:
        raise OsmeeError(
            f"error_corr joins {first.label} and {second.label}, whose errors are of different "
            "kinds (Berkson or not, per subject or per row), so they cannot be correlated. Remove "
            "the pair."
        )
    if first.cv or first.lod is not None or first.error_dist in ("t", "laplace"):
        raise OsmeeError(
            f"error_corr joins {first.label} and {second.label}, but only normal errors can be "
            "correlated. Remove the pair, or cv=, lod= and error_dist=."
        )


def _joint(
    learned: Sequence[_Learned], members: tuple[int, ...], sample: Sample, corr: Array
) -> JointNormal:
    units, fits, data = Units(sample.counts, sample.readings[members[0]].subjects), [], []
    for q in members:
        predictor, fit = learned[q]
        assert fit is not None
        if len(members) == 1:
            return JointNormal((fit.coef,), np.array([[fit.variance]]), corr)
        own = predictor.calibrate(sample.readings[q], units)
        if predictor.directions is not None:
            fit, own = as_regression(own, fit.coef, fit.variance, True)
        fits.append(fit)
        data.append(own)
    normal = JointNormal.from_regressions(fits, data, units.counts, corr)
    return normal.made_definite(LEAST_EIGENVALUE)


def _learn(
    spec: ErrorSpec, raw: Readings, sample: Sample, spacing: float, may_reshape: bool
) -> _Learned:
    if isinstance(spec.x_dist, str):
        check_choice(f"{spec.label}: x_dist", spec.x_dist, ["auto", "normal", *ESTIMATORS])
    main = Units(sample.counts, raw.subjects)
    readings, units = working_scale(spec, raw.with_outside()), main
    if raw.outside is not None:
        _check_layouts(spec, raw, raw.outside)
        units = Units(np.append(sample.counts, np.ones(len(raw.outside.index))), readings.subjects)
    design = estimate_design(spec, readings, units)
    if spec.error != "berkson":
        outcome = np.array([main.mean(each) for each in sample.response])
        outcome = np.pad(outcome, ((0, 0), (0, len(units.counts) - len(main.counts))), "mean")
        extensions = Extensions(spec, readings, units, design, len(main.counts))
        if (findings := extensions.fit(outcome, may_reshape)) is not None:
            return _by_likelihood(spec, extensions, findings, spacing)
    return _by_moments(spec, design, working_scale(spec, raw), main, spacing)


def _check_layouts(spec: ErrorSpec, main: Readings, outside: Readings) -> None:
    """A reading that is copied down a subject's rows must not pass for perfect repeats."""
    if main.subjects is None:
        return
    names = {}
    for name, own in ("the main data", main), ("validation=", outside):
        read = np.flatnonzero(np.isfinite(own.first))
        codes = np.unique(np.asarray(own.subjects)[read], return_inverse=True)[1]
        if len(read) and codes.max() + 1 < len(read):
            varies = Units(np.ones(len(read)), codes).varies(own.values[:, read]).any()
            names[bool(varies)] = name
    if len(names) == 2:
        raise OsmeeError(
            f"{spec.label}: {spec.reading} is the same in all of a subject's rows in "
            f"{names[False]}, but varies between them in {names[True]}, so its rows are copies in "
            "one and repeats in the other. Give each subject's repeats in columns, and name them "
            "in replicates=."
        )


def _by_moments(
    spec: ErrorSpec, design: ErrorDesign, readings: Readings, units: Units, spacing: float
) -> _Learned:
    """The textbook model: one normal error, and a constant SD of x."""
    counts, (value, sd) = units.counts, design.calibrate(readings, units)
    seen = np.isfinite(value)
    data = Calibrated(value[seen], sd[seen], units.with_constant(readings.given)[:, seen])
    counts, resolution = counts[seen], spacing * robust_sd(data.value, counts[seen])
    if spec.error == "berkson":
        assigned = weighted_variance(data.value, counts)
        variance, centre = assigned + design.sigma**2, float(np.average(data.value, weights=counts))
        reliability = assigned / variance
        return _Learned(
            Predictor(spec, design, None, centre, variance**0.5, resolution, reliability), None
        )
    fit = regress(data, counts)
    prior = fit.coef @ data.given
    variance = fit.variance + weighted_variance(prior, counts)
    if fit.variance <= 1e-9 * abs(variance):
        raise OsmeeError(_no_variation(spec, design, data, fit, counts))
    index = readings.index[units.first_rows]
    distribution, shape = _shape(spec, data, prior, fit.variance**0.5, counts, index)
    reliability = _reliability(design, readings, units, variance)
    centre, words = float(np.average(prior, weights=counts)), remark(spec, shape)
    return _Learned(
        Predictor(
            spec, design, distribution, centre, variance**0.5, resolution, reliability, words
        ),
        fit,
    )


def _shape(
    spec: ErrorSpec, data: Calibrated, prior: Array, spread: float, counts: Array, index: Any
) -> tuple[Distribution | None, list[str]]:
    """The distribution of x given normal readings, and what the summary says of it."""
    residual, sd = (data.value - prior) / data.scale, data.sd / data.scale
    if not isinstance(spec.x_dist, str):
        return stated_distribution(spec, data.value, data.sd, index), []
    if not sd.any():
        return None, []
    if spec.x_dist in ESTIMATORS:
        return ESTIMATORS[spec.x_dist](residual, sd, counts, spread), []
    if spec.x_dist == "normal":
        rejected = normality_p_value(residual / np.hypot(spread, sd), counts) < LEVEL
        return None, [SHAPES["not normal"]] * rejected
    distribution, explicable = automatic_distribution(residual, sd, counts, spread)
    return distribution, [
        SHAPES["flexible" if distribution else "normal" if explicable else "none"]
    ]


def _by_likelihood(
    spec: ErrorSpec, extensions: Extensions, findings: Findings, spacing: float
) -> _Learned:
    (study, found, pieces, _), main = findings, ~extensions.outside
    at, counts, own = (
        found.at,
        study.counts[main],
        slice(-1 if "differs" in findings.pieces else None),
    )
    prior, log_sd = (at.coef @ study.given)[main], (at.log_sd @ study.varying)[main]
    typical = float(np.average(log_sd, weights=counts))
    spread, scale = np.exp(typical), np.exp(log_sd - typical)
    # The limits are a little wider than the data, so that a perturbed copy still moves.
    limits = np.log(scale.min()) - 0.1, np.log(scale.max()) + 0.1
    scaling = Spread(at.log_sd[own] - typical * np.eye(len(at.log_sd[own]))[0], *limits)
    variance = weighted_variance(prior, counts) + spread**2 * np.average(scale**2, weights=counts)
    value, sd = (each[main] for each in at.design.summarise(study.data))
    seen, index = np.isfinite(sd), extensions.readings.index[extensions.units.first_rows][main]
    data = Calibrated(value[seen], sd[seen], study.given[:, main][:, seen], scale[seen])
    is_normal, auto = at.design.is_normal(study.data), spec.x_dist == "auto"
    distribution: Distribution | None = None
    shape = [SHAPES["normal" if at.basis is None else "flexible"]] * auto
    if at.basis is not None:
        distribution = at.basis.tabulate(at.basis.log_density(at.shape), spread)
    elif spec.x_dist == "deconv" and not is_normal:
        raise OsmeeError(
            f'{spec.label}: x_dist="deconv" needs a normal error of known size, and no detection '
            'limit. Use x_dist="flexible".'
        )
    elif not isinstance(spec.x_dist, str) or (is_normal and not (auto and "selected" in pieces)):
        distribution, shape = _shape(spec, data, prior[seen], spread, counts[seen], index[seen])
    design = _summarised(spec, extensions, findings, variance)
    reliability = 1 / (1 + (design.sigma / design.slope) ** 2 / variance)
    if "limit" not in pieces:
        reliability = _reliability(design, extensions.readings, extensions.units, variance, main)
    predictor = Predictor(
        spec,
        design,
        distribution,
        float(np.average(prior, weights=counts)),
        float(variance**0.5),
        spacing * min(variance**0.5, max(robust_sd(data.value, counts[seen]), variance**0.5 / 3)),
        float(reliability),
        remark(spec, [*describe(spec, findings, main), *shape]),
        tuple(sorted(pieces | ({"shape"} if at.basis else set()))),
        scaling,
        extensions.textbook.sigma * ("se" in pieces),
        *_directions(study, found, own),
    )
    return _Learned(predictor, Regression(at.coef[own], spread**2, np.zeros(0), np.zeros(0)))


def _summarised(
    spec: ErrorSpec, extensions: Extensions, findings: Findings, variance: float
) -> GeneralError:
    """The design with the root mean square error of one reading, and where that came from."""
    design, pieces, source = findings.found.at.design, findings.pieces, extensions.textbook.source
    own = design.scale if extensions.estimated else extensions.textbook.sigma
    square = own**2 + design.cv**2 * (design.centre**2 + variance)
    sigma = float(square * np.exp(2 * design.growth**2 * variance)) ** 0.5
    if len(design.line):
        known = extensions.counts @ np.isfinite(extensions.data.truth)
        log, (slope, intercept) = "log " * (spec.error == "multiplicative"), design.line[:2]
        source = (
            f"estimated from {known:g} validated {'subjects' if spec.group else 'rows'}: {log}"
            f"{spec.reading} = {intercept:.4g} {'-' if slope < 0 else '+'} {abs(slope):.4g} {log}"
            f"{spec.truth}{' + covariates' * ('covariates' in pieces)} + error"
        )
    elif extensions.estimated and not pieces & {"selected", "columns", "limit"}:
        sigma = extensions.textbook.sigma  # a heavy tail makes the model's own SD the less sure
    elif extensions.estimated:
        source = "estimated from the repeat readings, by their likelihood"
    elif design.cv:
        source = "the root mean square over the true values"
    return replace(design, sigma=sigma, source=source)


def _directions(study: Study, found: Maximum, own: slice) -> tuple[Array, Array]:
    at, root, influences = found.at, found.root, unit_influences(study, found)
    if at.basis is not None:
        informed, vectors = np.linalg.eigh(root.T @ found.information @ root)
        vectors = vectors[:, informed > _LEAST_INFORMED]
        root, influences = root @ vectors, vectors.T.astype(np.float32) @ influences
    full = np.zeros((root.shape[1], len(at.free)))
    full[:, at.free] = root.T
    design, coef, log_sd, shape = at.split(full)
    log_density = shape if at.basis is None else shape @ at.basis.functions.T
    return np.hstack([design, coef[:, own], log_sd[:, own], log_density]), influences


def _reliability(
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
    return (
        f"{spec.label}: {cause} gives an error variance of {error:.3g}, but {name} varies by only "
        f"{amount}, which leaves no true variation. {advice}"
    )

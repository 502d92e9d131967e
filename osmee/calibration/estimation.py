"""Learn the error model from the readings and covariates."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array
from osmee._errors import OsmeeError, check_choice
from osmee._runtime import progress
from osmee.calibration.by_likelihood import by_likelihood
from osmee.calibration.by_moments import Learned, by_moments
from osmee.calibration.by_regression import by_regression
from osmee.calibration.choice import choose_model, stated_error
from osmee.calibration.error_model import ErrorModel, PredictorSet, as_regression
from osmee.calibration.predictor import informative_units, working_scale
from osmee.data.readings import Readings, Units
from osmee.data.sample import Sample
from osmee.exposure import ESTIMATORS
from osmee.exposure.normal import JointNormal
from osmee.formula.specs import ErrorSpec
from osmee.measurement import estimate_design

#: Node spacing, in SDs of the readings, that follows a spline of up to 40 functions.
_RESOLUTION = 0.125
LEAST_EIGENVALUE = 0.01


def estimate_error_model(
    specs: Sequence[ErrorSpec],
    sample: Sample,
    error_corr: Array,
    dimensions: Sequence[int],
    paired: Container[int] = (),
) -> ErrorModel:
    """`dimensions` are the largest k of each one's curves, 2 for a line. The errors of those
    `paired` are correlated with another's."""
    sample = replace(sample, readings=tuple(each.to_learn_from for each in sample.readings))
    kinds = [spec.kind for spec in specs]
    for a, b in zip(*np.nonzero(error_corr - np.eye(len(specs))), strict=True):
        _check_correlated(specs[a], specs[b])
    alone = np.count_nonzero(error_corr, axis=1) == 1
    alone &= np.array([q not in paired for q in range(len(specs))], bool)
    learned = [
        _learn(spec, readings, sample, k, bool(may_reshape))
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
    if first.cv or first.lod or first.upper or first.bars or first.error_dist in ("t", "laplace"):
        raise OsmeeError(
            f"error_corr joins {first.label} and {second.label}, but only normal errors can be "
            "correlated. Remove the pair, or cv=, lod=, upper=, error_dist= and asymmetric bars."
        )


def _joint(
    learned: Sequence[Learned], members: tuple[int, ...], sample: Sample, corr: Array
) -> JointNormal:
    designs = [learned[q].predictor.design for q in members]
    units = informative_units([sample.readings[q] for q in members], designs, sample.counts)
    fits, data = [], []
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
    spec: ErrorSpec, raw: Readings, sample: Sample, dimension: int, may_reshape: bool
) -> Learned:
    """Unless `may_reshape`, the error stays normal."""
    spacing = _RESOLUTION * min(1, 40 / dimension)
    if spec.is_regressed:
        y, is_curved = sample.response[-1], dimension > 2
        return Learned(by_regression(spec, raw, y, sample.counts, spacing, is_curved), None)
    if isinstance(spec.x_dist, str):
        check_choice(f"{spec.label}: x_dist", spec.x_dist, ["auto", "normal", *ESTIMATORS])
    main = Units(sample.counts, raw.subjects)
    readings, units = working_scale(spec, raw.with_outside()), main
    if raw.outside is not None:
        _check_layouts(spec, raw, raw.outside)
        units = Units(np.append(sample.counts, np.ones(len(raw.outside.index))), readings.subjects)
    textbook = estimate_design(spec, readings, units)
    if spec.error == "berkson":
        return by_moments(spec, textbook, working_scale(spec, raw), main, spacing)

    if raw.at_known_spike.any():
        error = stated_error(spec, readings, units, textbook, may_reshape)
        units = main = informative_units([raw], [error], sample.counts)
    with progress(f"osmee: error model of {spec.label}") as advance:
        choice = choose_model(spec, readings, units, textbook, sample, may_reshape, advance)
        if choice.maximum is None:
            readings = working_scale(spec, raw)
            return by_moments(spec, textbook, readings, main, spacing, choice.is_shape_settled)
        return by_likelihood(choice, readings, units, spacing)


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

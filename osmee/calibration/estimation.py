"""Learn the error model from the readings and covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array
from osmee._errors import OsmeeError, check_choice
from osmee._runtime import progress
from osmee.calibration import wording
from osmee.calibration.by_likelihood import by_likelihood
from osmee.calibration.by_moments import Learned, by_moments
from osmee.calibration.by_regression import by_regression
from osmee.calibration.choice import Candidate, Choice, Needs, choose_model, stated_error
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
    specs: Sequence[ErrorSpec], sample: Sample, error_corr: Array, needs: Sequence[Needs]
) -> ErrorModel:
    """Fit p(readings | x) and p(x | z) for each term, and join the terms' true values."""
    sample = replace(sample, readings=tuple(each.to_learn_from for each in sample.readings))
    for a, b in zip(*np.nonzero(error_corr - np.eye(len(specs))), strict=True):
        _check_correlated(specs[a], specs[b])
    learned = [
        _learn(spec, readings, sample, own)
        for spec, readings, own in zip(specs, sample.readings, needs, strict=True)
    ]
    model = _joined([each[0] for each in learned], sample, error_corr)
    if all(len(each) == 1 for each in learned):
        return model
    return replace(model, textbook=_joined([each[-1] for each in learned], sample, error_corr))


def _joined(learned: Sequence[Learned], sample: Sample, error_corr: Array) -> ErrorModel:
    kinds, sets = [each.predictor.spec.kind for each in learned], []
    for kind in sorted(set(kinds)):
        members = tuple(q for q in range(len(kinds)) if kinds[q] == kind)
        corr = error_corr[np.ix_(members, members)]
        normal = None if kind[0] else _joint(learned, members, sample, corr)
        sets.append(PredictorSet(members, corr, normal))
    return ErrorModel(tuple(each.predictor for each in learned), tuple(sets))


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
        predictor, fit, _ = learned[q]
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


def _learn(spec: ErrorSpec, raw: Readings, sample: Sample, needs: Needs) -> list[Learned]:
    """One term's own model, and then its textbook model if that keeps some of the weight."""
    spacing = _RESOLUTION * min(1, 40 / needs.dimension)
    if spec.is_regressed:
        y, is_curved = sample.response[-1], needs.dimension > 2
        return [Learned(by_regression(spec, raw, y, sample.counts, spacing, is_curved), None)]
    if isinstance(spec.x_dist, str):
        check_choice(f"{spec.label}: x_dist", spec.x_dist, ["auto", "normal", *ESTIMATORS])
    main = Units(sample.counts, raw.subjects)
    readings, units = working_scale(spec, raw.with_outside()), main
    if raw.outside is not None:
        _check_layouts(spec, raw, raw.outside)
        units = Units(np.append(sample.counts, np.ones(len(raw.outside.index))), readings.subjects)
    design = estimate_design(spec, readings, units)
    if spec.error == "berkson":
        return [by_moments(spec, design, working_scale(spec, raw), main, spacing, "normal")]
    if raw.at_known_spike.any():
        error = stated_error(spec, readings, units, design, needs.may_reshape)
        units = main = informative_units([raw], [error], sample.counts)

    def fitted(candidate: Candidate) -> Learned:
        if candidate.maximum is not None:
            return by_likelihood(choice, candidate, readings, units, spacing)
        return by_moments(spec, design, working_scale(spec, raw), main, spacing, candidate.x_dist)

    with progress(f"osmee: error model of {spec.label}") as advance:
        choice = choose_model(spec, readings, units, design, sample, needs, advance)
        own = _described(fitted(choice.general), choice)
        return [own, fitted(choice.textbook)] if choice.needs_textbook else [own]


def _described(learned: Learned, choice: Choice) -> Learned:
    """With its weights, and with what the summary says of it."""
    predictor = replace(learned.predictor, weighing=choice.weighing)
    spec, findings = predictor.spec, [*learned.findings]
    if predictor.is_noisy:
        shape = predictor.shape_description
        findings += wording.of_shape(spec, shape, choice.weighing)
    return learned._replace(predictor=replace(predictor, remark=wording.remark(spec, findings)))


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

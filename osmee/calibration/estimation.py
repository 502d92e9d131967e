"""Learn the first stage from the readings and covariates: each term alone, then together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from osmee._errors import OsmeeError, check_choice
from osmee._runtime import progress
from osmee.calibration import wording
from osmee.calibration.belief import LEAST_EIGENVALUE
from osmee.calibration.by_likelihood import by_likelihood
from osmee.calibration.by_moments import around_readings, by_moments
from osmee.calibration.by_regression import by_regression
from osmee.calibration.by_visits import along_paths, fit_shifts
from osmee.calibration.choice import Candidate, Needs, choose_model, stated_error
from osmee.calibration.error_model import ErrorModel
from osmee.calibration.joining import join
from osmee.calibration.predictor import Learned, Predictor, informative_counts, working_scale
from osmee.calibration.weighing import Weighing
from osmee.data.readings import Readings, Units
from osmee.data.sample import Sample
from osmee.exposure import ESTIMATORS
from osmee.formula.specs import ErrorSpec, Formula
from osmee.measurement.moments import sized_error

#: Node spacing, in SDs of the readings, that follows a spline of up to 40 functions.
_RESOLUTION = 0.125


class _Alone(NamedTuple):
    """One term's own model with its weights, and the way to its textbook model if that is another.

    A term with nothing to choose has no weights.
    """

    general: Learned
    weighing: Weighing | None = None
    textbook: Callable[[], Learned] | None = None

    def weighed(self, shared: float) -> Predictor:
        """With its weights, and with what the summary says of it.

        `shared` is the share of its error's variance that other terms' errors explain. A shape that
        was learned for one term alone says nothing of that part, which the textbook model is given.
        """
        predictor, weighing = self.general.predictor, self.weighing
        if weighing is None:
            return predictor
        if self.textbook and predictor.spec.learns_shape:
            weighing = replace(weighing, general=weighing.general * (1 - shared))
        predictor = replace(predictor, weighing=weighing)
        spec, findings = predictor.spec, [*self.general.findings]
        if predictor.is_noisy:
            findings += wording.of_shape(spec, predictor.shape_description, weighing)
        return replace(predictor, remark=wording.remark(spec, findings))


def estimate_error_model(formula: Formula, sample: Sample, needs: Sequence[Needs]) -> ErrorModel:
    """Fit p(readings | x) and p(x | z) for each term, and join the terms' true values."""
    sample = replace(sample, readings=tuple(each.to_learn_from for each in sample.readings))
    terms = zip(formula.errors, sample.readings, needs, strict=True)
    fits = [_learn(spec, readings, sample, own) for spec, readings, own in terms]
    model = _joined(formula, [each.general for each in fits], sample)
    shared = {q: joint.shared_error(q) for joint in model.joints for q in joint.members}
    predictors = tuple(each.weighed(shared[q]) for q, each in enumerate(fits))
    textbooks = [
        each.textbook() if each.textbook and own.weighing.needs_textbook else each.general
        for each, own in zip(fits, predictors, strict=True)
    ]
    textbook = None
    if any(own is not each.general for own, each in zip(textbooks, fits, strict=True)):
        textbook = _joined(formula, textbooks, sample)
    _check_resized(model if textbook is None else textbook, sample)
    return ErrorModel(tuple(map(_with_reliability, predictors)), model.joints, textbook=textbook)


def _with_reliability(predictor: Predictor) -> Predictor:
    """Give a resized error its larger or smaller share of the readings' variance."""
    if predictor.spec.time or predictor.spec.error_factor == 1:
        return predictor
    share = predictor.spec.error_factor**2 * (1 - predictor.reliability)
    return replace(predictor, reliability=max(1 - share, 0.0))


def _check_resized(model: ErrorModel, sample: Sample) -> None:
    for joint in model.joints:
        predictors = [model.predictors[q] for q in joint.members]
        if resized := [each for each in predictors if each.spec.error_factor != 1]:
            terms = model.terms(sample.readings, sample.counts)
            least = joint.least_true_variance([terms[q] for q in joint.members])
            if least < min(LEAST_EIGENVALUE, joint.least_eigenvalue / 2):
                raise OsmeeError(
                    f"{resized[0].spec.label}: sigma_w={resized[0].sigma:.4g} leaves no true "
                    "variation beside the other terms. Try a smaller one."
                )


def _joined(formula: Formula, learned: Sequence[Learned], sample: Sample) -> ErrorModel:
    kinds, joints = [spec.kind for spec in formula.errors], []
    for kind in sorted(set(kinds)):
        members = tuple(q for q in range(len(kinds)) if kinds[q] == kind)
        stated = {}
        for a, b, value in (each for each in formula.correlations if set(each[:2]) <= set(members)):
            pair, by_row = (members.index(a), members.index(b)), sample.readings[a].corr
            stated[pair] = float(value if by_row is None else by_row[pair[1]].mean())
        fits, recorded = [learned[q] for q in members], [sample.readings[q] for q in members]
        joints.append(join(members, fits, recorded, sample.counts, stated))
    return ErrorModel(tuple(each.predictor for each in learned), tuple(joints))


def _learn(spec: ErrorSpec, raw: Readings, sample: Sample, needs: Needs) -> _Alone:
    """Fit one term by the estimator that its design calls for.

    =================================  ===========================================================
    A reference or an instrument       A regression of x on the stand-ins
    Readings at changing true values   A mixed model of each subject's path
    An assigned value                  Nothing: x scatters around it with the stated SD
    Readings of one true value         A textbook model and a general one, with their weights
    =================================  ===========================================================
    """
    spacing = _RESOLUTION * min(1, 40 / needs.dimension)
    if spec.is_regressed:
        y, is_curved = sample.response[-1], needs.dimension > 2
        return _Alone(by_regression(spec, raw, y, sample.counts, spacing, is_curved))
    if spec.time:
        return _Alone(along_paths(spec, raw, sample.counts, spacing))
    if not spec.form.is_measured:
        units = raw.units(sample.counts)
        return _Alone(around_readings(spec, sized_error(spec, raw, units), raw, units, spacing))
    return _learn_from_readings(spec, raw, sample, needs, spacing)


def _learn_from_readings(
    spec: ErrorSpec, raw: Readings, sample: Sample, needs: Needs, spacing: float
) -> _Alone:
    if isinstance(spec.x_dist, str):
        check_choice(f"{spec.label}: x_dist", spec.x_dist, ["auto", "normal", *ESTIMATORS])

    # 1. Take out the shifts of the occasions.
    shifts, shift_df = fit_shifts(spec, raw, sample.counts) if spec.occasion else (None, 0.0)
    raw = raw if shifts is None else shifts.applied(raw)

    # 2. Add the units of any outside study.
    readings = working_scale(spec, raw.with_outside())
    units = main = raw.units(sample.counts)
    if raw.outside is not None:
        _check_layouts(spec, raw, raw.outside)
        units = readings.units(np.append(sample.counts, np.ones(len(raw.outside.index))))

    # 3. Size the error by moments.
    sized = sized_error(spec, readings, units, shift_df)
    error = stated_error(spec, readings, units, sized.error, needs.may_reshape)
    if raw.at_known_spike.any():
        units = main = raw.units(informative_counts([(raw, error)], sample.counts))

    def finished(candidate: Candidate) -> Learned:
        if candidate.maximum is not None:
            found = by_likelihood(choice, candidate, readings, units, spacing)
        else:
            inside = working_scale(spec, raw)
            found = by_moments(spec, sized, inside, main, spacing, candidate.x_dist)
        return found._replace(predictor=replace(found.predictor, visits=shifts))

    # 4. Fit and weigh the two models. The textbook one is finished only if it has some weight.
    with progress(f"osmee: error model of {spec.label}") as advance:
        choice = choose_model(spec, readings, units, error, sample, needs, advance)
        general = finished(choice.general)
    textbook = None if choice.general == choice.textbook else partial(finished, choice.textbook)
    return _Alone(general, choice.weighing, textbook)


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

"""Learn the first stage from the readings and covariates: each term alone, then together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from osmee.common.errors import OsmeeError, check_choice
from osmee.common.runtime import progress
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.data.sample import Sample
from osmee.first_stage.estimators import findings
from osmee.first_stage.estimators.by_likelihood import by_likelihood
from osmee.first_stage.estimators.by_moments import around_readings, by_moments
from osmee.first_stage.estimators.by_regression import by_regression
from osmee.first_stage.estimators.by_visits import along_paths, fit_shifts
from osmee.first_stage.estimators.joining import join
from osmee.first_stage.exposure import ESTIMATORS
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.normal_approximation import LEAST_EIGENVALUE
from osmee.first_stage.fitted.predictor import (
    Predictor,
    TermEstimate,
    informative_counts,
    working_scale,
)
from osmee.first_stage.measurement.moments import sized_error
from osmee.first_stage.search.choice import Candidate, SecondStage, choose_model, stated_error
from osmee.first_stage.search.model_weights import ModelWeights
from osmee.formula.specs import ErrorSpec, Formula

#: Node spacing, in SDs of the readings, that follows a spline of up to 40 functions.
_RESOLUTION = 0.125


class _TermModels(NamedTuple):
    """This holds one term's general model, its weights, and the way to its textbook model.

    A term with nothing to choose has no weights.
    """

    general: TermEstimate
    model_weights: ModelWeights | None = None
    textbook: Callable[[], TermEstimate] | None = None

    def weighed(self, shared: float) -> Predictor:
        """Give the predictor with its final weights, and with what the summary says of it.

        `shared` is the share of its error's variance that other terms' errors explain. A shape that
        was learned for one term alone says nothing of that part, which the textbook model is given.
        """
        predictor, model_weights = self.general.predictor, self.model_weights
        if model_weights is None:
            return predictor
        if self.textbook and predictor.spec.learns_shape:
            model_weights = replace(model_weights, general=model_weights.general * (1 - shared))
        predictor = replace(predictor, model_weights=model_weights)
        spec, sentences = predictor.spec, [*self.general.findings]
        if predictor.is_noisy:
            sentences += findings.of_shape(spec, predictor.shape_description, model_weights)
        return replace(predictor, remark=findings.remark(spec, sentences))


def estimate_error_model(
    formula: Formula, sample: Sample, second_stage: Sequence[SecondStage]
) -> ErrorModel:
    """Fit p(readings | x) and p(x | z) for each term, and join the terms' true values."""
    sample = replace(sample, readings=tuple(each.to_learn_from for each in sample.readings))
    terms = zip(formula.errors, sample.readings, second_stage, strict=True)
    fits = [_learn(spec, readings, sample, term) for spec, readings, term in terms]
    model = _joined(formula, [each.general for each in fits], sample)
    shared = {q: joint.shared_error(q) for joint in model.joints for q in joint.members}
    predictors = tuple(each.weighed(shared[q]) for q, each in enumerate(fits))
    textbooks = [
        each.textbook() if each.textbook and term.model_weights.needs_textbook else each.general
        for each, term in zip(fits, predictors, strict=True)
    ]
    textbook = None
    if any(term is not each.general for term, each in zip(textbooks, fits, strict=True)):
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


def _joined(formula: Formula, learned: Sequence[TermEstimate], sample: Sample) -> ErrorModel:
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


def _learn(
    spec: ErrorSpec, raw: Readings, sample: Sample, second_stage: SecondStage
) -> _TermModels:
    """Fit one term by the estimator that its design calls for.

    =================================  ===========================================================
    A reference or an instrument       A regression of x on the stand-ins
    Readings at changing true values   A mixed model of each subject's path
    An assigned value                  Nothing: x scatters around it with the stated SD
    Readings of one true value         A textbook model and a general one, with their weights
    =================================  ===========================================================
    """
    spacing = _RESOLUTION * min(1, 40 / second_stage.dimension)
    if spec.is_regressed:
        y, is_curved = sample.response[-1], second_stage.dimension > 2
        return _TermModels(by_regression(spec, raw, y, sample.counts, spacing, is_curved))
    if spec.time:
        return _TermModels(along_paths(spec, raw, sample.counts, spacing))
    if not spec.form.is_measured:
        units = raw.units(sample.counts)
        return _TermModels(
            around_readings(spec, sized_error(spec, raw, units), raw, units, spacing)
        )
    return _learn_from_readings(spec, raw, sample, second_stage, spacing)


def _learn_from_readings(
    spec: ErrorSpec, raw: Readings, sample: Sample, second_stage: SecondStage, spacing: float
) -> _TermModels:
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
    error = stated_error(spec, readings, units, sized.error, second_stage.may_reshape)
    if raw.at_known_spike.any():
        units = main = raw.units(informative_counts([(raw, error)], sample.counts))

    def finished(candidate: Candidate) -> TermEstimate:
        if candidate.maximum is not None:
            found = by_likelihood(choice, candidate, readings, units, spacing)
        else:
            inside = working_scale(spec, raw)
            found = by_moments(spec, sized, inside, main, spacing, candidate.x_dist)
        return found._replace(predictor=replace(found.predictor, visits=shifts))

    # 4. Fit and weigh the two models. The textbook one is finished only if it has some weight.
    with progress(f"osmee: error model of {spec.label}") as advance:
        choice = choose_model(spec, readings, units, error, sample, second_stage, advance)
        general = finished(choice.general)
    textbook = None if choice.general == choice.textbook else partial(finished, choice.textbook)
    return _TermModels(general, choice.model_weights, textbook)


def _check_layouts(spec: ErrorSpec, main: Readings, outside: Readings) -> None:
    """Refuse readings that are copied down a subject's rows in one study and repeated in the other.

    The copies would pass for perfect repeats.
    """
    if main.subjects is None:
        return
    names = {}
    for name, study in ("the main data", main), ("validation=", outside):
        read = np.flatnonzero(np.isfinite(study.first))
        codes = np.unique(np.asarray(study.subjects)[read], return_inverse=True)[1]
        if len(read) and codes.max() + 1 < len(read):
            varies = Units(np.ones(len(read)), codes).varies(study.values[:, read]).any()
            names[bool(varies)] = name
    if len(names) == 2:
        raise OsmeeError(
            f"{spec.label}: {spec.reading} is the same in all of a subject's rows in "
            f"{names[False]}, but varies between them in {names[True]}, so its rows are copies in "
            "one and repeats in the other. Give each subject's repeats in columns, and name them "
            "in replicates=."
        )

"""Find how the sampling error of the first stage moves each row's distribution.

Every design takes the same path. All parameters move a little along one direction, each term gives
its posterior again, and the posteriors are joined again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, repeat

import numpy as np

from osmee.common.arrays import Array, least_squares_fit
from osmee.data.readings.reading_arrays import Readings
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.joint import Joint
from osmee.first_stage.fitted.normal_approximation import Normal, NormalApproximation
from osmee.first_stage.fitted.predictor import Term
from osmee.first_stage.fitted.resizing import Resizing
from osmee.first_stage.fitted.term_posterior import DELTA
from osmee.quadrature.posterior import Influence


def error_influences(
    model: ErrorModel, readings: Sequence[Readings], counts: Array
) -> Iterator[Influence]:
    every = model.terms(readings, counts)
    for joint in model.joints:
        terms = [every[q] for q in joint.members]
        if any(term.values.approximation.moments.sd.any() for term in terms):
            yield from _of_parameters(joint, terms)
            yield from _of_shapes(joint, terms)
    for q, (term, recorded) in enumerate(zip(every, readings, strict=True)):
        if (visits := term.predictor.visits) is not None and visits.uncertainty is not None:
            effects = visits.effects(recorded, counts, term.values.approximation)
            units, influences = recorded.units(counts), visits.uncertainty.unit_influences
            every_scores = chain(influences, repeat(np.zeros(0)))
            for (shift, stretch), scores in zip(effects, every_scores, strict=False):
                yield Influence({q: shift}, {q: stretch}, *units.by_row(scores))


def _of_parameters(joint: Joint, terms: Sequence[Term]) -> Iterator[Influence]:
    assert joint.uncertainty is not None
    directions, unit_influences = joint.uncertainty
    ends = np.cumsum([term.predictor.model.n_parameters for term in terms])
    *of_terms, of_joint = np.split(directions, ends)
    approximations = [term.values.moved(part) for term, part in zip(terms, of_terms, strict=True)]
    fitted, units = [term.values.approximation for term in terms], terms[0].units
    before = _moments(joint, terms, fitted)
    resized_before = _resized(joint, terms, fitted, before)
    for change, scores, *moved in zip(of_joint.T, unit_influences, *approximations, strict=True):
        other = joint.moved(DELTA * change)
        after = [
            Normal(old.mean + _adjusted(joint, other, terms, at, new.mean - old.mean), new.sd)
            for at, (old, new) in enumerate(zip(before, _moments(other, terms, moved), strict=True))
        ]
        after = _resized(other, terms, moved, after)
        influence = Influence({}, {}, *units.by_row(scores))
        for member, old, new in zip(joint.members, resized_before, after, strict=True):
            stretch = (new.sd - old.sd) / np.where(old.sd, old.sd, 1)
            influence.mean[member] = units.to_rows(new.mean - old.mean) / DELTA
            influence.log_sd[member] = units.to_rows(stretch) / DELTA
        yield influence


def _of_shapes(joint: Joint, terms: Sequence[Term]) -> Iterator[Influence]:
    approximations = [term.values.approximation for term in terms]
    joined, resized = (
        joint.condition(terms, approximations)[0],
        joint.resizings(terms, approximations),
    )
    for at, (q, term) in enumerate(zip(joint.members, terms, strict=True)):
        size = 1.0 if resized is None else resized[0][at].stretch
        for shift, stretch in zip(*term.values.shape_effects(joined[at]), strict=True):
            shift = size * _adjusted(joint, joint, terms, at, shift)
            yield Influence({q: term.units.to_rows(shift)}, {q: term.units.to_rows(stretch)})


def _resized(
    joint: Joint,
    terms: Sequence[Term],
    approximations: Sequence[NormalApproximation],
    moments: list[Normal],
) -> list[Normal]:
    resized = joint.resizings(terms, approximations)
    return moments if resized is None else [*map(Resizing.applied, resized[0], moments)]


def _moments(
    joint: Joint, terms: Sequence[Term], approximations: Sequence[NormalApproximation]
) -> list[Normal]:
    return [
        *map(
            NormalApproximation.moments_given,
            approximations,
            joint.condition(terms, approximations)[0],
        )
    ]


def _adjusted(joint: Joint, moved: Joint, terms: Sequence[Term], at: int, shift: Array) -> Array:
    """Apply a term's adjustment to its effects.

    An adjustment takes back the linear part of any shift, and has a sampling error of its own.
    """
    if not (joint.adjustments and len(joint.adjustments[at])):
        return shift
    regressors, is_unknown = (
        joint.regressors(terms, at),
        terms[at].values.approximation.moments.sd > 0,
    )
    if not is_unknown.any():
        return shift
    taken_back = least_squares_fit(shift, regressors, terms[at].units.counts * is_unknown)
    own_error = (moved.adjustments[at] - joint.adjustments[at]) @ regressors
    return np.asarray((shift - taken_back + own_error) * is_unknown)

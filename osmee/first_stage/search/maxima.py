"""Find the model that the readings support: the textbook's, or the general one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.likelihood.readings_model import Criterion, Derivatives, ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.likelihood.thinning import calibrated, thinned
from osmee.first_stage.search import departures, starts
from osmee.first_stage.search.empirical_bayes import Group, Point, maximise
from osmee.first_stage.search.model_weights import LEAST_LOG_BAYES_FACTOR, weight_of

#: Updates of the departures' SDs that are enough for them to settle.
_ROUNDS = 15
_MOST_CALIBRATIONS = 8
#: Iterations stop once the next is expected to add less than this to the log likelihood.
_TOLERANCE, _PILOT_TOLERANCE, _TEXTBOOK_TOLERANCE = 0.05, 0.5, 1e-4


@dataclass(frozen=True, eq=False)
class Search:
    """This holds the models that `groups` reach from an `origin`, and how to make their
    criterion.

    `criterion_for` remembers the criteria that it has made.
    """

    study: Study
    origin: ReadingsModel
    groups: Sequence[Group]
    criterion_for: Callable[[Study], Criterion]

    @cached_property
    def axes(self) -> Array:
        return np.hstack([group.axes for group in self.groups])

    @cached_property
    def criterion(self) -> Criterion:
        return self.criterion_for(self.study)

    def model(self, theta: Array) -> ReadingsModel:
        return self.origin.moved(self.axes @ theta)

    def derivatives(self, theta: Array) -> Derivatives:
        return self.criterion.derivatives(self.model(theta), self.axes)

    def point(self, theta: Array | None = None, sds: Array | None = None) -> Point:
        theta = np.zeros(self.axes.shape[1]) if theta is None else theta
        sds = np.array([group.sd for group in self.groups]) if sds is None else sds
        return Point(self.groups, theta, sds, self.derivatives(theta))

    @cached_property
    def start(self) -> Point:
        """Give the point at the origin, from which the search starts."""
        return self.point()

    def on(self, study: Study) -> Search:
        return self if study is self.study else replace(self, study=study)

    def along(self, groups: Sequence[Group]) -> Search:
        return replace(self, groups=groups)


@dataclass(frozen=True, eq=False)
class Maximum:
    """This is a fitted model, with its log Bayes factor over the textbook model.

    That factor is infinite if the textbook model is not allowed.
    """

    search: Search
    point: Point
    log_bayes_factor: float = 0.0

    @cached_property
    def model(self) -> ReadingsModel:
        return self.search.model(self.point.theta)

    def on(self, study: Study) -> Maximum:
        """Give the same point, with the derivatives that another study has there."""
        search = self.search.on(study)
        return replace(self, search=search, point=search.point(self.point.theta, self.point.sds))

    def under(
        self, criterion_for: Callable[[Study], Criterion], advance: Callable[[], object]
    ) -> Maximum:
        """Find the maximum of another criterion, which lies close by."""
        search = replace(self.search, criterion_for=criterion_for)
        start = search.point(self.point.theta, self.point.sds)
        point = maximise(search.derivatives, start, advance, _TOLERANCE)
        return replace(self, search=search, point=point)


def _maximised(start: Maximum, study: Study, advance: Callable[[], object]) -> Maximum:
    """Maximise from a start, but only roughly if that is on a pilot sample of the `study`."""
    tolerance = _TOLERANCE if start.search.study is study else _PILOT_TOLERANCE
    return Maximum(
        start.search, maximise(start.search.derivatives, start.point, advance, tolerance)
    )


def _finished(near: Maximum, study: Study, advance: Callable[[], object]) -> Maximum:
    """Finish the maximisation on all the `study`'s units, or on a sample that stands for them.

    A sample is right only near the model at which it was calibrated. So it is calibrated again at
    each maximum, until that moves by a small share of an SE along each axis.
    """
    if near.search.study is study:
        return near
    if (sample := thinned(study)) is study:
        return _without_needless(near, study, advance)
    # The sample's own maximum is many SEs off, so a rough one serves for the first calibration.
    near = near.on(sample)
    point = maximise(near.search.derivatives, near.point, advance, 4 * len(near.point.theta))
    near = replace(near, point=point)
    found = _without_needless(near, _calibrated(near, study, advance), advance)
    for _ in range(_MOST_CALIBRATIONS):
        near = found.on(_calibrated(found, study, advance))
        found = _maximised(near, near.search.study, advance)
        if near.point.expected_gain < _TOLERANCE * len(near.point.theta):
            break
    return found


def _calibrated(near: Maximum, whole: Study, advance: Callable[[], object]) -> Study:
    search = near.search
    study = calibrated(search.criterion, search.on(whole).criterion, near.model, search.axes)
    advance()
    return study


def _without_needless(near: Maximum, study: Study, advance: Callable[[], object]) -> Maximum:
    """Maximise on a study, from the maximum of a pilot sample.

    A departure that the pilot could not show gets another chance, and is then left out.
    """
    search = near.search.on(study)
    point = search.point(near.point.theta, np.maximum(near.point.sds, 0.1)).with_best_sds(_ROUNDS)
    kept = point.is_active
    search = search.along(list(compress(search.groups, kept)))
    # The derivatives that were just found give the first step, unless that overshoots.
    is_kept, sds = kept[point.owners], point.sds[kept]
    start = search.point((point.theta + point.step)[is_kept], sds)
    if not start.likelihood.value > point.likelihood.value:
        start = search.point(point.theta[is_kept], sds)
    return _maximised(Maximum(search, start), study, advance)


def textbook_maximum(search: Search, advance: Callable[[], object]) -> Maximum:
    """Fit the textbook model, which has no departure."""
    search = search.along([each for each in search.groups if not each.is_departure])
    return Maximum(
        search, maximise(search.derivatives, search.point(), advance, _TEXTBOOK_TOLERANCE)
    )


def required_maximum(search: Search, advance: Callable[[], object]) -> Maximum:
    """Fit a model that the formula states, with any departures that the readings show."""
    pilot = search.on(search.study.pilot)
    near = _maximised(Maximum(pilot, pilot.start), search.study, advance)
    return replace(_finished(near, search.study, advance), log_bayes_factor=np.inf)


def score_log_bayes_factor(start: Point) -> float:
    """Approximate the departures' log Bayes factor from their scores at the textbook model."""
    return (
        start.with_best_sds(_ROUNDS).log_marginal_likelihood
        - start.without_departures().log_marginal_likelihood
    )


def general_maximum(
    search: Search, normal: ReadingsModel, is_required: bool, advance: Callable[[], object]
) -> Maximum | None:
    """Fit the general model, or return None if the readings give it no weight.

    The search's origin is the `normal` model, with the parameters by which it may depart. Its
    scores approximate the Bayes factor, so textbook data never pay for the iterations.
    """
    if not any(group.is_departure for group in search.groups):
        return None
    study, pilot = search.study, search.on(search.study.pilot)
    by_scores = (score_log_bayes_factor(each.start) for each in dict.fromkeys([pilot, search]))
    if not (is_required or any(each > LEAST_LOG_BAYES_FACTOR for each in by_scores)):
        return None
    near = _maximised(_better_start(Maximum(pilot, pilot.start), normal, study), study, advance)
    found = _finished(near, study, advance)
    gain = (
        near.point.log_marginal_likelihood
        - pilot.start.without_departures().log_marginal_likelihood
    )
    if weight_of(gain) < 1:  # otherwise the pilot sample has settled it
        gain = (
            found.point.log_marginal_likelihood
            - search.on(found.search.study).start.without_departures().log_marginal_likelihood
        )
    if not (is_required or gain > LEAST_LOG_BAYES_FACTOR):
        return None
    return replace(found, log_bayes_factor=np.inf if is_required else gain)


def _better_start(textbook: Maximum, normal: ReadingsModel, whole: Study) -> Maximum:
    """Choose a start: the textbook model, or one that gives the `whole` study normal scores.

    Readings that are far from normal need the second.
    """
    search = textbook.search
    wanted = starts.towards_normal_scores(search.origin, whole)
    if not wanted.any():
        return textbook
    theta = np.concatenate([_coordinates(group, wanted) for group in search.groups])
    origin = starts.rescaled(search.origin, search.model(theta), normal, whole)
    other = replace(search, origin=origin, groups=departures.groups(origin, whole))
    candidates = textbook, Maximum(other, other.point(theta))
    return max(candidates, key=lambda each: each.point.penalised_value)


def _coordinates(group: Group, change: Array) -> Array:
    """Find the coordinates that come nearest to a change in the parameters, but for a constant."""
    rows = group.axes.any(axis=1)
    if not (group.is_departure and change[rows].any() and group.sd >= 1):
        return np.zeros(group.axes.shape[1])
    axes = group.axes[rows] - group.axes[rows].mean(axis=0)
    return np.linalg.solve(axes.T @ axes + np.eye(axes.shape[1]), axes.T @ change[rows])

"""Find the model that the readings support: the textbook's, or the general one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osmee._arrays import Array
from osmee.calibration import departures, starts
from osmee.calibration.evidence import Group, Point, maximise
from osmee.calibration.readings_model import Criterion, Derivatives, ReadingsModel
from osmee.calibration.study import Study

#: The general model is taken if its log evidence is this much higher: a Bayes factor of 20.
EVIDENCE = 3.0
#: With more units than this, the search comes close on a subsample of about this many.
_PILOT_UNITS = 1500
_FEWEST_CHECKED = 500


@dataclass(frozen=True, eq=False)
class Search:
    """The models that `groups` reach from an `origin`, and how to make their criterion."""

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

    def maximum(self, start: Point, advance: Callable[[], object]) -> Point:
        if (few := _pilot(self.study)) is not None:
            pilot = replace(self, study=few)
            near = maximise(pilot.derivatives, pilot.point(start.theta), advance, 0.5)
            # A departure that the subsample could not show gets another chance.
            start = self.point(near.theta, np.maximum(near.sds, 0.1))
        return maximise(self.derivatives, start, advance)


@dataclass(frozen=True, eq=False)
class Maximum:
    search: Search
    point: Point

    @cached_property
    def model(self) -> ReadingsModel:
        return self.search.model(self.point.theta)


def _pilot(study: Study) -> Study | None:
    """Evenly through the units in the order of their readings, whatever the order of the rows."""
    units = np.flatnonzero(study.weights)
    stride = len(units) // _PILOT_UNITS
    if study.checked.any():
        stride = min(stride, study.checked.sum() // _FEWEST_CHECKED)
    if stride < 3:
        return None
    order = np.lexsort((study.data.mean[units], study.outside[units], study.checked[units]))
    return study.take(np.sort(units[order[stride // 2 :: stride]]))


def textbook_maximum(search: Search, advance: Callable[[], object]) -> Maximum:
    """With no departure."""
    search = replace(search, groups=[each for each in search.groups if not each.is_departure])
    return Maximum(search, maximise(search.derivatives, search.point(), advance, 1e-4))


def general_maximum(
    search: Search, normal: ReadingsModel, is_required: bool, advance: Callable[[], object]
) -> Maximum | None:
    """The general model's fit, or None if the textbook model explains the readings about as well.

    The search's origin is the `normal` model, with the parameters by which it may depart. The
    scores there foretell the evidence, so textbook data never pay for the iterations.
    """
    if not any(group.is_departure for group in search.groups):
        return None
    start = search.point()
    needed = -np.inf if is_required else start.without_departures().log_evidence + EVIDENCE
    foretold = start.with_best_sds(15).log_evidence
    reshaped = _from_normal_scores(search, normal)
    if reshaped is not None and reshaped.point.penalised_value > start.penalised_value:
        search, start = reshaped.search, reshaped.point
        foretold = max(foretold, start.with_best_sds(5).log_evidence)
    if not foretold > needed:
        return None
    found = search.maximum(start, advance)
    return Maximum(search, found) if found.log_evidence > needed else None


def _from_normal_scores(search: Search, normal: ReadingsModel) -> Maximum | None:
    """A second start, for readings that are far from normal."""
    wanted = starts.towards_normal_scores(search.origin, search.study)
    if not wanted.any():
        return None
    theta = np.concatenate([_coordinates(group, wanted) for group in search.groups])
    origin = starts.rescaled(search.origin, search.model(theta), normal, search.study)
    criterion = search.criterion
    reshaped = Search(
        search.study,
        origin,
        departures.groups(origin, search.study),
        lambda study: criterion if study is search.study else search.criterion_for(study),
    )
    return Maximum(reshaped, reshaped.point(theta))


def _coordinates(group: Group, change: Array) -> Array:
    """Those that come nearest to a change in the parameters, apart from a constant."""
    rows = group.axes.any(axis=1)
    if not (group.is_departure and change[rows].any() and group.sd >= 1):
        return np.zeros(group.axes.shape[1])
    axes = group.axes[rows] - group.axes[rows].mean(axis=0)
    return np.linalg.solve(axes.T @ axes + np.eye(axes.shape[1]), axes.T @ change[rows])

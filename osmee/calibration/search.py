"""Find the model that the readings support: the textbook's, or the general one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmee._arrays import Array
from osmee.calibration import departures, starts
from osmee.calibration.evidence import Group, Point, maximise
from osmee.calibration.readings_model import Criterion, Derivatives, ReadingsModel
from osmee.calibration.study import Study
from osmee.calibration.weighing import LEAST_EVIDENCE

#: With more units than this, the search comes close on a subsample of about this many.
_PILOT_UNITS = 1500
_FEWEST_CHECKED = 500
#: Iterations stop once the next is expected to add less than this to the log likelihood.
_TOLERANCE, _PILOT_TOLERANCE, _TEXTBOOK_TOLERANCE = 0.05, 0.5, 1e-4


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

    def on(self, study: Study) -> Search:
        return replace(self, study=study)


class _Start(NamedTuple):
    search: Search
    theta: Array | None = None


@dataclass(frozen=True, eq=False)
class Maximum:
    """`log_evidence` is over that of the textbook model. It is infinite if that is not allowed."""

    search: Search
    point: Point
    log_evidence: float = 0.0

    @cached_property
    def model(self) -> ReadingsModel:
        return self.search.model(self.point.theta)

    def under(
        self, criterion_for: Callable[[Study], Criterion], advance: Callable[[], object]
    ) -> Maximum:
        """The maximum of another criterion, which lies close by."""
        search = replace(self.search, criterion_for=criterion_for)
        start = search.point(self.point.theta, self.point.sds)
        point = maximise(search.derivatives, start, advance, _TOLERANCE)
        return replace(self, search=search, point=point)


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
    return Maximum(
        search, maximise(search.derivatives, search.point(), advance, _TEXTBOOK_TOLERANCE)
    )


def general_maximum(
    search: Search, normal: ReadingsModel, is_required: bool, advance: Callable[[], object]
) -> Maximum | None:
    """The general model's fit, or None if the textbook model explains the readings about as well.

    The search's origin is the `normal` model, with the parameters by which it may depart.
    """
    if not any(group.is_departure for group in search.groups):
        return None
    candidates = [_Start(search), *_from_normal_scores(search, normal)]
    if (few := _pilot(search.study)) is None:
        return _if_supported(candidates, is_required, advance, _TOLERANCE)
    on_few = [start._replace(search=start.search.on(few)) for start in candidates]
    if (near := _if_supported(on_few, is_required, advance, _PILOT_TOLERANCE)) is None:
        # Any departure is then small, so the textbook model is the place to start.
        return _if_supported(candidates[:1], is_required, advance, _TOLERANCE)
    whole = near.search.on(search.study)
    # A departure that the subsample could not show gets another chance.
    start = whole.point(near.point.theta, np.maximum(near.point.sds, 0.1))
    found = maximise(whole.derivatives, start, advance, _TOLERANCE)
    return _if_above(Maximum(whole, found), _baseline(search.point(), is_required))


def _if_supported(
    candidates: Sequence[_Start], is_required: bool, advance: Callable[[], object], tolerance: float
) -> Maximum | None:
    """Climb from the best of some starts, of which the first is the textbook model.

    The scores at a start foretell the evidence, so textbook data never pay for the iterations.
    """
    tried = [Maximum(start.search, start.search.point(start.theta)) for start in candidates]
    textbook, best = tried[0], max(tried, key=lambda each: each.point.penalised_value)
    baseline = _baseline(textbook.point, is_required)
    foretold = textbook.point.with_best_sds(15).log_evidence
    if best is not textbook:
        foretold = max(foretold, best.point.with_best_sds(5).log_evidence)
    if not foretold > baseline + LEAST_EVIDENCE:
        return None
    found = maximise(best.search.derivatives, best.point, advance, tolerance)
    return _if_above(Maximum(best.search, found), baseline)


def _baseline(origin: Point, is_required: bool) -> float:
    """The textbook model's log evidence."""
    return -np.inf if is_required else origin.without_departures().log_evidence


def _if_above(found: Maximum, baseline: float) -> Maximum | None:
    gain = found.point.log_evidence - baseline
    return replace(found, log_evidence=gain) if gain > LEAST_EVIDENCE else None


def _from_normal_scores(search: Search, normal: ReadingsModel) -> list[_Start]:
    """A second start, for readings that are far from normal."""
    wanted = starts.towards_normal_scores(search.origin, search.study)
    if not wanted.any():
        return []
    theta = np.concatenate([_coordinates(group, wanted) for group in search.groups])
    origin = starts.rescaled(search.origin, search.model(theta), normal, search.study)
    groups = departures.groups(origin, search.study)
    return [_Start(replace(search, origin=origin, groups=groups), theta)]


def _coordinates(group: Group, change: Array) -> Array:
    """Those that come nearest to a change in the parameters, apart from a constant."""
    rows = group.axes.any(axis=1)
    if not (group.is_departure and change[rows].any() and group.sd >= 1):
        return np.zeros(group.axes.shape[1])
    axes = group.axes[rows] - group.axes[rows].mean(axis=0)
    return np.linalg.solve(axes.T @ axes + np.eye(axes.shape[1]), axes.T @ change[rows])

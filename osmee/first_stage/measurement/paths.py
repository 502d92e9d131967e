"""A linear state-space model says how a subject's true value departs from the mean over time.

    reading(t) = level(t) + swing(t) + error
    d level = slope dt
    d swing = (speed - rate swing) dt + step dB
    d speed = -(frequency^2 swing + rate speed) dt + bend dB'

Each subject has its own straight line, and swings around it as a damped oscillator does. B and B'
are Brownian motions. A `step` makes the swing rough, as a random walk or an autoregression is, and
a `bend` makes it curve smoothly. Kalman's filter gives the likelihood in time that is linear in the
number of readings, and de Jong's (1989) recursion gives the path from all of them.

All subjects take their steps together, as arrays. A very long series would take thousands of steps
alone, so it is cut into stretches that go side by side. Both recursions are linear in what enters a
stretch. A first sweep finds that linear map, the maps are chained, and a second does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from osmee.common.arrays import Array
from osmee.data.readings.history import places_within

LEVEL, SLOPE, SWING, SPEED = range(4)
#: The states that add up to the path.
_SEEN = slice(LEVEL, None, SWING)
#: A series with up to this many events is never cut.
_SHORT = 64


class Process(NamedTuple):
    """This holds the parameters of a path.

    They begin with the states' SDs at time 0, and the correlation of level with slope.
    """

    level: float
    slope: float
    swing: float
    speed: float
    correlation: float
    step: float
    bend: float
    rate: float
    frequency: float

    @property
    def initial(self) -> Array:
        """Give the covariance of the states at time 0."""
        covariance = np.diag(self[:4]) ** 2
        covariance[[LEVEL, SLOPE], [SLOPE, LEVEL]] = self.correlation * self.level * self.slope
        return covariance

    def turns(self, elapsed: Array) -> Array:
        """Give the (2, 2, N) matrices F that carry the swing and its speed over some times."""
        angle = self.frequency * elapsed
        cos, sin = np.exp(-self.rate * elapsed) * np.array([np.cos(angle), np.sin(angle)])
        return np.array([[cos, sin / self.frequency], [-sin * self.frequency, cos]])

    def shocks(self, turns: Array) -> Array:
        """Give the covariance that the states gain meanwhile, S - F S F', with S the steady one."""
        drift = [[-self.rate, 1], [-(self.frequency**2), -self.rate]]
        steady = solve_continuous_lyapunov(drift, -(np.diag([self.step, self.bend]) ** 2))
        return np.asarray(steady[:, :, None] - np.einsum("ajn,bjn->abn", steady @ turns, turns))


class Timeline(NamedTuple):
    """This holds N events, arranged so that all stretches take their k-th step together.

    A stretch is a subject's series, or a part of a long one. The longest come first, so those that
    remain are always the leading ones.

    Attributes
    ----------
    order : (N,) array
        The events' own places.
    gaps : (N,) array
        The time since the subject's previous event, or since 0.
    sizes : array
        How many stretches take each step.
    links : list of pairs of arrays
        The subjects' first stretches and their second ones, then the second and the third, and on.
    """

    order: Array
    gaps: Array
    sizes: Array
    links: list[tuple[Array, Array]]

    @classmethod
    def of(cls, subject: Array, time: Array) -> Timeline:
        """Arrange events by subject and time. Events at the same time keep their order."""
        by_time = np.lexsort((time, subject))
        subject, time = subject[by_time], time[by_time]
        place = places_within(subject)
        gaps = np.where(place, np.diff(time, prepend=0), time)
        part, step = np.divmod(place, max(_SHORT, math.isqrt(place.max(initial=0))))
        stretch = np.cumsum(step == 0) - 1
        lengths = np.bincount(stretch)
        packed = np.lexsort((-lengths[stretch], step))
        rank, parts = np.argsort(np.argsort(-lengths, kind="stable")), part[step == 0]
        later = (np.flatnonzero(parts == each) for each in range(1, part.max(initial=0) + 1))
        links = [(rank[each - 1], rank[each]) for each in later]
        return cls(by_time[packed], gaps[packed], np.bincount(step), links)

    @property
    def n_stretches(self) -> int:
        return int(self.sizes[:1].sum())

    def steps(self) -> Iterator[tuple[slice, int]]:
        ends = np.cumsum(self.sizes)
        return zip(map(slice, ends - self.sizes, ends), self.sizes, strict=True)


class Filtered(NamedTuple):
    """This is the Kalman filter's output for N events, each given its subject's earlier readings.

    Attributes
    ----------
    mean : (C, N) array
        Of the path, for each of C columns of readings.
    variance : (N,) array
    covariances : (4, N) array
        Of the path with the states.
    """

    mean: Array
    variance: Array
    covariances: Array


def _turn(states: Array, turn: Array) -> None:
    """Carry the swing and its speed forward in time, in place and along the first axis."""
    swing = turn[0, 0] * states[SWING] + turn[0, 1] * states[SPEED]
    states[SPEED] = turn[1, 0] * states[SWING] + turn[1, 1] * states[SPEED]
    states[SWING] = swing


def filtered(process: Process, line: Timeline, values: Array, errors: Array) -> Filtered:
    """Run the Kalman filter over (C, N) `values`, whose error variances are `errors`.

    An infinite variance marks an event with no reading.
    """
    turns = process.turns(np.maximum(line.gaps, 0))
    sweep = partial(_forward, line, turns, process.shocks(turns), errors)
    state = np.zeros((4, len(values), line.n_stretches))
    covariance = np.repeat(process.initial[:, :, None], line.n_stretches, axis=2)
    if line.links:
        _enter_stretches(line, sweep, values, errors, state, covariance)
    return sweep(values, state, covariance)


def _forward(
    line: Timeline,
    turns: Array,
    shocks: Array,
    errors: Array,
    values: Array,
    state: Array,
    covariance: Array,
) -> Filtered:
    """Filter each stretch from its (4, C, S) state and its covariance, which change in place."""
    mean, covariances = np.empty(values.shape), np.empty((4, len(errors)))
    for at, size in line.steps():
        state, covariance = state[..., :size], covariance[..., :size]
        for each in state, covariance, covariance.swapaxes(0, 1):
            each[LEVEL] += line.gaps[at] * each[SLOPE]
            _turn(each, turns[..., at])
        covariance[SWING:, SWING:] += shocks[..., at]
        mean[:, at] = state[LEVEL] + state[SWING]
        covariances[:, at] = with_path = covariance[LEVEL] + covariance[SWING]
        gain = with_path / (with_path[LEVEL] + with_path[SWING] + errors[at])
        state += gain[:, None] * (values[:, at] - mean[:, at])
        covariance -= gain[:, None] * with_path
    return Filtered(mean, covariances[LEVEL] + covariances[SWING], covariances)


def _enter_stretches(
    line: Timeline,
    sweep: Callable[[Array, Array, Array], Filtered],
    values: Array,
    errors: Array,
    state: Array,
    covariance: Array,
) -> None:
    """Give each later stretch the state and covariance with which it begins, in place.

    Were its first state s known, a stretch would end at A s + b with the covariance Q, and its
    readings would give s the information J and the score h - J s. From a mean m and a covariance P
    they thus lead to (I + P J)^-1 (m + P h) and (I + P J)^-1 P, which A carries to the end.
    """
    ends = np.concatenate([np.repeat(np.eye(4)[:, :, None], state.shape[2], 2), 0 * state], axis=1)
    left, both = np.zeros(covariance.shape), np.pad(values, ((4, 0), (0, 0)))
    found = sweep(both, ends, left)
    weighted, surprises = found.mean[:4] / (found.variance + errors), both - found.mean
    sums = np.zeros(ends.shape)
    for at, size in line.steps():
        sums[..., :size] += weighted[:, None, at] * surprises[:, at]

    # From here on the stretches are the first axis, as batches of matrices have it.
    means, covariances, ends, left, sums = (
        each.transpose(2, 0, 1) for each in (state, covariance, ends, left, sums)
    )
    for before, after in line.links:
        (a, b), (minus_j, h) = np.split(ends[before], [4], 2), np.split(sums[before], [4], 2)
        m, p = means[before], covariances[before]
        carry = a @ np.linalg.inv(np.eye(4) - p @ minus_j)
        means[after] = carry @ (m + p @ h) + b
        covariances[after] = carry @ p @ a.swapaxes(1, 2) + left[before]


def smoothed(
    process: Process, line: Timeline, values: Array, errors: Array, found: Filtered
) -> tuple[Array, Array]:
    """Run the Kalman smoother, giving the path's (N,) means and variances given all the readings.

    `pull` and `information` are the gradient and the curvature, by the states, of the log
    likelihood of this and all later readings. A stretch takes those at its end, r and N, to
    r0 + B r and N0 + B N B' at its start.
    """
    turns = process.turns(np.maximum(line.gaps, 0)).swapaxes(0, 1)
    precision = 1 / (found.variance + errors)
    sweep = partial(_backward, line, turns, found, precision, (values - found.mean[0]) * precision)
    pull, information = np.zeros((4, 1, line.n_stretches)), np.zeros((4, 4, line.n_stretches))
    if line.links:
        maps = np.repeat(np.eye(4, 5, 1)[:, :, None], line.n_stretches, axis=2)
        own = information.copy()
        sweep(maps, own)
        r, n, maps, own = (each.transpose(2, 0, 1) for each in (pull, information, maps, own))
        for before, after in reversed(line.links):
            r0, b = np.split(maps[after], [1], 2)
            r[before], n[before] = r0 + b @ r[after], own[after] + b @ n[after] @ b.swapaxes(1, 2)
    return sweep(pull, information)


def _backward(
    line: Timeline,
    turns: Array,
    found: Filtered,
    precision: Array,
    surprise: Array,
    every_pull: Array,
    every_information: Array,
) -> tuple[Array, Array]:
    """Smooth each stretch from its end. Only the first of its (4, C, S) pulls meets readings."""
    mean, variance = found.mean[0].copy(), found.variance.copy()
    for at, size in reversed([*line.steps()]):
        pull, information = every_pull[..., :size], every_information[..., :size]
        with_path = found.covariances[:, at]
        gain = with_path * precision[at]
        pull[_SEEN] -= (gain[:, None] * pull).sum(axis=0)
        pull[_SEEN, 0] += surprise[at]
        along = (information * gain).sum(axis=1)
        information[_SEEN] -= along
        information[:, _SEEN] -= along[:, None]
        information[_SEEN, _SEEN] += precision[at] + (gain * along).sum(axis=0)
        mean[at] += (with_path * pull[:, 0]).sum(axis=0)
        variance[at] -= (with_path * (information * with_path).sum(axis=1)).sum(axis=0)
        for each in pull, information, information.swapaxes(0, 1):
            each[SLOPE] += line.gaps[at] * each[LEVEL]
            _turn(each, turns[..., at])
    return mean, np.maximum(variance, 0)

"""A linear state-space model says how a subject's true value departs from the mean over time.

    reading(t) = level(t) + swing(t) + error
    d level = slope dt
    d swing = (speed - rate swing) dt + step dB
    d speed = -(frequency^2 swing + rate speed) dt + bend dB'

Each subject has its own straight line, and swings around it as a damped oscillator does. B and B'
are Brownian motions. A `step` makes the swing rough, as a random walk or an autoregression is, and
a `bend` makes it curve smoothly. Kalman's filter gives the likelihood in time that is linear in the
number of readings, and de Jong's (1989) recursion gives the path from all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from osmee.common.arrays import Array
from osmee.data.readings.history import places_within

LEVEL, SLOPE, SWING, SPEED = range(4)
#: The states that add up to the path.
_SEEN = slice(LEVEL, None, SWING)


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
    """This holds N events, arranged so that all subjects take their k-th step together.

    Subjects with the most events come first, so those that remain are always the leading ones.

    Attributes
    ----------
    order : (N,) array
        The events' own places.
    gaps : (N,) array
        The time since the subject's previous event, or since 0.
    sizes : array
        How many subjects take each step.
    """

    order: Array
    gaps: Array
    sizes: Array

    @classmethod
    def of(cls, subject: Array, time: Array) -> Timeline:
        """Arrange events by subject and time. Events at the same time keep their order."""
        by_time = np.lexsort((time, subject))
        subject, time = subject[by_time], time[by_time]
        step = places_within(subject)
        gaps = np.where(step, np.diff(time, prepend=0), time)
        packed = np.lexsort((-np.bincount(subject)[subject], step))
        return cls(by_time[packed], gaps[packed], np.bincount(step))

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
    shocks, subjects = process.shocks(turns), line.sizes[:1].sum()
    state = np.zeros((4, len(values), subjects))
    covariance = np.repeat(process.initial[:, :, None], subjects, axis=2)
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


def smoothed(
    process: Process, line: Timeline, values: Array, errors: Array, found: Filtered
) -> tuple[Array, Array]:
    """Run the Kalman smoother, giving the path's (N,) means and variances given all the readings.

    `pull` and `information` are the gradient and the curvature, by the states, of the log
    likelihood of this and all later readings.
    """
    turns = process.turns(np.maximum(line.gaps, 0)).swapaxes(0, 1)
    precision, subjects = 1 / (found.variance + errors), line.sizes[:1].sum()
    surprise = (values - found.mean[0]) * precision
    every_pull, every_information = np.zeros((4, subjects)), np.zeros((4, 4, subjects))
    mean, variance = found.mean[0].copy(), found.variance.copy()
    for at, size in reversed([*line.steps()]):
        pull, information = every_pull[:, :size], every_information[..., :size]
        with_path = found.covariances[:, at]
        gain = with_path * precision[at]
        pull[_SEEN] += surprise[at] - (gain * pull).sum(axis=0)
        along = (information * gain).sum(axis=1)
        information[_SEEN] -= along
        information[:, _SEEN] -= along[:, None]
        information[_SEEN, _SEEN] += precision[at] + (gain * along).sum(axis=0)
        mean[at] += (with_path * pull).sum(axis=0)
        variance[at] -= (with_path * (information * with_path).sum(axis=1)).sum(axis=0)
        for each in pull, information, information.swapaxes(0, 1):
            each[SLOPE] += line.gaps[at] * each[LEVEL]
            _turn(each, turns[..., at])
    return mean, np.maximum(variance, 0)

"""The baseline hazard of a proportional hazards model, which jumps at each event time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osmee.common.arrays import Array


@dataclass(frozen=True, eq=False)
class EventTimes:
    """These are the K distinct event times of S strata.

    Attributes
    ----------
    times : (K,) array
        Those of each stratum in turn.
    starts : (S + 1,) array
        Where each stratum's begin.
    last : (S,) array
        The end of each stratum's follow-up.
    """

    times: Array
    starts: Array
    last: Array

    @classmethod
    def of(cls, stratum: Array, exit: Array, event: Array) -> EventTimes:
        last = np.full(stratum.max() + 1, -np.inf)
        np.maximum.at(last, stratum, exit)
        keys = np.unique(_keys(stratum[event], exit[event]))
        return cls(keys.imag, np.searchsorted(keys.real, np.arange(len(last) + 1)), last)

    def is_like(self, other: EventTimes) -> bool:
        pairs = (self.times, other.times), (self.starts, other.starts)
        return self is other or all(np.array_equal(*pair) for pair in pairs)

    @cached_property
    def strata(self) -> Array:
        """Give the stratum of each of the K times."""
        return np.repeat(np.arange(len(self.last)), np.diff(self.starts))

    @cached_property
    def _sorted_keys(self) -> Array:
        return _keys(self.strata, self.times)

    def latest(self, stratum: Array, time: Array) -> Array:
        """Find a stratum's last event time that is not after `time`, or give K if none is."""
        passed = np.searchsorted(self._sorted_keys, _keys(stratum, time), "right")
        return np.where(passed > self.starts[stratum], passed - 1, len(self.times))

    def running_sums(self, values: Array) -> Array:
        """Sum (K, ...) values up to each time within its stratum, and append a 0.

        Each stratum is summed on its own, so that a large one cannot drown a small one's digits.
        """
        result = np.zeros((len(values) + 1, *values.shape[1:]))
        for places in self._strata_by_size:
            result[places] = values[places].cumsum(axis=1)
        return result

    def remaining_sums(self, values: Array) -> Array:
        """Sum (K, ...) values from each time to the end of its stratum."""
        result = np.empty(values.shape)
        for places in self._strata_by_size:
            result[places[:, ::-1]] = values[places[:, ::-1]].cumsum(axis=1)
        return result

    @cached_property
    def _strata_by_size(self) -> list[Array]:
        """Group the strata by their number of times, giving each group's places (strata, times)."""
        sizes = np.diff(self.starts)
        distinct = np.unique(sizes[sizes > 0])
        return [self.starts[:-1][sizes == size, None] + np.arange(size) for size in distinct]


def _keys(stratum: Array, time: Array) -> Array:
    """Make sortable keys of strata and times. Complex numbers sort as pairs."""
    return np.asarray(stratum + 1j * np.clip(time, -1e300, 1e300))


@dataclass(frozen=True, eq=False)
class Baseline:
    """This is a baseline hazard, as (K,) arrays with one entry for each event time.

    Attributes
    ----------
    jumps : array
        The hazard that a row meets if it lasts through that time.
    spared : array
        How much less those meet who fail then. With ties they leave one by one (Efron 1977).
    log_rates : array
        The log baseline hazard that a failure adds to the log likelihood. It includes the constant
        that makes this the partial likelihood when x is known.
    """

    events: EventTimes
    jumps: Array
    spared: Array
    log_rates: Array

    def times(self, log_factors: Array | float) -> Baseline:
        """Multiply the hazard at each time by a factor."""
        factors = np.exp(log_factors)
        parts = self.jumps * factors, self.spared * factors, self.log_rates + log_factors
        return Baseline(self.events, *parts)

    @cached_property
    def cumulative(self) -> Array:
        """Give the (K + 1,) cumulative hazard, to be indexed by `EventTimes.latest`."""
        return self.events.running_sums(self.jumps)

    def exposures(self, entry: Array, exit: Array, event: Array) -> Array:
        """Give the baseline hazard that rows meet, from their `EventTimes.latest` at entry and
        exit.
        """
        met = self.cumulative[exit] - self.cumulative[entry]
        return np.asarray(np.maximum(met - event * self.spared.take(exit, mode="clip"), 0))

"""Who is at risk at each event time, and the baseline hazard that maximises the likelihood.

d tied events count as d steps. At step j each tied row is still at risk with the chance 1 - j / d
(Efron 1977). If rows have relative hazards r and weights c, the hazard of a step is

    h = (the step's weight of events) / (the sum of c r over those at risk),

which is Breslow's estimator. With x known, the likelihood under it is Cox's partial likelihood.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array
from osmee.responses.cox.baseline import Baseline, EventTimes

#: A row that stands for many subjects gets at most this many steps.
_MOST_STEPS_PER_ROW = 64


class RiskSets:
    """These are the risk sets of n rows at K event times, with Q steps in all.

    `entry` and `exit` (n,) are places from `EventTimes.latest`. `subjects` (n,) is how many people
    each row stands for in a tie.
    """

    def __init__(
        self,
        events: EventTimes,
        entry: Array,
        exit: Array,
        event: Array,
        counts: Array,
        subjects: Array,
    ) -> None:
        self.events, self.entry, self.exit, self.event = events, entry, exit, event
        self.counts, size, rows = counts, len(events.times), np.arange(len(exit))

        def by_time(places: Array, values: Array) -> sparse.csr_array:
            kept = (places < size) & (values != 0)
            return sparse.csr_array((values[kept], (places[kept], rows[kept])), (size, len(rows)))

        #: (K, n): going back in time, a row joins at its exit and leaves at its entry.
        self._changes = by_time(exit, np.ones(len(rows))) - by_time(entry, np.ones(len(rows)))
        self._failures = by_time(exit, 1.0 * event)
        self._late, self._failed = (
            np.flatnonzero(entry < size),
            np.flatnonzero(event * (exit < size)),
        )
        #: (K,): the weight of the events at each time.
        self.totals = self._failures @ counts
        tied = self._failures @ subjects
        most = _MOST_STEPS_PER_ROW * self._failures.sum(axis=1)
        self._steps = steps = np.clip(np.rint(tied), 1, most).astype(np.intp)
        #: (Q,): each step's time, and the share of the tied rows that has left before it.
        self._time = np.repeat(np.arange(size), steps)
        middle = np.arange(len(self._time)) - (steps.cumsum() - steps)[self._time] + 0.5
        self._gone = middle / steps[self._time] - 0.5 / np.maximum(tied, steps)[self._time]
        self._has_ties = len(self._time) > size

    def at_risk(self, values: Array, weights: Array | None = None) -> Array:
        """Sum (n, ...) values, times any weights, over those at risk at each of Q steps."""
        sums = self.events.remaining_sums(_weighted(self._changes, weights) @ values)
        if not self._has_ties:
            return sums
        failing = _weighted(self._failures, weights) @ values
        return np.asarray(sums[self._time] - _times(self._gone, failing[self._time]))

    def by_time(self, values: Array) -> Array:
        """Sum (Q, ...) values over each time's steps, giving (K, ...)."""
        if not self._has_ties:
            return values
        return np.add.reduceat(values, self._steps.cumsum() - self._steps)

    def while_at_risk(self, values: Array) -> Array:
        """Sum (Q, ...) values over the steps at which each row is at risk, giving (n, ...)."""
        sums = self.events.running_sums(self.by_time(values))
        met = sums.take(self.exit, axis=0)
        met[self._late] -= sums[self.entry[self._late]]
        if self._has_ties:
            met[self._failed] -= self.by_time(_times(self._gone, values))[self.exit[self._failed]]
        return met

    def at_failure(self, values: Array) -> Array:
        """Average (Q, ...) values over each row's time of failure, with 0 if it does not fail."""
        result = np.zeros((len(self.exit), *values.shape[1:]))
        result[self._failed] = _times(1 / self._steps, self.by_time(values))[
            self.exit[self._failed]
        ]
        return result

    def to_steps(self, values: Array) -> Array:
        """Copy (K,) values from the times to their Q steps."""
        return np.asarray(values[self._time])

    def total_risk(self, relative_hazards: Array) -> Array:
        """Give the total risk at each step.

        Subtracting late entrants must not round it below the risk of those who fail.
        """
        risks = self.counts * relative_hazards
        least = (self._failures @ risks)[self._time] * (1 - self._gone)
        return np.asarray(np.maximum(self.at_risk(risks), least) + 1e-300)

    def baseline(self, relative_hazards: Array) -> Baseline:
        risk = self.total_risk(relative_hazards)
        hazards = (self.totals / self._steps)[self._time] / risk
        log_rates = (1 - self.by_time(np.log(risk)) / self._steps) * (self.totals > 0)
        return Baseline(
            self.events, self.by_time(hazards), self.by_time(hazards * self._gone), log_rates
        )

    def hazards(self, baseline: Baseline, risk: Array) -> Array:
        """Share each time's hazard among its steps, inversely to their (Q,) total `risk`."""
        return np.asarray(self.to_steps(baseline.jumps / self.by_time(1 / risk)) / risk)

    def exposures(self, baseline: Baseline) -> Array:
        return baseline.exposures(self.entry, self.exit, self.event)


def _weighted(matrix: sparse.csr_array, weights: Array | None) -> sparse.csr_array:
    """Multiply each column of a matrix by its weight."""
    if weights is None:
        return matrix
    parts = matrix.data * weights[matrix.indices], matrix.indices, matrix.indptr
    return sparse.csr_array(parts, matrix.shape)


def _times(factors: Array, values: Array) -> Array:
    """Multiply each entry along the first axis of `values` by its factor."""
    return np.asarray(factors.reshape(-1, *[1] * (values.ndim - 1)) * values)

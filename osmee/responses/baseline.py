"""The time scale of a proportional hazards model, and the pieces of its baseline hazard.

Time is measured by the Nelson-Aalen cumulative hazard of each stratum, with the strata laid end to
end. On that clock the baseline hazard is one over the mean relative hazard of those at risk,
whatever its shape in real time. So it changes only as the risk set does, and a few constant pieces
follow it. With a piece for every event time the likelihood is Cox's partial likelihood.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from osmee._arrays import Array
from osmee._limits import MAX_COEFFICIENTS

#: In standard errors, about what the pieces may move a log hazard ratio of 1 per SD.
_TOLERANCE = 0.005
#: A tie that takes this share of the risk set changes it, so it has several steps of the clock.
_HEAVY_TIE, _STEPS = 0.05, 4


class FollowUp(NamedTuple):
    """(n,) arrays. A row is at risk after `entry`, up to and including `exit`."""

    entry: Array
    exit: Array
    event: Array
    stratum: Array


@dataclass(frozen=True, eq=False)
class Baseline:
    """
    Attributes
    ----------
    times : (K,) array
        The event times of each stratum in turn: once each, or `_STEPS` times for a heavy tie.
    starts : (S + 1,) array
        Where each stratum's times begin.
    clock : (K + 1,) array
        The clock before the first time, and after each.
    tied : (2, K) array
        At each time, how far the clock runs for those who fail then, and what each of them adds to
        the log likelihood to make it the partial one. Both follow Efron's rule for ties.
    breaks : (C + 1,) array
        The ends of the pieces, as places in `clock`.
    last : (S,) array
        The end of each stratum's follow-up.
    """

    times: Array
    starts: Array
    clock: Array
    tied: Array
    breaks: Array
    last: Array

    @classmethod
    def of(cls, rows: FollowUp, weights: Array, repeats: Array) -> Baseline:
        """With one piece for each stratum. A row stands for `repeats` subjects of equal weight."""
        failed, strata = rows.event > 0, int(rows.stratum.max()) + 1
        keys = np.unique(rows.stratum[failed] + 1j * rows.exit[failed])
        last = np.full(strata, -np.inf)
        np.maximum.at(last, rows.stratum, rows.exit)

        def counted(keys: Array) -> tuple[Baseline, Array, Array, Array]:
            starts = np.searchsorted(keys.real, np.arange(strata + 1))
            blank = cls(keys.imag, starts, keys.real, keys.real, np.unique(starts), last)
            d, weight = blank._event_sums(rows, repeats), blank._event_sums(rows, weights)
            at_risk = blank._risk_sums(rows, weights[None])[0]
            return blank, d, weight, np.maximum(at_risk * d / weight, d)

        blank, d, weight, n = counted(keys)
        if (heavy := (d >= _STEPS) & (d > _HEAVY_TIE * n)).any():
            blank, d, weight, n = counted(np.repeat(keys, np.where(heavy, _STEPS, 1)))
        step = digamma(n + 1) - digamma(n - d + 1)
        own = np.clip(1 - (n - d) * step / d, 1e-3 * step, step)
        constant = 1 - (gammaln(n + 1) - gammaln(n - d + 1)) / d - np.log(weight / d)
        return replace(blank, clock=np.append(0, step.cumsum()), tied=np.array([own, constant]))

    @property
    def edges(self) -> Array:
        return self.clock[self.breaks]

    def passed(self, stratum: Array, time: Array, side: Any = "right") -> Array:
        """The place in `clock` that each stratum has reached at each time."""
        owners = np.repeat(np.arange(len(self.last)), np.diff(self.starts))
        wanted = stratum + 1j * np.clip(time, -1e300, 1e300)  # complex numbers sort as pairs
        return np.searchsorted(owners + 1j * self.times, wanted, side)

    def _spans(self, rows: FollowUp) -> tuple[Array, Array]:
        """Each row's place at entry, and (R, n) equally likely places at its exit."""
        end = self.passed(rows.stratum, rows.exit)
        steps = (end - self.passed(rows.stratum, rows.exit, "left")) * (rows.event > 0)
        back = np.arange(max(steps.max(), 1))[:, None] * (steps > 1)
        return self.passed(rows.stratum, rows.entry), end - back

    def _event_sums(self, rows: FollowUp, values: Array) -> Array:
        ends, size = self._spans(rows)[1], len(self.times) + 1
        return np.mean([np.bincount(end, values * rows.event, size)[1:] for end in ends], axis=0)

    def _risk_sums(self, rows: FollowUp, values: Array) -> Array:
        """(p, K) sums of (p, n) values over the rows at risk at each step."""
        (first, ends), size = self._spans(rows), len(self.times) + 1
        changes = [
            np.mean([np.bincount(end, v, size) for end in ends], 0) - np.bincount(first, v, size)
            for v in values
        ]
        # Summed from the end, where the risk sets are small, so that those keep their precision.
        return np.asarray(np.array(changes)[:, :0:-1].cumsum(axis=1)[:, ::-1])

    def details(self, rows: FollowUp) -> Array:
        """(2 + R, n): the constant of the log likelihood, the clock at entry, and at each exit."""
        (first, ends), failed = self._spans(rows), rows.event > 0
        own, constant = self.tied[:, np.maximum(ends - 1, 0)]
        early = np.minimum(self.clock[ends - 1] + own, self.clock[ends])
        exits = np.where(failed, early, self.clock[ends])
        return np.vstack([constant.mean(axis=0) * failed, self.clock[first], exits])

    def cumulative(self, log_levels: Array, stratum: Array, time: Array) -> Array:
        """The cumulative baseline hazard, from the log hazard of each piece."""
        steps = np.repeat(np.exp(log_levels), np.diff(self.breaks)) * np.diff(self.clock)
        total = np.append(0, steps.cumsum())
        return np.asarray(total[self.passed(stratum, time)] - total[self.starts[stratum]])

    def split(self, rows: FollowUp, weights: Array, covariates: Array) -> Baseline:
        """Cut the pieces where the risk set's mean (p, n) covariates change most.

        What those means vary within a piece would pass for information on their effects.
        """
        z = covariates - np.average(covariates, 1, weights, keepdims=True)
        z /= np.sqrt(np.average(z**2, 1, weights, keepdims=True)) + 1e-300
        at_risk, *sums = self._risk_sums(rows, np.vstack([weights, z * weights]))
        events, means = self._event_sums(rows, weights), np.array(sums) / at_risk
        _, entry, *exits = self.details(rows)
        within = (z * (weights * (np.mean(exits, axis=0) - entry))) @ z.T - (
            means * events
        ) @ means.T
        values, vectors = np.linalg.eigh(within / events.sum())
        means = (vectors / np.sqrt(np.maximum(values, 1e-3))).T @ means
        totals = np.pad(np.vstack([events, means * events]).cumsum(axis=1), ((0, 0), (1, 0)))

        def explained(low: Array | int, high: Array | int) -> Array:
            count, *own = totals[:, np.atleast_1d(high)] - totals[:, np.atleast_1d(low)]
            return np.asarray(np.sum(np.square(own), axis=0) / count)

        def best_cut(low: int, high: int) -> list[tuple[float, int, int, int]]:
            if high - low < 2:
                return []
            at = np.arange(low + 1, high)
            gain = explained(low, at) + explained(at, high) - explained(low, high)
            return [(-float(gain.max()), low, int(at[gain.argmax()]), high)]

        breaks = list(self.breaks)
        left = (means**2).sum(axis=0) @ events - explained(self.breaks[:-1], self.breaks[1:]).sum()
        allowed = _TOLERANCE * (len(z) * events.sum()) ** 0.5
        cuts = sorted(cut for ends in pairwise(self.breaks) for cut in best_cut(*ends))
        while cuts and left > allowed and len(breaks) <= MAX_COEFFICIENTS:
            loss, low, middle, high = heapq.heappop(cuts)
            left += loss
            breaks.append(middle)
            for cut in best_cut(low, middle) + best_cut(middle, high):
                heapq.heappush(cuts, cut)
        return replace(self, breaks=np.sort(breaks))

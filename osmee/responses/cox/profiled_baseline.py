"""The baseline hazard as a nuisance: maximised out, at a cost that does not depend on the strata.

A row's relative hazard exp(eta) is unknown when x is. EM replaces it by its mean given the row's
readings and follow-up, and then takes Breslow's estimator (Hu, Tsiatis and Davidian 1998).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from osmee.common.arrays import Array
from osmee.responses.cox.baseline import Baseline
from osmee.responses.cox.risk_sets import RiskSets
from osmee.responses.details import Nuisance, Projection

#: In standard errors, how far the baseline may be left from its maximum.
_TOLERANCE = 1e-4
_MOST_SWEEPS, _MOST_UPDATES, _MEMORY = 40, 50, 4


class ProfiledBaseline(Nuisance):
    """This maximises the baseline hazard of a `Cox` family out of the likelihood.

    `subjects` (n,) marks the rows that share a true value.
    """

    def __init__(self, risk_sets: RiskSets, subjects: Array | None) -> None:
        self.risk_sets, self.subjects = risk_sets, subjects

    def maximised(self, family: Any, expect: Callable[[Any], Array], keeps_level: bool) -> Any:
        if not self._suits(family.baseline):
            nelson_aalen = self.risk_sets.baseline(np.ones(len(self.risk_sets.counts)))
            family, keeps_level = replace(family, baseline=nelson_aalen), False
        past: list[tuple[Array, Array]] = []
        previous = 0.0
        for _ in range(_MOST_SWEEPS):
            expected, square = expect(family)
            spread = np.maximum(square / expected**2 - 1, 0)
            baseline = self._updated(family.baseline, expected, np.nan_to_num(spread), keeps_level)
            change = self._log_ratio(baseline, family.baseline)
            size = self._size(change)
            # What is left is about this change, times the rate at which the changes shrink.
            rate = min(size / previous, 1) if previous else 1
            if not size * rate > _TOLERANCE or not np.nanmax(spread) > 1e-12:
                return replace(family, baseline=baseline)
            past, previous = [*past[-_MEMORY:], (np.log(baseline.jumps + 1e-300), change)], size
            family = replace(family, baseline=baseline.times(self._extrapolation(past)))
        return family

    def projection(
        self, family: Any, mean: Array, slopes: Array, keeps_level: bool
    ) -> RiskSetMeans:
        return RiskSetMeans(self.risk_sets, family.baseline, mean, slopes, keeps_level)

    def lost_information(
        self, family: Any, expected: Array, variance: Array, cross: Array, first: int
    ) -> Array:
        """Compute A' (D - V)^-1 A, for the steps' log hazards with their overall level held.

        Let p be the shares of a row's baseline hazard that come from each step. Summed over the
        rows, A is p cross', D is the diagonal of p expected, and V is variance p p'. D - V is too
        large to form, so conjugate gradients solve for it, with D as the scale.
        """
        sets = self.risk_sets
        exposures = sets.exposures(family.baseline)
        per_exposure = 1 / np.where(exposures > 0, exposures, np.inf)
        risk = sets.total_risk(expected * per_exposure)
        hazards = sets.hazards(family.baseline, risk)
        scale = np.sqrt(hazards / risk)[:, None]
        level = np.sqrt(hazards * risk / (hazards @ risk))

        def to_steps(by_row: Array, weights: Array) -> Array:
            scaled = sets.at_risk(by_row, weights) * scale
            return np.asarray(scaled - np.outer(level, level @ scaled))

        def times(flat: Array) -> Array:
            by_row = sets.while_at_risk(flat.reshape(-1, first) * scale)
            return flat - to_steps(by_row, sets.counts * variance * per_exposure**2).ravel()

        wanted = to_steps(cross, sets.counts * per_exposure)
        right = wanted[:, :first].ravel()
        operator = LinearOperator((len(right),) * 2, times, dtype=float)
        solved = cg(operator, right, right, atol=1e-3 * np.linalg.norm(right), maxiter=100)[0]
        return np.asarray(solved.reshape(-1, first).T @ wanted)

    def _suits(self, baseline: Baseline | None) -> bool:
        """Tell whether an earlier baseline was fitted to the same events, and so can be
        the start.
        """
        if baseline is None or not baseline.events.is_like(self.risk_sets.events):
            return False
        return bool(np.array_equal(baseline.jumps > 0, self.risk_sets.totals > 0))

    def _updated(
        self, baseline: Baseline, expected: Array, spread: Array, keeps_level: bool
    ) -> Baseline:
        """Make the EM updates that follow one sweep over the nodes, with no further sweep.

        `expected` is each row's number of events, and `spread` the squared coefficient of variation
        of its relative hazard. More exposure makes a frail row less likely. Were the relative
        hazard gamma, its mean would be divided by 1 + spread * (the rise in expected events).
        """
        sets = self.risk_sets

        def breslow(relative_hazards: Array) -> Baseline:
            best = sets.baseline(relative_hazards)
            rise = np.average(self._log_ratio(best, baseline), weights=sets.totals)
            return best.times(-rise) if keeps_level else best

        before = sets.exposures(baseline)
        relative = expected / np.where(before > 0, before, np.inf)
        updated = breslow(relative)
        for _ in range(_MOST_UPDATES if spread.max() > 1e-12 else 0):
            rise = relative * (sets.exposures(updated) - before)
            if self.subjects is not None:
                rise = np.bincount(self.subjects, rise * sets.counts)[self.subjects]
            last, updated = updated, breslow(relative / np.maximum(1 + spread * rise, 0.2))
            moved = self._size(self._log_ratio(updated, baseline))
            if self._size(self._log_ratio(updated, last)) < 3e-3 * moved + _TOLERANCE / 100:
                break
        return updated

    def _extrapolation(self, past: list[tuple[Array, Array]]) -> Array | float:
        """Apply Anderson's mixing to the sweeps, which are slow where rows share random effects."""
        if len(past) < 3:
            return 0.0
        places, changes = (np.diff(each, axis=0) for each in zip(*past, strict=True))
        root = np.sqrt(self.risk_sets.totals)
        mix = np.linalg.lstsq((changes * root).T, past[-1][1] * root, rcond=1e-8)[0]
        return np.asarray(np.clip(-mix @ places, -1, 1))

    def _log_ratio(self, new: Baseline, old: Baseline) -> Array:
        return np.asarray(np.log((new.jumps + 1e-300) / (old.jumps + 1e-300)))

    def _size(self, log_ratio: Array) -> float:
        """Measure a change in standard errors. A log jump's information is its number of events."""
        return float(self.risk_sets.totals @ log_ratio**2) ** 0.5


class RiskSetMeans(Projection):
    """This holds the risk sets' means of g = d log(relative hazard) / d coefficients.

    The baseline hazard takes those means up.

    `means` (Q, P) is that mean at each step, weighted by relative hazard, and `hazards` (Q,) are
    the steps' own. The information that is lost is the sum of (expected events) * mean mean'.
    """

    def __init__(
        self, sets: RiskSets, baseline: Baseline, mean: Array, slopes: Array, keeps_level: bool
    ) -> None:
        exposures = sets.exposures(baseline)
        self.sets, self._per_exposure = sets, 1 / np.where(exposures > 0, exposures, np.inf)
        self._relative = mean * self._per_exposure
        self._risk = sets.total_risk(self._relative)
        self.means = sets.at_risk(slopes, sets.counts * self._per_exposure)
        self.means /= self._risk[:, None]
        self.hazards = sets.hazards(baseline, self._risk)
        if keeps_level:
            events = self.hazards * self._risk
            self.means -= events @ self.means / events.sum()

    @property
    def information(self) -> Array:
        scaled = self.means * np.sqrt(self.hazards * self._risk)[:, None]
        return np.asarray(scaled.T @ scaled)

    def of_slopes(self) -> Array:
        return np.asarray(self._integrals(self.means) * self._relative[:, None])

    def of_scores(self, level_scores: Array) -> Array:
        return self.against_martingales(self.means, level_scores)

    def against_martingales(self, values: Array, residuals: Array) -> Array:
        """Integrate (Q, P) values against each row's martingale (Lin and Wei 1989), giving (n, P).

        `residuals` (n,) are the rows' events, less those expected of them.
        """
        relative = (self.sets.event - residuals) * self._per_exposure
        result = self._integrals(values)
        result *= -relative[:, None]
        result += self.sets.at_failure(values)
        return result

    def _integrals(self, values: Array) -> Array:
        return self.sets.while_at_risk(values * self.hazards[:, None])

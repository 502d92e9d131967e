"""Proportional hazards. The response is the event indicator, and its mean a cumulative hazard."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.cox.baseline import Baseline, EventTimes
from osmee.responses.cox.profiled_baseline import ProfiledBaseline
from osmee.responses.cox.risk_sets import RiskSets
from osmee.responses.details import Details
from osmee.responses.families.counts import poisson_deviance
from osmee.responses.family import AtNodes, Family
from osmee.responses.response import NodeDerivatives, Predictors, Response, Rows
from osmee.responses.two_moments import MomentResponse, bind

#: From this many events up, the full likelihood is less biased than the induced hazard. It takes
#: over steadily, within half as many events on either side.
FEWEST_EVENTS = 20


@dataclass(frozen=True, eq=False)
class FollowUp(Details):
    """This says when each row is at risk: after `entry`, up to and including `exit`.

    `stratum_events` is the number of events in its stratum. With `is_weighted`, a row's count is a
    sampling weight, and not a number of subjects. `tied` overrides both.
    """

    entry: Array
    exit: Array
    event: Array
    stratum: Array
    stratum_events: Array
    is_weighted: bool = False
    tied: Array | None = None

    def holding_ties(self, counts: Array) -> FollowUp:
        """Fix how many people each row stands for in a tie, whatever its later weights."""
        if self.tied is not None:
            return replace(self, tied=self.tied * (counts > 0))
        return replace(self, tied=1.0 * (counts > 0) if self.is_weighted else counts)

    def places(self, events: EventTimes) -> tuple[Array, Array]:
        """Find the last event time up to each row's entry, and up to its exit."""
        if self._placed[0] is not events:
            found = [events.latest(self.stratum, time) for time in (self.entry, self.exit)]
            self._placed[:] = events, *found
        return self._placed[1], self._placed[2]

    @cached_property
    def _placed(self) -> list:
        return [None, None, None]

    def nuisance(self, counts: Array, subjects: Array | None) -> ProfiledBaseline:
        events = EventTimes.of(self.stratum, self.exit, self.event)
        tied = np.asarray(self.holding_ties(counts).tied)
        risk_sets = RiskSets(events, *self.places(events), self.event, counts, tied)
        return ProfiledBaseline(risk_sets, subjects)


@dataclass(frozen=True, eq=False)
class Cox(Family):
    """In this family the hazard is exp(`log_level`) times the baseline's, times exp(eta).

    For rows without follow-up the mean is the hazard ratio. A stratum with under `fewest_events` is
    sparse, and partly so within `margin_of_events` of that: see `HazardResponse`.
    """

    baseline: Baseline | None = None
    log_level: float = 0.0
    fewest_events: int = 0
    margin_of_events: int = 0

    name = "cox"
    stored = Family.stored | {
        "baseline": "baseline",
        "log_level": "log_level",
        "fewest_events": "fewest_events",
        "margin_of_events": "margin_of_events",
    }
    support = (0.0, np.inf)
    is_hazard = True
    #: Event times show little of a wiggle.
    shows_wiggles = False

    @property
    def needs_likelihood(self) -> bool:
        return True

    @property
    def has_own_level(self) -> bool:
        return True

    def is_one_draw(self, precision: Array) -> bool:
        return True

    def link_unit(self, mean: Array, variance: Array, counts: Array) -> float:
        return 1.0

    def prepared(self, y: Array, counts: Array) -> Cox:
        return replace(self, fewest_events=FEWEST_EVENTS, margin_of_events=FEWEST_EVENTS // 2)

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.zeros(1), np.zeros(0)

    def beside_offset(self, offset: float) -> Cox:
        return replace(self, baseline=None, log_level=-offset)

    @property
    def free(self) -> Array:
        return np.array([self.log_level])

    def with_free(self, free: Array) -> Cox:
        return replace(self, log_level=float(free[0]))

    def variance_parts(self, mean: Array) -> tuple[float, Array]:
        return 0.0, mean

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return poisson_deviance(y, mean)


@dataclass(frozen=True, eq=False)
class ConditionalLogit(Cox):
    """This family is Cox's model for matched sets.

    With one case in a set, its chance exp(eta) / sum of exp(eta) is Cox's partial likelihood.
    """

    name = "conditional logistic"


class HazardResponse(Response):
    """This is the response of a Cox model.

    A row with the event indicator d, that meets the baseline hazard H, has the log density

        d (eta + log h) - H exp(eta),

    where h is the baseline hazard at its exit. H exp(eta) is its mean at a node.

    Averaging that over x needs H itself, which a few events cannot give, and the errors of many
    small strata do not cancel. So in a sparse stratum H exp(eta) is replaced by its mean given the
    readings. H then drops out. This is the induced hazard of Prentice (1982), which is exact as
    events become rare.
    """

    family: Cox

    @cached_property
    def _baseline(self) -> tuple[Array, Array]:
        """Give the log cumulative baseline hazard log H and the log hazard log h, (m,) each."""
        baseline, follow_up, level = self.family.baseline, self.rows.details, self.family.log_level
        assert baseline is not None
        entry, exit = follow_up.places(baseline.events)
        exposure = baseline.exposures(entry, exit, follow_up.event)
        # A row that is never at risk meets no hazard, whatever its eta.
        never = np.log(1e-20) - self.predictors.by_row[0]
        log_exposure = np.where(exposure > 0, np.log(exposure) + level, never)
        return log_exposure, baseline.log_rates.take(exit, mode="clip") + level

    @cached_property
    def nodes(self) -> AtNodes:
        by_row, by_node, cuts = self.predictors
        return self.family.at_nodes(by_row + self._baseline[0], by_node, cuts)

    @cached_property
    def _sparseness(self) -> Array:
        """Give the induced hazard its (m,) weights. Rows that share a true value give it none."""
        fewest, margin = self.family.fewest_events, self.family.margin_of_events
        ends = [fewest - 1 - margin, fewest + margin]
        weights = np.interp(self.rows.details.stratum_events, ends, [1, 0])
        return np.asarray(weights * (self.rows.starts is None))

    @cached_property
    def _hazards(self) -> Array:
        """Give the (J, m) cumulative hazard that the likelihood takes at each node."""
        hazards = self.nodes.mean[0]
        if not (share := self._sparseness).any():
            return hazards
        return np.asarray(share * (hazards * self.rows.weights).sum(axis=0) + (1 - share) * hazards)

    @property
    def mean(self) -> Array:
        return self._survivors[0]

    @cached_property
    def _survivors(self) -> tuple[Array, Array]:
        """Give the cumulative hazard given the readings, and its (J, m) derivatives by eta.

        It is -log E[exp(-H exp(eta)) | w], so both come from the true values of those who last that
        long. A subject's is shared out among its rows.
        """
        rows, hazards = self.rows, self.nodes.mean[0]
        if len(hazards) == 1:
            return hazards, hazards
        log_survival, slopes = rows.integrate(-self._hazards)
        slopes *= hazards
        least, total = slopes.sum(axis=0), -log_survival
        if rows.starts is not None:
            total = least * (total / np.add.reduceat(least * rows.copies, rows.starts))[rows.owner]
        most = np.einsum("jm,jm->m", hazards, rows.weights)  # rounding must not pass these bounds
        return np.fmax(least, np.fmin(total, most))[None], slopes

    @property
    def variance_parts(self) -> tuple[Array, Array]:
        """Give a martingale residual's variance, which is its expected number of events."""
        return np.zeros_like(self.mean), self.mean

    def mean_derivatives(self, output: int) -> NodeDerivatives:
        by_eta = self._survivors[1][None]
        return NodeDerivatives(by_eta, None, self._mean_by_log_weight, by_eta.sum(axis=1))

    def _mean_by_log_weight(self) -> Array:
        rows, mean = self.rows, self.mean[0]
        shares = self._survivors[1] / self.nodes.mean[0]
        if rows.starts is None:
            return -shares
        return -shares * mean / np.add.reduceat(mean * rows.copies, rows.starts)[rows.owner]

    @property
    def log_density(self) -> Array:
        event, (by_row, by_node, _) = self.rows.response[0], self.predictors
        of_event = event * by_node[0] + event * (by_row[0] + self._baseline[1])
        return np.asarray(of_event - self._hazards)

    def _expected(self, shares: Array) -> Array:
        """Give each node's (J, m) part in a row's expected number of events."""
        if (share := self._sparseness).any():
            shares = share * self.rows.weights * shares.sum(axis=0) + (1 - share) * shares
        return np.asarray(self.nodes.mean[0] * shares)

    def scores(self, shares: Array) -> tuple[Array, None]:
        return self.rows.response[:, None] * shares - self._expected(shares), None

    def free_scores(self, shares: Array) -> Array:
        """Give the score for the level of the baseline, which acts as an intercept does."""
        return np.asarray(self.rows.response - self._expected(shares).sum(axis=0))

    def expected_events(self, shares: Array) -> tuple[Array, Array]:
        return self._expected(shares), (1 - self._sparseness) * self.nodes.mean[0]

    def nuisance_statistics(self, shares: Array) -> Array:
        """Give the expected number of events, and its square."""
        parts = self._expected(shares)
        return np.array([parts.sum(axis=0), np.einsum("jm,jm->m", parts, self._hazards)])


@bind.register(Cox)
def _(family: Cox, rows: Rows, predictors: Predictors) -> Response:
    return (MomentResponse if rows.details is None else HazardResponse)(family, rows, predictors)

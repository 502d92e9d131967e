"""A Cox model's risks and restricted means, as outcomes that can be averaged over rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from osmee.common.arrays import Array, matrix_root
from osmee.inference.estimate import Estimate
from osmee.inference.predictive.absolute_risk import Incidence, Jumps, Periods, incidence
from osmee.inference.predictive.averaging import OfBlock
from osmee.inference.predictive.estimands import Estimand
from osmee.responses.response import NodeDerivatives
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.blocks import Block
from osmee.solver.problem import Influences, Layout

#: Rows are taken a few at a time, so that no array of theirs has many more cells than this.
_CELLS = 200_000
#: Competing causes are followed through at most this many periods, besides those of the times.
_PERIODS = 500
#: A restricted mean interpolates the risk between this many levels of the baseline hazard.
_LEVELS = 8

#: Under a sampling design, from the rows' (T, n) parts to the covariance of their total.
DesignCovariance = Callable[[Array], Array] | None


class Competitor(NamedTuple):
    """This is a competing cause: its rows' linear predictors, and its coefficients' covariance."""

    eta: Estimand
    covariance: Array


@dataclass(frozen=True, eq=False)
class Risks:
    """These T outcomes are `constant` + `mixing` times the risks at the ends of E periods.

    Attributes
    ----------
    periods : sequence of Periods
        For each of C causes, of which the first is the one whose risk is wanted.
    ends : (E,) array
    mixing, constant : (S, T, E) and (T,) arrays
    strata : (C, n) array
        Each row's stratum in each cause's model.
    """

    periods: Sequence[Periods]
    ends: Array
    mixing: Array
    constant: Array
    strata: Array
    competitors: Sequence[Competitor] = ()

    @classmethod
    def by(
        cls,
        times: Array,
        jumps: Sequence[Jumps],
        designs: Sequence[DesignCovariance],
        strata: Array,
    ) -> Risks:
        """Set up the risks by some times. The order of events matters only to competing causes."""
        events = np.unique(np.concatenate([each.events.times for each in jumps]))
        events = events[(events < times.max()) & (len(jumps) > 1)]
        cuts = np.union1d(times, events[:: 1 + len(events) // _PERIODS])
        periods = [
            each.merged(np.tile(cuts, (len(each.events.last), 1)), design)
            for each, design in zip(jumps, designs, strict=True)
        ]
        mixing = np.broadcast_to(np.eye(len(times)), (len(periods[0].hazards), *[len(times)] * 2))
        return cls(periods, np.searchsorted(cuts, times), mixing, 0 * times, strata)

    @classmethod
    def restricted_means(
        cls, times: Array, jumps: Jumps, design: DesignCovariance, strata: Array
    ) -> Risks:
        """Set up the mean survival times up to each tau, which are tau - the integral of F(t).

        The risk F is a step function of t, but a smooth one of the cumulative baseline hazard.
        """
        found = [_integration(times, *jumps.of_stratum(s)) for s in range(len(jumps.events.last))]
        cuts, weights = map(np.array, zip(*found, strict=True))
        return cls([jumps.merged(cuts, design)], np.arange(cuts.shape[1]), -weights, times, strata)

    def pieces(
        self, block: Block, layout: Layout, estimate: Estimate
    ) -> Iterator[tuple[Array, Array, Incidence]]:
        """Yield the places of a few of a block's rows, their shared strata, and their risks."""
        by_row, by_node = block.predictors(layout, estimate.coef)
        others = (each.eta.value[block.rows] for each in self.competitors)
        eta = np.array([each + 0 * block.weights for each in (by_row[0] + by_node[0], *others)])
        strata, periods = self.strata[:, block.rows], self.periods[0].hazards.shape[1]
        widths = (each.risk_set_means.shape[2] + each.loadings.shape[2] for each in self.periods)
        size = max(_CELLS // (periods * max(len(block.weights), *widths)), 1)
        for shared in np.unique(strata, axis=1).T:
            jumps = np.array([p.hazards[s] for p, s in zip(self.periods, shared, strict=True)])
            places = np.flatnonzero((shared == strata.T).all(axis=1))
            for at in np.split(places, range(size, len(places), size)):
                yield at, shared, incidence(jumps, eta[..., at], block.weights[:, at], self.ends)

    def of_block(
        self, block: Block, layout: Layout, estimate: Estimate, moves: Influences, shares: Array
    ) -> OfBlock:
        outcomes, causes = len(self.constant), range(len(self.periods))
        risk = np.empty((*block.weights.shape, outcomes))
        by_eta = np.empty((len(causes), *risk.shape))
        by_hazard = [
            np.zeros((outcomes, len(shares), *each.hazards.shape)) for each in self.periods
        ]
        for at, strata, found in self.pieces(block, layout, estimate):
            mixing, weights = self.mixing[strata[0]], shares[:, at]
            risk[:, at], by_eta[:, :, at] = found.risk @ mixing.T, found.by_eta @ mixing.T
            for k, hazards in enumerate(
                p.hazards[s] for p, s in zip(self.periods, strata, strict=True)
            ):
                within, later = weights @ found.within[k], weights @ found.later[k]
                is_past = np.arange(len(hazards)) <= self.ends[:, None, None]
                slopes = (within + later.T[..., None] * hazards) * is_past
                by_hazard[k][:, :, strata[k]] += np.tensordot(mixing, slopes, 1)

        by_nuisance = [
            each.reshape(outcomes, len(shares), p.hazards.size)
            for each, p in zip(by_hazard, self.periods, strict=True)
        ]
        for other, slopes in zip(self.competitors, by_eta[1:].sum(axis=1), strict=True):
            by_nuisance.append((slopes.T[:, None] * shares) @ other.eta.jacobian[block.rows])
        fit = BlockFit(block, layout, estimate.family, estimate.coef, moves)
        derivatives = (
            fit.chain(NodeDerivatives(by_eta[:1, ..., t], None, risk[..., t].copy))
            for t in range(outcomes)
        )
        values = (self.constant + risk.sum(axis=0)).T
        return OfBlock(values, derivatives, np.concatenate(by_nuisance, axis=-1))

    def with_nuisance(self, totals: Estimand, by_nuisance: Array) -> Estimand:
        """Add the errors of the baselines, and those of the competing causes' coefficients."""
        sizes = [each.hazards.size for each in self.periods]
        sizes += [len(each.covariance) for each in self.competitors]
        parts = np.split(by_nuisance.reshape(len(totals.value), -1), np.cumsum(sizes)[:-1], axis=1)
        slopes, loadings = map(list, zip(*map(Periods.of_totals, self.periods, parts), strict=True))
        for other, through, direct in zip(
            self.competitors, slopes[1:], parts[len(slopes) :], strict=True
        ):
            loadings.append((through + direct) @ matrix_root(other.covariance))
        return replace(totals, jacobian=totals.jacobian + slopes[0]).with_loadings(
            np.hstack(loadings)
        )


def _integration(taus: Array, times: Array, jumps: Array) -> tuple[Array, Array]:
    """Choose (Q,) times, and (T, Q) weights that integrate the risks at them up to each tau.

    The risk is interpolated by a cubic spline in the root of the cumulative hazard, through 0.
    """
    is_used = (times < taus.max()) & (jumps > 0)
    times, roots = times[is_used], np.sqrt(jumps[is_used].cumsum())
    cuts, weights = np.full(_LEVELS, taus.max()), np.zeros((len(taus), _LEVELS))
    if not len(times):
        return cuts, weights
    wanted = np.linspace(0, roots[-1], _LEVELS + 1)[1:]
    chosen = np.unique(np.searchsorted(roots, roots if len(roots) <= _LEVELS else wanted))
    size = len(chosen)
    spline = make_interp_spline(np.append(0, roots[chosen]), np.eye(size + 1), min(size, 3))
    durations = np.diff(np.minimum(np.append(times, np.inf), taus[:, None]))
    cuts[:size], weights[:, :size] = times[chosen], durations @ spline(roots)[:, 1:]
    return cuts, weights

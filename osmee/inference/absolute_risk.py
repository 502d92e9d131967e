"""The chance of an event by some time, beside any competing causes, with its standard error.

At the j-th event time, cause k has the hazard a_kj = h_kj exp(eta_k), and all causes A_j. With S_j
the chance of no event before that time, the cumulative incidence of the first cause is

    F(t) = sum over t_j <= t of S_j a_1j (1 - exp(-A_j)) / A_j.

With one cause that is 1 - exp(-H(t) exp(eta)). Its variance is by the delta method. Given the
coefficients, the logs of the jumps h are independent; and each falls with the coefficients by the
mean of d eta / d coefficients over those at risk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee._arrays import Array
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.responses.baseline import EventTimes
from osmee.responses.hazards import Cox
from osmee.responses.profiled_baseline import RiskSetMeans
from osmee.solver.block_fit import BlockFit
from osmee.solver.blocks import Block, Blocks
from osmee.solver.problem import Layout, Problem


class Jumps(NamedTuple):
    """A baseline's K jumps, the variances of their logs, and their (K, P) `risk_set_means`."""

    events: EventTimes
    hazards: Array
    variances: Array
    risk_set_means: Array

    @classmethod
    def of(cls, training: Problem, estimate: Estimate) -> Jumps:
        family, size = estimate.family, len(estimate.fixed)
        assert isinstance(family, Cox) and family.baseline and training.nuisance
        layout = Layout(training, family)
        mean, slopes = np.empty(training.n_rows), np.empty((training.n_rows, size))

        def gather(block: Block) -> None:
            fit = BlockFit(block, layout, family, estimate.coef)
            mean[block.rows], slopes[block.rows] = fit.response.mean[0], fit.jacobian(0)[:size].T

        list(Blocks(training, family, Rule(estimate.refine)).map(gather, keep=False))
        steps = training.nuisance.projection(family, mean, slopes, False)
        assert isinstance(steps, RiskSetMeans)
        sets, jumps = steps.sets, family.baseline.jumps
        shares = steps.hazards / sets.to_steps(np.maximum(jumps, 1e-300))
        events_per_step = np.maximum(sets.totals, 1e-300) / sets.by_time(np.ones(len(shares)))
        variances = sets.by_time(shares**2) / events_per_step
        means = sets.by_time(shares[:, None] * steps.means)
        return cls(family.baseline.events, jumps * np.exp(family.log_level), variances, means)

    def merged(self, stratum: int, cuts: Array) -> tuple[Array, Array, Array]:
        """One stratum's jumps, added up within each period that ends at one of the sorted `cuts`.

        Returns the totals, the variances of their logs, and their risk sets' means.
        """
        own = slice(*self.events.starts[stratum : stratum + 2])
        period = np.searchsorted(cuts, self.events.times[own])
        size, hazards = (len(cuts) + 1, len(period)), self.hazards[own]
        adding = sparse.csr_array((hazards, (period, np.arange(len(period)))), size)[:-1]
        totals = adding @ np.ones(len(period))
        divisor = np.where(totals, totals, 1)
        variances = adding @ (hazards * self.variances[own]) / divisor**2
        return totals, variances, adding @ self.risk_set_means[own] / divisor[:, None]


class Incidence(NamedTuple):
    """For T times, C causes, J nodes, m rows and Q event times.

    Attributes
    ----------
    risk : (T, m) array
    by_eta : (T, C, J, m) array
        Its derivatives by each cause's linear predictor at each node.
    by_log_jump : (T, C, m, Q) array
    """

    risk: Array
    by_eta: Array
    by_log_jump: Array


def incidence(jumps: Array, eta: Array, weights: Array, passed: Array) -> Incidence:
    """From (C, Q) jumps, (C, J, m) linear predictors and the nodes' (J, m) weights.

    `passed` (T,) counts the event times up to each time. With phi(A) = (1 - exp(-A)) / A,

        dF(t) / d log a_kj = S_j a_1j ([k = 1] phi + a_kj phi') - a_kj (F(t) - F(t_j)).
    """
    hazards = np.exp(np.minimum(eta, 200))[..., None] * jumps[:, None, None]
    total = np.maximum(hazards.sum(axis=0), 1e-300)
    phi = -np.expm1(-total) / total
    first = np.exp(total - total.cumsum(axis=-1)) * hazards[0]
    so_far = (first * phi).cumsum(axis=-1)
    at_own_time = hazards * (first * (np.exp(-total) - phi) / total + so_far)
    at_own_time[0] += first * phi
    parts = []
    for count in passed:
        risk = so_far[..., count - 1] if count else 0 * weights
        slopes = (at_own_time - hazards * risk[..., None]) * weights[..., None]
        slopes[..., count:] = 0
        parts.append(((weights * risk).sum(axis=0), slopes.sum(axis=-1), slopes.sum(axis=1)))
    return Incidence(*map(np.array, zip(*parts, strict=True)))

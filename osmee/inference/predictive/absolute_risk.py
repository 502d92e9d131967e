"""The chance of an event by some time, beside any competing causes, with its standard error.

At the j-th event time, cause k has the hazard a_kj = h_kj exp(eta_k), and all causes A_j. With S_j
the chance of no event before that time, the cumulative incidence of the first cause is

    F(t) = sum over t_j <= t of S_j a_1j (1 - exp(-A_j)) / A_j.

With one cause that is 1 - exp(-H(t) exp(eta)), however the jumps are merged. Its variance is by
the delta method. Given the coefficients, the logs of the jumps h are independent; and each falls
with the coefficients by the mean of d eta / d coefficients over those at risk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.responses.cox.baseline import EventTimes
from osmee.responses.cox.hazards import Cox
from osmee.responses.cox.profiled_baseline import RiskSetMeans
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Layout, Problem


class Periods(NamedTuple):
    """This is the baseline hazard in Q periods, with its logs' variances and (Q, P)
    risk set means.
    """

    hazards: Array
    variances: Array
    risk_set_means: Array

    def through(self, within: Array, later: Array, ends: Array) -> tuple[Array, Array]:
        """Find what the baseline adds to some risks' (m, T, P) derivatives and (m, T) variances.

        The derivatives are by the coefficients. The arguments are as in `Incidence`.
        """

        def so_far(by_period: Array) -> Array:
            return by_period.cumsum(axis=1)[:, ends]

        hazards, variances, means = (each[None] for each in self)
        slopes = so_far(within[..., None] * means)
        slopes += later[..., None] * so_far(hazards[..., None] * means)
        variance = so_far(within**2 * variances) + 2 * later * so_far(within * hazards * variances)
        return -slopes, np.maximum(variance + later**2 * so_far(hazards**2 * variances), 0)


class Jumps(NamedTuple):
    """This holds a baseline's K jumps, the variances of their logs, and (K, P) `risk_set_means`."""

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

    def merged(self, stratum: int, cuts: Array) -> Periods:
        """Add up one stratum's jumps in each period that ends at one of the sorted `cuts`."""
        of_stratum = slice(*self.events.starts[stratum : stratum + 2])
        period = np.searchsorted(cuts, self.events.times[of_stratum])
        size, hazards = (len(cuts) + 1, len(period)), self.hazards[of_stratum]
        adding = sparse.csr_array((hazards, (period, np.arange(len(period)))), size)[:-1]
        totals = adding @ np.ones(len(period))
        divisor = np.where(totals, totals, 1)
        variances = adding @ (hazards * self.variances[of_stratum]) / divisor**2
        return Periods(
            totals, variances, adding @ self.risk_set_means[of_stratum] / divisor[:, None]
        )


class Incidence(NamedTuple):
    """This is the cumulative incidence under C causes, for J nodes, m rows and Q periods.

    T of the periods end at a time that is asked for.

    Attributes
    ----------
    risk : (m, T) array
    by_eta : (C, J, m, T) array
        Its derivatives by each cause's linear predictor at each node.
    within, later : (C, m, Q) and (C, m, T) arrays
        Its derivative by the log of an earlier period's hazard h_j is within_j + h_j later(t).
    """

    risk: Array
    by_eta: Array
    within: Array
    later: Array


def incidence(jumps: Array, eta: Array, weights: Array, ends: Array) -> Incidence:
    """Compute the incidence from (C, Q) jumps, (C, J, m) linear predictors and (J, m) weights.

    `ends` (T,) are the periods that end at the times. With phi(A) = (1 - exp(-A)) / A, and R_j the
    risk that is still to come after period j,

        dF(t) / d log a_kj = S_j a_1j ([k = 1] phi + a_kj phi') - a_kj (R_j - R(t)).
    """
    ratios, jumps = np.exp(np.minimum(eta, 200))[..., None], jumps[:, None, None]
    hazards = ratios * jumps
    total = np.maximum(hazards.sum(axis=0), 1e-300)
    phi, before = -np.expm1(-total) / total, np.zeros(total.shape)
    before[..., 1:] = total[..., :-1].cumsum(axis=-1)
    first = weights[..., None] * np.exp(-before) * hazards[0]
    steps, to_come = first * phi, np.zeros(total.shape)
    to_come[..., :-1] = steps[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    within = hazards * (first * (np.exp(-total) - phi) / total - to_come)
    within[0] += steps
    later = ratios * to_come[..., ends]
    by_eta = within.cumsum(axis=-1)[..., ends] + jumps.cumsum(axis=-1)[..., ends] * later
    risk = steps.sum(axis=0).cumsum(axis=-1)[:, ends]
    return Incidence(risk, by_eta, within.sum(axis=1), later.sum(axis=1))

"""The chance of an event by some time, beside any competing causes, with its standard error.

At the j-th event time, cause k has the hazard a_kj = h_kj exp(eta_k), and all causes A_j. With S_j
the chance of no event before that time, the cumulative incidence of the first cause is

    F(t) = sum over t_j <= t of S_j a_1j (1 - exp(-A_j)) / A_j.

With one cause that is 1 - exp(-H(t) exp(eta)), however the jumps are merged. Its variance is by
the delta method. Given the coefficients, the logs of the jumps h are independent; and each falls
with the coefficients by the mean of d eta / d coefficients over those at risk.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array, matrix_root
from osmee.inference.estimate import Estimate, Moves
from osmee.quadrature.nodes import Rule
from osmee.responses.cox.baseline import EventTimes
from osmee.responses.cox.hazards import Cox
from osmee.responses.cox.profiled_baseline import RiskSetMeans
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Layout, Problem


class Periods(NamedTuple):
    """This is the baseline hazard of S strata in Q periods, and the errors of its logs.

    Attributes
    ----------
    hazards, variances : (S, Q) arrays
        The variances are of errors that are independent between periods.
    risk_set_means : (S, Q, W) array
        By the coefficients, and then by any directions of the first stage.
    loadings : (S, Q, R) array
        On independent standard normals. Under a sampling design they replace the variances.
    """

    hazards: Array
    variances: Array
    risk_set_means: Array
    loadings: Array

    def through(
        self, stratum: int, within: Array, later: Array, ends: Array
    ) -> tuple[Array, Array]:
        """Find what one stratum adds to some risks' (m, T, W) derivatives and (m, T) variances.

        The arguments are as in `Incidence`.
        """

        def so_far(by_period: Array) -> Array:
            return by_period.cumsum(axis=1)[:, ends]

        def along(columns: Array) -> Array:
            of_hazards = later[..., None] * so_far(hazards[..., None] * columns)
            return np.asarray(so_far(within[..., None] * columns) + of_hazards)

        hazards, variances, means, loadings = (each[stratum][None] for each in self)
        variance = so_far(within**2 * variances) + 2 * later * so_far(within * hazards * variances)
        variance += later**2 * so_far(hazards**2 * variances) + (along(loadings) ** 2).sum(axis=-1)
        return -along(means), np.maximum(variance, 0)

    def carried(self, moves: Moves) -> Periods:
        """Take in the first stage's directions, as `Estimand.carried` does."""
        by_coef, by_moves = np.split(self.risk_set_means, [moves.gain.shape[1]], axis=2)
        loadings = np.concatenate([self.loadings, by_moves @ matrix_root(moves.conditional)], 2)
        return self._replace(risk_set_means=by_coef + by_moves @ moves.gain, loadings=loadings)

    def of_totals(self, by_log_hazard: Array) -> tuple[Array, Array]:
        """Turn (K, S Q) derivatives by the log hazards into (K, W) slopes, and loadings."""
        means, loadings = (
            each.reshape(self.hazards.size, -1) for each in (self.risk_set_means, self.loadings)
        )
        own = by_log_hazard * np.sqrt(self.variances).ravel()
        return -by_log_hazard @ means, np.hstack([own, by_log_hazard @ loadings])


@dataclass(frozen=True, eq=False)
class Jumps:
    """This holds a baseline's K jumps, and what each row and coefficient does to them.

    `residuals` (n,) are the rows' martingale residuals.
    """

    events: EventTimes
    hazards: Array
    steps: RiskSetMeans
    residuals: Array

    @classmethod
    def of(cls, training: Problem, estimate: Estimate) -> Jumps:
        """Find the jumps' dependence on the coefficients, and on the problem's first stage."""
        family, directions = estimate.family, training.first_stage
        assert isinstance(family, Cox) and family.baseline and training.nuisance
        layout, size = Layout(training, family), len(estimate.fixed) + len(directions)

        def gather(block: Block) -> Array:
            fit = BlockFit(block, layout, family, estimate.coef, directions)
            return np.vstack([fit.response.mean, fit.jacobian(0)[:size]])

        found = Blocks(training, family, Rule(estimate.refine)).by_row(gather)
        steps = training.nuisance.projection(family, found[0], found[1:].T, False)
        assert isinstance(steps, RiskSetMeans)
        hazards = family.baseline.jumps * np.exp(family.log_level)
        return cls(family.baseline.events, hazards, steps, training.response[0] - found[0])

    def of_stratum(self, stratum: int) -> tuple[Array, Array]:
        """Give one stratum's event times and jumps."""
        places = slice(*self.events.starts[stratum : stratum + 2])
        return self.events.times[places], self.hazards[places]

    def merged(self, cuts: Array, covariance: Callable[[Array], Array] | None) -> Periods:
        """Add up each stratum's jumps in the periods that end at its sorted (S, Q) `cuts`.

        A log hazard's error is the sum of the martingale's steps over their expected events. Under
        a sampling design, `covariance` gives that of the total of the rows' (S Q, n) parts.
        """
        sets, (strata, size) = self.steps.sets, cuts.shape
        period = np.concatenate(
            [np.searchsorted(cuts[s], self.of_stratum(s)[0]) for s in range(strata)]
        )
        kept = np.flatnonzero(sets.to_steps(period < size))
        place = sets.to_steps(self.events.strata * size + period)[kept]
        of_time = sets.to_steps(np.maximum(sets.by_time(self.steps.hazards), 1e-300))
        hazards = (sets.to_steps(self.hazards) * self.steps.hazards / of_time)[kept]
        totals = np.bincount(place, hazards, strata * size)
        shape = strata * size, len(of_time)
        shares = sparse.csr_array(
            (hazards / np.maximum(totals[place], 1e-300), (place, kept)), shape
        )
        events = sets.to_steps(np.maximum(sets.totals, 1e-300) / sets.by_time(np.ones(shape[1])))

        variances, loadings = shares.power(2) @ (1 / events), np.zeros((shape[0], 0))
        if covariance is not None:
            parts = self.steps.against_martingales(
                shares.T.toarray() / events[:, None], self.residuals
            )
            variances, loadings = 0 * variances, matrix_root(covariance(parts.T * sets.counts))
        found = totals, variances, shares @ self.steps.means, loadings
        return Periods(*(each.reshape(strata, size, *each.shape[1:]) for each in found))


class Incidence(NamedTuple):
    """This is the cumulative incidence under C causes, for J nodes, m rows and Q periods.

    T of the periods end at a time that is asked for.

    Attributes
    ----------
    risk : (J, m, T) array
        At each node, times its weight.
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
    risk = steps.cumsum(axis=-1)[..., ends]
    return Incidence(risk, by_eta, within.sum(axis=1), later.sum(axis=1))

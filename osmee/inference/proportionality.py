"""A score test of proportional hazards, given the true values.

Noise in x makes the hazards given the readings converge with time, so a test on the readings would
reject a true model. This one lets a term's effect grow with a trend g(t), the rank of the event
time, under the same likelihood as the fit. For a term f, a row's score is

    E[f(x) (d g(exit) - exp(eta) * integral of g dH) | its readings and follow-up].

As in Grambsch and Therneau (1994), f is measured from its mean in each risk set. The scores of the
coefficients are then regressed out, and the variance is the sum of squares of what is left.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats

from osmee.common.arrays import Array, inverse_root
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.responses.cox.profiled_baseline import ProfiledBaseline
from osmee.responses.cox.risk_sets import RiskSets
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import integrate
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Layout, Problem


def proportionality_tests(
    problem: Problem, estimate: Estimate, terms: Sequence[Array], clusters: Array | None
) -> Array:
    """Give a p-value for each term, which is a list of columns of the model matrix."""
    scores, count = _scores(problem, estimate, terms), len(terms)
    squares, sums = _outer(scores, problem.counts, problem.subjects)
    layout = Layout(problem, estimate.family)
    ridge = np.pad(layout.ridge(estimate.precisions)[: layout.n_fixed], (1, 0))
    root = inverse_root(squares[count:, count:] + np.diag(ridge))
    regression = squares[:count, count:] @ root @ root.T
    efficient = np.hstack([np.eye(count), -regression])
    value = efficient @ sums + regression @ (ridge * np.pad(estimate.fixed, (1, 0)))
    codes = problem.subjects if clusters is None else clusters
    variance = _outer(efficient @ scores, problem.counts, codes)[0].diagonal()
    return np.asarray(stats.chi2.sf(value**2 / (variance + regression**2 @ ridge + 1e-300), 1))


def _scores(problem: Problem, estimate: Estimate, terms: Sequence[Array]) -> Array:
    """Give each row's scores for the terms' trends, the baseline's trend, and the coefficients."""
    family, nuisance, size = estimate.family, problem.nuisance, problem.width
    assert isinstance(nuisance, ProfiledBaseline)
    layout, sets = Layout(problem, family), nuisance.risk_sets
    loadings = np.zeros((len(terms), size))
    for loading, columns in zip(loadings, terms, strict=True):
        loading[columns] = estimate.fixed[columns] / (
            np.abs(estimate.fixed[columns]).max() + 1e-300
        )

    # A row's score is that of its event, less that of the events which it was expected to have.
    mean, expected = np.empty((2, problem.n_rows))
    slopes, of_event, of_expected = np.empty((3, problem.n_rows, size))

    def gather(block: Block) -> None:
        fit = BlockFit(block, layout, family, estimate.coef)
        shares, rows = integrate(fit)[1], block.rows
        events = block.response[:, None] * shares
        hazards = events - fit.response.scores(shares)[0]
        mean[rows], expected[rows] = fit.response.mean[0], hazards[0].sum(axis=0)
        slopes[rows] = fit.jacobian(0)[:size].T
        of_event[rows] = block.contract(layout, events)[:size].T
        of_expected[rows] = block.contract(layout, hazards)[:size].T

    list(Blocks(problem, family, Rule(estimate.refine)).map(gather, keep=False))
    risk = nuisance.projection(family, mean, slopes, keeps_level=False)
    trend, exposure = _trend(sets), sets.while_at_risk(risk.hazards) + 1e-300
    at_exit = sets.at_failure(trend)
    on_average = np.clip(sets.while_at_risk(trend * risk.hazards) / exposure, -0.5, 0.5)
    of_trends = (of_event * at_exit[:, None] - of_expected * on_average[:, None]) @ loadings.T
    centres = risk.means @ loadings.T * trend[:, None]
    of_trends -= risk.against_martingales(centres, sets.event - expected)
    of_coefficients = of_event - of_expected - risk.of_scores(sets.event - expected)
    return np.vstack([of_trends.T, at_exit - expected * on_average, of_coefficients.T])


def _trend(sets: RiskSets) -> Array:
    """Give, at each of Q steps, the share of a stratum's events that have happened, less a half."""
    before = sets.events.running_sums(sets.totals)[:-1] - sets.totals / 2
    whole = np.bincount(sets.events.strata, sets.totals)[sets.events.strata]
    return sets.to_steps(before / (whole + 1e-300) - 0.5)


def _outer(scores: Array, counts: Array, codes: Array | None) -> tuple[Array, Array]:
    """Sum the squares and products of the independent units' scores, and the scores themselves."""
    if codes is None:
        return (scores * counts) @ scores.T, scores @ counts
    totals = scores @ sparse.csr_array((counts, (np.arange(len(codes)), codes)))
    return totals @ totals.T, totals.sum(axis=1)

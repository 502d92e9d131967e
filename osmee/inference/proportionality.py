"""A score test of proportional hazards, given the true values.

Noise in x makes the hazards given the readings converge with time, so a test on the readings would
reject a true model. This one lets a term's effect grow with the rank of the event time, under the
same likelihood as the fit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats

from osmee._arrays import Array, inverse_root
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.solver.blocks import Block, Blocks
from osmee.solver.likelihood import integrate, row_scores
from osmee.solver.moments import Moments
from osmee.solver.problem import Layout, Problem


def proportionality_tests(
    problem: Problem, estimate: Estimate, terms: Sequence[Array], clusters: Array | None
) -> Array:
    """A p-value for each term, which is a list of columns of the model matrix."""
    family, coef = estimate.family, estimate.coef
    layout, loadings = Layout(problem, family), np.zeros((len(terms), problem.width))
    for own, columns in zip(loadings, terms, strict=True):
        own[columns] = coef[columns] / (np.abs(coef[columns]).max() + 1e-300)
    baseline = family.baseline  # type: ignore[attr-defined]
    assert problem.details is not None
    # The trend is the share of a stratum's events that have happened.
    places, size = np.searchsorted(baseline.clock, problem.details[2:]), len(baseline.clock)
    events = np.sum([np.bincount(p, problem.response[0] * problem.counts, size) for p in places], 0)
    events = events.cumsum()
    sizes = np.diff(baseline.starts)
    low, high = (np.repeat(events[at], sizes) for at in (baseline.starts[:-1], baseline.starts[1:]))
    trend = ((events[1:] + events[:-1]) / 2 - low) / (high - low) - 0.5
    levels = np.repeat(np.exp(coef[layout.cuts]), np.diff(baseline.breaks))
    total = np.append(0, (trend * levels * np.diff(baseline.clock)).cumsum())
    plain = np.append(0, (levels * np.diff(baseline.clock)).cumsum())
    clocks = (np.interp(problem.details[1:], baseline.clock, each) for each in (total, plain))
    weighted, hazard = (each[1:].mean(axis=0) - each[0] for each in clocks)
    at_exit = trend[np.maximum(places - 1, 0)].mean(axis=0)
    average = np.clip(weighted / np.maximum(hazard, 1e-300), -0.5, 0.5)

    def visit(block: Block) -> tuple[Block, Array]:
        moments = Moments(block, layout, family, coef)
        shares, rows = integrate(moments)[1], block.rows
        residual = block.response[0] * at_exit[rows] - moments.nodes.mean * average[rows]
        by_column = block.contract(layout, residual * shares)[: problem.width]
        own = [loadings @ by_column, (residual[0] * shares).sum(axis=0)[None]]
        return block, np.vstack([*own, row_scores(moments, shares)[: layout.n_fixed]])

    codes = problem.subjects if clusters is None else clusters
    count, size = len(terms), len(terms) + 1 + layout.n_fixed
    scores = np.empty((size, problem.n_rows), np.float32)
    for block, own in Blocks(problem, family, Rule(estimate.refine)).map(visit, keep=False):
        scores[:, block.rows] = own
    squares, sums = _outer(scores, problem.counts, problem.subjects)
    ridge = np.append(0, layout.ridge(estimate.precisions)[: layout.n_fixed])
    root = inverse_root(squares[count:, count:] + np.diag(ridge))
    lean = squares[:count, count:] @ root @ root.T
    efficient = np.hstack([np.eye(count), -lean])
    value = efficient @ sums + lean @ (ridge * np.append(0, estimate.fixed))
    variance = _outer(efficient.astype(np.float32) @ scores, problem.counts, codes)[0].diagonal()
    return np.asarray(stats.chi2.sf(value**2 / (variance + lean**2 @ ridge + 1e-300), 1))


def _outer(scores: Array, counts: Array, codes: Array | None) -> tuple[Array, Array]:
    """The sums of squares and products of the independent units' scores, and the scores' sum."""
    if codes is None:
        chunks = np.array_split(np.arange(len(counts)), len(counts) // 20_000 + 1)
        units = (scores[:, rows] * np.sqrt(counts[rows]) for rows in chunks)
        return np.asarray(sum(each @ each.T for each in units)), scores @ counts
    totals = scores @ sparse.csr_array((counts, (np.arange(len(codes)), codes)))
    return totals @ totals.T, totals.sum(axis=1)

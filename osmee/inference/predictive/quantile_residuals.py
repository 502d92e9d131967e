"""Residuals that are standard normal if the model is right (Dunn and Smyth, 1996)."""

from __future__ import annotations

import numpy as np
from scipy import special

from osmee.common.arrays import Array
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Layout, Problem


def quantile_residuals(problem: Problem, estimate: Estimate) -> Array | None:
    """Compute Phi^-1(u), with u uniform between P(Y < y) and P(Y <= y), each averaged over x.

    The seed is fixed. None for classes, shares of trials and censored or measured responses.
    """
    family = estimate.family
    is_binary = family.is_one_draw(problem.precision) and np.isin(problem.response, (0, 1)).all()
    if family.n_outputs > 1 or problem.details is not None:
        return None
    if family.is_probability and not is_binary and family.name != "beta":
        return None
    layout = Layout(problem, family)

    def visit(block: Block) -> tuple[Array | slice, Array]:
        by_row, by_node = block.predictors(layout, estimate.coef)
        y = problem.response[0, block.rows]
        given = family.distribution(by_row, by_node, block.precision)
        if is_binary:
            below, through = y * (1 - given.mean), 1 - (1 - y) * given.mean
        else:
            through = given.cdf(y)
            below = given.cdf(y - 1) if family.is_count else through
            below = np.where(y <= family.support[0], 0, below)
        return block.rows, np.array([(block.weights * p).sum(axis=0) for p in (below, through)])

    ends = np.empty((2, problem.n_rows))
    for rows, of_block in Blocks(problem, family, Rule()).map(visit, keep=False):
        ends[:, rows] = of_block
    uniform = ends[0] + np.random.default_rng(0).random(problem.n_rows) * (ends[1] - ends[0])
    return np.asarray(special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)))

"""Each independent unit's score, from which any sandwich covariance is made."""

from __future__ import annotations

from functools import reduce

import numpy as np

from osmee._arrays import Array
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.solver.blocks import Block, Blocks
from osmee.solver.likelihood import block_scores
from osmee.solver.moments import Moments
from osmee.solver.problem import Layout, Problem


def unit_scores(problem: Problem, estimate: Estimate, likelihood: bool) -> Array:
    """(P, units): the fixed coefficients' scores, or quasi-scores, of each row or subject.

    A row's frequency weight is included. Random effects stay at their estimates.
    """
    layout = Layout(problem, estimate.family)

    def visit(block: Block) -> tuple[Array | slice, Array]:
        moments = Moments(block, layout, estimate.family, estimate.coef)
        if likelihood:
            return block.rows, block_scores(moments)[1] * block.counts
        return block.rows, reduce(np.add, map(np.multiply, *moments.working_rows()))

    scores = np.empty((layout.n_fixed, problem.n_rows))
    for rows, own in Blocks(problem, estimate.family, Rule(estimate.refine)).map(visit, keep=False):
        scores[:, rows] = own[: layout.n_fixed]
    if problem.subjects is None:
        return scores
    return np.array([np.bincount(problem.subjects, each) for each in scores])

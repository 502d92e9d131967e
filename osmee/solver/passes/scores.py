"""Each row's own score, for covariances and tests that do not trust the model's variance."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import block_scores, integrate, row_scores
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.passes.state import Scorer, make_pass
from osmee.solver.problem import Layout


class RowScores(NamedTuple):
    """These are (W, m) scores, each times its row's frequency."""

    block: Block
    scores: Array


def quasi_scores(
    blocks: Blocks, layout: Layout, family: Family, coef: Array, scorer: Scorer = block_scores
) -> Iterator[RowScores]:
    """Compute the quasi-scores M r. Any parameters of the family take theirs from `scorer`."""
    problem, joint = blocks.problem, None
    if problem.dependence is not None:
        rows = make_pass(blocks, layout, coef, family, None, None).decorrelated
        assert rows is not None
        joint = rows.slopes * rows.residuals

    def visit(block: Block) -> RowScores:
        fit = BlockFit(block, layout, family, coef)
        if joint is None:
            working = fit.working_rows()
            scores = reduce(np.add, map(np.multiply, working.slopes, working.residuals))
        else:
            scores = joint[:, block.rows]
        if layout.has_free:
            scores[layout.free] = scorer(fit)[1][layout.free] * block.counts
        return RowScores(block, scores)

    return blocks.map(visit)


def likelihood_scores(
    blocks: Blocks, layout: Layout, family: Family, coef: Array
) -> Iterator[RowScores]:
    """Compute the likelihood's scores, less what those of any nuisance parameters account for."""
    problem, size = blocks.problem, layout.n_fixed
    if problem.nuisance is not None:
        mean, level_scores = np.empty((2, problem.n_rows))
        slopes = np.empty((problem.n_rows, size))

        def gather(block: Block) -> None:
            fit = BlockFit(block, layout, family, coef)
            mean[block.rows], slopes[block.rows] = fit.response.mean[0], fit.jacobian(0)[:size].T
            level_scores[block.rows] = fit.response.free_scores(integrate(fit)[1])[0]

        list(blocks.map(gather))
        projection = problem.nuisance.projection(family, mean, slopes, layout.has_free)
        explained = projection.of_scores(level_scores)

    def visit(block: Block) -> RowScores:
        fit = BlockFit(block, layout, family, coef)
        scores = row_scores(fit, integrate(fit)[1])
        if problem.nuisance is not None:
            scores[:size] -= explained[block.rows].T
        return RowScores(block, scores * block.counts)

    return blocks.map(visit)

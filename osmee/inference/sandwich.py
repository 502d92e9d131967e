"""The variance of the score over independent units, through both stages of the fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee._arrays import Array
from osmee.quadrature.posterior import Influence
from osmee.solver.blocks import Block
from osmee.solver.likelihood import block_scores
from osmee.solver.moments import Moments
from osmee.solver.objectives import Objective
from osmee.solver.state import State


class Independent(NamedTuple):
    """Each row's cluster, if rows are not independent, and each cluster's stratum, if sampled."""

    codes: Array | None
    strata: Array | None
    corrected: bool


def row_estimating_functions(moments: Moments, likelihood: bool) -> Array:
    """Each row's score or quasi-score, times its frequency, laid out as by `Moments.chain`."""
    layout, counts = moments.layout, moments.block.counts
    if likelihood:
        return np.asarray(block_scores(moments)[1] * counts)
    scores = reduce(np.add, map(np.multiply, *moments.working_rows()))
    if layout.free.stop > layout.free.start:
        scores[layout.free] = block_scores(moments)[1][layout.free] * counts
    return np.asarray(scores)


def score_variance(
    objective: Objective,
    state: State,
    pull: Array,
    influences: Sequence[Influence],
    units: Independent,
    edf: float,
) -> Array:
    """(P, P). A row moves the score itself, and through `pull` (P, D) by moving the error model."""
    problem, layout = objective.problem, objective.layout
    known = [at for at, each in enumerate(influences) if each.scores is not None]
    moves = np.reshape([influences[at].scores for at in known], (len(known), problem.n_rows))
    elsewhere = (pull * [each.elsewhere for each in influences]) @ pull.T

    def visit(block: Block) -> tuple[Block, Array]:
        moments = Moments(block, layout, state.family, state.coef)
        own = row_estimating_functions(moments, objective.joint)[: layout.n_fixed] / state.excess
        return block, own - pull[:, known] @ (moves[:, block.rows] * block.counts)

    if (codes := units.codes) is None:
        squares, total = np.zeros((layout.n_fixed,) * 2), np.zeros(layout.n_fixed)
        for block, own in objective.blocks.map(visit):
            squares += (own / np.where(block.counts, block.counts, 1)) @ own.T
            total += own.sum(axis=1)
        return squares - np.outer(total, total) / problem.nobs + elsewhere
    strata = np.zeros(codes.max() + 1, int) if units.strata is None else units.strata
    totals = np.zeros((len(strata), layout.n_fixed))
    for block, own in objective.blocks.map(visit):
        np.add.at(totals, codes[block.rows], own.T)
    sizes = np.bincount(strata)
    members = sparse.csr_array((1 / sizes[strata], (strata, np.arange(len(strata)))))
    totals -= (members @ totals)[strata]
    factor = (sizes / (sizes - 1))[strata]
    if units.strata is None:
        factor = (factor * (problem.nobs - 1) / max(problem.nobs - edf, 1)) ** units.corrected
    return np.asarray((totals.T * factor) @ totals + elsewhere)

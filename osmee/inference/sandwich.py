"""The variance of the score over independent units, through both stages of the fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee._arrays import Array
from osmee.quadrature.posterior import Influence
from osmee.solver.blocks import Block
from osmee.solver.objectives import Objective
from osmee.solver.state import State


class Independent(NamedTuple):
    """Each row's cluster, if rows are not independent, and each cluster's stratum, if sampled."""

    codes: Array | None
    strata: Array | None
    corrected: bool


def score_variance(
    objective: Objective,
    state: State,
    by_error_model: Array,
    influences: Sequence[Influence],
    units: Independent,
    edf: float,
) -> Array:
    """(P, P). A row moves the score itself, and also by moving the error model.

    `by_error_model` (P, D) holds the score's derivatives along the `influences`.
    """
    problem, layout = objective.problem, objective.layout
    known = [at for at, each in enumerate(influences) if each.scores is not None]
    moves = np.reshape([influences[at].scores for at in known], (len(known), problem.n_rows))
    elsewhere = (by_error_model * [each.elsewhere for each in influences]) @ by_error_model.T

    def row_parts() -> Iterator[tuple[Block, Array]]:
        for block, scores in objective.row_scores(state):
            through_model = by_error_model[:, known] @ (moves[:, block.rows] * block.counts)
            yield block, scores[: layout.n_fixed] / state.excess - through_model

    if (codes := units.codes) is None:
        squares, total = np.zeros((layout.n_fixed,) * 2), np.zeros(layout.n_fixed)
        for block, part in row_parts():
            squares += (part / np.where(block.counts, block.counts, 1)) @ part.T
            total += part.sum(axis=1)
        return squares - np.outer(total, total) / problem.nobs + elsewhere
    strata = np.zeros(codes.max() + 1, int) if units.strata is None else units.strata
    totals = np.zeros((len(strata), layout.n_fixed))
    for block, part in row_parts():
        np.add.at(totals, codes[block.rows], part.T)
    sizes = np.bincount(strata)
    members = sparse.csr_array((1 / sizes[strata], (strata, np.arange(len(strata)))))
    totals -= (members @ totals)[strata]
    factor = (sizes / (sizes - 1))[strata]
    if units.strata is None:
        factor = (factor * (problem.nobs - 1) / max(problem.nobs - edf, 1)) ** units.corrected
    return np.asarray((totals.T * factor) @ totals + elsewhere)

"""The variance of the score over independent units, through both stages of the fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array, weighted_gram
from osmee.quadrature.posterior import Influence
from osmee.solver.iteration.objectives import Objective
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.state import State
from osmee.solver.working_model import Solution


class Independent(NamedTuple):
    """This gives each row's cluster, if rows are not independent, and each cluster's stratum.

    `corrected` asks for the small-sample factor. A row's score is divided by (1 - its leverage) to
    the `leverage_power`, which is 1/2 for HC2 and 1 for HC3.
    """

    codes: Array | None = None
    strata: Array | None = None
    corrected: bool = False
    leverage_power: float = 0.0


class RowParts(NamedTuple):
    """This holds some rows, their (m,) counts, and the (P, m) parts that they have in a total."""

    rows: slice | Array
    counts: Array
    parts: Array


def score_variance(
    objective: Objective,
    state: State,
    solution: Solution,
    by_error_model: Array,
    influences: Sequence[Influence],
    units: Independent,
) -> Array:
    """Estimate the (P, P) variance of the score.

    A row moves the score itself, and also moves it by moving the error model.

    `by_error_model` (P, D) holds the score's derivatives along the `influences`.
    """
    problem, layout = objective.problem, objective.layout
    known = [at for at, each in enumerate(influences) if each.scores is not None]
    moves = np.reshape([influences[at].scores for at in known], (len(known), problem.n_rows))
    elsewhere = (by_error_model * [each.elsewhere for each in influences]) @ by_error_model.T

    def row_parts() -> Iterator[RowParts]:
        for block, scores in objective.row_scores(state):
            through_model = by_error_model[:, known] @ (moves[:, block.rows] * block.counts)
            direct = scores[: layout.n_fixed] / state.excess
            if units.leverage_power:
                fit = BlockFit(block, layout, state.family, state.coef)
                left = 1 - _leverages(fit, solution.covariance / state.excess)
                # A row that alone fixes a coefficient has no residual to enlarge.
                direct = direct / np.where(left > 1e-8, left, np.inf) ** units.leverage_power
            yield RowParts(block.rows, block.counts, direct - through_model)

    return variance_of_total(row_parts(), units, problem.nobs, solution.edf.sum()) + elsewhere


def _leverages(fit: BlockFit, covariance: Array) -> Array:
    """Give the diagonal of the working model's hat matrix, for one copy of each row."""
    slopes, counts = fit.working_rows().slopes[0], fit.block.counts
    return np.asarray((slopes * (covariance @ slopes)).sum(axis=0) / np.where(counts, counts, 1))


def variance_of_total(
    parts: Iterable[RowParts], units: Independent, nobs: float, edf: float
) -> Array:
    """Estimate the (P, P) variance of the sum of all the rows' parts."""
    if (codes := units.codes) is None:
        sums = [
            (weighted_gram(of_rows, 1 / np.where(n, n, 1)), of_rows.sum(axis=1))
            for _, n, of_rows in parts
        ]
        squares, total = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
        factor = (nobs / max(nobs - edf, 1)) ** units.corrected
        # Scores that leverage has enlarged do not sum to 0, though each has that expectation.
        centre = np.outer(total, total) / nobs * (not units.leverage_power)
        return np.asarray(factor * (squares - centre))
    strata = np.zeros(codes.max() + 1, int) if units.strata is None else units.strata
    totals = np.zeros(0)
    for rows, _, of_rows in parts:
        totals = totals if totals.size else np.zeros((len(strata), len(of_rows)))
        np.add.at(totals, codes[rows], of_rows.T)
    sizes = np.bincount(strata)
    members = sparse.csr_array((1 / sizes[strata], (strata, np.arange(len(strata)))))
    totals -= (members @ totals)[strata]
    factors = (sizes / (sizes - 1))[strata]
    if units.strata is None:
        factors = (factors * (nobs - 1) / max(nobs - edf, 1)) ** units.corrected
    return np.asarray((totals.T * factors) @ totals)


def larger_variance(model: Array, empirical: Array) -> Array:
    """Take the larger of two (P, P) variances, along each direction that both leave uncorrelated.

    With model = L L' and L^-1 empirical L^-T = V D V', this is L V max(D, 1) V' L'. It does not
    depend on the units or the coding of the P quantities.
    """
    root = np.linalg.cholesky(model)
    ratios, directions = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, empirical).T))
    spread = root @ directions * np.sqrt(np.maximum(ratios, 1))
    return np.asarray(spread @ spread.T)

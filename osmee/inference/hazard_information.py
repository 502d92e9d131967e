"""The observed information of a hazard model, with x integrated and the baseline maximised out.

By Louis's (1982) identity, a row's information is that which it would have if x were known, less
the variance of the score that it would then have. Both are taken over x given the row's follow-up.
At node j let d be the derivatives of eta, r the martingale residual, s the node's share, and e its
part in the expected number of events. The information is then

    sum of (e - s r^2) d d'  +  g g',   where g = sum of s r d.

The error model moves the nodes, and d with them, so its cross terms also lose that change in d
times the score for eta, which is s y - e for the event indicator y.

A row's baseline hazard H acts as an offset on its expected events. `Nuisance.lost_information`
takes the cross derivatives with log H to what the baseline's estimate costs.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.response import NodeDerivatives
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import integrate
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.passes.state import State
from osmee.solver.problem import Influences, Layout, Problem


class _BlockPart(NamedTuple):
    """This is a block's part in the information, and its rows' derivatives by their log H."""

    rows: Array | slice
    information: Array
    cross: Array
    expected: Array
    variance: Array


def has_hazard_information(problem: Problem, layout: Layout, influences: Influences) -> bool:
    """Tell whether the formula holds: for a hazard whose rows share no unknown."""
    shares_nothing = problem.subjects is None and not layout.depth and not influences.classes
    return problem.nuisance is not None and shares_nothing


def hazard_information(
    blocks: Blocks, layout: Layout, state: State, directions: Array, influences: Influences
) -> Array:
    """Give the information's (d, d + D) entries along (P, d) directions of the coefficients.

    The last D columns are its cross terms with the error model's `influences`.
    """
    problem, size = blocks.problem, directions.shape[1]
    assert problem.nuisance is not None
    information = np.zeros((size, size + len(influences)))
    cross = np.empty((problem.n_rows, size + len(influences)))
    expected, variance = np.empty((2, problem.n_rows))
    for part in blocks.map(partial(_of_block, layout, state, directions, influences)):
        information += part.information
        cross[part.rows], expected[part.rows] = part.cross.T, part.expected
        variance[part.rows] = part.variance
    lost = problem.nuisance.lost_information(state.family, expected, variance, cross, size)
    return information - lost


def _of_block(
    layout: Layout, state: State, directions: Array, influences: Influences, block: Block
) -> _BlockPart:
    fit = BlockFit(block, layout, state.family, state.coef, influences)
    shares = integrate(fit)[1]
    expected, hazards = fit.response.expected_events(shares)
    residuals = block.response - hazards
    deviations = hazards - np.einsum("jm,jm->m", shares, hazards)
    weighted = shares * residuals

    def along(by_eta: Array) -> Array:
        """Sum (J, m) values times d over the nodes, giving (d + D, m)."""
        found = fit.chain(NodeDerivatives(by_eta[None], None, lambda: shares, by_eta.sum(axis=0)))
        return np.vstack([directions.T @ found[: layout.n_fixed], found[layout.n_fixed :]])

    curvatures, scores = (expected - weighted * residuals) * block.counts, along(weighted)
    information = (scores[: directions.shape[1]] * block.counts) @ scores.T
    information += _weighted_squares(fit, curvatures, directions, along(curvatures))
    by_eta = (shares * block.response - expected) * block.counts
    information[:, directions.shape[1] :] -= _through_columns(fit, by_eta, directions)
    variance = np.einsum("jm,jm,jm->m", shares, deviations, deviations)
    cross = along(expected + weighted * deviations)
    return _BlockPart(block.rows, information, cross, expected.sum(axis=0), variance)


def _weighted_squares(fit: BlockFit, weights: Array, directions: Array, totals: Array) -> Array:
    """Sum c d d' over the nodes and rows, for (J, m) weights c whose sums of c d are `totals`.

    The exact columns and the level are the same at each of a row's nodes, so they need only
    those sums. The other columns are taken one function at a time.
    """
    block, layout, size = fit.block, fit.layout, directions.shape[1]
    by_row = directions[block.exact_columns].T @ block.exact + directions[layout.free].T
    squares = by_row @ totals.T
    if not block.terms:
        return np.asarray(squares)
    noisy = np.r_[tuple(columns for columns, _ in block.terms)]
    for coef, loading in _noisy_functions(fit, directions):
        values = sum(term.values(coef[None, columns]) for columns, term in block.terms)
        by_eta = weights * values
        sums = block.contract(layout, by_eta).sum(axis=1)
        sums[layout.free] = by_eta.sum()
        squares[:, :size] += np.outer(loading, sums @ directions)
    for predictor, changes in fit.influences.moves.items():
        for motion, change in zip(fit.motions[predictor], changes, strict=True):
            moved = block.contract(layout, weights * motion)[noisy] @ change[:, block.rows].T
            squares[:, size:] += directions[noisy].T @ moved
    return np.asarray(squares)


def _through_columns(fit: BlockFit, by_eta: Array, directions: Array) -> Array:
    """Sum the (J, m) scores times the change in d as the error model moves, giving (d, D)."""
    block, moves = fit.block, fit.influences.moves
    found = np.zeros((directions.shape[1], len(fit.influences)))
    for coef, loading in _noisy_functions(fit, directions) if moves else ():
        for predictor, motions in block.motions(fit.layout, coef).items():
            for motion, change in zip(motions, moves.get(predictor, ()), strict=False):
                by_row = np.einsum("jm,ljm->m", by_eta, motion)
                found[:, : len(change)] += np.outer(loading, change[:, block.rows] @ by_row)
    return found


def _noisy_functions(fit: BlockFit, directions: Array) -> Iterator[tuple[Array, Array]]:
    """List coefficients that span the directions' noisy part, each with its (d,) loadings."""
    if not fit.block.terms:
        return
    noisy = np.r_[tuple(columns for columns, _ in fit.block.terms)]
    functions, loadings = np.linalg.qr(directions[noisy])
    for function, loading in zip(functions.T, loadings, strict=True):
        coef = np.zeros(len(fit.coef))
        coef[noisy] = function
        yield coef, loading

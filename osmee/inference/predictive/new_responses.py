"""Quantiles of a new response, which its own scatter, its true value and the estimate all move."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from osmee.common.arrays import Array
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Layout, Problem

_POINTS, _REACH, _HALVINGS = 61, 6.0, 36


def response_quantiles(
    problem: Problem, estimate: Estimate, variance: Array, levels: Sequence[float]
) -> Array:
    """Compute the (levels, n) quantiles of a new response.

    `variance` (n,) is that of each row's linear predictor, given its true values.
    """
    family = estimate.family
    layout = Layout(problem, family)

    def visit(block: Block) -> tuple[Array | slice, Array]:
        by_row, by_node = block.predictors(layout, estimate.coef)
        blurred = _on_a_grid if len(by_row) == 1 else _beside_each_node
        eta, masses = blurred(by_row[:, None] + by_node, block.weights, variance[block.rows])
        given = family.distribution(0 * by_row, eta, block.precision)
        mean, spread = given.mean, given.variance
        centre = (masses * mean).sum(axis=0)
        sd = np.sqrt((masses * (spread + (mean - centre) ** 2)).sum(axis=0))
        ends = []
        for level in levels:
            # Cantelli's inequality brackets the quantile.
            low, high = centre - sd / level**0.5 - family.is_count, centre + sd / (1 - level) ** 0.5
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                under = (masses * given.cdf(middle)).sum(axis=0) < level
                low, high = np.where(under, middle, low), np.where(under, high, middle)
            # A quantile that lies on a mass at the floor, as a Tweedie's 0 can, is above `low`.
            ends.append(np.clip(np.rint(high) if family.is_count else low, *family.support))
        return block.rows, np.array(ends)

    rule = Rule(refine=max(2 * estimate.refine, 4)) if family.parts else Rule()
    result = np.empty((len(levels), problem.n_rows))
    for rows, ends in Blocks(problem, family, rule).map(visit, keep=False):
        result[:, rows] = ends
    return result


def _beside_each_node(eta: Array, weights: Array, variance: Array) -> tuple[Array, Array]:
    """Blur the first of (L, J, m) predictors by a normal, on three points around each node."""
    if not variance.any():
        return eta, weights
    shift = np.zeros_like(eta)
    shift[0] = np.sqrt(3 * variance)
    moved = np.concatenate([eta - shift, eta, eta + shift], axis=1)
    return moved, np.concatenate([weights, 4 * weights, weights]) / 6


def _on_a_grid(eta: Array, weights: Array, variance: Array) -> tuple[Array, Array]:
    """Blur (1, J, m) values by a normal of this `variance`, giving masses on an even grid."""
    eta = eta[0]
    centre = (weights * eta).sum(axis=0)
    sd = np.sqrt((weights * (eta - centre) ** 2).sum(axis=0) + variance) + 1e-300
    grid = np.linspace(-_REACH, _REACH, _POINTS)[:, None]
    blur = np.maximum(np.sqrt(variance) / sd, 0.6 * (grid[1] - grid[0]))
    masses = np.array(
        [(weights * np.exp(-0.5 * ((z - (eta - centre) / sd) / blur) ** 2)).sum(0) for z in grid]
    )
    masses /= masses.sum(axis=0)
    return (centre + sd * grid / np.sqrt((masses * grid**2).sum(axis=0)))[None], masses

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
        eta, masses = _on_a_grid(by_row[0] + by_node[0], block.weights, variance[block.rows])
        mean = family.at_nodes(np.zeros((1, block.size)), eta[None], np.zeros(0)).mean[0]
        spread = family.variance(mean) / block.precision * np.ones(mean.shape)
        centre = (masses * mean).sum(axis=0)
        sd = np.sqrt((masses * (spread + (mean - centre) ** 2)).sum(axis=0))
        ends = []
        for level in levels:
            # Cantelli's inequality brackets the quantile.
            low, high = centre - sd / level**0.5 - family.is_count, centre + sd / (1 - level) ** 0.5
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                under = (masses * family.cdf(middle, mean, spread)).sum(axis=0) < level
                low, high = np.where(under, middle, low), np.where(under, high, middle)
            # A quantile that lies on a mass at the floor, as a Tweedie's 0 can, is above `low`.
            ends.append(np.clip(np.rint(high) if family.is_count else low, *family.support))
        return block.rows, np.array(ends)

    result = np.empty((len(levels), problem.n_rows))
    for rows, ends in Blocks(problem, family, Rule()).map(visit, keep=False):
        result[:, rows] = ends
    return result


def _on_a_grid(eta: Array, weights: Array, variance: Array) -> tuple[Array, Array]:
    """Blur (J, m) values by a normal of this `variance`, giving masses on an even grid."""
    centre = (weights * eta).sum(axis=0)
    sd = np.sqrt((weights * (eta - centre) ** 2).sum(axis=0) + variance) + 1e-300
    grid = np.linspace(-_REACH, _REACH, _POINTS)[:, None]
    blur = np.maximum(np.sqrt(variance) / sd, 0.6 * (grid[1] - grid[0]))
    masses = np.array(
        [(weights * np.exp(-0.5 * ((z - (eta - centre) / sd) / blur) ** 2)).sum(0) for z in grid]
    )
    masses /= masses.sum(axis=0)
    return centre + sd * grid / np.sqrt((masses * grid**2).sum(axis=0)), masses

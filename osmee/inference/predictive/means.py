"""Evaluate an estimate on rows, which need not be those that it was fitted to."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import log_likelihoods
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Influences, Layout, Problem

#: A prediction is one pass, so it can afford a finer and wider rule than the fit.
FINE = Rule(refine=4, reach=8.5)


class Predicted(NamedTuple):
    """This holds (K, n) predictions, or (L, n) on the link scale. Those not asked for are None."""

    value: Array
    variance: Array | None  # of the response
    se: Array | None  # of the value


def predict(
    problem: Problem,
    estimate: Estimate,
    linear: bool = False,
    se: bool = False,
    origin: Array | None = None,
) -> Predicted:
    """Evaluate an estimate on the rows of a problem.

    The linear predictor is measured from that of the design row `origin`, if one is given.
    """
    family = estimate.family
    layout = Layout(problem, family)
    zero = np.zeros(layout.n_fixed + layout.predictors * layout.depth)
    if origin is not None and linear:
        zero[: len(origin)] = origin

    def visit(block: Block) -> tuple[slice | Array, list[Array]]:
        value, variance, slopes = block_means(block, layout, estimate, linear)
        parts = [value - zero[: layout.n_fixed] @ estimate.fixed] + [variance] * (not linear)
        if se:
            errors = (
                _standard_error(estimate, block.codes, each - zero[:, None]) for each in slopes
            )
            parts.append(np.array([*errors]))
        return block.rows, parts

    outputs = layout.predictors if linear else family.n_outputs
    result = np.empty((1 + (not linear) + se, outputs, problem.n_rows))
    for rows, parts in Blocks(problem, family, FINE).map(visit, keep=False):
        result[:, :, rows] = parts
    return Predicted(result[0], None if linear else result[1], result[-1] if se else None)


def block_means(
    block: Block,
    layout: Layout,
    estimate: Estimate,
    linear: bool,
    directions: Influences | None = None,
) -> tuple[Array, Array, Iterable[Array]]:
    """Give a block's means or linear predictors, its variances, and each output's derivatives."""
    family, coef = estimate.family, estimate.coef
    if linear:
        by_row, by_node = block.predictors(layout, coef)
        units = np.eye(layout.predictors, len(by_row))[:, :, None, None]
        slopes = (block.contract(layout, unit * block.weights) for unit in units)
        values = by_row + (by_node * block.weights).sum(axis=1)
        return values[: layout.predictors], np.zeros(0), slopes
    fit = BlockFit(block, layout, family, coef, directions)
    mean = fit.response.mean
    variance = fit.response.variance - (mean**2 if family.n_outputs > 1 else 0)
    return mean, variance, map(fit.jacobian, range(family.n_outputs))


def through_fixed(estimate: Estimate, codes: Array, slopes: Array) -> tuple[Array, Array]:
    """Give the derivatives by the fixed coefficients and by a seen level's effects.

    In the first, the level's effects follow the fixed coefficients.
    """
    fixed, effects = np.split(slopes, [len(estimate.fixed)])
    if len(effects):
        effects = effects * (codes >= 0)
        fixed = fixed - np.einsum("mdp,dm->pm", estimate.gain[codes], effects)
    return fixed, effects


def _standard_error(estimate: Estimate, codes: Array, slopes: Array) -> Array:
    """Compute what `Estimand.se` does, without keeping every row's derivatives."""
    fixed, effects = through_fixed(estimate, codes, slopes)
    variance = (fixed * (estimate.covariance @ fixed)).sum(axis=0)
    if len(effects):
        variance += np.einsum("dm,mde,em->m", effects, estimate.conditional[codes], effects)
    return np.sqrt(np.maximum(variance, 0))


def log_likelihood(problem: Problem, estimate: Estimate) -> float:
    """Compute the marginal log likelihood of y given the readings, at the estimated
    coefficients.
    """
    family, coef = estimate.family, estimate.coef
    layout = Layout(problem, family)

    def visit(block: Block) -> float:
        return float(log_likelihoods(BlockFit(block, layout, family, coef)).sum())

    blocks = Blocks(problem, family, Rule(refine=max(2 * estimate.refine, 4), reach=8.5))
    return sum(blocks.map(visit, keep=False))

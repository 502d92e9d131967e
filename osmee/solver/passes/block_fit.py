"""One block of rows at given coefficients: its response, and the chain rule back to them."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.responses.response import NodeDerivatives, Predictors
from osmee.responses.two_moments import bind
from osmee.solver.passes.blocks import Block
from osmee.solver.passes.shared_values import Whitening, whiten_subjects
from osmee.solver.problem import Influences, Layout


class WorkingRows(NamedTuple):
    """This is a block's part of the working model, whitened to unit variance.

    Attributes
    ----------
    slopes : list of K (W, m) arrays
        For each output, the derivatives of the means.
    residuals : (K, m) array
    whitening : Whitening or None
        If rows share true values.
    """

    slopes: list[Array]
    residuals: Array
    whitening: Whitening | None = None


class BlockFit:
    """This is one block of rows at given coefficients, with the chain rule back to them.

    Derivatives are (W, m), with a column for each row of data. Their rows are the fixed
    coefficients, then any `influences`, and then the random effects of that row's level. A layout
    that has the error model's directions among its coefficients takes no further `influences`.
    """

    def __init__(
        self,
        block: Block,
        layout: Layout,
        family: Family,
        coef: Array,
        influences: Influences | None = None,
        predictors: Predictors | None = None,
    ) -> None:
        self.block, self.layout, self.coef = block, layout, coef
        self.influences = influences or Influences()
        self._directions = self.influences or layout.influences
        predictors = predictors or Predictors(*block.predictors(layout, coef), coef[layout.cuts])
        self.response = bind(family, block, predictors)

    def with_effects(self, effects: Array) -> BlockFit:
        """Give the same rows with other random effects, (J or 1, m, D)."""
        block, layout, predictors = self.block, self.layout, self.response.predictors
        change = effects - layout.random(self.coef)[block.codes]
        change = change.reshape(len(change), block.size, layout.predictors, layout.depth)
        shift = np.einsum("jmld,dm->ljm", change, block.effect_values)
        if len(effects) == 1:
            moved = predictors._replace(by_row=predictors.by_row + shift[:, 0])
        else:
            moved = predictors._replace(by_node=predictors.by_node + shift)
        return BlockFit(block, layout, self.response.family, self.coef, self.influences, moved)

    @cached_property
    def motions(self) -> dict[int, tuple[Array, Array]]:
        """Say, by predictor, how eta moves with each row's mean and with its log SD."""
        return self.block.motions(self.layout, self.coef)

    def chain(self, derivatives: NodeDerivatives) -> Array:
        """Sum (d / d eta) times (d eta / d coefficient) over the nodes, giving (W, m)."""
        layout, directions = self.layout, self._directions
        result = self.block.contract(layout, derivatives.by_eta, len(self.influences))
        if derivatives.by_cut is not None:
            result[layout.cuts] = derivatives.by_cut.sum(axis=1)
        if derivatives.by_free is not None and layout.has_free:
            result[layout.free] = derivatives.by_free
        by_direction = result[layout.free.stop :][: len(directions)]
        for predictor, changes in directions.moves.items():
            for motion, change in zip(self.motions[predictor], changes, strict=True):
                effect = np.einsum("ljm,ljm->m", derivatives.by_eta, motion)
                by_direction[: len(change)] += effect * change[:, self.block.rows]
        if classes := directions.classes:
            by_log_weight = derivatives.by_log_weight()
            for at, direction in enumerate(classes, -len(classes)):
                moved = self.block.reweighed(*direction)
                by_direction[at] = np.einsum("jm,jm->m", by_log_weight, moved)
        return result

    def jacobian(self, output: int, weight: Array | float = 1.0) -> Array:
        """Give the (W, m) derivatives of one output's mean, times `weight`: the paper's M'."""
        if (factors := self.response.factors) is not None and not self._directions:
            by_row, by_node = factors
            result = self.block.contract(self.layout, self.block.weights[None], node_factor=by_node)
            weight = by_row * weight
        else:
            result = self.chain(self.response.mean_derivatives(output))
        result *= weight
        return result

    def working_rows(self) -> WorkingRows:
        """Build the paper's equation 14, y - E[y | w] = M (change in coefficients) + error."""
        root_weights, residuals = self.response.working_residuals()
        slopes = [self.jacobian(output, root) for output, root in enumerate(root_weights)]
        if self.block.starts is None or (scatter := self.response.shared_scatter) is None:
            return WorkingRows(slopes, residuals)
        stacked = np.concatenate([np.array(slopes), residuals[:, None]], axis=1)
        whitening = whiten_subjects(stacked, self.block, scatter, self.response.variance)
        return WorkingRows(list(stacked[:, :-1]), stacked[:, -1], whitening)

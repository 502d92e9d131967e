"""The components from which a fitted curve is tested for flatness and for linearity.

Each is a sum over the rows, divided by its SD under the model. One early event or one wild
response can make such a sum many SDs large. So it is divided by the root of the sum of its rows'
squares instead, wherever that is the larger. No single row can then push it past 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.inference.covariance import error_model_derivatives
from osmee.inference.estimate import Estimate
from osmee.inference.smooth_tests import Tested, component_sds, standard_components
from osmee.quadrature.nodes import Rule
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.passes.dispersion import overdispersed
from osmee.solver.passes.standing import Standing
from osmee.solver.problem import Influences, Layout, Problem
from osmee.solver.smoothing.criterion import with_precisions
from osmee.solver.working_model import Solution, WorkingModel


class StraightRows(NamedTuple):
    """This holds (n,) values at a fit whose curve is straight, each times its row's weight.

    They are y - mu, and the derivatives of mu by the linear predictor and by the mean of x.
    """

    residual: Array
    by_eta: Array
    by_x: Array
    weight: Array


class _Linearised(NamedTuple):
    """This holds a working model, which is `extended` by the error model's directions
    as columns.
    """

    solution: Solution
    extended: WorkingModel
    standing: Standing
    excess: float


class CurveTests:
    """This computes the components of the tests of a fit's curves.

    With `is_sandwich` the estimate's components allow for their rows' scatter already.
    """

    def __init__(self, problem: Problem, estimate: Estimate, is_sandwich: bool) -> None:
        problem = replace(problem, constraints=())  # the tests are against a free curve
        self.problem, self.estimate, self.is_sandwich = problem, estimate, is_sandwich
        self.layout = Layout(problem, estimate.family)
        self.blocks = Blocks(problem, estimate.family, Rule(estimate.refine))
        self.fitted = self._linearised(estimate.coef, estimate.precisions, Influences())

    def flatness(self, tested: Sequence[Tested]) -> tuple[Array, ...]:
        """Give, for each of the estimate's tests, components that are standard normal if it is
        flat.
        """
        components = self.estimate.components
        if self.is_sandwich:
            return components
        sds = self._sds(self.fitted.solution, tested)
        return tuple(
            of_test / np.resize(sd, len(of_test))
            for of_test, sd in zip(components, sds, strict=True)
        )

    def linearity(self, place: slice, number: int, biases: Influences) -> Array:
        """Give components that are standard normal if the spline at `place` is straight.

        It is the estimate's test `number`. A wrong distribution of x bends a line. The first of the
        `biases` is the estimate of what that does to the rows' means, which is taken out. The
        others are its errors, which are allowed for.
        """
        straight = self._linearised(*self._straightened(place), biases)
        changes = error_model_derivatives(straight.solution, straight.extended)
        columns = standard_components(straight.solution, Tested(place), changes)[1:]
        shift, errors = columns[:, 1:2].sum(axis=1), columns[:, 2:]
        if self.is_sandwich:
            sds = np.resize(self.estimate.design_effects[number][1:], len(columns))
        else:
            sds = self._sds(straight.solution, [Tested(place)])[0][1:]
        spread = np.linalg.cholesky(np.diag(sds**2) + errors @ errors.T)
        return np.linalg.solve(spread, columns[:, 0] - shift)

    def straight_rows(self, place: slice, predictor: int) -> StraightRows:
        """Give the rows' residuals and derivatives when the spline at `place` is straight.

        Several outputs are combined along the direction in which its linear predictor moves them.
        """
        layout, coef = self.layout, self._straightened(place)[0]
        family, ones = (
            Standing(self.blocks, self.estimate.family, coef).family,
            np.ones((1, self.problem.n_rows)),
        )
        shift = Influences({predictor: (ones, 0 * ones)})

        def visit(block: Block) -> Array:
            fit = BlockFit(block, layout, family, coef, shift)
            roots, residuals = fit.response.working_residuals()
            derivatives = [fit.response.mean_derivatives(k) for k in range(len(roots))]
            by_eta = np.array(
                [each.by_eta[place.start // layout.width].sum(0) for each in derivatives]
            )
            by_x = np.array([fit.chain(each)[layout.n_fixed] for each in derivatives])
            along = by_eta / np.maximum(np.linalg.norm(by_eta, axis=0), 1e-300)
            by_output = np.array([residuals / np.where(roots, roots, 1), by_eta, by_x])
            combined = np.vstack([(by_output * along).sum(axis=1), np.ones(block.size)])
            return np.asarray(combined * block.counts * block.precision)

        return StraightRows(*self.blocks.by_row(visit))

    def _straightened(self, place: slice) -> tuple[Array, Array]:
        """Find the coefficients and precisions with one curve made straight, for a score test.

        A noisy curve's wiggles also move the rows' weights, which is why it is needed. As the noise
        vanishes, this moves back to the fit itself.
        """
        estimate, share = self.estimate, self.problem.noisiness
        # A precision has the units of the information, which are those of 1 / y^2.
        rigid = 1e28 * self.fitted.solution.working.hessian.diagonal()[place].max() + 1e-250
        precisions = np.where(self.layout.penalties_within(place), rigid, estimate.precisions)
        rough = with_precisions(self.fitted.solution, precisions)
        closer = self._linearised(estimate.coef + share * rough.step, precisions, Influences())
        straight = closer.solution.coef + closer.solution.step
        return estimate.coef + share * (straight - estimate.coef), precisions

    def _linearised(self, coef: Array, precisions: Array, influences: Influences) -> _Linearised:
        problem = self.problem
        standing = Standing(self.blocks, self.estimate.family, coef)
        family, state = standing.family, standing.state(influences)
        has_own_scale = family.estimated and not family.estimates_shape
        if not (family.needs_likelihood or problem.is_binary or has_own_scale):
            state = overdispersed(state, problem, self.estimate.edf, problem.noisiness)
        working = state.working.without_extra(self.layout.n_fixed)
        solution = Solution(working, self.layout, coef, precisions)
        return _Linearised(solution, state.working, standing, state.excess)

    def _sds(self, solution: Solution, tested: Sequence[Tested]) -> list[Array]:
        """Give the SDs of each test's components: the model's 1, or the empirical SD if that is
        more.
        """
        return [np.maximum(sds, 1) for sds in component_sds(solution, tested, self._score_squares)]

    @cached_property
    def _score_squares(self) -> Array:
        """Sum the (P, P) squares of the rows' scores at the fit.

        At a straight line, a real bend would pass for noise.
        """
        layout, at, solution = self.layout, self.fitted, self.fitted.solution
        squares = np.zeros((layout.n_fixed,) * 2)
        for block, scores in at.standing.row_scores():
            fixed, effects = np.split(scores / at.excess, [layout.n_fixed])
            if len(effects):  # what a level's own effects take up is no part of the fixed score
                fixed = fixed - np.einsum("mdp,dm->pm", solution.gain[block.codes], effects)
            squares += (fixed / np.where(block.counts, block.counts, 1)) @ fixed.T
        return squares

"""A pass of the quasi-likelihood over very many rows, which share their integrals.

Where every row's true value is normal with one SD, a row's moments and derivatives depend on just
two numbers: its posterior mean, and the known part of its linear predictor. They are worked out on
a grid of the two, and interpolated.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array
from osmee.common.runtime import thread_map
from osmee.quadrature.nodes import Rule
from osmee.responses.family import Family
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.passes.state import State
from osmee.solver.problem import LARGE, Layout, Problem
from osmee.solver.working_model import WorkingModel

#: The grid's steps, in posterior SDs and on the link scale, and the rows that a point must serve.
_MEAN_STEP, _LINK_STEP, _FEWEST_ROWS = 0.1, 0.08, 8
_ROWS_AT_ONCE = 100_000


class SharedIntegrals:
    """This holds each row's place among the grid's means, which is the same in every pass."""

    def __init__(self, problem: Problem, layout: Layout, family: Family, rule: Rule) -> None:
        assert problem.posterior is not None
        self.problem, self.layout, self.rule = problem, layout, rule
        self.marginal = marginal = problem.posterior.marginals[problem.posterior.noisy[0]]
        self.curved = family.has_log_link or family.is_probability
        # A linear link needs few points of its own, which leaves more for the means.
        step = _MEAN_STEP * marginal.sd[0] / (1 if self.curved else 8)
        position = (marginal.mean - marginal.mean.min()) / step + 1
        self.means = marginal.mean.min() + step * np.arange(-1, position.max() + 2)
        self.cell, self.fraction = position.astype(np.int32), position % 1
        self.noisy = np.setdiff1d(np.arange(problem.width), problem.exact_columns)
        self._grids: dict[int, Blocks] = {}

    @classmethod
    def suits(cls, problem: Problem, family: Family, rule: Rule) -> bool:
        posterior = problem.posterior
        if posterior is None or problem.n_rows <= LARGE or len(posterior.units) != 1 or rule.draws:
            return False
        plain = not (problem.effects or problem.known_slopes or posterior.classes or family.n_cuts)
        plain &= not posterior.is_at_means
        plain &= problem.details is None and problem.subjects is None and family.n_outputs == 1
        plain &= problem.dependence is None and not family.estimates_shape
        if not (plain and all(term.is_shared for term in problem.terms)):
            return False
        marginal = posterior.marginals[posterior.noisy[0]]
        equal = np.ptp(marginal.sd) == 0 and np.ptp(problem.precision) == 0
        compact = marginal.is_normal and np.ptp(marginal.mean) < 500 * marginal.sd[0]
        return bool(equal and compact and family.has_gentle_link)

    def _grid(self, steps: int, family: Family) -> Blocks:
        """Make a row for each point of the grid. Two columns hold the predictor's known part."""
        if steps not in self._grids:
            assert self.problem.posterior is not None
            ones = np.ones(len(self.means) * steps)
            grid = replace(
                self.marginal,
                mean=np.repeat(self.means, steps),
                sd=self.marginal.sd[0] * ones,
                units=replace(self.marginal.units, row_counts=ones),
            )
            posterior, width = self.problem.posterior, self.problem.width
            marginals = tuple(
                grid if margin is self.marginal else margin for margin in posterior.marginals
            )
            problem = replace(
                self.problem,
                response=ones[None],
                precision=self.problem.precision[0] * ones,
                counts=ones,
                offset=0 * ones,
                exact=np.array([ones, np.tile(np.arange(steps), len(self.means))]),
                exact_columns=width + np.arange(2),
                width=width + 2,
                penalties=(),
                posterior=replace(posterior, marginals=marginals),
            )
            self._grids = {steps: Blocks(problem, family, self.rule)}
        return self._grids[steps]

    def _tables(self, coef: Array, family: Family, low: float, step: float, steps: int) -> Array:
        """Tabulate the mean, the variance's two parts and k + 1 slopes, as (4 + k, G)."""
        blocks = self._grid(steps, family)
        layout, extended = Layout(blocks.problem, family), np.append(coef, [low, step])

        def visit(block: Block) -> tuple[Array | slice, Array]:
            fit = BlockFit(block, layout, family, extended)
            slopes = fit.jacobian(0)[[len(coef), *self.noisy]]
            return block.rows, np.vstack([fit.response.mean, *fit.response.variance_parts, slopes])

        tables = np.empty((4 + len(self.noisy), len(self.means), steps))
        for rows, values in blocks.map(visit):
            tables.reshape(len(tables), -1)[:, rows] = values
        # Straight lines between the points would be too high by a twelfth of the second difference.
        tables[:, 1:-1] -= np.diff(tables, 2, axis=1) / 12
        tables[:, :, 1:-1] -= np.diff(tables, 2, axis=2) / 12
        return tables.reshape(len(tables), -1)

    def make_pass(self, coef: Array, family: Family) -> State | None:
        """Make a pass, or return None if the grid would be too large to save any work."""
        problem, exact, noisy = self.problem, self.problem.exact_columns, self.noisy
        eta = coef[exact] @ problem.exact + problem.offset
        step = _LINK_STEP if self.curved else np.ptp(eta) + 1
        low = (np.floor(eta.min() / step) - 1) * step
        steps = 8 * np.ceil(((eta.max() - low) / step + 3) / 8)
        if not steps * len(self.means) * _FEWEST_ROWS < problem.n_rows:
            return None
        steps = int(steps)
        tables = self._tables(coef, family, low, step, steps)
        first, by_row = np.ascontiguousarray(tables[:4].T), np.empty((3, 1, problem.n_rows))

        def visit(rows: slice) -> tuple[Array, Array, float]:
            position, up = (eta[rows] - low) / step, self.fraction[rows]
            right, size = position % 1, len(position)
            corners = (self.cell[rows] * steps + position.astype(np.int32))[:, None]
            corners = corners + np.array([0, 1, steps, steps + 1], np.int32)
            shares = np.column_stack([a * b for a in (1 - up, up) for b in (1 - right, right)])
            parts = shares.ravel(), corners.ravel(), 4 * np.arange(size + 1, dtype=np.int32)
            between = sparse.csr_array(parts, (size, len(first)))
            mean, known, scaled, slope = (between @ first).T
            by_row[:, 0, rows] = mean, np.maximum(known, 0), scaled
            weight = problem.counts[rows] / np.maximum(known + family.dispersion * scaled, 1e-280)
            columns = np.vstack([problem.response[0, rows] - mean, problem.exact[:, rows] * slope])
            weighted, y = columns * weight, problem.response[:, rows]
            deviances = family.row_deviances(y, mean[None], problem.precision[rows], None)
            deviance = float(deviances[0] @ problem.counts[rows])
            return weighted @ columns.T, between.T @ np.vstack([weight, weighted]).T, deviance

        chunks = [slice(at, at + _ROWS_AT_ONCE) for at in range(0, problem.n_rows, _ROWS_AT_ONCE)]
        found = zip(*thread_map(visit, chunks, True), strict=True)
        sums, binned, deviance = (reduce(np.add, each) for each in found)
        working, cross = WorkingModel.empty(self.layout), tables[4:] @ binned[:, 1:]
        working.rss = sums[0, 0]
        working.gradient[exact], working.gradient[noisy] = sums[0, 1:], cross[:, 0]
        working.hessian[np.ix_(exact, exact)] = sums[1:, 1:]
        working.hessian[np.ix_(noisy, exact)] = cross[:, 1:]
        working.hessian[np.ix_(exact, noisy)] = cross[:, 1:].T
        working.hessian[np.ix_(noisy, noisy)] = (tables[4:] * binned[:, 0]) @ tables[4:].T
        mean, known, scaled = by_row
        return State(coef, family, working, mean, known, scaled, deviance, 0.0)

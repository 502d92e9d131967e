"""The one sum behind every average: over the rows by their shares, and over their true values.

    average = sum over i of share_i sum over j of p_ij outcome(eta_ij),

where p_ij is the chance of row i's j-th possible true value. The outcome is the mean response, the
linear predictor, or a risk.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from osmee.common.arrays import Array
from osmee.inference.estimate import Estimate
from osmee.inference.predictive.estimands import Estimand, row_estimand
from osmee.inference.predictive.means import FINE, block_means
from osmee.quadrature.nodes import Rule
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Influences, Layout, Problem


class OfBlock(NamedTuple):
    """This holds T outcomes of a block's m rows.

    Attributes
    ----------
    values : (T, m) array
    derivatives : iterable of T (W, m) arrays
        By the coefficients and the first stage's directions. They are computed only if read.
    by_nuisance : (T, G, B) array or 0
        The derivatives of G weighted totals by whatever else the outcome rests on.
    """

    values: Array
    derivatives: Iterable[Array]
    by_nuisance: Array | float = 0.0


class Outcome(Protocol):
    """This is a function of a row's linear predictors, which is to be averaged."""

    def of_block(
        self, block: Block, layout: Layout, estimate: Estimate, moves: Influences, shares: Array
    ) -> OfBlock: ...

    def with_nuisance(self, totals: Estimand, by_nuisance: Array) -> Estimand:
        """Add what the (T G, B) derivatives by the nuisance bring to the totals' errors."""


@dataclass(frozen=True)
class Means:
    """This outcome is each output's mean or, if `linear`, each linear predictor."""

    linear: bool = False

    def of_block(
        self, block: Block, layout: Layout, estimate: Estimate, moves: Influences, shares: Array
    ) -> OfBlock:
        values, _, derivatives = block_means(block, layout, estimate, self.linear, moves)
        return OfBlock(values, derivatives)

    def with_nuisance(self, totals: Estimand, by_nuisance: Array) -> Estimand:
        return totals


class Averages(NamedTuple):
    """This holds K averages, and the (K, n) part that each row has in their sampling error."""

    estimand: Estimand
    parts: Array

    @classmethod
    def stacked(cls, each: Sequence[Averages]) -> Averages:
        estimands, parts = zip(*each, strict=True)
        return cls(Estimand.stacked(estimands), np.vstack(parts))

    def combined(self, weights: Array) -> Averages:
        """Take the linear combinations that an (r, K) matrix gives."""
        return Averages(self.estimand.combined(weights), weights @ self.parts)


def average(
    problem: Problem, estimate: Estimate, outcome: Outcome, shares: Array, rule: Rule = FINE
) -> Averages:
    """Average T outcomes under each of G sets of (G, n) shares, which each add up to 1.

    The T G averages are in the order of the outcomes. They have derivatives along any directions
    of the problem's first stage.
    """
    layout = Layout(problem, estimate.family)

    def visit(block: Block) -> tuple[Array | slice, OfBlock, Estimand]:
        weights = shares[:, block.rows]
        found = outcome.of_block(block, layout, estimate, problem.first_stage, weights)
        pairs = zip(found.values, found.derivatives, strict=True)
        totals = [row_estimand(block, estimate, *pair).combined(weights) for pair in pairs]
        return block.rows, found._replace(derivatives=()), Estimand.stacked(totals)

    blocks = Blocks(problem, estimate.family, rule).map(visit, keep=False)
    rows, found, totals = next(blocks)
    by_row, by_nuisance = np.empty((len(found.values), problem.n_rows)), found.by_nuisance
    by_row[:, rows] = found.values
    for rows, found, of_block in blocks:
        by_row[:, rows] = found.values
        by_nuisance, totals = by_nuisance + found.by_nuisance, totals + of_block

    parts = (by_row[:, None] - totals.value.reshape(len(by_row), -1, 1)) * shares
    totals = outcome.with_nuisance(totals, np.asarray(by_nuisance))
    return Averages(totals, parts.reshape(-1, problem.n_rows))


def row_values(problem: Problem, estimate: Estimate, outcome: Outcome, rule: Rule = FINE) -> Array:
    """Give each row's (T, n) outcomes, averaged over its true values."""
    layout = Layout(problem, estimate.family)

    def visit(block: Block) -> Array:
        no_totals = np.zeros((0, block.size))
        return outcome.of_block(block, layout, estimate, Influences(), no_totals).values

    return Blocks(replace(problem, first_stage=Influences()), estimate.family, rule).by_row(visit)

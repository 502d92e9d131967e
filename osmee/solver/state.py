"""One pass over the data: from coefficients to a working model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from osmee._arrays import Array
from osmee.quadrature.hermite import Normals
from osmee.responses.family import Family
from osmee.solver.blocks import Block, Blocks
from osmee.solver.moments import Influences, Moments
from osmee.solver.problem import Layout, Problem
from osmee.solver.working_model import WorkingModel, outer_products

#: A block's log likelihood, and its rows' scores as `Moments.chain` lays them out.
Scorer = Callable[[Moments], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class State:
    """What a pass found.

    Attributes
    ----------
    mean, known, scaled : (K, n) arrays
        As in `Moments`.
    sharing : (3, n) array or None
        If rows share true values: each row's whitened residual, the share of its variance that
        its subject's other rows leave, and its part in the log determinant of their correlation.
    placed : tuple or None
        The precisions of integrated random effects, and where their nodes were.
    excess : float
        The overdispersion by which `working` has been divided.
    tilt : float
        What has been added to the gradient of the log dispersion.
    outer_gradient : (D,) array or float
        The gradient along any directions of the error model that were asked for.
    """

    coef: Array
    family: Family
    working: WorkingModel
    mean: Array
    known: Array
    scaled: Array
    deviance: float
    llf: float
    sharing: Array | None
    placed: tuple[Array, Normals] | None = None
    excess: float = 1.0
    tilt: float = 0.0
    outer_gradient: Array | float = 0.0

    @property
    def variance(self) -> Array:
        return self.known + self.family.dispersion * self.scaled

    def own_scatter(self, problem: Problem) -> tuple[Array, Array]:
        """Residuals (n,), and the part of their variance that has no dispersion.

        Random effects take up some of what a subject's rows share, so it is then whitened out.
        """
        if self.sharing is None or problem.effects is None:
            return problem.response[0] - self.mean[0], self.known[0]
        residual, left, _ = self.sharing
        known = np.maximum(self.known[0] - (1 - left) * self.variance[0], 0)
        return residual * np.sqrt(known + self.family.dispersion * self.scaled[0]), known


class BlockSums:
    """A block's part in a pass: the quasi-score and its information, to begin with."""

    def __init__(self, moments: Moments) -> None:
        self.block = block = moments.block
        rows, residual = moments.working_rows()
        self.n_fixed = n_fixed = moments.layout.n_fixed + len(moments.influences)
        self.by_row, self.sharing = (moments.mean, moments.known, moments.scaled), moments.sharing
        self.information = [outer_products(own, n_fixed, block.codes) for own in rows]
        self.baseline = cuts = moments.layout.unnamed
        if moments.followed:
            self.information[0].hessian[cuts, cuts] += moments.piece_information()
        pairs = list(zip(rows, residual, strict=True))
        self.fixed_gradient = reduce(np.add, [own[:n_fixed] @ z for own, z in pairs])
        self.random_gradient = reduce(np.add, [own[n_fixed:] * z for own, z in pairs])
        self.rss, self.llf = float(np.vdot(residual, residual)), 0.0
        weights = block.counts * block.precision
        self.deviance = moments.family.deviance(block.response, moments.mean, weights)
        self.pairs: list[tuple[Array, Array]] = pairs

    def add_remainder(self, llf: float, score: Array, share: Array | float) -> None:
        """Add a `share` of what the likelihood's score holds beyond the quasi-score.

        The two are uncorrelated, so the remainder adds its own square to the information. The
        sum is never indefinite, and is the exact Fisher information for binary and exact data.
        A baseline hazard's part in it is known exactly, and has been added already.
        """
        block, self.llf = self.block, llf
        score *= block.counts
        for rows, residual in self.pairs:
            score -= rows * residual
        if np.ndim(share):
            score *= share
        self.fixed_gradient = self.fixed_gradient + score[: self.n_fixed].sum(axis=1)
        self.random_gradient = self.random_gradient + score[self.n_fixed :]
        score[self.baseline] = 0
        if block.starts is None:
            score /= np.sqrt(np.where(block.counts, block.counts, 1))
        else:
            score = np.add.reduceat(score, block.starts, axis=1)
        self.information.append(outer_products(score, self.n_fixed, block.unit_codes))


def make_pass(
    blocks: Blocks,
    layout: Layout,
    coef: Array,
    family: Family,
    influences: Influences | None,
    scorer: Scorer | None,
    share: float = 1.0,
) -> State:
    """With a `scorer`, the family's parameters get the likelihood's score, and the other
    coefficients this `share` of its difference from the quasi-score."""

    def visit(block: Block) -> BlockSums:
        moments = Moments(block, layout, family, coef, influences)
        sums = BlockSums(moments)
        if scorer is not None:
            llf, score = scorer(moments)
            shares = np.full((len(score), 1), share)
            shares[layout.free] = 1
            sums.add_remainder(llf, score, 1.0 if share == 1 else shares)
        sums.pairs = []
        return sums

    problem = blocks.problem
    working = WorkingModel.empty(layout, len(influences or ()))
    by_row = np.empty((3, *problem.response.shape))
    sharing = (
        None
        if problem.subjects is None or not family.has_moments
        else np.empty((3, problem.n_rows))
    )
    deviance = llf = 0.0
    outer = np.zeros(len(influences or ()))
    for sums in blocks.map(visit):
        for contribution in sums.information:
            working.add(contribution)
        working.gradient[: layout.n_fixed] += sums.fixed_gradient[: layout.n_fixed]
        if layout.depth:
            np.add.at(layout.random(working.gradient), sums.block.codes, sums.random_gradient.T)
        for whole, own in zip(by_row, sums.by_row, strict=True):
            whole[:, sums.block.rows] = own
        if sharing is not None:
            sharing[:, sums.block.rows] = sums.sharing
        working.rss += sums.rss
        outer = outer + sums.fixed_gradient[layout.n_fixed :]
        deviance, llf = deviance + sums.deviance, llf + sums.llf
    mean, known, scaled = by_row
    return State(
        coef, family, working, mean, known, scaled, deviance, llf, sharing, outer_gradient=outer
    )

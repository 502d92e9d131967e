"""One pass over the data: from coefficients to a working model.

With whitened slopes M and residuals r, the quasi-score is M r and its information is M M'. A
likelihood's score s holds more: the remainder s - M r, which is uncorrelated with M r. So its
information is M M' plus the sum of the remainders' squares. That is never indefinite, and it is
Fisher's for binary and for exact data.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.hermite import Normals
from osmee.responses.family import Family
from osmee.solver.passes.block_fit import BlockFit, WorkingRows
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.passes.dependent_rows import (
    AllRows,
    Decorrelated,
    decorrelate,
    gathered,
    variance_shares,
)
from osmee.solver.passes.shared_values import Whitening
from osmee.solver.problem import Influences, Layout, Problem
from osmee.solver.working_model import Contribution, WorkingModel, outer_products, sums_by_level

#: A block's log likelihood, and its rows' (W, m) scores.
Scorer = Callable[[BlockFit], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class State:
    """This holds what a pass found.

    Attributes
    ----------
    mean, known, scaled : (K, n) arrays
        As in `Response`.
    whitening : Whitening or None
        Of all rows, if the dispersion is to be read from whitened residuals.
    all_rows, decorrelated : AllRows and Decorrelated, or None
        If their residuals are correlated.
    placed : tuple or None
        The precisions of integrated random effects, and where their nodes were.
    excess : float
        The overdispersion by which `working` has been divided.
    dispersion_allowance : float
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
    whitening: Whitening | None = None
    placed: tuple[Array, Normals] | None = None
    excess: float = 1.0
    dispersion_allowance: float = 0.0
    outer_gradient: Array | float = 0.0
    all_rows: AllRows | None = None
    decorrelated: Decorrelated | None = None

    @property
    def variance(self) -> Array:
        return self.known + self.family.dispersion * self.scaled

    def log_determinant(self, problem: Problem) -> float:
        """Give the log determinant of the covariance of correlated responses."""
        assert self.decorrelated is not None
        return float(self.decorrelated.log_determinant + np.log(self.variance[0]) @ problem.counts)

    def innovations(self, problem: Problem) -> Array:
        """Give the (n,) Pearson residuals, less what any correlation lets earlier ones predict."""
        if problem.dependence is not None and self.whitening is not None:
            return self.whitening.residual
        return np.asarray((problem.response[0] - self.mean[0]) / np.sqrt(self.variance[0]))

    def own_scatter(self, problem: Problem) -> tuple[Array, Array]:
        """Give the (n,) residuals, and the part of their variance that has no dispersion.

        Random effects take up some of what a subject's rows share, so it is then whitened out. So
        is any correlation of the residuals.
        """
        if self.whitening is None:
            return problem.response[0] - self.mean[0], self.known[0]
        residual, unexplained = self.whitening
        known = np.maximum(self.known[0] - (1 - unexplained) * self.variance[0], 0)
        return residual * np.sqrt(known + self.family.dispersion * self.scaled[0]), known


class _BlockSums(NamedTuple):
    """This is a block's part in a pass. `slopes` (m, P) is kept only for a nuisance.

    Rows that depend on those of other blocks cannot be added up yet, so they are `pending`.
    """

    block: Block
    information: list[Contribution]
    fixed_gradient: Array
    random_gradient: Array
    moments: tuple[Array, Array, Array]
    whitening: Whitening | None
    slopes: Array | None
    pending: Array | None
    rss: float
    deviance: float
    llf: float


def _block_sums(fit: BlockFit, scorer: Scorer | None, share: float, problem: Problem) -> _BlockSums:
    block, response, working = fit.block, fit.response, fit.working_rows()
    size, is_pending = fit.layout.n_fixed + len(fit.influences), problem.dependence is not None
    information, fixed_gradient = [], np.zeros(size)
    random_gradient, rss = np.zeros((len(working.slopes[0]) - size, block.size)), 0.0
    for slopes, residual in () if is_pending else zip(*working[:2], strict=True):
        information.append(outer_products(slopes, size, block.codes))
        fixed_gradient += slopes[:size] @ residual
        random_gradient += slopes[size:] * residual
        rss += float(residual @ residual)
    llf = 0.0
    if scorer is not None:
        llf, scores = scorer(fit)
        remainder = _remainder(fit, scores, working, share)
        fixed_gradient = fixed_gradient + remainder[:size].sum(axis=1)
        random_gradient = random_gradient + remainder[size:]
        information.append(outer_products(_by_unit(block, remainder), size, block.unit_codes))
    kept = None
    if problem.nuisance is not None:
        root_weights = response.working_residuals().root_weights[0]
        kept = (working.slopes[0][:size] / np.where(root_weights, root_weights, 1)).T
    deviances = response.family.row_deviances(
        block.response, response.mean, block.precision, block.details
    )
    return _BlockSums(
        block=block,
        information=information,
        fixed_gradient=fixed_gradient,
        random_gradient=random_gradient,
        moments=(response.mean, *response.variance_parts),
        whitening=working.whitening,
        slopes=kept,
        pending=np.vstack([*working.slopes, working.residuals]) if is_pending else None,
        rss=rss,
        deviance=float((deviances @ block.counts).sum()),
        llf=llf,
    )


def _remainder(fit: BlockFit, scores: Array, working: WorkingRows, share: float) -> Array:
    """Give what the likelihood's scores add to the quasi-scores, in place of `scores`.

    The family's parameters get all of it, and the others a `share`.
    """
    scores *= fit.block.counts
    for slopes, residual in zip(working.slopes, working.residuals, strict=True):
        scores -= slopes * residual
    if share != 1:
        scores[: fit.layout.free.start] *= share
        scores[fit.layout.free.stop :] *= share
    return scores


def _by_unit(block: Block, scores: Array) -> Array:
    """Give columns whose squares sum to the variance of the scores' total."""
    if block.starts is not None:
        scores = np.add.reduceat(scores, block.starts, axis=1)
    scores /= np.sqrt(np.where(block.unit_counts, block.unit_counts, 1))
    return scores


def make_pass(
    blocks: Blocks,
    layout: Layout,
    coef: Array,
    family: Family,
    influences: Influences | None,
    scorer: Scorer | None,
    share: float = 1.0,
) -> State:
    """Pass over all the rows, and build the working model at these coefficients.

    With a `scorer`, the family's parameters get its score, and the other coefficients this `share`
    of its difference from the quasi-score.
    """
    problem, extra = blocks.problem, len(influences or ())
    has_nuisance = problem.nuisance is not None

    def visit(block: Block) -> _BlockSums:
        fit = BlockFit(block, layout, family, coef, influences)
        return _block_sums(fit, scorer, share, problem)

    working = WorkingModel.empty(layout, extra)
    mean, known, scaled = moments = np.empty((3, *problem.response.shape))
    slopes = np.empty((problem.n_rows * has_nuisance, layout.n_fixed + extra))
    whitening, outer_gradient, deviance, llf = None, np.zeros(extra), 0.0, 0.0
    pending = []
    for sums in blocks.map(visit):
        rows = sums.block.rows
        for contribution in sums.information:
            working.add(contribution)
        working.gradient[: layout.n_fixed] += sums.fixed_gradient[: layout.n_fixed]
        outer_gradient += sums.fixed_gradient[layout.n_fixed :]
        if layout.depth:
            np.add.at(layout.random(working.gradient), sums.block.codes, sums.random_gradient.T)
        for whole, part in zip(moments, sums.moments, strict=True):
            whole[:, rows] = part
        if sums.whitening is not None and problem.effects is not None:
            whitening = whitening or Whitening(*np.empty((2, problem.n_rows)))
            whitening.residual[rows], whitening.unexplained[rows] = sums.whitening
        if sums.slopes is not None:
            slopes[rows] = sums.slopes
        if sums.pending is not None:
            pending.append((rows, sums.pending))
        working.rss += sums.rss
        deviance += sums.deviance
        llf += sums.llf
    if has_nuisance:
        _eliminate_nuisance(working, problem, layout, family, mean[0], slopes)
    all_rows = decorrelated = None
    if problem.dependence is not None:
        all_rows = gathered(pending, variance_shares(family, moments, problem.counts))
        decorrelated = decorrelate(all_rows, problem.dependence, problem, layout)
        working = working + decorrelated.working_model(problem, layout)
        whitening = Whitening(decorrelated.residuals, np.ones(problem.n_rows))
    moments_found = mean, known, scaled
    return State(
        coef,
        family,
        working,
        *moments_found,
        deviance,
        llf,
        whitening,
        outer_gradient=outer_gradient,
        all_rows=all_rows,
        decorrelated=decorrelated,
    )


def _eliminate_nuisance(
    working: WorkingModel,
    problem: Problem,
    layout: Layout,
    family: Family,
    mean: Array,
    slopes: Array,
) -> None:
    """Take from the information what the nuisance parameters account for, in place.

    The random effects give up only their part in the overall level, which is among the
    coefficients. So they can still be solved for level by level.
    """
    assert problem.nuisance is not None
    projection = problem.nuisance.projection(family, mean, slopes, layout.has_free)
    working.hessian -= projection.information
    if (effects := problem.effects) is not None:
        explained = projection.of_slopes() * problem.counts[:, None]
        levels, sums = sums_by_level(explained, effects.values, effects.codes)
        working.random[levels, :, : len(working.hessian)] -= sums

"""The working model of rows whose residuals are correlated, as R = L L'.

Without noise it is generalised least squares: slopes M and residuals r become L^-1 M and L^-1 r.

With noise that would bring the attenuation back. A row's residual holds what its reading missed of
x, and if x is autocorrelated, the neighbouring readings know some of that. The equations
M' R^-1 r = 0 pair residuals with neighbours' readings, so their mean is not zero (Pepe and Anderson
1994). The equations M' r = 0 do not. They are kept, and weighed by their variance M' R M. That is
two-stage least squares on the whitened rows, with L' M as the instruments.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.dependence import Dependence, VarianceShares
from osmee.responses.family import Family
from osmee.solver.problem import Layout, Problem
from osmee.solver.working_model import Cholesky, WorkingModel, outer_products, sums_by_level

#: Instruments that differ by less than this share of their squares count as one.
_ALIKE = 1e-9


class AllRows(NamedTuple):
    """This holds standardised `slopes` (W, n) and `residuals` (n,), with their
    variances' shares.
    """

    slopes: Array
    residuals: Array
    shares: VarianceShares


def variance_shares(family: Family, moments: Array, counts: Array) -> VarianceShares:
    """Compute the shares from the (3, 1, n) mean, and known and scaled parts of the variance V.

    Under a log link, a process on the link scale adds to V in proportion to mean^2.
    """
    mean, known, scaled = moments[:, 0]
    variance = known + family.dispersion * scaled + 1e-280
    multiplied = mean**2 / variance if family.has_log_link else np.ones(len(mean))
    return VarianceShares(known / variance, multiplied / np.average(multiplied, weights=counts))


def gathered(blocks: Sequence[tuple[slice | Array, Array]], shares: VarianceShares) -> AllRows:
    """Gather all rows from each block's, which have their slopes and then their residuals."""
    stacked = np.empty((len(blocks[0][1]), len(shares.known)))
    for rows, of_block in blocks:
        stacked[:, rows] = of_block
    return AllRows(stacked[:-1], stacked[-1], shares)


class Decorrelated(NamedTuple):
    """This holds slopes and residuals that are independent, and the log determinant of R."""

    slopes: Array
    residuals: Array
    log_determinant: float

    def working_model(self, problem: Problem, layout: Layout) -> WorkingModel:
        size = len(self.slopes) - layout.depth
        codes = np.zeros(0, int) if problem.effects is None else problem.effects.codes
        working = WorkingModel.empty(layout, size - layout.n_fixed)
        working.add(outer_products(self.slopes, size, codes))
        working.gradient[: layout.n_fixed] = self.slopes[: layout.n_fixed] @ self.residuals
        if layout.depth:
            scores = self.slopes[size:] * self.residuals
            np.add.at(layout.random(working.gradient), codes, scores.T)
        working.rss = float(self.residuals @ self.residuals)
        return working


def decorrelate(
    rows: AllRows, dependence: Dependence, problem: Problem, layout: Layout
) -> Decorrelated:
    root, design = dependence.root(rows.shares), layout.design
    slopes = root.whitened(rows.slopes)
    if (caution := _caution(problem, dependence)) > 0:
        instruments = (1 - caution) * slopes[design] + caution * root.transposed_times(
            rows.slopes[design]
        )
        effects = slopes[len(slopes) - layout.depth :]
        slopes[design] = _projected(slopes[design], instruments, effects, problem)
    return Decorrelated(slopes, root.whitened(rows.residuals[None])[0], root.log_determinant)


def _caution(problem: Problem, dependence: Dependence) -> float:
    """Measure from 0 to 1 the bias that generalised least squares could have.

    Its unit is roughly 1 / sqrt(n). So the equations pass over to generalised least squares as the
    noise vanishes, or if neighbouring readings are unrelated.
    """
    share = 0.0 if problem.posterior is None else problem.posterior.unknown_share
    return min(share * dependence.foresight * dependence.magnification * problem.nobs**0.5, 1.0)


def _projected(slopes: Array, instruments: Array, effects: Array, problem: Problem) -> Array:
    """Regress (P, n) `slopes` on the instruments and on each level's (D, n) effects."""
    squares = (instruments**2).sum(axis=1)
    instruments = instruments - _within_levels(instruments, effects, problem)
    gram = Cholesky(instruments @ instruments.T + np.diag(_ALIKE * squares))
    explained = gram.solve(instruments @ slopes.T).T @ instruments
    return np.asarray(explained + _within_levels(slopes, effects, problem))


def _within_levels(rows: Array, effects: Array, problem: Problem) -> Array | float:
    """Give the fit to (P, n) `rows` of each level's own regression on the effects."""
    if problem.effects is None:
        return 0.0
    levels, sums = sums_by_level(np.vstack([effects, rows]).T, effects, problem.effects.codes)
    gram, cross = np.split(sums, [len(effects)], axis=2)
    ridge = _ALIKE * (effects**2).sum(axis=1) / len(levels) + 1e-300
    coef = np.linalg.solve(gram + np.diag(ridge), cross)
    places = np.searchsorted(levels, problem.effects.codes)
    return np.asarray(sum(each * coef[places, at].T for at, each in enumerate(effects)))

"""Averages of functions of the true value over a population, with their standard errors.

The average of h(x) is estimated by that of E[h(x) | a unit's readings]. A unit moves it directly,
and also by moving the first stage, so its part in the variance is the sum of the two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from osmee.common.arrays import Array
from osmee.data.design.survey import Clusters
from osmee.inference.sandwich import Independent, RowParts, variance_of_total
from osmee.quadrature.grid import plan_for
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Nodes, Rule
from osmee.quadrature.posterior import Influence

#: From the (J, m or 1) values of x at some nodes, and their cells' widths, to T functions there.
Functions = Callable[[Array, Array], Array]


def nodes_of(predictor: int, marginal: Marginal) -> Iterator[Nodes]:
    return (build() for build in plan_for(predictor, marginal, Rule(refine=2, reach=8)))


def at_or_below(cuts: Array) -> Functions:
    """Give the share of each node that is at or below a value. A node stands for its whole cell."""

    def functions(x: Array, widths: Array) -> Array:
        if len(x) == 1:
            return np.asarray(1.0 * (x <= cuts[:, None, None]))
        return np.asarray(np.clip((cuts[:, None, None] - x) / widths + 0.5, 0, 1))

    return functions


def covariance_of_parts(parts: Array, counts: Array, design: Clusters | None) -> Array:
    """Compute the covariance of the total of the rows' (T, n) parts, which hold their counts."""
    if design is not None and design.ratios is not None:
        changes = (design.ratios - 1) @ parts.T
        return np.asarray((changes.T * design.scale) @ changes)
    units = (
        Independent(design.codes, design.strata, False)
        if design
        else Independent(None, None, False)
    )
    return variance_of_total([RowParts(slice(None), counts, parts)], units, counts.sum(), 0)


def _tilts(x: Array, weights: Array) -> tuple[Array, Array]:
    """Find the changes in (J, m) weights that raise each row's mean by 1, and its log SD by 1.

    They are the weights times a quadratic in the normal scores of x. That is a shift and a stretch
    of a normal distribution, or of the log of a lognormal one, and it leaves a floor where it is.
    """
    below = weights.cumsum(axis=0) - weights / 2
    above = weights[::-1].cumsum(axis=0)[::-1] - weights / 2
    scores = np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
    line, square = (weights * (z - (weights * z).sum(axis=0)) for z in (scores, scores**2))

    # What each of the two does to the mean and to the log SD is a 2 x 2 matrix, which is inverted.
    deviation = x - (weights * x).sum(axis=0)
    variance = np.maximum((weights * deviation**2).sum(axis=0), 1e-200)
    a, b = ((each * deviation).sum(axis=0) for each in (line, square))
    c, d = ((each * deviation**2).sum(axis=0) / (2 * variance) for each in (line, square))
    determinant = np.maximum(a * d - b * c, 1e-3 * variance**0.5)
    return (d * line - c * square) / determinant, (a * square - b * line) / determinant


class ByRow(NamedTuple):
    """This holds (T, n) expectations, and their derivatives by each row's mean and log SD."""

    value: Array
    by_mean: Array
    by_log_sd: Array


@dataclass(frozen=True, eq=False)
class Population:
    """This is the population of one predictor's true values.

    `design` says which rows were sampled together.
    """

    predictor: int
    marginal: Marginal
    influences: Sequence[Influence]
    design: Clusters | None

    @property
    def weights(self) -> Array:
        """Give each unit's count on its first row, and 0 on its other rows."""
        units = self.marginal.units
        return np.bincount(units.first_rows, units.counts, len(units.row_counts))

    def size(self, members: Array) -> float:
        """Count the units among the marked rows, whatever their sampling weights."""
        units = self.marginal.units
        return float(units.head_counts @ members[units.first_rows])

    def expected(self, functions: Functions) -> ByRow:
        found = np.empty(0)
        for nodes in nodes_of(self.predictor, self.marginal):
            x = nodes.values[self.predictor]
            values = functions(x, np.gradient(x, axis=0) if len(x) > 1 else 0 * x)
            if not found.size:
                found = np.empty((3, len(values), len(self.weights)))
            tilts = _tilts(np.log(x) if self.marginal.logged else x, nodes.weights)
            found[:, :, nodes.rows] = [
                np.einsum("tjm,jm->tm", values, w) for w in (nodes.weights, *tilts)
            ]
        return ByRow(*found)

    def average(self, rows: ByRow, members: Array) -> tuple[Array, Array]:
        """Average over the marked rows, giving the (T,) averages and their covariance."""
        counts, shares = self.marginal.units.row_counts, self.weights * members
        shares = shares / shares.sum()
        value = rows.value @ shares
        parts, elsewhere = (rows.value - value[:, None]) * shares, np.zeros((len(value),) * 2)
        for each in self.influences:
            slope = rows.by_mean @ (shares * each.mean.get(self.predictor, 0))
            slope += rows.by_log_sd @ (shares * each.log_sd.get(self.predictor, 0))
            elsewhere += each.elsewhere * np.outer(slope, slope)
            if each.scores is not None:
                parts += np.outer(slope, each.scores * counts)
        # A group of n units, centred at its own mean, shows only (n - 1) / n of its variance.
        n_all, n = self.size(np.ones(len(members), bool)), max(self.size(members), 2)
        factor = 1 if self.is_survey else (1 - 1 / n_all) / (1 - 1 / n)
        return value, factor * covariance_of_parts(parts, counts, self.design) + elsewhere

    @property
    def is_survey(self) -> bool:
        """Tell whether a sampling design gives the variances, by its own rules for a domain."""
        return self.design is not None and self.design.kind == "survey"

    def df(self, members: Array) -> float:
        """Give the degrees of freedom of an average. A subgroup's are its units less one."""
        of_design = np.inf if self.design is None else self.design.df
        if self.is_survey or members.all():
            return of_design
        return min(of_design, max(self.size(members) - 1, 1))

"""Cells of x that all units share, and distributions that are tables of chances on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from osmee.common.arrays import Array, columns_at
from osmee.quadrature.lattice import Lattice, node_block
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Membership, Nodes, Plan, Rule

#: Quantiles are joined by straight lines at this many places, which smooths out their noise.
_QUANTILES = 13


def normal_scores(values: Array, counts: Array) -> tuple[Array, Array]:
    """Give the distinct values, and the normal quantile at the middle of each one's share of rows.

    Values that differ only by rounding are one.
    """
    distinct, codes = np.unique(values[counts > 0], return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)
    shares = np.bincount(is_new.cumsum()[codes] - 1, counts[counts > 0]) / counts.sum()
    return distinct[is_new], ndtri(np.clip(shares.cumsum() - shares / 2, 1e-7, 1 - 1e-7))


def quantile_edges(values: Array, counts: Array, cells: int) -> Array:
    """Give edges of cells that cover the values, and are evenly spaced in their normal scores.

    So the cells are of one width for normal values, and widen geometrically for lognormal ones.
    """
    distinct, scores = normal_scores(values, counts)
    places = np.linspace(scores[0], scores[-1], _QUANTILES)
    quantiles = np.interp(places, scores, distinct)
    return np.interp(np.linspace(scores[0], scores[-1], cells + 1), places, quantiles)


def centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def cell_of(edges: Array, values: Array) -> Array:
    """Find the cell that holds each value. The first and last reach out without end."""
    return np.searchsorted(edges[1:-1], values)


@dataclass(frozen=True, eq=False)
class CellTable:
    """This holds each unit's chances (G, u) of lying in the cells between `edges` (G + 1,)."""

    edges: Array
    chances: Array

    def moments(self) -> tuple[Array, Array]:
        """Give each unit's mean and SD, with the chance of a cell spread evenly over it."""
        x, widths = centres(self.edges), np.diff(self.edges)
        middle = x[len(x) // 2]
        mean = (x - middle) @ self.chances
        square = ((x - middle) ** 2 + widths**2 / 12) @ self.chances
        return middle + mean, np.sqrt(square - mean**2)

    def times(self, log_factor: Array) -> CellTable:
        """Multiply the chances by a factor, whose log is (G, u or 1), and normalise them again."""
        product = self.chances * np.exp(np.maximum(log_factor - log_factor.max(axis=0), -200))
        return CellTable(self.edges, product / product.sum(axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class GridMarginal(Marginal):
    """This distribution is a table. Units with an `sd` of 0 are known, and do not use it."""

    table: CellTable

    @property
    def is_normal(self) -> bool:
        return False

    def weights(self, units: Array, nodes: Array, spacing: Array | float, inside: Array) -> Array:
        edges, chances = self.table.edges, self.table.chances[:, units]
        below = np.cumsum(chances, axis=0) - chances
        ends = np.vstack([nodes - spacing / 2, nodes[-1:] + spacing / 2])
        cell, unit = cell_of(edges, ends), np.arange(len(units))
        passed = np.clip((ends - edges[cell]) / np.diff(edges)[cell], 0, 1)
        weights = np.diff(below[cell, unit] + passed * chances[cell, unit], axis=0)
        weights = np.maximum(weights, 1e-90) * inside
        return np.asarray(weights / weights.sum(axis=0))

    def quantiles(self, units: Array, scores: Array) -> Array:
        edges, chances = self.table.edges, self.table.chances[:, units]
        # Stack the units' distribution functions end to end, and invert them in one call.
        floor = 2 * np.arange(len(units))
        stacked = np.pad(np.cumsum(chances, axis=0), ((1, 0), (0, 0))) + floor
        wanted = np.clip(ndtr(scores), 1e-9, 1 - 1e-9) + floor
        values = np.interp(wanted.T, stacked.T.ravel(), np.tile(edges, len(units))).T
        return np.where(self.sd[units] > 0, values, self.mean[units])


def plan_for(predictor: int, marginal: Marginal, rule: Rule) -> Plan:
    """Plan blocks of nodes for one predictor, on a table's own cells or else an even lattice."""
    if not isinstance(marginal, GridMarginal):
        return Lattice(predictor, marginal, rule).plan()
    members, edges = Membership(marginal.units.codes), marginal.table.edges
    steps = np.arange((len(edges) - 1) * rule.refine + 1) / rule.refine
    nodes = centres(np.interp(steps, np.arange(len(edges)), edges))[:, None]

    def known(units: Array) -> Nodes:
        values, weights = marginal.mean[None, units], np.ones((1, len(units)))
        return node_block(predictor, marginal, members, units, values, weights)

    def noisy(units: Array) -> Nodes:
        weights = columns_at(marginal.table.chances, units)
        if rule.refine > 1:
            weights = np.repeat(weights / rule.refine, rule.refine, axis=0)
        block = node_block(predictor, marginal, members, units, nodes, rule.sampled(weights, units))
        return replace(block, are_midpoints=True)

    exact = marginal.sd == 0
    return [
        partial(build, units)
        for build, chosen, size in ((known, exact, 1), (noisy, ~exact, len(nodes)))
        for units in members.chunks(np.flatnonzero(chosen), size, rule)
    ]


def moments_of(marginal: Marginal) -> tuple[Array, Array]:
    """Give each unit's mean and SD of the true value."""
    if marginal.is_normal and not marginal.logged:
        return marginal.mean, marginal.sd
    mean, sd = np.empty((2, len(marginal.units.row_counts)))
    for build in plan_for(0, marginal, Rule(refine=2, reach=8)):
        nodes = build()
        x = nodes.values[0]
        mean[nodes.rows] = centre = (nodes.weights * x).sum(axis=0)
        sd[nodes.rows] = np.sqrt((nodes.weights * (x - centre) ** 2).sum(axis=0))
    return mean[marginal.units.first_rows], sd[marginal.units.first_rows]

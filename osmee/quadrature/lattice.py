"""Integration over one noisy predictor, by the trapezoid rule on evenly spaced nodes.

Each unit has its own spacing, fine enough for its distribution and for the curve, and its own
window. Both depend on that unit alone. Units whose nodes overlap are gathered in blocks that share
them, so the basis is evaluated once per node, not once per node and row.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Membership, Nodes, Plan, Rule

#: The trapezoid rule's error on a normal density at this spacing (in SDs) is below 1e-12.
_SPACING_IN_SDS = 0.8
_MOST_NODES = 300
_FEWEST_TO_SHARE = 32
_REFINE_FOR_DRAWS = 4


class Lattice:
    def __init__(self, predictor: int, marginal: Marginal, rule: Rule) -> None:
        self.predictor, self.marginal, self.rule = predictor, marginal, rule
        self.members = Membership(marginal.units.codes)
        low, high = marginal.window(np.arange(len(marginal.sd)), rule.reach)
        coarsest = min([marginal.resolution, *(each.resolution for each in marginal.factors)])
        wanted = np.maximum(
            np.minimum(_SPACING_IN_SDS * marginal.sd, coarsest), (high - low) / _MOST_NODES
        )
        # Spacings come in steps of sqrt(2), so that similar units have the same one.
        self.level = np.ceil(2 * np.log2(coarsest / np.where(wanted, wanted, coarsest)) - 1e-6)
        self.spacing = (
            coarsest
            / (rule.refine if rule.draws is None else _REFINE_FOR_DRAWS)
            * 2 ** (-self.level / 2)
        )
        self.first = np.floor((low - marginal.origin) / self.spacing)
        self.count = np.ceil((high - marginal.origin) / self.spacing) - self.first + 1

    def plan(self) -> Plan:
        known = self.marginal.sd == 0
        plan: Plan = [
            partial(self._known, units)
            for units in self.members.chunks(np.flatnonzero(known), 1, self.rule)
        ]
        cells = self._cells(np.flatnonzero(~known))
        thin = [units for units in cells if len(units) < _FEWEST_TO_SHARE]
        if len(thin) > 3:
            cells = [units for units in cells if len(units) >= _FEWEST_TO_SHARE]
            alone = np.concatenate(thin)
            alone = alone[np.argsort(self.count[alone], kind="stable")]
            for units in self.members.chunks(alone, 4 * self.count[alone].mean(), self.rule):
                plan.append(partial(self._noisy, units, False))
        for cell in cells:
            for units in self.members.chunks(cell, self.count[cell].max(), self.rule):
                plan.append(partial(self._noisy, units, True))
        return plan

    def _cells(self, units: Array) -> list[Array]:
        """Split the units into runs with one spacing and nearby windows."""
        if len(units) == 0:
            return []
        # Many rows can afford to be sorted by width as well, which leaves fewer idle nodes.
        width = np.rint(np.log2(self.count[units]) * (2 if len(units) > 20_000 else 0.4))
        kind = self.level[units] * 64 + width
        order = np.lexsort((self.first[units], kind))
        cells = []
        for alike in np.split(units[order], np.flatnonzero(np.diff(kind[order])) + 1):
            first, start = self.first[alike], 0
            span = max(self.count[alike].max() * (1.5 if len(alike) < 1000 else 0.5), 48)
            while start < len(alike):
                end = int(np.searchsorted(first, first[start] + span, side="right"))
                cells.append(alike[start:end])
                start = end
        return cells

    def _known(self, units: Array) -> Nodes:
        return self._block(units, self.marginal.mean[None, units], np.ones((1, len(units))))

    def _noisy(self, units: Array, shared: bool) -> Nodes:
        first, last = self.first[units], self.first[units] + self.count[units] - 1
        start, spacing = (
            (first.min(), self.spacing[units[0]]) if shared else (first, self.spacing[units])
        )
        steps = start + np.arange((last - start).max() + 1)[:, None]
        nodes = self.marginal.origin + spacing * steps
        inside = (steps >= first) & (steps <= last)
        weights = self.marginal.weights(units, nodes, spacing, inside)
        return self._block(units, nodes, self.rule.sampled(weights, units))

    def _block(self, units: Array, nodes: Array, weights: Array) -> Nodes:
        return node_block(self.predictor, self.marginal, self.members, units, nodes, weights)


def node_block(
    predictor: int,
    marginal: Marginal,
    members: Membership,
    units: Array,
    nodes: Array,
    weights: Array,
) -> Nodes:
    """Hand the units' nodes (J, m or 1) and weights (J, m) to their rows."""
    rows, owner, starts = members.rows(units)
    values = marginal.to_x(nodes if nodes.shape[1] == 1 else nodes[:, owner])
    logged = frozenset([predictor] if marginal.logged else [])
    return Nodes(rows, {predictor: values}, weights[:, owner], logged, starts)

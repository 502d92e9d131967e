"""Proportional hazards. The response is the event indicator, and its mean a cumulative hazard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from osmee._arrays import Array
from osmee.responses.counts import poisson_deviance
from osmee.responses.family import AtNodes, Family


@dataclass(frozen=True, eq=False)
class Cox(Family):
    """The cut points are the log baseline hazards of the pieces.

    For rows without follow-up the mean is the hazard ratio.
    """

    baseline: Any = None

    name = "cox"
    stored = Family.stored | {"baseline": "baseline"}
    support = (0.0, np.inf)
    is_hazard = True

    @property
    def has_moments(self) -> bool:
        return False

    @property
    def n_cuts(self) -> int:
        return 1 if self.baseline is None else len(self.baseline.breaks) - 1

    def is_one_draw(self, precision: Array) -> bool:
        return True

    def link_unit(self, mean: Array, variance: Array, counts: Array) -> float:
        return 1.0

    def prepared(self, y: Array) -> Cox:
        return self

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.zeros(1), np.zeros(self.n_cuts)

    def factorise(self, rows: Array, nodes: Array) -> None:
        return None

    @cached_property
    def _exposure(self) -> tuple[Array, Array]:
        """How long each row spends in each piece (C, m), and the (R, m) in which it may end."""
        assert self.details is not None
        edges, (_, entry, *exits) = self.baseline.edges, self.details
        begin = np.maximum(entry, edges[:-1, None])
        spent = (np.maximum(np.minimum(leave, edges[1:, None]) - begin, 0) for leave in exits)
        return reduce(np.add, spent), np.maximum(np.searchsorted(edges, exits) - 1, 0)

    def at_nodes(self, rows: Array, nodes: Array, cuts: Array) -> AtNodes:
        if self.details is None:
            return super().at_nodes(rows, nodes, cuts)
        spent, last = self._exposure
        shares = spent * (np.exp(np.clip(cuts, -50, 50)) / len(last))[:, None]
        total = shares.sum(axis=0) + 1e-20
        shares /= total
        at = super().at_nodes(rows + np.log(total), nodes, cuts)
        return at._replace(pieces=shares, log_hazard=(rows[0] + cuts[last].mean(axis=0), nodes[0]))

    def log_density(self, y: Array, at: AtNodes, precision: Array) -> Array:
        assert self.details is not None and at.log_hazard is not None
        by_row, by_node = at.log_hazard
        return np.asarray(y[0] * by_node + (y[0] * by_row + self.details[0]) - at.mean[0])

    def scores(
        self, y: Array, at: AtNodes, precision: Array, shares: Array
    ) -> tuple[Array, Array | None]:
        by_eta, weight = (y[:, None] - at.mean) * shares, shares.sum(axis=0)
        by_cut = at.pieces * (by_eta[0].sum(axis=0) - y[0] * weight)
        for last in (ends := self._exposure[1]):
            by_cut[last, np.arange(len(weight))] += y[0] * weight / len(ends)
        return by_eta, by_cut[:, None]

    def variance_parts(self, mean: Array) -> tuple[float, Array]:
        return 0.0, mean

    def mixed_variance(
        self,
        mean: Array,
        spread: Callable[[], Array],
        power_mean: Callable[[float], Array],
        precision: Array,
    ) -> tuple[Array, Array]:
        return np.zeros_like(mean), mean

    def unit_deviance(self, y: Array, mean: Array) -> Array:
        return poisson_deviance(y, mean)

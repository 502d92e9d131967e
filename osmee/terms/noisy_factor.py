"""Columns that depend on the true class of a misclassified factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.nodes import Nodes
from osmee.quadrature.posterior import Posterior
from osmee.terms.term import NoisyTerm, TermAtNodes


@dataclass(frozen=True, eq=False)
class NoisyFactor(NoisyTerm):
    """These columns depend on a true class.

    `by_class` (C, k, n) holds each row's columns, were each class its true one.
    """

    by_class: Array

    def design(self, *values: Array) -> Array:
        return np.asarray(self.by_class.mean(axis=2))

    def hidden_variances(self, posterior: Posterior, counts: Array) -> Array:
        shares = posterior.class_probabilities[:, None]
        deviation = self.by_class - (shares * self.by_class).sum(axis=0)
        return np.asarray((shares * deviation**2).sum(axis=0) @ counts / counts.sum())

    def at(self, nodes: Nodes) -> TermAtNodes:
        by_class = self.by_class[:, :, nodes.rows]
        return _FactorAtNodes(by_class, len(nodes.weights) // nodes.classes, by_class.nbytes)


@dataclass
class _FactorAtNodes:
    by_class: Array
    run: int
    nbytes: int

    def values(self, coef: Array) -> Array:
        return np.repeat(np.einsum("lk,ckm->lcm", coef, self.by_class), self.run, axis=1)

    def slopes(self, coef: Array) -> dict[int, Array]:
        return {}

    def contract(self, weights: Array, node_factor: Array, out: Array) -> None:
        totals = weights.reshape(len(self.by_class), self.run, -1).sum(axis=1)
        np.einsum("cm,ckm->km", totals, self.by_class, out=out)

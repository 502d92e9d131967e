"""A curve of one unknown true value."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osmee.bases.piecewise import Piecewise
from osmee.common.arrays import Array
from osmee.quadrature.nodes import Nodes
from osmee.terms.term import NoisyTerm, TermAtNodes


@dataclass(frozen=True, eq=False)
class NoisyCurve(NoisyTerm):
    basis: Piecewise

    @property
    def is_shared(self) -> bool:
        return self.multiplier is None

    def design(self, *values: Array) -> Array:
        return self.basis(*values)

    def at(self, nodes: Nodes) -> TermAtNodes:
        return _CurveAtNodes(self, nodes)


class _CurveAtNodes:
    """This is a curve at the nodes: a small matrix if rows share them, or else each one's piece."""

    def __init__(self, curve: NoisyCurve, nodes: Nodes) -> None:
        (self.input,), self.basis = curve.inputs, curve.basis
        self.to_nodes: Array | None
        self.to_nodes, x = nodes.grids.get(self.input, (None, nodes.values[self.input]))
        self.shared, self.located = x.shape[1] == 1 and self.to_nodes is None, self.basis.locate(x)
        self.nbytes = 2 * x.nbytes + nodes.values[self.input].nbytes
        self.multiplier = None if curve.multiplier is None else curve.multiplier[nodes.rows]

    @cached_property
    def _matrix(self) -> Array:
        piece, distance = self.located
        powers = distance ** np.arange(self.basis.coef.shape[1])
        return np.einsum("jp,jpk->jk", powers, self.basis.coef[piece[:, 0]])

    def _combine(self, basis: Piecewise, coef: Array) -> Array:
        values = np.array([basis.curve(*self.located, each) for each in coef])
        return values if self.to_nodes is None else self.to_nodes @ values

    def _multiplied(self, values: Array) -> Array:
        return values if self.multiplier is None else values * self.multiplier

    def values(self, coef: Array) -> Array:
        if self.shared:
            return self._multiplied((coef @ self._matrix.T)[:, :, None])
        return self._multiplied(self._combine(self.basis, coef))

    def slopes(self, coef: Array) -> dict[int, Array]:
        return {self.input: self._multiplied(self._combine(self.basis.derivative, coef))}

    def contract(self, weights: Array, node_factor: Array, out: Array) -> None:
        if self.shared:
            np.matmul(self._matrix.T * node_factor, weights, out=out)
        else:
            weights = weights if self.to_nodes is None else self.to_nodes.T @ weights
            out[:] = self.basis.weighted_sum(*self.located, weights).T
        if self.multiplier is not None:
            out *= self.multiplier


@dataclass(frozen=True, eq=False)
class NoisyRandomCurve(NoisyCurve):
    """This is each level's curve of a true value, so its coefficients come by row, as (L, k, m)."""

    def at(self, nodes: Nodes) -> TermAtNodes:
        return _RandomCurveAtNodes(self, nodes)


class _RandomCurveAtNodes(_CurveAtNodes):
    def _combine(self, basis: Piecewise, coef: Array) -> Array:
        piece, distance = self.located
        functions = basis.weighted_sum(
            piece.reshape(1, -1), distance.reshape(1, -1), np.ones((1, piece.size))
        ).reshape(*piece.shape, -1)
        if piece.shape[1] == 1:
            values = functions[:, 0] @ coef
        else:
            values = np.einsum("jmk,lkm->ljm", functions, coef)
        return np.asarray(values if self.to_nodes is None else self.to_nodes @ values)

    def values(self, coef: Array) -> Array:
        return self._combine(self.basis, coef)

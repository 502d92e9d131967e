"""The one form in which every basis is evaluated: piecewise cubics, continued as lines."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import PPoly

from osmee.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    """These are k piecewise cubic functions of u = (x - origin) / unit.

    Attributes
    ----------
    breaks : (S + 1,) array
        Ends of the S inner pieces, in u.
    coef : (S + 2, 4, k) array
        Coefficients of the powers 0 to 3 of the distance from each piece's anchor. The first
        and last pieces are the lines beyond the breaks. A polynomial is those two pieces alone,
        and may have higher powers.
    period : float or None
        In u, if the functions repeat instead.
    """

    origin: float
    unit: float
    breaks: Array
    coef: Array
    period: float | None = None

    @classmethod
    def continued(cls, spline: PPoly, origin: float, unit: float) -> Piecewise:
        """Continue `spline` as a line on both sides, with matching value and slope."""
        ends = spline.x[[0, -1]]
        coef = np.zeros((len(spline.x) + 1, 4, spline.c.shape[2]))
        coef[1:-1, : len(spline.c)] = spline.c[::-1].transpose(1, 0, 2)
        coef[[0, -1], 0] = spline(ends)
        coef[[0, -1], 1] = spline(ends, 1)
        return cls(origin, unit, spline.x, coef)

    @property
    def size(self) -> int:
        return int(self.coef.shape[2])

    @cached_property
    def _anchors(self) -> Array:
        return np.concatenate([self.breaks[:1], self.breaks])

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Find each value's piece, and its distance from that piece's anchor."""
        u = (x - self.origin) / self.unit
        u = u if self.period is None else u % self.period
        piece = np.searchsorted(self.breaks, u, side="right")
        return piece, u - self._anchors[piece]

    def __call__(self, x: Array) -> Array:
        """Evaluate the (n, k) basis matrix."""
        piece, distance = self.locate(x)
        return self.weighted_sum(piece[None], distance[None], np.ones((1, len(x))))

    def weighted_sum(self, piece: Array, distance: Array, weights: Array) -> Array:
        """Sum the basis over J located values per row: three (J, n) arrays give (n, k)."""
        nodes, rows = piece.shape
        table = self.coef.reshape(-1, self.size)
        order = self.coef.shape[1]
        powers = np.empty((rows, order, nodes))
        powers[:, 0] = weights.T
        for power in range(1, order):
            np.multiply(powers[:, power - 1], distance.T, out=powers[:, power])
        first = (order * piece.T).astype(np.int32)[:, None]
        columns = first + np.arange(order, dtype=np.int32)[:, None]
        starts = np.arange(0, (rows + 1) * order * nodes, order * nodes)
        matrix = sparse.csr_array(
            (powers.ravel(), columns.ravel(), starts), shape=(rows, len(table))
        )
        # With many nodes in each piece it is cheaper to add them up before the product.
        return (matrix.toarray() if 20 * nodes > len(table) else matrix) @ table

    def curve(self, piece: Array, distance: Array, coefficients: Array) -> Array:
        """Evaluate one combination of the functions at located values, without forming
        the basis.
        """
        table = (self.coef @ coefficients).T
        result = table[-1].take(piece)
        for power in reversed(range(len(table) - 1)):
            result *= distance
            result += table[power].take(piece)
        return result

    @cached_property
    def derivative(self) -> Piecewise:
        coef = np.zeros_like(self.coef)
        coef[:, :-1] = self.coef[:, 1:] * np.arange(1, coef.shape[1])[:, None] / self.unit
        return replace(self, coef=coef)

    def detrended(self, values: Array, counts: Array) -> Piecewise:
        """Put the line u first, and remove from the rest their regression on 1 and u."""
        piece, distance = self.locate(values)
        moments, term = np.empty((len(self.coef), 5)), counts / counts.sum()
        for power in range(5):
            moments[:, power] = np.bincount(piece, term, len(self.coef))
            term = term * distance
        times_u = moments[:, 1:] + self._anchors[:, None] * moments[:, :4]
        line = np.zeros((len(self.coef), 4, 1))
        line[:, 0, 0], line[:, 1, 0] = self._anchors, 1
        coef = np.concatenate([line, self.coef], axis=2)
        coef[:, 0] -= np.tensordot(moments[:, :4], coef, 2)
        products = np.tensordot(times_u, coef, 2)
        coef[:, :, 1:] -= coef[:, :, :1] * (products[1:] / products[0])
        return replace(self, coef=coef)

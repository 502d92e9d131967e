"""A surface with one or both of its variables unknown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from osmee.common.arrays import Array, weighted_quantile
from osmee.quadrature.nodes import Nodes
from osmee.quadrature.posterior import Posterior
from osmee.terms.surface import Surface, with_constant
from osmee.terms.term import (
    TYPICAL_MASSES,
    TYPICAL_QUANTILES,
    NoisyTerm,
    TermAtNodes,
    typical_values,
    variance_over_scores,
)


@dataclass(frozen=True, eq=False)
class NoisySurface(NoisyTerm):
    """This is a surface of at least one unknown true value.

    Each margin's source is the number of a noisy predictor, or its (n,) known values.
    """

    surface: Surface
    sources: tuple[int | Array, int | Array]

    def design(self, *values: Array) -> Array:
        """Give the columns at these inputs.

        A known margin runs through its quantiles, out of step with the other.
        """
        given = iter(values)
        spread = np.arange(len(values[0])) * 0.618 % 1
        points = (
            next(given) if isinstance(s, int) else np.quantile(s, spread) for s in self.sources
        )
        return self.surface.design(*points)

    def hidden_variances(self, posterior: Posterior, counts: Array) -> Array:
        """Give each column's variance over a typical row's true values.

        With the margins taken as independent, the moments of a product are products.
        """
        squares, squared_means = np.ones((2, self.surface.pairs.shape[1]))
        for margin, source, places in zip(
            self.surface.margins, self.sources, self.surface.pairs, strict=True
        ):
            if isinstance(source, int):
                x = typical_values(posterior.marginals[source])
            else:
                x = np.tile(weighted_quantile(source, counts, TYPICAL_QUANTILES), (3, 1))
            values = with_constant(margin.basis(x.ravel()))[:, places]
            means = np.tensordot(TYPICAL_MASSES, values.reshape(*x.shape, -1), 1)
            squared_means *= (means**2).mean(axis=0)
            squares *= (means**2).mean(axis=0) + variance_over_scores(values)
        return np.asarray(squares - squared_means)

    def at(self, nodes: Nodes) -> TermAtNodes:
        return _SurfaceAtNodes(self, nodes)


class _SurfaceAtNodes:
    """This is a surface at the nodes.

    Each margin's functions are (m or 1, J or 1, k + 1): by row, by node, or by both.
    """

    def __init__(self, term: NoisySurface, nodes: Nodes) -> None:
        self.surface, self.sources = term.surface, term.sources
        self.points = [
            nodes.values[source].T if isinstance(source, int) else source[nodes.rows, None]
            for source in term.sources
        ]
        self.functions = [self._functions(side, False) for side in (0, 1)]
        self.multiplier = None if term.multiplier is None else term.multiplier[nodes.rows]
        self.nbytes = sum(each.nbytes for each in self.functions)
        #: The side that varies with the node is first.
        self.order = 1 if isinstance(term.sources[0], int) else -1

    def _functions(self, side: int, derivative: bool) -> Array:
        basis, x = self.surface.margins[side].basis, self.points[side]
        values = (basis.derivative if derivative else basis)(x.ravel())
        return with_constant(values.reshape(*x.shape, -1), 0.0 if derivative else 1.0)

    def _combine(self, functions: list[Array], coef: Array) -> Array:
        table = np.zeros((len(coef), *(each.shape[2] for each in functions)))
        table[:, self.surface.pairs[0], self.surface.pairs[1]] = coef
        table[:, 0, 0] = -coef @ self.surface.centre
        first, second = functions[:: self.order]
        table = table if self.order > 0 else table.swapaxes(1, 2)
        if len(first) == 1 and second.shape[1] == 1:
            values = first[0] @ (table @ second[:, 0].T)
        else:
            flat, shape = second.reshape(-1, second.shape[2]), (*second.shape[:2], -1)
            values = np.array(
                [np.einsum("mjk,mjk->jm", first, (flat @ t.T).reshape(shape)) for t in table]
            )
        return np.asarray(values if self.multiplier is None else values * self.multiplier)

    def values(self, coef: Array) -> Array:
        return self._combine(self.functions, coef)

    def slopes(self, coef: Array) -> dict[int, Array]:
        found = {}
        for side, source in enumerate(self.sources):
            if isinstance(source, int):
                functions = [*self.functions]
                functions[side] = self._functions(side, True)
                found[source] = self._combine(functions, coef)
        return found

    def contract(self, weights: Array, node_factor: Array, out: Array) -> None:
        first, second = self.functions[:: self.order]
        noisy, other = self.surface.pairs[:: self.order]
        if second.shape[1] > 1:
            products = (first * weights.T[:, :, None]).swapaxes(1, 2) @ second
            out[:], total = products[:, noisy, other].T, products[:, 0, 0]
        else:
            sums = (
                first[0].T @ weights if len(first) == 1 else np.einsum("mjk,jm->km", first, weights)
            )
            np.multiply(sums[noisy], second[:, 0].T[other], out=out)
            total = sums[0]
        out -= self.surface.centre[:, None] * total
        if self.multiplier is not None:
            out *= self.multiplier

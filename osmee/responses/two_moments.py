"""A response that is known by its mean and variance at each true value: the paper's case."""

from __future__ import annotations

from functools import cached_property, singledispatch

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.responses.response import NodeDerivatives, Predictors, Response, Rows


class MomentResponse(Response):
    """This response is known by its mean and variance given the readings.

    With node weights p and node means mu (Hattab and Ruppert, equations 12 and 13),

    E[y | w] = sum of p mu,
    Var(y | w) = sum of p Var(y | x) + sum of p (mu - E[y | w])^2.
    """

    @cached_property
    def factors(self) -> tuple[Array, Array] | None:
        return self.family.factorise(self.predictors.by_row, self.predictors.by_node)

    @cached_property
    def mean(self) -> Array:
        return self._power_mean(1)

    @cached_property
    def variance_parts(self) -> tuple[Array, Array]:
        precision = self.rows.precision
        return self.family.mixed_variance(self.mean, self._spread, self._power_mean, precision)

    def mean_derivatives(self, output: int) -> NodeDerivatives:
        weights, nodes = self.rows.weights, self.nodes
        by_cut = None if nodes.cut_slope is None else weights * nodes.cut_slope[output]
        return NodeDerivatives(
            weights * nodes.slope[output], by_cut, lambda: weights * nodes.mean[output]
        )

    @property
    def shared_scatter(self) -> Array | None:
        return np.asarray(self.nodes.mean - self.mean[:, None])

    def _power_mean(self, power: float) -> Array:
        """Average a power of the mean over the nodes."""
        if self.factors is None:
            means = self.nodes.mean if power == 1 else self.nodes.mean**power
            return np.einsum("kjm,jm->km", means, self.rows.weights)
        by_row, by_node = self.factors
        return (by_row**power * (by_node**power @ self.rows.weights))[None]

    def _spread(self) -> Array:
        """Compute the variance of the mean over the nodes."""
        if len(self.rows.weights) == 1:
            return np.zeros_like(self.mean)
        if self.factors is not None:
            return np.maximum(self._power_mean(2) - self.mean**2, 0)
        deviation = self.nodes.mean - self.mean[:, None]
        return np.einsum("kjm,kjm,jm->km", deviation, deviation, self.rows.weights)


@singledispatch
def bind(family: Family, rows: Rows, predictors: Predictors) -> Response:
    """Make the response of some rows. A family that needs another than this one registers it."""
    return MomentResponse(family, rows, predictors)

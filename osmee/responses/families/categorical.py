"""Ordered and unordered classes. The response is a (K, m) array of indicators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.special import expit, logit, softmax

from osmee.common.arrays import Array
from osmee.responses.family import AtNodes, Family

C = TypeVar("C", bound="Categorical")


@dataclass(frozen=True, eq=False)
class Categorical(Family):
    """This response is one draw from K classes.

    Given its reading, a row is still one draw, with the averaged probabilities p. Its covariance
    diag(p) - p p' has the generalised inverse diag(1 / p), so K outputs with variances p carry
    the full covariance of the response vector.
    """

    classes: int = 2

    support = (0.0, 1.0)
    stored = Family.stored | {"classes": "classes"}

    @property
    def n_outputs(self) -> int:
        return self.classes

    def prepared(self: C, y: Array, counts: Array) -> C:
        return replace(self, classes=len(y))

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
        return -2 * y * np.log(mean)

    def log_density(self, y: Array, node_means: Array, precision: Array) -> Array:
        return np.log((y[:, None] * node_means).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Ordinal(Categorical):
    """This is the model P(y <= k) = expit(cut_k - eta), so a larger eta favours higher classes."""

    name = "ordinal"

    @property
    def n_cuts(self) -> int:
        return self.classes - 1

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.zeros(1), logit(np.cumsum(y @ weights)[:-1] / weights.sum())

    def at_nodes(self, rows: Array, nodes: Array, cuts: Array) -> AtNodes:
        eta = np.clip(rows[0] + nodes[0], cuts[0] - 30, cuts[-1] + 30)
        edges = np.concatenate([[-np.inf], cuts, [np.inf]])
        below, above = expit(edges[:, None, None] - eta), expit(eta - edges[:, None, None])
        # A product, not a difference of near-equal numbers, keeps small probabilities exact.
        mean = below[1:] * above[:-1] * -np.expm1(-np.diff(edges))[:, None, None]
        density = below * above
        cut_slope = np.zeros((self.classes, self.n_cuts, *eta.shape))
        each = np.arange(self.n_cuts)
        cut_slope[each, each], cut_slope[each + 1, each] = density[1:-1], -density[1:-1]
        return AtNodes(mean, -np.diff(density, axis=0)[:, None], cut_slope)


@dataclass(frozen=True, eq=False)
class Multinomial(Categorical):
    """This model has one linear predictor for the log odds of each class against the first."""

    name = "multinomial"

    @property
    def n_predictors(self) -> int:
        return self.classes - 1

    def start(self, y: Array, weights: Array) -> tuple[Array, Array]:
        totals = y @ weights
        return np.log(totals[1:] / totals[0]), np.zeros(0)

    def at_nodes(self, rows: Array, nodes: Array, cuts: Array) -> AtNodes:
        eta = np.clip(rows[:, None] + nodes, -100, 100)
        mean = softmax(np.concatenate([np.zeros_like(eta[:1]), eta]), axis=0)
        is_class = np.eye(self.classes)[:, 1:, None, None]
        return AtNodes(mean, mean[:, None] * (is_class - mean[1:]))

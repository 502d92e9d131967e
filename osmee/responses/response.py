"""What the solver needs of a response: one block of rows, at given linear predictors.

`two_moments.bind` makes one. A block has m rows, each with J nodes for its true values. The
response has K outputs, L linear predictors and C cut points.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import AtNodes, Family


class Rows(Protocol):
    """This is a block of rows, with the nodes of their true values.

    Attributes
    ----------
    response : (K, m) array
    precision, counts : (m,) arrays
        Variance weights and frequency weights.
    copies : (m,) array
        How often each row counts within its subject.
    details : Details or None
    weights : (J, m) array
        The nodes' probabilities, given the readings.
    starts : array or None
        If rows share true values, each subject's rows are adjacent and start here.
    inner : int
        Runs of this many nodes differ only in the predictors that rows do not share.
    """

    response: Array
    precision: Array
    counts: Array
    copies: Array
    details: Any
    weights: Array
    starts: Array | None
    inner: int

    @property
    def owner(self) -> Array:
        """Give each row's subject, counted within the block."""

    def integrate(self, log_density: Array) -> tuple[Array, Array]:
        """Give each unit's log integral of a (J, m) density, and the nodes' shares in it."""


class Predictors(NamedTuple):
    """This holds eta = `by_row` (L, m) + `by_node` (L, J, m or 1), and the (C,) cut points."""

    by_row: Array
    by_node: Array
    cuts: Array


class NodeDerivatives(NamedTuple):
    """These are a row's derivatives by eta (L, J, m), and by the cut points (C, J, m).

    `by_log_weight` gives the (J, m) derivatives by the logs of the nodes' weights. Only a
    misclassified factor needs them. `by_free` (F, m) is by the family's own parameters.
    """

    by_eta: Array
    by_cut: Array | None
    by_log_weight: Callable[[], Array]
    by_free: Array | None = None


class WorkingResiduals(NamedTuple):
    """These are (K, m) roots of the rows' working weights, and residuals of unit variance."""

    root_weights: Array
    residuals: Array


class Response(ABC):
    """This is a family bound to one block of rows, at given linear predictors.

    The variance of y given the readings is ``known + dispersion * scaled``, each (K, m).
    """

    def __init__(self, family: Family, rows: Rows, predictors: Predictors) -> None:
        self.family, self.rows, self.predictors = family, rows, predictors

    @cached_property
    def nodes(self) -> AtNodes:
        """Give the mean of y at each node."""
        return self.family.at_nodes(*self.predictors)

    @property
    def factors(self) -> tuple[Array, Array] | None:
        """Factor the mean as (m,) by row times (J,) by node, if it is such a product."""
        return None

    @property
    @abstractmethod
    def mean(self) -> Array:
        """Give the (K, m) mean of y given the readings."""

    @property
    @abstractmethod
    def variance_parts(self) -> tuple[Array, Array]:
        """Give the known and the scaled part of the variance of y given the readings."""

    @cached_property
    def variance(self) -> Array:
        known, scaled = self.variance_parts
        return np.maximum(known + self.family.dispersion * scaled, 1e-280)

    @abstractmethod
    def mean_derivatives(self, output: int) -> NodeDerivatives: ...

    def working_residuals(self) -> WorkingResiduals:
        """Give the weights, counts / variance, and Pearson's residuals."""
        root = np.sqrt(self.rows.counts / self.variance)
        return WorkingResiduals(root, (self.rows.response - self.mean) * root)

    @property
    def shared_scatter(self) -> Array | None:
        """Give the (K, J, m) node means less `mean`, which correlate a subject's rows.

        It is None unless the working model should allow for that correlation.
        """
        return None

    @property
    def log_density(self) -> Array:
        """Give the (J, m) log density of each row's response at each node."""
        return self.family.log_density(self.rows.response, self.nodes.mean, self.rows.precision)

    def score_by_mean(self) -> Array:
        """Give the (K, J, m) derivatives of `log_density` by the nodes' means."""
        return self.family.score_by_mean(self.rows.response, self.nodes.mean, self.rows.precision)

    def node_information(self) -> Array:
        """Give the (K, J, m or 1) information on each node's mean, were x known to lie there."""
        return np.asarray(self.rows.precision / self.family.variance(self.nodes.mean))

    def scores(self, shares: Array) -> tuple[Array, Array | None]:
        """Give the derivatives of `log_density` by eta and the cut points, times (J, m)
        `shares`.
        """
        by_mean, nodes = (self.score_by_mean() * shares)[:, None], self.nodes
        by_eta = by_mean * nodes.slope
        by_cut = None if nodes.cut_slope is None else (by_mean * nodes.cut_slope).sum(axis=0)
        return by_eta[0] if len(by_eta) == 1 else by_eta.sum(axis=0), by_cut

    def free_scores(self, shares: Array) -> Array:
        """Give the (F, m) scores for the family's parameters, averaged under `shares`."""
        rows = self.rows
        return self.family.free_scores(rows.response, self.nodes.mean, rows.precision, shares)

    def expected_events(self, shares: Array) -> tuple[Array, Array]:
        """Give each node's (J, m) part in the number of events that a hazard expects.

        The second result is the part of the cumulative hazard that differs between a row's nodes.
        """
        raise NotImplementedError

    def nuisance_statistics(self, shares: Array) -> Array:
        """Give the (S, m) averages under `shares` from which a `Nuisance` is estimated."""
        raise NotImplementedError

"""All that the solver knows of a term: its inputs, penalties, null space, and values at nodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from osmee.common.arrays import Array, weighted_quantile
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Nodes
from osmee.quadrature.posterior import Posterior

TYPICAL_QUANTILES = (np.arange(15) + 0.5) / 15
_SCORES, TYPICAL_MASSES = 3**0.5 * np.arange(-1, 2), np.array([1, 4, 1]) / 6


class TermAtNodes(Protocol):
    """This is a term at the J nodes of m rows, for L linear predictors of k coefficients each."""

    nbytes: int

    def values(self, coef: Array) -> Array:
        """Give the term's (L, J, m or 1) values, from (L, k) coefficients."""

    def slopes(self, coef: Array) -> dict[int, Array]:
        """Give the derivatives of `values` by each input."""

    def contract(self, weights: Array, node_factor: Array, out: Array) -> None:
        """Write the (k, m) sums of the columns over the nodes, under (J, m) weights. If rows
        share their nodes, the weights are multiplied by the (J,) `node_factor`."""


@dataclass(frozen=True, eq=False)
class NoisyTerm(ABC):
    """These are columns of the model matrix that depend on unknown true values.

    Attributes
    ----------
    inputs : tuple of int
        The noisy predictors that it is a function of.
    columns, null_space : slices
        Its columns, and those among them that no penalty reaches.
    multiplier : (n,) array or None
        What each row's columns are multiplied by.
    """

    inputs: tuple[int, ...]
    columns: slice
    null_space: slice
    multiplier: Array | None

    @abstractmethod
    def design(self, *values: Array) -> Array:
        """Give the (n, k) columns at these values of the inputs, without the multiplier."""

    @property
    def is_shared(self) -> bool:
        """Tell whether the term is the same function of its inputs in every row."""
        return False

    def typical_columns(self, posterior: Posterior, counts: Array, quantiles: Array) -> Array:
        """Give the columns at these quantiles of the inputs' centres."""
        return self.design(
            *(weighted_quantile(posterior.centre(q), counts, quantiles) for q in self.inputs)
        )

    def hidden_variances(self, posterior: Posterior, counts: Array) -> Array:
        """Give each column's variance over a typical row's true values, without the multiplier."""
        points = (typical_values(posterior.marginals[q]).ravel() for q in self.inputs)
        return variance_over_scores(self.design(*points))

    @abstractmethod
    def at(self, nodes: Nodes) -> TermAtNodes: ...


def typical_values(marginal: Marginal) -> Array:
    """Give the (3, 15) true values of typical rows, at their means and to either side."""
    counts = marginal.units.counts
    sd = float(np.average(marginal.sd**2, weights=counts)) ** 0.5
    return marginal.to_x(
        weighted_quantile(marginal.mean, counts, TYPICAL_QUANTILES) + sd * _SCORES[:, None]
    )


def variance_over_scores(columns: Array) -> Array:
    """Average the rows' variances of (45, k) columns at `typical_values`."""
    values = columns.reshape(len(_SCORES), len(TYPICAL_QUANTILES), -1)
    deviation = values - np.tensordot(TYPICAL_MASSES, values, 1)
    return np.asarray(np.tensordot(TYPICAL_MASSES, deviation**2, 1).mean(axis=0))


class Penalty(NamedTuple):
    """This names columns whose squared coefficients share a lambda, and their term if
    it is noisy.
    """

    columns: slice
    term: NoisyTerm | None = None
    random: bool = False


class Constraint(NamedTuple):
    """This says that the coefficients b of some columns must have ``rows @ b >= 0``.

    That implies ``contrasts @ b >= 0``, which is what the data are tested against.
    """

    columns: slice
    rows: Array
    contrasts: Array

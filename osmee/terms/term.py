"""All that the solver knows of a term: its inputs, penalties, null space, and values at nodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from osmee._arrays import Array
from osmee.quadrature.nodes import Nodes


class TermAtNodes(Protocol):
    """A term at the J nodes of m rows, for L linear predictors with k coefficients each."""

    nbytes: int

    def values(self, coef: Array) -> Array:
        """(L, J, m or 1), from (L, k) coefficients."""

    def slopes(self, coef: Array) -> dict[int, Array]:
        """The derivatives of `values` by each input."""

    def contract(self, weights: Array, node_factor: Array, out: Array) -> None:
        """Write the (k, m) sums of the columns over the nodes, under (J, m) weights. If rows
        share their nodes, the weights are multiplied by the (J,) `node_factor`."""


@dataclass(frozen=True, eq=False)
class NoisyTerm(ABC):
    """Columns of the model matrix that depend on unknown true values.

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
        """The (n, k) columns at these values of the inputs, without the multiplier."""

    @abstractmethod
    def at(self, nodes: Nodes) -> TermAtNodes: ...


class Penalty(NamedTuple):
    """Columns whose squared coefficients share a lambda, and their term if it is a noisy one."""

    columns: slice
    term: NoisyTerm | None = None
    random: bool = False

"""All that the solver knows of a correlation between the responses of different rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from osmee.common.arrays import Array


class VarianceShares(NamedTuple):
    """This holds two shares of each of n rows' variance.

    They are the part that has no dispersion, and what a process that multiplies the mean would add,
    relative to its average over the rows.
    """

    known: Array
    multiplied: Array


class CorrelationRoot(Protocol):
    """This is a matrix L, with L L' the covariance R of the n rows' standardised residuals."""

    #: Of R.
    log_determinant: float

    def whitened(self, rows: Array) -> Array:
        """Multiply each of (W, n) `rows` by L^-1."""

    def transposed_times(self, rows: Array) -> Array:
        """Multiply each of (W, n) `rows` by L'."""


class Dependence(ABC):
    """This is a working correlation.

    It has no likelihood, so goes with the two-moment equations.
    """

    #: Whether it stands for a hidden process, which also adds to the family's variance.
    is_hidden: bool
    #: From 0 to 1: how much correlated rows' predictors tell of each other's true values.
    foresight: float

    @property
    @abstractmethod
    def parameters(self) -> tuple[float, ...]:
        """Give all the parameters, as a fit keeps them."""

    @property
    @abstractmethod
    def free(self) -> Array:
        """Give the parameters that are to be estimated, on a scale that suits a search."""

    @property
    @abstractmethod
    def bounds(self) -> list[tuple[float, float]]:
        """Give the bounds of the `free` parameters."""

    @abstractmethod
    def with_free(self, free: Array) -> Dependence: ...

    @property
    @abstractmethod
    def log_prior(self) -> float:
        """Give what is added to the restricted log likelihood of the `free` parameters."""

    @property
    @abstractmethod
    def magnification(self) -> float:
        """Give the most by which whitening raises the variance of independent noise."""

    @abstractmethod
    def root(self, shares: VarianceShares) -> CorrelationRoot: ...

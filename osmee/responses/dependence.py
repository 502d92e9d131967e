"""All that the solver knows of a correlation between the responses of different rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from osmee.common.arrays import Array


class VarianceShares(NamedTuple):
    """Of each of n rows' variance: the part that has no dispersion, and what a process that
    multiplies the mean would add, relative to its average over the rows."""

    known: Array
    multiplied: Array


class CorrelationRoot(Protocol):
    """A matrix L, with L L' the covariance R of the n rows' standardised residuals."""

    #: Of R.
    log_determinant: float

    def whitened(self, rows: Array) -> Array:
        """L^-1 times each of (W, n) `rows`."""

    def transposed_times(self, rows: Array) -> Array:
        """L' times each of (W, n) `rows`."""


class Dependence(ABC):
    """A working correlation. It has no likelihood, so it goes with the two-moment equations."""

    #: Whether it stands for a hidden process, which also adds to the family's variance.
    is_hidden: bool
    #: From 0 to 1: how much correlated rows' predictors tell of each other's true values.
    foresight: float

    @property
    @abstractmethod
    def parameters(self) -> tuple[float, ...]:
        """All of them, as a fit keeps them."""

    @property
    @abstractmethod
    def free(self) -> Array:
        """Those to be estimated, on a scale that suits a search."""

    @property
    @abstractmethod
    def bounds(self) -> list[tuple[float, float]]:
        """Of `free`."""

    @abstractmethod
    def with_free(self, free: Array) -> Dependence: ...

    @property
    @abstractmethod
    def log_prior(self) -> float:
        """What is added to the restricted log likelihood of the `free` parameters."""

    @property
    @abstractmethod
    def magnification(self) -> float:
        """The most by which whitening raises the variance of independent noise."""

    @abstractmethod
    def root(self, shares: VarianceShares) -> CorrelationRoot: ...

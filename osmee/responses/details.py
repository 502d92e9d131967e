"""What a response holds beside y, and any parameters of its own that are too many to be among the
coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family

D = TypeVar("D", bound="Details")


@dataclass(frozen=True, eq=False)
class Details:
    """This is what a response holds beside y, such as error bars or follow-up.

    Each array has an entry for every row.
    """

    def take(self: D, rows: Array | slice) -> D:
        return replace(self, **{name: values[rows] for name, values in self._arrays().items()})

    def is_like(self, other: Details | None) -> bool:
        if type(other) is not type(self):
            return False
        assert other is not None
        return all(map(np.allclose, self._arrays().values(), other._arrays().values()))

    def uncorrected(self, response: Array) -> tuple[Array, Details | None]:
        """Give the response and its details, as the naive fit sees them."""
        return response, self

    def nuisance(self, counts: Array, subjects: Array | None) -> Nuisance | None:
        return None

    def _arrays(self) -> dict[str, Any]:
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in found.items() if isinstance(value, np.ndarray)}


class Nuisance(ABC):
    """These parameters are maximised out at every value of the coefficients, for n rows.

    The family keeps their present value. One of its `free` parameters is their overall level. That
    stays among the coefficients of a fit, because the mean of any random effects is confounded with
    it. The methods leave it alone if they are told to keep the level.
    """

    @abstractmethod
    def maximised(
        self, family: Family, expect: Callable[[Family], Array], keeps_level: bool
    ) -> Family:
        """Maximise by EM.

        `expect` gives the (S, n) `Response.nuisance_statistics` under a family.
        """

    @abstractmethod
    def projection(
        self, family: Family, mean: Array, slopes: Array, keeps_level: bool
    ) -> Projection:
        """Project on the nuisance scores, for rows with an (n,) `mean` and its (n, P) `slopes`."""

    @abstractmethod
    def lost_information(
        self, family: Family, expected: Array, variance: Array, cross: Array, first: int
    ) -> Array:
        """Give the `first` rows of what these parameters take from the observed information.

        They move each row as an offset would. By that offset, a row's score has the (n,) `expected`
        part and `variance` over x, and its information has the (n, P) `cross` terms.
        """


class Projection(ABC):
    """This is the part of P coefficients' scores that the nuisance parameters' scores
    account for.
    """

    @property
    @abstractmethod
    def information(self) -> Array:
        """Give what estimating the nuisance parameters takes from the (P, P) information."""

    @abstractmethod
    def of_slopes(self) -> Array:
        """Give the projected part of the (n, P) derivatives of the rows' means."""

    @abstractmethod
    def of_scores(self, level_scores: Array) -> Array:
        """Give the projected part of the (n, P) scores, from the (n,) scores for the
        overall level.
        """

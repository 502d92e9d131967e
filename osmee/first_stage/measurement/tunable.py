"""The first stage needs this interface of any model whose parameters it estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from osmee.common.arrays import Array

T = TypeVar("T", bound="Tunable")

#: Prior SDs that only keep a parameter finite: of a log SD, and of a coefficient in SDs.
LOG_SD, COEFFICIENT = 3.0, 100.0
_COSINES = 12


class Move(NamedTuple):
    """This is a set of k axes along which parameters may move, with one prior SD for them all.

    Axes are in SDs or on a log scale, so that no prior depends on the origin or units of a column.

    Attributes
    ----------
    at : int or slice
        Where the r parameters start.
    axes : (r, k) array, or (r,) for a single axis
    sd : float
    is_departure : bool
        Whether it leaves the textbook model. Its SD is then only where the search for one begins.
    """

    at: int | slice
    axes: Array
    sd: float
    is_departure: bool = False

    def among(self, size: int, first: int) -> Array:
        """Give the (size, k) axes among all parameters, of which its owner's start at `first`."""
        axes = self.axes[:, None] if self.axes.ndim == 1 else self.axes
        start = first + (self.at.start if isinstance(self.at, slice) else self.at)
        return np.pad(axes, ((start, size - start - len(axes)), (0, 0)))


def departure(at: int | slice, axes: Array, sd: float = 1.0) -> Move:
    return Move(at, axes, sd, is_departure=True)


def smooth_functions(position: Array, counts: Array) -> Array:
    """Build (n, k) functions of a position from 0 to 1, with mean 0: a line, and then cosines.

    The cosine of order j is divided by j^2. Equal priors on the coefficients then make the slope of
    their sum a random walk, which is the prior behind a cubic spline.
    """
    order = np.arange(2, _COSINES + 1)
    cosines = 2 * np.cos(np.pi * position[:, None] * order) / order**2
    functions = np.column_stack([2 * position - 1, cosines])
    return functions - counts @ functions / counts.sum()


def functions_of_cells(cells: int) -> Array:
    """Build smooth functions of the cells of x.

    The cells are even in their normal scores, so the middle ones hold most of the units.
    """
    position = (np.arange(cells) + 0.5) / cells
    return smooth_functions(position, np.exp(-20 * (position - 0.5) ** 2))


class Tunable:
    """This is a frozen dataclass whose `parameters` are arrays, laid end to end in one vector."""

    parameters: ClassVar[tuple[str, ...]]

    @property
    def places(self) -> dict[str, slice]:
        """Give the place of each parameter in the vector."""
        sizes = [np.size(getattr(self, name)) for name in self.parameters]
        ends = np.cumsum(sizes)
        return {
            name: slice(end - size, end)
            for name, size, end in zip(self.parameters, sizes, ends, strict=True)
        }

    @property
    def n_parameters(self) -> int:
        return sum(np.size(getattr(self, name)) for name in self.parameters)

    def moved(self: T, change: Array) -> T:
        """Return a copy with `change` added to the vector."""
        this: Any = self
        changed = {name: getattr(self, name) + change[at] for name, at in self.places.items()}
        return replace(this, **changed)

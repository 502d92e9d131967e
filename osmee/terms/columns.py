"""The columns of the model matrix: linear terms, curves, surfaces, then dense random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from osmee._arrays import Array
from osmee.data.sample import Sample
from osmee.responses.family import Family
from osmee.terms.curve import Curve
from osmee.terms.surface import Surface


@dataclass(frozen=True, eq=False)
class Columns:
    """
    Attributes
    ----------
    kept, centre, scale : arrays
        The linear columns in use, which the solver sees as (column - centre) / scale.
    dense : dict
        The columns of each re() term that is not solved in the block.
    block : tuple of int
        The re() terms that are.
    names : tuple of str
        Of the linear, curve and surface columns, whose coefficients are reported.
    transform : (len(names), len(names)) array
        From the solver's coefficients to those of the columns as the user wrote them.
    intercept : array
        Where cut points replace the intercept: the one that centring implies, from the same.
    """

    kept: Array
    centre: Array
    scale: Array
    curves: tuple[Curve, ...]
    dense: dict[int, slice]
    block: tuple[int, ...]
    names: tuple[str, ...]
    transform: Array
    intercept: Array
    surfaces: tuple[Surface, ...] = ()

    @property
    def smooths(self) -> tuple[Curve | Surface, ...]:
        return (*self.curves, *self.surfaces)

    @property
    def variables(self) -> tuple[Curve, ...]:
        """The curves, and the surfaces' margins."""
        return (*self.curves, *(margin for each in self.surfaces for margin in each.margins))

    @property
    def width(self) -> int:
        return max((place.stop for place in self.dense.values()), default=len(self.names))

    def with_levels(self, levels: Sequence[int]) -> Columns:
        """The same columns for a sample whose re() terms have these numbers of levels."""
        return replace(self, dense=dense_columns(len(self.names), levels, self.block))

    def reported(self, family: Family) -> Array:
        """Where `names`, for each linear predictor, and the cut points are among the fixed
        coefficients."""
        starts = self.width * np.arange(family.n_predictors)[:, None]
        cuts = self.width * family.n_predictors + np.arange(family.n_cuts)
        return np.concatenate([(starts + np.arange(len(self.names))).ravel(), cuts])

    def linear(self, sample: Sample) -> Array:
        return (sample.linear[self.kept] - self.centre[:, None]) / self.scale[:, None]


def dense_columns(start: int, levels: Sequence[int], block: tuple[int, ...]) -> dict[int, slice]:
    dense = {}
    for term, count in enumerate(levels):
        if term not in block:
            dense[term], start = slice(start, start + count), start + count
    return dense

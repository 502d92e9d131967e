"""The columns of the model matrix: linear terms, curves, surfaces, then dense random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from osmee.common.arrays import Array
from osmee.data.sample import Sample
from osmee.responses.family import Family
from osmee.terms.curve import Curve
from osmee.terms.effects import consecutive
from osmee.terms.random_curve import RandomCurve
from osmee.terms.surface import Surface


@dataclass(frozen=True, eq=False)
class Columns:
    """This describes every column of the model matrix.

    Attributes
    ----------
    kept, centre, scale : arrays
        The linear columns in use, which the solver sees as (column - centre) / scale.
    dense : dict
        The columns of each random term that is not solved in the block. A random curve has its
        first function for every level, then its second, and so on.
    block : tuple of int
        The random terms that are.
    random_curves : dict
        By random term, for those that are curves.
    names : tuple of str
        Of the linear, curve and surface columns, whose coefficients are reported.
    transform : (len(names), len(names)) array
        From the solver's coefficients to those of the columns as the user wrote them.
    intercept : array
        Where cut points replace the intercept: the one that centring implies, from the same.
    parts : array or None
        If there are further linear predictors, the number of each column's. The main one is 0.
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
    random_curves: dict[int, RandomCurve] = field(default_factory=dict)
    parts: Array | None = None

    @property
    def owners(self) -> Array:
        return np.zeros(self.width, int) if self.parts is None else self.parts

    @property
    def smooths(self) -> tuple[Curve | Surface, ...]:
        return (*self.curves, *self.surfaces)

    @property
    def variables(self) -> tuple[Curve, ...]:
        """List the curves, the surfaces' margins and the random curves."""
        margins = (margin for each in self.surfaces for margin in each.margins)
        return (*self.curves, *margins, *self.random_curves.values())

    @property
    def width(self) -> int:
        return max((place.stop for place in self.dense.values()), default=len(self.names))

    def runs(self, term: int) -> tuple[tuple[str, int], ...]:
        """Name and count each run of a level's effects that has one variance."""
        return self.random_curves[term].runs if term in self.random_curves else (("", 1),)

    def depth(self, term: int) -> int:
        """Count the effects that a level of this random term has."""
        return sum(size for _, size in self.runs(term))

    @property
    def in_block(self) -> dict[int, slice]:
        """List each of the block's terms, with its places among a level's effects."""
        return consecutive(0, {term: self.depth(term) for term in self.block})

    @property
    def variances(self) -> list[tuple[int, str]]:
        """List the random term and the run of each variance, in the solver's order."""
        return [(term, name) for term in (*self.dense, *self.block) for name, _ in self.runs(term)]

    def with_levels(self, levels: Sequence[int]) -> Columns:
        """Give the same columns for a sample whose random terms have these numbers of levels."""
        sizes = {t: n * self.depth(t) for t, n in enumerate(levels) if t not in self.block}
        return replace(self, dense=consecutive(len(self.names), sizes))

    def effect_values(self, term: int, sample: Sample, x: Array | None = None) -> Array:
        """Give the (depth, n) values that a level's effects multiply.

        A curve is evaluated at `x`, or else at its variable.
        """
        if (curve := self.random_curves.get(term)) is None:
            return sample.slopes[term][None]
        return curve.basis(sample.variables[curve.smooth] if x is None else x).T

    def reported(self, family: Family) -> Array:
        """Find `names`, for each linear predictor, and the cut points among the fixed
        coefficients.
        """
        starts = self.width * np.arange(family.n_predictors)[:, None]
        cuts = self.width * family.n_predictors + np.arange(family.n_cuts)
        return np.concatenate([(starts + np.arange(len(self.names))).ravel(), cuts])

    def linear(self, sample: Sample) -> Array:
        return (sample.linear[self.kept] - self.centre[:, None]) / self.scale[:, None]

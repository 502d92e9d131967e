"""The joint distribution of a data set's true values, given its readings."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from osmee._arrays import Array
from osmee.quadrature.copula import Copula
from osmee.quadrature.lattice import Lattice
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Plan, Rule


@dataclass(frozen=True, eq=False)
class Posterior:
    """Margins joined by a normal copula, with `correlation` (n or 1, Q, Q) by row."""

    marginals: tuple[Marginal, ...]
    correlation: Array

    @property
    def noisy(self) -> list[int]:
        return [q for q, marginal in enumerate(self.marginals) if marginal.noisy]

    @property
    def subjects(self) -> Array | None:
        """Each row's subject, if rows share an unknown value."""
        codes = (self.marginals[q].units.codes for q in self.noisy)
        return next((each for each in codes if each is not None), None)

    def only(self, predictors: Container[int | None]) -> Posterior:
        """With nothing to integrate for the others."""
        pairs = enumerate(self.marginals)
        marginals = (own if q in predictors else replace(own, sd=0 * own.sd) for q, own in pairs)
        return replace(self, marginals=tuple(marginals))

    def centre(self, predictor: int) -> Array:
        """Each row's central true value; the value itself where it is known."""
        marginal = self.marginals[predictor]
        return marginal.units.to_rows(marginal.to_x(marginal.mean))

    def plan(self, rule: Rule) -> Plan:
        """Blocks of nodes for the noisy predictors, which between them cover every row once."""
        noisy = self.noisy
        if len(noisy) == 1:
            return Lattice(noisy[0], self.marginals[noisy[0]], rule).plan()
        correlation = self.correlation[:, noisy][:, :, noisy]
        return Copula({q: self.marginals[q] for q in noisy}, correlation, rule).plan()

    def moments(self, predictor: int) -> tuple[Array, Array]:
        """Each row's mean and SD of the true value."""
        marginal = self.marginals[predictor]
        mean, sd = np.empty((2, len(marginal.units.row_counts)))
        for build in Lattice(predictor, marginal, Rule(refine=2, reach=8)).plan():
            nodes = build()
            x = nodes.values[predictor]
            mean[nodes.rows] = centre = (nodes.weights * x).sum(axis=0)
            sd[nodes.rows] = np.sqrt((nodes.weights * (x - centre) ** 2).sum(axis=0))
        return mean, sd


class Influence(NamedTuple):
    """The change in each row's mean and log SD of every predictor, when one independent
    estimate in the error model moves by its standard error. Unmoved predictors are left out.

    `scores` (n,) is how far each row moved that estimate, if that is known. The share of its
    variance that they leave out is `elsewhere`.
    """

    mean: dict[int, Array]
    log_sd: dict[int, Array]
    scores: Array | None = None
    elsewhere: float = 1.0

"""The likelihood of the readings alone: for each unit, the integral of p(readings | x) p(x | z).

It is valid however units were chosen for a repeat or for validation, so long as the choice rested
on readings and covariates that the model has. By Fisher's identity, a unit's score is the score
that it would have if x were known, averaged over the distribution of x given its readings.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from osmee.common.arrays import Array
from osmee.common.runtime import thread_map
from osmee.first_stage.exposure.regression_of_x import (
    Exposure,
    ExposureTerms,
    IntervalChances,
    NodeDensities,
)
from osmee.first_stage.likelihood.readings_model import Contribution, Criterion, ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.quadrature.grid import cell_of, centres
from osmee.quadrature.nodes import normalise
from osmee.quadrature.stretched import UNITS_AT_ONCE, stretched_nodes

T = TypeVar("T")

#: Gauss and Hermite's three nodes and their log widths, which are exact where normal meets normal.
_HERMITE = 3**0.5 * np.arange(-1, 2)[:, None]
_HERMITE_LOG_WIDTHS = np.log([[1 / 6], [2 / 3], [1 / 6]]) + (_HERMITE**2 + np.log(2 * np.pi)) / 2


class Integral(NamedTuple):
    """This is the integral of p(readings | x) p(x | z) over x, for each of m units.

    Attributes
    ----------
    log_likelihood : (m,) array
    nodes, chances : (J, m or 1) and (J, m) arrays
        The distribution of x given each unit's readings.
    scores : function
        From (J, m) weights and (P, D) axes, to the (D, m) weighted sums over the nodes of the
        derivatives of log p(readings, x) along the axes.
    widths : (J, 1) array or 0
        Of the cells, if the nodes are their centres.
    """

    log_likelihood: Array
    nodes: Array
    chances: Array
    scores: Callable[[Array, Array], Array]
    widths: Array | float = 0.0

    def moments(self) -> tuple[Array, Array]:
        """Give the mean and SD of x given each unit's readings."""
        mean = (self.nodes * self.chances).sum(axis=0)
        squares = (self.nodes - mean) ** 2 + self.widths**2 / 12
        return mean, np.sqrt((squares * self.chances).sum(axis=0))


class Batch(ABC):
    """This holds some units, with all that does not change as the parameters do."""

    def __init__(self, study: Study, units: Array) -> None:
        self.units, self.study = units, study.take(units)

    @abstractmethod
    def integrate(self, model: ReadingsModel) -> Integral: ...


def _joined(
    model: ReadingsModel, axes: Array, *parts: Callable[[Array], Array], units: int
) -> Array:
    """Add up the error's scores and the exposure's, each along only the axes that move it."""
    result = np.zeros((axes.shape[1], units))
    for part_axes, scores in zip(model.split(axes), parts, strict=True):
        if len(moving := np.flatnonzero(part_axes.any(axis=0))):
            span = slice(moving[0], moving[-1] + 1)
            result[span] += scores(part_axes[:, span])
    return result


class _OnCells(Batch):
    """In this batch all units share the cells of x between the `edges`.

    A validated unit lies in the cell of its true value.
    """

    def __init__(self, study: Study, units: Array, error: ErrorDesign, edges: Array) -> None:
        super().__init__(study, units)
        truth = self.study.data.truth
        self.prepared, self.nodes = error.prepare(self.study.data), centres(edges)[:, None]
        self.widths = np.diff(edges)[:, None]
        # The outer cells take all that lies beyond them, so a floor or a ceiling can hold a pile.
        far = 1e3 * np.ptp(edges)
        self.ends = np.concatenate([edges[:1] - far, edges[1:-1], edges[-1:] + far])[:, None]
        self.known = np.flatnonzero(np.isfinite(truth))
        elsewhere = np.arange(len(self.nodes))[:, None] != cell_of(edges, truth[self.known])
        self.excluded = -1e6 * elsewhere

    def integrate(self, model: ReadingsModel) -> Integral:
        error, exposure = model
        readings = error.terms(self.prepared, self.nodes)
        x = IntervalChances(exposure, self.study.covariates, exposure.locate(self.ends))
        log_terms = x.log_terms + readings.log_density
        log_terms[:, self.known] += self.excluded
        log_likelihood, chances = normalise(log_terms, 0)

        def scores(weights: Array, axes: Array) -> Array:
            parts = partial(readings.scores, weights), partial(x.scores, weights)
            return _joined(model, axes, *parts, units=len(self.units))

        return Integral(log_likelihood, self.nodes, chances, scores, self.widths)


class _OnOwnNodes(Batch):
    """In this batch each unit has its own nodes, which are placed by its rough `prior`.

    It serves an error that has a formula.
    """

    def __init__(self, study: Study, units: Array, near: ReadingsModel, prior: Exposure) -> None:
        super().__init__(study, units)
        data = self.study.data
        self.prepared = near.error.prepare(data)
        value, sd = near.error.summarise(data)
        # A reading that is exact has no density of its own.
        self.has_density = bool(sd.any() or np.isfinite(data.truth).all())
        self.fixed: tuple[Array, Array] | None = None
        if not sd.any():
            self.fixed = value[None], np.zeros((1, 1))
        elif near.exposure.is_transformed or not near.error.is_normal(data):
            mean, spread = prior.rough_moments(self.study.covariates)
            self.fixed = stretched_nodes(value, sd, mean, spread, bool(data.is_limit.all()))
        # A shape is integrated by the chances of the intervals around the nodes.
        self.ends = None
        if self.fixed is not None and sd.any() and near.exposure.is_transformed:
            nodes = self.fixed[0]
            self.ends = near.exposure.locate(np.vstack([nodes[0], centres(nodes), nodes[-1]]))

    def _normal_nodes(self, error: ErrorDesign, normal: Exposure) -> tuple[Array, Array]:
        value, sd = error.summarise(self.study.data)
        mean, spread = normal.regression(self.study.covariates)
        kept, width = 1 / (1 + (sd / spread) ** 2), (sd**-2 + spread**-2) ** -0.5
        return mean + kept * (value - mean) + width * _HERMITE, _HERMITE_LOG_WIDTHS + np.log(width)

    def integrate(self, model: ReadingsModel) -> Integral:
        error, exposure = model
        nodes, log_widths = self.fixed or self._normal_nodes(error, exposure)
        x: ExposureTerms
        if self.ends is None:
            x = NodeDensities(exposure, self.study.covariates, exposure.locate(nodes))
            log_terms = x.log_terms + log_widths
        else:
            x = IntervalChances(exposure, self.study.covariates, self.ends)
            log_terms = x.log_terms
        readings = error.terms(self.prepared, nodes)
        if self.has_density:
            log_terms = log_terms + readings.log_density
        log_likelihood, chances = normalise(log_terms, 0)

        def scores(weights: Array, axes: Array) -> Array:
            parts = partial(readings.scores, weights * self.has_density), partial(x.scores, weights)
            return _joined(model, axes, *parts, units=len(self.units))

        return Integral(log_likelihood, nodes, chances, scores)


class ReadingsLikelihood(Criterion):
    """This is the marginal likelihood of the readings, with x integrated out.

    Its nodes suit models like `near`. `prior` is a rough model of x.

    All units share any `cells`, which by default are those on which the error is tabulated.
    """

    def __init__(
        self, study: Study, near: ReadingsModel, prior: Exposure, cells: Array | None = None
    ) -> None:
        self.study, error = study, near.error
        self.batches: list[Batch] = []
        cells = error.cells if cells is None else cells
        if len(cells):
            for units in _chunks(np.flatnonzero(study.weights), 2 * UNITS_AT_ONCE):
                self.batches.append(_OnCells(study, units, error, cells))
            return
        # Units that need the same kind of nodes go together.
        data, known = study.data, error.summarise(study.data)[1] == 0
        below = data.total(1.0 * data.is_limit)
        kinds = np.where(known, np.isfinite(data.truth), 2 + (below > 0) + (below == data.number))
        for kind in np.unique(kinds):
            few_nodes = kind < 2 or (kind == 2 and not near.exposure.is_transformed)
            size = UNITS_AT_ONCE * (10 if few_nodes else 1)
            for units in _chunks(np.flatnonzero((kinds == kind) & (study.weights > 0)), size):
                self.batches.append(_OnOwnNodes(study, units, near, prior))

    def integrals(
        self, model: ReadingsModel, use: Callable[[Integral], T]
    ) -> Iterator[tuple[Array, T]]:
        """Give each batch's units and what `use` makes of their integral, which is too large to
        keep.
        """

        def visit(batch: Batch) -> tuple[Array, T]:
            return batch.units, use(batch.integrate(model))

        return thread_map(visit, self.batches, len(self.batches) > 2)

    def contributions(self, model: ReadingsModel, axes: Array) -> Iterator[Contribution]:
        def visit(batch: Batch) -> Contribution:
            integral = batch.integrate(model)
            scores = integral.scores(integral.chances, axes)
            weights = batch.study.counts * batch.study.weights
            value, information = integral.log_likelihood @ weights, outer_sum(scores, weights)
            return Contribution(batch.units, value, scores, information)

        return thread_map(visit, self.batches, len(self.batches) > 2)


def outer_sum(vectors: Array, weights: Array) -> Array:
    """Sum the outer products of (D, m) vectors, with weights."""
    scaled = vectors * np.sqrt(weights)
    return scaled @ scaled.T


def _chunks(units: Array, size: int) -> list[Array]:
    return np.array_split(units, -(-len(units) // size)) if len(units) else []

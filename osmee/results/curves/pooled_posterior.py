"""The distribution of a curve's variable over the rows, as weighted points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.population_averages import nodes_of
from osmee.quadrature.marginal import Marginal
from osmee.solver.problem import Influences
from osmee.terms.curve import Curve

#: The parts into which each node is split, and the cells whose movement is followed.
_PARTS = 32
_CELLS = 400


class WeightedValues(NamedTuple):
    """This holds sorted `values`, with `masses` that add up to 1."""

    values: Array
    masses: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> WeightedValues:
        used = weights > 0
        order = np.argsort(values[used], kind="stable")
        return cls(values[used][order], weights[used][order] / weights[used].sum())

    def quantiles(self, levels: Array) -> Array:
        """Find the smallest value at which the distribution reaches each level."""
        places = np.searchsorted(self.masses.cumsum(), levels - 1e-10)
        return self.values[np.minimum(places, len(self.values) - 1)]


def noisy_predictor(fitted: Fitted, curve: Curve) -> int | None:
    """Give the number of the curve's predictor, if this fit does not know its true values."""
    number = fitted.setup.inputs.formula.smooths[curve.smooth].predictor
    return number if fitted.corrected and number in fitted.posterior.noisy else None


def true_values(fitted: Fitted, curve: Curve) -> WeightedValues:
    """Give the mixture over rows, sum_i c_i p(x | readings_i, covariates_i) / sum_i c_i.

    This is the distribution of x itself. The rows' posterior means would be too close together,
    and their readings too far apart.
    """
    fitted.setup.inputs.require_rows()
    counts = fitted.population.people
    if (number := noisy_predictor(fitted, curve)) is None:
        return WeightedValues.of(fitted.population.variables[curve.smooth], counts)
    return pooled(number, fitted.posterior.marginals[number], counts)


def pooled(number: int, marginal: Marginal, counts: Array) -> WeightedValues:
    """Mix the rows' distributions, under (n,) weights."""
    values, weights = [], []
    for nodes in nodes_of(number, marginal):
        x, masses = nodes.values[number], nodes.weights * counts[nodes.rows]
        masses = masses.sum(axis=1, keepdims=True) if x.shape[1] == 1 else masses
        if len(x) > 1:  # a node stands for the whole cell around it, and must not tie
            within = (np.arange(_PARTS) + 0.5) / _PARTS - 0.5
            x = x + np.gradient(x, axis=0) * within[:, None, None]
            masses = np.broadcast_to(masses / _PARTS, x.shape)
        values.append(x.ravel())
        weights.append(masses.ravel())
    return WeightedValues.of(np.concatenate(values), np.concatenate(weights))


def moving_cells(
    fitted: Fitted, predictor: int, found: WeightedValues, directions: Influences
) -> tuple[WeightedValues, Array]:
    """Give the distribution in a few cells, and how fast each moves along D directions.

    That is the mean, over the rows' nodes in the cell, of how fast the node moves.
    """
    edges = np.unique(found.quantiles(np.arange(1, _CELLS) / _CELLS))
    masses, totals = np.zeros((2, len(edges) + 1))
    flows = np.zeros((len(directions), len(masses)))
    for nodes in nodes_of(predictor, fitted.posterior.marginals[predictor]):
        weights = nodes.weights * fitted.population.people[nodes.rows]
        x, row, _ = np.broadcast_arrays(
            nodes.values[predictor], np.arange(len(nodes.rows)), weights
        )
        cell = np.searchsorted(edges, x.ravel())
        masses += np.bincount(cell, weights.ravel(), len(masses))
        totals += np.bincount(cell, (weights * x).ravel(), len(masses))
        for motion, change in zip(
            nodes.motions(predictor), directions.moves[predictor], strict=True
        ):
            parts = (weights * motion).ravel(), (row.ravel(), cell)
            by_row = sparse.coo_array(parts, (len(nodes.rows), len(masses)))
            flows[: len(change)] += change[:, nodes.rows] @ by_row
    used = masses > 0
    cells = WeightedValues(totals[used] / masses[used], masses[used] / masses.sum())
    return cells, flows[:, used] / masses[used]

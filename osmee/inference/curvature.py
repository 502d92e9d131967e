"""The observed information, where the working model's is only an approximation to it."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array, inverse_root
from osmee.solver.objectives import Near, Objective
from osmee.solver.state import State
from osmee.solver.working_model import Solution

#: Directions that the penalty leaves fewer degrees of freedom than this keep the working model's.
_LEAST_EDF = 0.2
#: The most by which the observed information may differ from the working model's, as a factor.
_MOST_CHANGE = 5.0


def observed_covariance(objective: Objective, state: State, solution: Solution) -> Array:
    """The inverse of the penalised observed information, by differences of the score.

    The differences are taken along the directions that the data determine. Those of a baseline
    hazard only follow the others, which costs an error of the second order.
    """
    layout, covariance, precisions = objective.layout, solution.covariance, solution.precisions
    own = np.r_[layout.design, layout.unnamed.stop : layout.n_fixed]
    if layout.unnamed.stop == layout.unnamed.start:
        own = np.arange(layout.n_fixed)
    directions = covariance[:, own] @ inverse_root(covariance[np.ix_(own, own)])
    penalised, axes = np.linalg.eigh((directions.T * solution.ridge[: layout.n_fixed]) @ directions)
    directions = directions @ axes[:, penalised < 1 - _LEAST_EDF]
    # Moving nodes make the score of integrated random effects rough, so it needs a longer step.
    step, near = 0.1 if layout.depth else 1e-3, Near(precisions, solution, state)

    def pull(direction: Array) -> Array:
        coef = state.coef + step * np.append(direction, -solution.gain @ direction)
        moved = objective.evaluate(coef, state.family, near)
        score = Solution(moved.working.scaled(1 / state.excess), layout, coef, precisions).pull
        return np.asarray((score - (solution.ridge * coef)[: layout.n_fixed]) @ directions / step)

    here = pull(np.zeros(layout.n_fixed))
    if np.abs(here - pull(directions.sum(axis=1)) - 1).max(initial=0) < 0.01 * step**0.5:
        return covariance  # as under a canonical link without noise
    curvature = np.array([here - pull(each) for each in directions.T])
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    change, axes = 1 / np.clip(values, 1 / _MOST_CHANGE, _MOST_CHANGE) - 1, directions @ vectors
    return np.asarray(covariance + (axes * change) @ axes.T)

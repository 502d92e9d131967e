"""The observed information, where the working model's is only an approximation to it."""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array, inverse_root
from osmee.inference.hazard_information import has_hazard_information, hazard_information
from osmee.solver.iteration.objectives import Near, Objective
from osmee.solver.passes.state import State
from osmee.solver.problem import Influences
from osmee.solver.working_model import Solution, WorkingModel

#: Directions that the penalty leaves fewer degrees of freedom than this keep the working model's.
_LEAST_EDF = 0.2
#: The most by which the observed information may differ from the working model's, as a factor.
_MOST_CHANGE = 20.0


def observed_information(
    objective: Objective,
    state: State,
    solution: Solution,
    influences: Influences,
    by_error_model: Array,
) -> tuple[Array, Array]:
    """Invert the penalised observed information.

    It also gives the score's (P, D) derivatives by the error model.

    Along directions A that the data determine, the working model's information is the identity. If
    the observed one is C there, its inverse B becomes B + A (C^-1 - I) A'.
    """
    layout, covariance = objective.layout, solution.covariance
    size, directions = layout.n_fixed, _determined_directions(solution, state)
    is_derived = objective.joint and has_hazard_information(objective.problem, layout, influences)
    find = _by_formula if is_derived else _by_differences
    if (found := find(objective, state, solution, directions, influences)) is None:
        return covariance, by_error_model
    curvature, cross = np.split(found, [directions.shape[1]], axis=1)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    axes, widening = directions @ vectors, 1 / np.clip(values, 1 / _MOST_CHANGE, _MOST_CHANGE) - 1
    information = solution.information + np.diag(solution.ridge[:size])
    correction = information @ directions @ (cross - directions.T @ by_error_model)
    return covariance + (axes * widening) @ axes.T, by_error_model + correction


def _by_formula(
    objective: Objective, state: State, solution: Solution, directions: Array, moves: Influences
) -> Array | None:
    """Give C and its (d, D) cross terms with the error model, for a hazard, in one pass."""
    found = hazard_information(objective.blocks, objective.layout, state, directions, moves)
    priors = WorkingModel.empty(objective.layout)
    objective.priors.restrain(state.coef, priors)
    penalty = priors.hessian + np.diag(solution.ridge)
    found[:, : directions.shape[1]] += directions.T @ penalty @ directions
    return found


def _by_differences(
    objective: Objective, state: State, solution: Solution, directions: Array, moves: Influences
) -> Array | None:
    """Give the same from differences of the score, or None if C is the identity."""
    layout, precisions, size = objective.layout, solution.precisions, objective.layout.n_fixed
    # Moving nodes make the score of integrated random effects rough, so it needs a longer step.
    step, near = 0.1 if layout.depth else 1e-3, Near(precisions, solution, state)

    def score_over_step(direction: Array) -> Array:
        coef = state.coef + step * np.append(direction, -solution.gain @ direction)
        moved = objective.evaluate(coef, state.family, near, moves)
        working = moved.working.without_extra(size).scaled(1 / state.excess)
        score = (
            Solution(working, layout, coef, precisions).gradient - (solution.ridge * coef)[:size]
        )
        return np.append(score @ directions, moved.outer_gradient) / step

    here = score_over_step(np.zeros(size))
    along_all = (here - score_over_step(directions.sum(axis=1)))[: directions.shape[1]]
    if np.abs(along_all - 1).max(initial=0) < 3e-4:
        return None  # as under a canonical link without noise
    return np.array([here - score_over_step(each) for each in directions.T])


def _determined_directions(solution: Solution, state: State) -> Array:
    """Give (P, d) directions of one standard error. A parameter at its bound cannot move."""
    layout, covariance = solution.layout, solution.covariance
    moves = np.ones(layout.n_fixed, bool)
    moves[layout.free] = ~state.family.at_bounds if layout.has_free else False
    directions = covariance[:, moves] @ inverse_root(covariance[np.ix_(moves, moves)])
    penalised, axes = np.linalg.eigh((directions.T * solution.ridge[: layout.n_fixed]) @ directions)
    return np.asarray(directions @ axes[:, penalised < 1 - _LEAST_EDF])

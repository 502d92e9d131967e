"""The observed information, where the working model's is only an approximation to it."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array, inverse_root
from osmee.solver.moments import Influences
from osmee.solver.objectives import Near, Objective
from osmee.solver.state import State
from osmee.solver.working_model import Cholesky, Solution

#: Directions that the penalty leaves fewer degrees of freedom than this keep the working model's.
_LEAST_EDF = 0.2
#: The most by which the observed information may differ from the working model's, as a factor.
_MOST_CHANGE = 20.0
_ROUNDS = 4


def observed_information(
    objective: Objective, state: State, solution: Solution, influences: Influences, pull: Array
) -> tuple[Array, Array]:
    """The inverse of the penalised information, and the error model's (P, D) `pull`, by
    differences of the score.

    The differences are taken along the directions that the data determine, and then along those in
    which they leave a baseline hazard furthest from its optimum.
    """
    layout, covariance, precisions = objective.layout, solution.covariance, solution.precisions
    size, baseline = layout.n_fixed, np.r_[layout.unnamed]
    own, information = (
        np.setdiff1d(np.arange(size), baseline),
        solution.information + np.diag(solution.ridge[:size]),
    )
    directions = covariance[:, own] @ inverse_root(covariance[np.ix_(own, own)])
    penalised, axes = np.linalg.eigh((directions.T * solution.ridge[: layout.n_fixed]) @ directions)
    directions = directions @ axes[:, penalised < 1 - _LEAST_EDF]
    # Moving nodes make the score of integrated random effects rough, so it needs a longer step.
    step, near = 0.1 if layout.depth else 1e-3, Near(precisions, solution, state)

    def slopes(direction: Array) -> Array:
        coef = state.coef + step * np.append(direction, -solution.gain @ direction)
        moved = objective.evaluate(coef, state.family, near, influences)
        working = moved.working.without_extra(layout.n_fixed).scaled(1 / state.excess)
        score = Solution(working, layout, coef, precisions).pull - (solution.ridge * coef)[:size]
        return np.append(score, moved.outer_gradient) / step

    here, together = slopes(np.zeros(size)), directions.sum(axis=1)
    if np.abs((here - slopes(together))[:size] @ directions - 1).max(initial=0) < 3e-4:
        return covariance, pull  # as under a canonical link without noise
    changes = np.array([here - slopes(each) for each in directions.T])
    for _ in range(_ROUNDS if len(baseline) else 0):
        left = (
            changes[:, :size].T - information @ directions @ (changes[:, :size] @ directions).T
        )[baseline]
        moves = Cholesky(information[np.ix_(baseline, baseline)]).solve(left)
        values, vectors = np.linalg.eigh(left.T @ moves)
        if values[-1] < 1e-3:
            break
        extra = np.zeros(size)
        extra[baseline] = moves @ vectors[:, -1] / values[-1] ** 0.5
        directions, changes = (
            np.column_stack([directions, extra]),
            np.vstack([changes, here - slopes(extra)]),
        )
    curvature, cross = changes[:, :size] @ directions, changes[:, size:]
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    change, axes = 1 / np.clip(values, 1 / _MOST_CHANGE, _MOST_CHANGE) - 1, directions @ vectors
    pull = pull + information @ directions @ (cross - directions.T @ pull)
    return covariance + (axes * change) @ axes.T, pull

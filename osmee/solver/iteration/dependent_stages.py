"""Fit the coefficients and a correlation between the rows in turn, until both settle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, reduce

import numpy as np
from scipy.optimize import minimize

from osmee.common.arrays import Array
from osmee.responses.dependence import Dependence
from osmee.solver.iteration.newton import Trajectory
from osmee.solver.iteration.objectives import QuasiLikelihood
from osmee.solver.iteration.runs import ROUGH, Solved, Task
from osmee.solver.iteration.start import Start
from osmee.solver.passes.dependent_rows import decorrelate
from osmee.solver.working_model import Solution, WorkingModel

_MOST_ROUNDS = 30
#: A smaller fall in the criterion moves the correlation by under 0.05 standard errors.
_SETTLED = 0.0025
#: How far the log precision of a random effect may move along with the correlation.
_REACH = 2.0


def solve_dependent(task: Task, start: Start, tol: float) -> Solved:
    """Fit the coefficients and the correlation between the rows, from the better of two starts.

    A wiggly curve and a strong correlation explain the same pattern, so REML can have a peak for
    each. The second is sought from the fit that ignores the correlation. A noisy fit begins at the
    naive one, which has chosen already.
    """
    smooth = _alternate(task, start, tol)
    if task.is_warm or task.problem.posterior is not None or not task.smoothing.free.any():
        return smooth
    independent = replace(task, problem=replace(task.problem, dependence=None))
    rough = independent.run(_objective(independent), start, ROUGH)
    if rough.solution.edf.sum() < smooth.path.solution.edf.sum() + 1:
        return smooth
    return min(smooth, _alternate(task, rough.end, tol), key=_criterion)


def _criterion(solved: Solved) -> float:
    """Compute -2 times the restricted log likelihood, were the responses normal."""
    problem, state, solution = solved.task.problem, solved.path.state, solved.path.solution
    determinant = state.log_determinant(problem) + problem.nobs * np.log(state.excess)
    assert problem.dependence is not None
    deviance = _restricted_deviance(solution, problem.nobs, False)
    return float(determinant + deviance - 2 * problem.dependence.log_prior)


def _alternate(task: Task, start: Start, tol: float) -> Solved:
    dependence = task.problem.dependence
    assert dependence is not None
    is_settled, earlier = not dependence.free.size, []
    for _ in range(0 if is_settled else _MOST_ROUNDS):
        path = task.run(_objective(task), start, ROUGH / 10)
        earlier.append(path)
        dependence, precisions, gain = _best_correlation(task, path)
        task = replace(task, problem=replace(task.problem, dependence=dependence))
        start = path.end._replace(precisions=precisions)
        if is_settled := not gain > _SETTLED:
            break
    objective = _objective(task)
    path = reduce(Trajectory.after, reversed(earlier), task.run(objective, start, tol))
    return Solved(task, objective, replace(path, converged=path.converged and is_settled))


def _objective(task: Task) -> QuasiLikelihood:
    return QuasiLikelihood(task.blocks, task.family, task.settings.prior)


def _best_correlation(task: Task, path: Trajectory) -> tuple[Dependence, Array, float]:
    """Find the correlation by REML on the working rows, with its precisions and its gain.

    Random effects explain what a correlation does, so their precisions are searched over too.
    """
    problem, layout, state = task.problem, path.solution.layout, path.state
    dependence, rows = problem.dependence, state.all_rows
    assert dependence is not None and rows is not None
    size, has_scale = len(dependence.free), not state.family.is_one_draw(problem.precision)
    moving = task.smoothing.free & np.array([owner.random for owner in layout.owners], bool)

    @lru_cache(8)
    def working_model(*free: float) -> tuple[WorkingModel, float]:
        found = decorrelate(rows, dependence.with_free(np.array(free)), problem, layout)
        return found.working_model(problem, layout).scaled(1 / state.excess), found.log_determinant

    def precisions_at(point: Array) -> Array:
        precisions = path.solution.precisions.copy()
        precisions[moving] *= np.exp(point[: len(point) - size])
        return precisions

    def criterion(point: Array) -> float:
        working, log_determinant = working_model(*point[-size:])
        solution = Solution(working, layout, state.coef, precisions_at(point))
        prior = dependence.with_free(point[-size:]).log_prior
        return log_determinant + _restricted_deviance(solution, problem.nobs, has_scale) - 2 * prior

    def of_residuals(free: Array) -> float:
        moved = dependence.with_free(free)
        root = moved.root(rows.shares)
        squares = (root.whitened(rows.residuals[None]) ** 2).sum() / state.excess
        deviance = problem.nobs * np.log(max(squares, 1e-300)) if has_scale else squares
        return float(root.log_determinant + deviance - 2 * moved.log_prior)

    # The residuals alone cost a small share of the criterion, and lead most of the way.
    held = np.zeros(moving.sum())
    rough = _minimum(of_residuals, dependence.free, dependence.bounds, problem.nobs)
    here = min(np.append(held, dependence.free), np.append(held, rough), key=criterion)
    bounds = [(-_REACH, _REACH)] * len(held) + dependence.bounds
    point = _minimum(criterion, here, bounds, problem.nobs)
    gain = criterion(np.append(point[:-size], dependence.free)) - criterion(point)
    return dependence.with_free(point[-size:]), precisions_at(point), gain


def _minimum(
    deviance: Callable[[Array], float], start: Array, bounds: list[tuple[float, float]], nobs: float
) -> Array:
    before = deviance(start)
    # Per row, the curvature is about 1. Otherwise the first step would leap to a bound.
    best = minimize(
        lambda point: (deviance(point) - before) / nobs,
        start,
        method="L-BFGS-B",
        bounds=bounds,
        options={"eps": 1e-5, "ftol": _SETTLED / 100 / nobs, "gtol": 0, "maxiter": 30},
    )
    return np.asarray(best.x if best.fun < 0 else start)


def _restricted_deviance(solution: Solution, nobs: float, has_scale: bool) -> float:
    """Compute -2 times the restricted log likelihood of independent rows, Q + log|H + S| - log|S|.

    Q is the penalised sum of squares. At the best scale it becomes (n - p) log Q, for p unpenalised
    coefficients.
    """
    ridge = solution.ridge
    squares = solution.rss + ridge @ (solution.coef + solution.step) ** 2
    determinants = -2 * solution.log_occam_factor() - ridge @ solution.coef**2
    free = nobs - (ridge[: solution.layout.free.start] == 0).sum()
    return float((free * np.log(max(squares, 1e-300)) if has_scale else squares) + determinants)

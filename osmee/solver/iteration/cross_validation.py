"""Choose lambdas by k-fold cross-validation, each held fixed through the iterations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array
from osmee.common.runtime import parallel_map
from osmee.responses.family import Family
from osmee.solver.iteration.newton import Trajectory
from osmee.solver.iteration.runs import Task
from osmee.solver.iteration.stages import solve
from osmee.solver.iteration.start import Start
from osmee.solver.problem import Problem
from osmee.solver.settings import Settings
from osmee.solver.smoothing.criterion import Spectrum

_FOLDS = 5
#: The grid, as degrees of freedom beyond the line.
_EDF_GRID = (0.01, 0.4, 1, 1.7, 2.5, 3.5, 4.5, 6, 8, 11, 15, 20, 27)


def cross_validate(
    problem: Problem, settings: Settings, pilot: Trajectory, penalties: list[int]
) -> Array:
    """Choose the listed lambdas by one sweep of cross-validation, and the rest as in `pilot`."""
    family, solution = pilot.state.family, pilot.solution
    lambdas = solution.precisions * family.scale
    start = pilot.end
    folds = _folds(problem, settings.seed)
    for penalty in penalties:
        spectrum = Spectrum(solution, penalty)
        grid = np.unique([spectrum.with_edf(edf) for edf in _EDF_GRID])[::-1] * family.scale
        candidates = np.tile(lambdas, (len(grid), 1))
        candidates[:, penalty] = grid
        tasks = [(problem, family, settings, start, candidates, folds == k) for k in range(_FOLDS)]
        losses = np.sum(parallel_map(_held_out_losses, tasks, "cross-validation", None), axis=0)
        lambdas = candidates[np.argmin(np.where(np.isfinite(losses), losses, np.inf))]
    return lambdas


def _folds(problem: Problem, seed: int) -> Array:
    """Deal out subjects, or rows in an order that does not depend on how they were sorted."""
    rng = np.random.default_rng(seed)
    posterior, subjects = problem.posterior, problem.subjects
    if subjects is not None:
        return rng.permutation(subjects.max() + 1)[subjects] % _FOLDS
    keys = [*problem.response, problem.exact.sum(axis=0)]
    if posterior is not None:
        keys += [posterior.centre(q) for q in posterior.noisy]
    dealt = rng.permuted(np.tile(np.arange(_FOLDS), (problem.n_rows // _FOLDS + 1, 1)), axis=1)
    return dealt.ravel()[np.argsort(np.lexsort(keys))]


def _held_out_losses(
    problem: Problem, family: Family, settings: Settings, start: Start, grid: Array, held_out: Array
) -> Array:
    """Walk the grid from smooth to rough. Held-out rows get no weight, but still a mean."""
    training = replace(problem, counts=problem.counts * ~held_out)
    losses = []
    for lambdas in grid:
        fixed = replace(settings, lambdas=lambdas, tol=max(settings.tol, 0.03))
        path = solve(Task(training, family, fixed, is_warm=True), start).path
        losses.append(problem.deviance(family, path.state.mean, problem.counts * held_out))
        start = path.end
    return np.array(losses)

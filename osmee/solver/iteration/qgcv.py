"""Which iterate a fit keeps: step 7 of the paper's algorithm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.solver.iteration.newton import Iterate
from osmee.solver.iteration.runs import Solved
from osmee.solver.problem import Problem


class Selection(NamedTuple):
    """This holds the number of the iterate that is kept, and every iterate's QGCV score."""

    number: int
    scores: Array


def select_iterate(solved: Solved) -> Selection:
    """Choose the iterate to keep.

    It is the one with the lowest score, if QGCV is asked for or the two moments did not converge.
    """
    path = solved.path
    scores = qgcv_scores(solved.task.problem, path.iterates)
    by_score = not solved.objective.joint and (_qgcv_applies(solved) or not path.converged)
    return Selection(int(np.argmin(scores)) if by_score else len(scores) - 1, scores)


def _qgcv_applies(solved: Solved) -> bool:
    """Tell whether QGCV can compare the iterates.

    Random effects take up what an early iterate leaves unexplained, so with them the score cannot
    tell. Nor can it beside error bars, since its deviance ignores the error in x, nor where
    residuals are correlated.
    """
    task, problem = solved.task, solved.task.problem
    if problem.posterior is None or not problem.penalties or problem.effects is not None:
        return False
    return task.settings.select == "qgcv" and not (
        task.is_warm or task.family.dispersion_by_moments or problem.dependence is not None
    )


def qgcv_scores(problem: Problem, iterates: Sequence[Iterate]) -> Array:
    """Compute n * deviance / (n - EDF)^2 (equation 15), at the last iterate's shape."""
    deviances = [
        each.deviance if each.mean is None else problem.deviance(iterates[-1].family, each.mean)
        for each in iterates
    ]
    edf = np.array([each.edf for each in iterates])
    return problem.nobs * np.array(deviances) / np.maximum(problem.nobs - edf, 1e-3) ** 2

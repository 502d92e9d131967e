"""Run an engine from its start to the best solution that can be found."""

from __future__ import annotations

from osmee.solver.engine import Engine, choose_engine
from osmee.solver.iteration.dependent_stages import solve_dependent
from osmee.solver.iteration.likelihood_stages import maximise_noisy_likelihood
from osmee.solver.iteration.multilevel import likelihood_objective
from osmee.solver.iteration.objectives import QuasiLikelihood
from osmee.solver.iteration.runs import ROUGH, Solved, Task
from osmee.solver.iteration.start import Start

#: A fit with neither noise nor a penalty is a GLM's, and is solved this much more tightly.
_TIGHTER = 1e-3
#: Below this tolerance, rounding hides a likelihood's gains.
_LEAST_LIKELIHOOD_TOL = 1e-5
_ROUGH_WITHOUT_NOISE = 0.5


def solve(task: Task, start: Start) -> Solved:
    settings, family, is_noisy = task.settings, task.family, task.problem.posterior is not None
    engine = choose_engine(settings.method, family, is_noisy, task.problem.dependence is not None)
    tol = settings.tol * (1 if is_noisy or len(start.precisions) else _TIGHTER)

    if engine is Engine.DEPENDENT_MOMENTS:
        return solve_dependent(task, start, settings.tol)

    if engine is Engine.TWO_MOMENTS:
        moments = QuasiLikelihood(task.blocks, family, settings.prior)
        return Solved(task, moments, task.run(moments, start, tol))

    moment_path = None
    if engine is Engine.LIKELIHOOD_AFTER_MOMENTS and not (is_noisy and task.is_warm):
        moments = QuasiLikelihood(task.blocks, family, settings.prior)
        moment_path = task.run(
            moments, start, ROUGH if is_noisy else max(tol, _ROUGH_WITHOUT_NOISE)
        )
        start = moment_path.end

    if is_noisy:
        return maximise_noisy_likelihood(task, start, moment_path)
    likelihood = likelihood_objective(task.blocks, family, settings.prior)
    return Solved(task, likelihood, task.run(likelihood, start, max(tol, _LEAST_LIKELIHOOD_TOL)))

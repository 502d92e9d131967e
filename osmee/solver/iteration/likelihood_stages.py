"""The likelihood engine under noise: enough nodes, the better of two starts, and a final fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array, weighted_quantile
from osmee.solver.iteration.multilevel import likelihood_objective
from osmee.solver.iteration.newton import Trajectory
from osmee.solver.iteration.objectives import Likelihood, Near
from osmee.solver.iteration.runs import ROUGH, Solved, Task
from osmee.solver.iteration.start import Start
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.smoothing.roughness import is_too_rough, rough_start

#: The accepted mean error of a row's log likelihood, with one noisy predictor and with several.
_INTEGRATION_ERROR, _SCATTER_ERROR = 5e-4, 0.01
#: Past this error the fit warns.
_INACCURATE = 0.05
_MOST_SCATTER_REFINE = 16
#: The effort that a likelihood fit gets unless it agrees with the two-moment fit.
_ITERATIONS_IF_TOO_ROUGH, _REFINE_IF_TOO_ROUGH = 40, 4
#: The start's dispersion explains at least this much of the variance, beside that from x.
_LEAST_START = 0.05


class _Nodes(NamedTuple):
    """This holds an objective on some nodes, and whether they suffice."""

    objective: Likelihood
    is_accurate: bool = True

    @property
    def refine(self) -> int:
        return self.objective.blocks.rule.refine


def maximise_noisy_likelihood(task: Task, start: Start, moment_path: Trajectory | None) -> Solved:
    tol = task.settings.tol
    objective = likelihood_objective(task.blocks, task.family, task.settings.prior)
    start = _with_enough_dispersion(task, start, moment_path).laid_out(objective.layout)
    family = objective.with_nuisance(start.coef, start.family, Near(start.precisions))
    start = start._replace(family=family)
    nodes = _enough_nodes(task, objective, start, _REFINE_IF_TOO_ROUGH)

    path = task.run(nodes.objective, start, ROUGH, 20)
    if task.family.shows_wiggles and not task.is_warm:
        path = _better_of_two(task, nodes.objective, path)

    # More nodes and iterations would only sharpen the spikes of a fit that has gone wrong.
    in_doubt = _is_too_rough(task, nodes.objective, path, moment_path)
    most = _ITERATIONS_IF_TOO_ROUGH if in_doubt else None
    path = task.run(nodes.objective, path, tol, most).after(path)
    while not (too_rough := _is_too_rough(task, nodes.objective, path, moment_path)):
        before = nodes.refine
        is_stuck = before >= _REFINE_IF_TOO_ROUGH and not path.converged
        most = before if is_stuck else min(nodes.objective.most_refine, 4 * before)
        nodes = _enough_nodes(task, nodes.objective, path.end, most)
        if nodes.refine == before:
            break
        # A sound fit hardly moves when its nodes are refined, so it needs few iterations.
        most = max(task.settings.maxiter * 2 // nodes.refine, 25)
        path = task.run(nodes.objective, path.end, tol, most).after(path)
    return Solved(task, nodes.objective, path, moment_path, too_rough, nodes.is_accurate)


def _with_enough_dispersion(task: Task, start: Start, moment_path: Trajectory | None) -> Start:
    """Keep the start's dispersion away from zero.

    Two moments can put it near zero, where the likelihood is all spikes.
    """
    if moment_path is None or not start.family.estimated:
        return start
    ratios = (moment_path.state.known / moment_path.state.scaled)[0]
    least = _LEAST_START * float(weighted_quantile(ratios, task.problem.counts, 0.5))
    dispersion = max(start.family.dispersion, least)
    return start._replace(family=replace(start.family, dispersion=dispersion))


def _is_too_rough(
    task: Task, objective: Likelihood, path: Trajectory, moment_path: Trajectory | None
) -> bool:
    if moment_path is None or task.family.is_one_draw(task.problem.precision):
        return False
    return any(
        is_too_rough(moment_path.solution, penalty, path.solution.precisions[penalty])
        for penalty in objective.wiggles(path.state)
        if task.smoothing.free[penalty]
    )


def _better_of_two(task: Task, objective: Likelihood, smooth: Trajectory) -> Trajectory:
    """Try a rough start too. Near a flat curve, the likelihood cannot sense a wiggly truth."""
    priors = objective.wiggles(smooth.state)
    fixed = rough_start(smooth.solution, task.smoothing, priors, smooth.state.family.scale)
    if fixed is None:
        return smooth
    held = task.run(objective, smooth, ROUGH, 8, fixed)
    rough = task.run(objective, held, ROUGH, 12)

    def log_posterior(path: Trajectory) -> float:
        logs = np.log(path.solution.precisions)
        log_prior = sum(each.weight * each.log_density(logs[at]) for at, each in priors.items())
        return float(path.log_marginal_likelihood + log_prior)

    return max(smooth, rough, key=log_posterior)


def _enough_nodes(task: Task, objective: Likelihood, at: Start, most: int) -> _Nodes:
    """Double the nodes until more make no difference to the likelihood, up to `most` times."""
    assert task.problem.posterior is not None
    if task.settings.draws is not None:
        return _Nodes(objective)
    allowed = _INTEGRATION_ERROR
    if len(task.problem.posterior.noisy) > 1:
        most, allowed = min(most, _MOST_SCATTER_REFINE), _SCATTER_ERROR
    while True:
        rule = objective.blocks.rule
        finer = Blocks(task.problem, task.family, replace(rule, refine=2 * rule.refine))
        error = _integration_error(objective, finer, at)
        if not error > allowed or rule.refine >= most:
            return _Nodes(objective, error < _INACCURATE)
        objective = likelihood_objective(finer, task.family, task.settings.prior)


def _integration_error(objective: Likelihood, finer: Blocks, at: Start) -> float:
    """Measure the mean change in a unit's log likelihood under `finer` nodes, in a few blocks."""

    def errors(block: Block) -> Array:
        fit = BlockFit(block, objective.layout, at.family, at.coef)
        return objective.integration_errors(fit, Near(at.precisions))

    return float(np.concatenate(list(finer.map(errors, keep=False, most=16))).mean())

"""Steps 3 to 6 of the paper's algorithm, for either objective: the one Newton loop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from osmee._arrays import Array
from osmee._errors import OsmeeError
from osmee.responses.family import Family
from osmee.solver.objectives import Near, Objective
from osmee.solver.smoothing.criterion import LambdaUpdates, Smoothing
from osmee.solver.state import State
from osmee.solver.steps import Steps
from osmee.solver.working_model import Solution

#: Iterations after which the likelihood engine stops trusting its information alone.
_PATIENCE = 8


class Start(NamedTuple):
    coef: Array
    family: Family
    precisions: Array


class Iterate(NamedTuple):
    """The outcome of one iteration. `mean` is kept only if the deviance may need redoing."""

    coef: Array
    family: Family
    precisions: Array
    edf: float
    deviance: float
    llf: float
    step: float
    mean: Array | None
    excess: float


@dataclass(eq=False)
class Trajectory:
    """Every iterate, and at the last: the pass as made (`raw`), as adjusted, and its solution."""

    raw: State
    state: State
    solution: Solution
    converged: bool = False
    iterates: list[Iterate] = field(default_factory=list)

    @property
    def end(self) -> Start:
        return Start(self.state.coef, self.state.family, self.solution.precisions)

    @property
    def log_evidence(self) -> float:
        """The Laplace approximation to the marginal likelihood, with what the next step adds."""
        return self.state.llf + self.solution.log_occam_factor() + self.solution.step_size**2 / 2

    def record(self, source: Solution, smoothing: Smoothing) -> None:
        """Keep the present state, whose coefficients `source` solved for."""
        state, edf = self.state, float(source.edf.sum())
        precisions = np.where(smoothing.free, source.precisions, self.solution.precisions)
        mean = state.mean if state.family.estimates_shape else None
        facts = state.deviance, state.llf, self.solution.step_size, mean, state.excess
        self.iterates.append(Iterate(state.coef, state.family, precisions, edf, *facts))


def iterate(
    objective: Objective,
    state: State,
    precisions: Array,
    smoothing: Smoothing,
    maxiter: int,
    tol: float,
    advance: Callable[[], object],
) -> Trajectory:
    """Refit the working model until its step is shorter than `tol` standard errors."""
    if not state.working.is_finite():
        raise OsmeeError(
            f"The fit cannot start: the {state.family.name} family's link gives impossible means "
            "for these data. Check the response and any offset, or use the family's usual link."
        )
    layout, problem = objective.layout, objective.problem
    path = Trajectory(state, state, Solution(state.working, layout, state.coef, precisions))
    lambdas = LambdaUpdates(smoothing, problem)
    steps = Steps(objective.limits, _PATIENCE if objective.joint and problem.terms else np.inf)
    for number in range(maxiter + 1):
        previous, path.raw = path.solution, state
        state, drift = objective.adjust(state, previous.edf)
        solution = Solution(state.working, layout, state.coef, previous.precisions)
        solution = lambdas.update(solution, state.family.scale, objective.wiggles(state))
        path.state, path.solution = state, solution
        path.converged = _has_converged(solution, previous, drift, tol)
        if number > 0 or path.converged:
            path.record(solution if path.converged else previous, smoothing)
        if path.converged or number == maxiter:
            break
        near = Near(solution.precisions, solution, state if _holds_nodes(number, path) else None)
        trials = (
            objective.evaluate(state.coef + step, state.family, near)
            for step in steps.proposals(number, solution)
        )
        if (
            state := next(filter(partial(_accepted, objective, path), trials), state)
        ) is path.state:
            break
        advance()
    if not path.iterates:
        path.record(path.solution, smoothing)
    return path


def _accepted(objective: Objective, path: Trajectory, trial: State) -> bool:
    return objective.accepts(path.state, trial, path.solution)


def _holds_nodes(number: int, path: Trajectory) -> bool:
    """Under a sharp likelihood, nodes that follow the random effects never come to rest."""
    return number >= (_PATIENCE if path.solution.step_size < 1 else 2 * _PATIENCE)


def _has_converged(solution: Solution, previous: Solution, drift: float, tol: float) -> bool:
    # When y is nearly free of noise, or far from zero, rounding sets a floor under the step.
    design, edf = solution.layout.design, solution.edf.sum()
    magnitude = solution.coef[design] ** 2 @ solution.working.hessian.diagonal()[design]
    floor = max(tol, 1e-15 * float(magnitude) ** 0.5)
    settled = abs(edf - previous.edf.sum()) < floor * max(30, edf)
    return bool(solution.step_size < floor and drift < floor and settled)

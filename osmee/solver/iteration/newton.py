"""Steps 3 to 6 of the paper's algorithm, for either objective: the one Newton loop."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.responses.family import Family
from osmee.solver.iteration.objectives import Near, Objective
from osmee.solver.iteration.start import Start
from osmee.solver.iteration.steps import Steps
from osmee.solver.passes.state import State
from osmee.solver.smoothing.criterion import LambdaUpdates, Smoothing
from osmee.solver.working_model import Solution

#: Iterations after which the likelihood engine stops trusting its information alone.
_PATIENCE = 8


class Iterate(NamedTuple):
    """This is the outcome of one iteration. `mean` is kept only if the deviance may be redone."""

    coef: Array
    family: Family
    precisions: Array
    edf: float
    deviance: float
    llf: float
    step: float
    mean: Array | None
    excess: float


@dataclass(frozen=True, eq=False)
class Trajectory:
    """This holds every iterate, and the last pass: as made (`raw`), as adjusted, and solved."""

    raw: State
    state: State
    solution: Solution
    converged: bool
    iterates: tuple[Iterate, ...]

    @property
    def end(self) -> Start:
        return Start(self.state.coef, self.state.family, self.solution.precisions)

    @property
    def log_marginal_likelihood(self) -> float:
        """Give the Laplace approximation to the marginal likelihood, with what the next
        step adds.
        """
        return self.state.llf + self.solution.log_occam_factor() + self.solution.step_size**2 / 2

    def after(self, earlier: Trajectory) -> Trajectory:
        """Put the iterates that led up to this run before its own."""
        is_repeated = self.iterates[0].coef is earlier.state.coef
        return replace(
            self, iterates=earlier.iterates[: -1 if is_repeated else None] + self.iterates
        )


def iterate(
    objective: Objective,
    raw: State,
    precisions: Array,
    smoothing: Smoothing,
    maxiter: int,
    tol: float,
    advance: Callable[[], object],
) -> Trajectory:
    """Refit the working model, from the pass `raw`, until its step is under `tol` SEs."""
    if not raw.working.is_finite():
        raise OsmeeError(
            f"The fit cannot start: the {raw.family.name} family's link gives impossible means "
            "for these data. Check the response and any offset, or use the family's usual link."
        )
    layout, problem = objective.layout, objective.problem
    is_approximate = problem.posterior is not None or problem.parts is not None
    lambdas = LambdaUpdates(smoothing, problem)
    steps = Steps(objective.limits, _PATIENCE if objective.joint and is_approximate else np.inf)
    solution = Solution(raw.working, layout, raw.coef, precisions)
    iterates: list[Iterate] = []
    for number in range(maxiter + 1):
        previous = solution
        # 1. Estimate the dispersion.
        state, drift = objective.adjust(raw, previous.edf)
        # 2. Choose the lambdas, and solve the working model under them.
        solution = Solution(state.working, layout, state.coef, previous.precisions)
        solution = lambdas.update(solution, state.family.scale, objective.wiggles(state))
        # 3. Stop if nothing moves any more.
        converged = _has_converged(solution, previous, drift, tol)
        if number > 0 or converged:
            source = solution if converged else previous
            iterates.append(_as_iterate(state, solution, source, smoothing))
        if converged or number == maxiter:
            break
        # 4. Take the first step that does not overshoot.
        like = state if _holds_nodes(number, solution) else None
        near = Near(solution.precisions, solution, like)
        moved = _first_accepted(objective, state, steps.proposals(number, solution), near)
        if moved is None:
            break
        raw = moved
        advance()
    iterates = iterates or [_as_iterate(state, solution, solution, smoothing)]
    return Trajectory(raw, state, solution, converged, tuple(iterates))


def _first_accepted(
    objective: Objective, state: State, steps: Iterable[Array], near: Near
) -> State | None:
    assert near.guide is not None
    for step in steps:
        trial = objective.evaluate(state.coef + step, state.family, near)
        if objective.accepts(state, trial, near.guide):
            return trial
    return None


def _as_iterate(
    state: State, solution: Solution, source: Solution, smoothing: Smoothing
) -> Iterate:
    """Record a state as an iterate. `source` is the solution that led to its coefficients."""
    return Iterate(
        coef=state.coef,
        family=state.family,
        precisions=np.where(smoothing.free, source.precisions, solution.precisions),
        edf=float(source.edf.sum()),
        deviance=state.deviance,
        llf=state.llf,
        step=solution.step_size,
        mean=state.mean if state.family.estimates_shape else None,
        excess=state.excess,
    )


def _holds_nodes(number: int, solution: Solution) -> bool:
    """Tell whether the nodes must be held still.

    Under a sharp likelihood, nodes that follow the random effects never come to rest.
    """
    return number >= (_PATIENCE if solution.step_size < 1 else 2 * _PATIENCE)


def _has_converged(solution: Solution, previous: Solution, drift: float, tol: float) -> bool:
    # When y is nearly free of noise, or far from zero, rounding sets a floor under the step.
    design, edf = solution.layout.design, solution.edf.sum()
    magnitude = solution.coef[design] ** 2 @ solution.working.hessian.diagonal()[design]
    floor = max(tol, 1e-15 * float(magnitude) ** 0.5)
    settled = abs(edf - previous.edf.sum()) < floor * max(30, edf)
    return bool(solution.step_size < floor and drift < floor and settled)

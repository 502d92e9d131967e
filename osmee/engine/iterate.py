"""Steps 3 to 6 of the paper's algorithm, for either engine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from osmee._arrays import Array
from osmee._errors import OsmeeError
from osmee.engine.objectives import QuasiLikelihood, State
from osmee.engine.smoothing import Smoothing, with_precisions
from osmee.engine.steps import Accelerator, Damper, Secants
from osmee.engine.system import Solution
from osmee.families import Family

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
class Path:
    """Every iterate, and at the last: the pass as made (`raw`), as adjusted, and its solution."""

    raw: State
    state: State
    solution: Solution
    converged: bool = False
    remaining: float = np.inf
    iterates: list[Iterate] = field(default_factory=list)

    @property
    def end(self) -> Start:
        return Start(self.state.coef, self.state.family, self.solution.precisions)


def iterate(
    engine: QuasiLikelihood,
    state: State,
    precisions: Array,
    smoothing: Smoothing,
    maxiter: int,
    tol: float,
    advance: Callable[[], object],
) -> Path:
    """Refit the working model until its step is shorter than `tol` standard errors."""
    layout, nobs = engine.layout, engine.problem.nobs
    path = Path(state, state, Solution(state.working, layout, state.coef, precisions))
    if not state.working.is_finite():
        raise OsmeeError(
            f"The fit cannot start: the {state.family.name} family's link gives impossible means "
            "for these data. Check the response and any offset, or use the family's usual link."
        )
    latent = engine.problem.posterior is not None
    accelerator, secants, damper = Accelerator(), Secants(), Damper(len(precisions))
    for number in range(maxiter + 1):
        previous, path.raw = path.solution, state
        state, drift = engine.adjust(state, previous.edf)
        current = Solution(state.working, layout, state.coef, previous.precisions)
        wanted = smoothing.choose(current, state.family.scale, nobs, latent, engine.wiggles(state))
        solution = with_precisions(current, damper(current.precisions, wanted, smoothing.free))
        size = max(float(solution.step @ solution.times(solution.step)), 0.0) ** 0.5
        path.state, path.solution, path.remaining = state, solution, size
        edf = solution.edf.sum()
        # When y is nearly free of noise, or far from zero, rounding sets a floor under the step.
        magnitude = (state.coef[: layout.n_fixed] ** 2 * state.working.hessian.diagonal())[
            layout.design
        ]
        floor = max(tol, 1e-15 * float(magnitude.sum()) ** 0.5)
        settled = abs(edf - previous.edf.sum()) < floor * max(30, edf)
        path.converged = bool(size < floor and drift < floor and settled)
        if number > 0 or path.converged:
            source = solution if path.converged else previous  # the solve that gave these values
            record = _record(state, source, size)
            precisions = np.where(smoothing.free, source.precisions, solution.precisions)
            path.iterates.append(record._replace(precisions=precisions))
        if path.converged or number == maxiter:
            break
        secants.remember(solution)
        if engine.joint and latent and number >= _PATIENCE:
            steps = secants.proposals(solution, engine.safeguards.reach)
        else:
            steps = accelerator.proposals(solution, size, engine.safeguards.reach)
        # Under a sharp likelihood, nodes that follow the random effects never come to rest.
        like = state if number >= _PATIENCE * (1 if size < 1 else 2) else None
        near = engine.near(solution.precisions, solution, like)
        for step in steps:
            trial = near.evaluate(state.coef + step, state.family)
            if engine.accepts(state, trial, solution):
                break
        else:
            break
        state = trial
        advance()
    if not path.iterates:
        path.iterates.append(_record(path.state, path.solution, path.remaining))
    return path


def _record(state: State, solution: Solution, size: float) -> Iterate:
    family = state.family
    mean = state.mean if family.estimates_shape else None
    edf = float(solution.edf.sum())
    precisions, deviance = solution.precisions, state.deviance
    return Iterate(
        state.coef, family, precisions, edf, deviance, state.llf, size, mean, state.excess
    )

"""What every stage of a fit is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from osmee.quadrature.nodes import Rule
from osmee.responses.family import Family
from osmee.solver.iteration.newton import Trajectory, iterate
from osmee.solver.iteration.objectives import Objective
from osmee.solver.iteration.start import Start, first_pass
from osmee.solver.passes.blocks import Blocks
from osmee.solver.problem import Problem
from osmee.solver.settings import Settings
from osmee.solver.smoothing.criterion import Smoothing

#: Tolerance, in standard errors, of a fit that only serves as a start.
ROUGH = 0.3


@dataclass(frozen=True, eq=False)
class Task:
    """This is what a stage of a fit is given.

    `is_warm` says that the start solves nearly this problem, so no other start is tried.
    """

    problem: Problem
    family: Family
    settings: Settings
    advance: Callable[[], object] = int
    is_warm: bool = False

    @cached_property
    def blocks(self) -> Blocks:
        rule = Rule(draws=self.settings.draws, seed=self.settings.seed)
        return Blocks(self.problem, self.family, rule)

    @cached_property
    def smoothing(self) -> Smoothing:
        return Smoothing(self.settings.smoothing, self.settings.lambdas)

    def run(
        self,
        objective: Objective,
        start: Start | Trajectory,
        tol: float,
        most: int | None = None,
        smoothing: Smoothing | None = None,
    ) -> Trajectory:
        """Run the Newton loop, for at most `most` iterations and never more than `maxiter`."""
        if isinstance(start, Trajectory):
            state, precisions = start.raw, start.solution.precisions
        else:
            state, precisions = first_pass(objective, start)
        maxiter = self.settings.maxiter if most is None else min(most, self.settings.maxiter)
        smoothing = smoothing or self.smoothing
        return iterate(objective, state, precisions, smoothing, maxiter, tol, self.advance)


@dataclass(frozen=True, eq=False)
class Solved:
    """This is the outcome of a fit, which is all that the diagnostics and the inference read.

    Attributes
    ----------
    moment_path : Trajectory or None
        The two-moment fit from which a noisy likelihood started.
    is_too_rough : bool
        Whether the likelihood's curves are rougher than that fit can support.
    is_accurate : bool
        Whether the nodes sufficed for the likelihood.
    """

    task: Task
    objective: Objective
    path: Trajectory
    moment_path: Trajectory | None = None
    is_too_rough: bool = False
    is_accurate: bool = True

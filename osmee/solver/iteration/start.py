"""Where the Newton loop begins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.solver.iteration.objectives import Near, Objective
from osmee.solver.passes.state import State
from osmee.solver.problem import Layout, Problem


class Start(NamedTuple):
    coef: Array
    family: Family
    precisions: Array

    def laid_out(self, layout: Layout) -> Start:
        """Add the places that `layout` keeps for the family's parameters and the error model."""
        free = self.family.free[: layout.free.stop - layout.free.start]
        effects = self.coef[len(self.coef) - (layout.size - layout.n_fixed) :]
        parts = self.coef[: layout.free.start], free, np.zeros(len(layout.influences)), effects
        return self._replace(coef=np.concatenate(parts))


def null_start(problem: Problem, family: Family) -> Start:
    """Start from the constant fit, or its least-squares likeness if the model has no constant."""
    layout = Layout(problem, family)
    level, cuts = family.start(problem.response, problem.counts * problem.precision)
    offset = problem.counts @ problem.offset / problem.nobs
    free = np.isin(np.arange(problem.width), problem.exact_columns)
    for place, *_ in (*problem.penalties, *problem.constraints):
        free[place] = False
    design = np.zeros((layout.predictors, layout.width))
    targets = level[:, None] - problem.offset + offset * family.has_own_level
    targets[layout.predictors :] = level[layout.predictors :, None]
    for members, target in zip(layout.members, np.split(targets, len(layout.members)), strict=True):
        if len(columns := problem.exact[(free & members)[problem.exact_columns]]):
            weighted = columns * problem.counts
            found = np.linalg.lstsq(weighted @ columns.T, weighted @ target.T, rcond=None)[0]
            design[:, free & members] = found.T
    coef = np.zeros(layout.size)
    coef[layout.design] = design.ravel()
    coef[layout.cuts] = cuts + offset
    return Start(coef, family.beside_offset(offset), np.full(len(layout.penalties), 1e30))


def first_pass(objective: Objective, start: Start) -> tuple[State, Array]:
    """Make the first pass and its precisions, from `start` or from a constant if that fits better.

    An uncorrected fit can be rough, and shoot up beyond its data. Averaged over the true values,
    that gives means and variances so vast that they silence the quasi-score.
    """
    problem, start = objective.problem, start.laid_out(objective.layout)
    state = objective.evaluate(start.coef, start.family, Near(start.precisions))
    if problem.posterior is None or objective.joint:
        return state, start.precisions
    y, weights = problem.response, problem.counts * problem.precision
    level = np.broadcast_to(np.average(y, 1, weights, keepdims=True), y.shape)
    if state.deviance <= problem.deviance(start.family, level):
        return state, start.precisions
    null = null_start(problem, start.family).laid_out(objective.layout)
    plain = objective.evaluate(null.coef, null.family, Near(null.precisions))
    return (
        (state, start.precisions) if state.deviance <= plain.deviance else (plain, null.precisions)
    )

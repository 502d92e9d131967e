"""One run of the solver, from its start to its covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.propagation.sources import first_stage_influences
from osmee.fitting.job import Job
from osmee.fitting.running.fit_warnings import solution_cautions
from osmee.fitting.running.pilot import pilot_job
from osmee.inference.conclusion import FirstStage, conclude
from osmee.inference.covariance import stacked_influences
from osmee.inference.estimate import Estimate
from osmee.inference.sandwich import Independent
from osmee.inference.smooth_tests import Tested
from osmee.quadrature.posterior import Influence
from osmee.responses.family import Family
from osmee.solver.iteration.cross_validation import cross_validate
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.stages import solve
from osmee.solver.iteration.start import Start
from osmee.solver.problem import LARGE, Problem
from osmee.terms.term_columns import Columns

#: The middle of a sandwich covariance: the independent units, or the score's variance itself.
#: None stands for the model's covariance.
Sandwich = Independent | Array | None
#: From a job, its solution and whether that is corrected, to its sandwich.
SandwichRule = Callable[[Job, Solved, bool], Sandwich]


def model_based(job: Job, solved: Solved, corrected: bool) -> Sandwich:
    return None


def fit_once(
    job: Job,
    problem: Problem,
    start: Start,
    sandwich: SandwichRule = model_based,
    *,
    is_warm: bool = False,
    cautions: tuple[str, ...] = (),
) -> Estimate:
    """Solve a problem, check the solution, cross-validate if asked, and add up the covariance.

    `cautions` are those of a pilot's fit, which then need not be looked for again.
    """
    solved, influences = solve_once(job, problem, start, is_warm)
    problem = solved.task.problem
    cautions = cautions or solution_cautions(job, solved)
    if job.settings.smoothing == "cv" and problem.penalties:
        solved = _cross_validated(solved)

    first_stage = _added(job, solved) if influences is None else FirstStage(influences, problem)
    middle = sandwich(job, solved, problem.posterior is not None)
    return replace(concluded(job, solved, first_stage, middle), cautions=cautions)


def solve_once(
    job: Job, problem: Problem, start: Start, is_warm: bool
) -> tuple[Solved, list[Influence] | None]:
    """Solve a problem, and give the first stage's influences if they were fitted with it."""
    influences = None
    if _fits_first_stage(job, problem):
        influences = [*_influences(job, problem)]
        problem = replace(problem, first_stage=stacked_influences(problem.posterior, influences))
    return solve(job.task(problem, is_warm), start), influences


def concluded(job: Job, solved: Solved, first_stage: FirstStage, middle: Sandwich) -> Estimate:
    """Keep one iterate of a solution, with its covariance and the components of its tests."""
    tested = tested_coefficients(job.columns, job.family)
    return conclude(solved, first_stage, tested, np.isnan(job.settings.lambdas), middle)


def tested_coefficients(columns: Columns, family: Family) -> list[Tested]:
    """List what is tested: the flatness of each curve, then each surface and its interaction."""
    starts, found = columns.width * np.arange(family.n_predictors), []
    for start, curve in product(starts, (c for c in columns.curves if c.is_spline)):
        found.append(Tested(slice(start + curve.columns.start, start + curve.columns.stop)))
    for start, surface in product(starts, (s for s in columns.surfaces if s.is_spline)):
        places, lines = start + np.r_[surface.columns], surface.blocks[0]
        joint = surface.pairs.min(axis=0) > 0
        found += [Tested(places, lines), Tested(places[joint], int(joint[:lines].sum()))]
    return found


def _fits_first_stage(job: Job, problem: Problem) -> bool:
    """Tell whether the first stage's uncertainty is fitted as random effects beside the curves.

    A noisy curve then cannot chase a wave that a slightly different error model would explain.
    It needs a working model of independent rows. With very many rows a normal model has too
    little sampling error for that to matter, and without it they can share their integrals.
    """
    has_curve = any(each.term is not None for each in problem.penalties)
    if not (has_curve and job.settings.prior and job.settings.method == "pql"):
        return False
    assert problem.posterior is not None
    is_normal = all(each.is_normal for each in problem.posterior.marginals)
    is_sure = not any(each.model_weights.shape_sd for each in job.error_model.predictors)
    return problem.dependence is None and not (problem.n_rows > LARGE and is_normal and is_sure)


def _influences(job: Job, problem: Problem) -> Iterable[Influence]:
    assert problem.posterior is not None
    return first_stage_influences(job.error_model.for_fitting, job.sample, problem.posterior)


def _added(job: Job, solved: Solved) -> FirstStage:
    """Find the first stage's uncertainty where it only adds to the covariance."""
    problem = solved.task.problem
    if problem.posterior is None:
        return FirstStage((), problem)
    if solved.objective.shared and not job.clusters and (pilot := pilot_job(job)):
        # The error model's effect is an average, which a subsample gives closely enough.
        counts = pilot.sample.counts * (problem.nobs / pilot.sample.counts.sum())
        job = replace(pilot, sample=replace(pilot.sample, counts=counts))
        problem = job.problem(corrected=True)
    return FirstStage(_influences(job, problem), problem)


def _cross_validated(solved: Solved) -> Solved:
    task, owners = solved.task, solved.objective.layout.owners
    penalties = [number for number, owner in enumerate(owners) if not owner.random]
    lambdas = cross_validate(task.problem, task.settings, solved.path, penalties)
    settings = replace(task.settings, lambdas=lambdas)
    return solve(replace(task, settings=settings, is_warm=True), solved.path.end)

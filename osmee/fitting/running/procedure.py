"""The whole fit as named steps: the naive fit, a start from it, and then the correction."""

from __future__ import annotations

from dataclasses import replace

from osmee.common.runtime import progress
from osmee.fitting.job import Job
from osmee.fitting.running.differential import fit_differential
from osmee.fitting.running.fit_warnings import solution_cautions
from osmee.fitting.running.pilot import pilot_job, start_if_sound
from osmee.fitting.running.refitting import design_based, with_stated_errors
from osmee.fitting.running.single_fit import fit_once, solve_once
from osmee.fitting.running.york import fit_york, suits_york
from osmee.inference.conclusion import start_from
from osmee.inference.estimate import Estimate
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.start import Start, null_start

_NAIVE_MAXITER = 200


def fit(job: Job, naive: Estimate | None = None) -> tuple[Estimate, Estimate]:
    """Make the estimate that the settings ask for, and the naive one unless that is given."""
    with progress("osmee: iterations") as advance:
        job = replace(job, advance=advance)
        if naive is None:
            naive = _fit_as_exact(replace(_patient(job), columns=job.naive_columns))
        if job.settings.method == "naive" or not job.formula.has_correction:
            return naive, naive
        if job.formula.is_differential:
            return fit_differential(job, design_based), naive

        estimate = _fit_corrected(job, _start(job, naive))
        if job.settings.method == "pql" and suits_york(job.formula, job.family, job.error_model):
            estimate = fit_york(job, estimate)
        return with_stated_errors(job, estimate), naive


def _patient(job: Job) -> Job:
    """Let a fit that is only a start converge, however few iterations the correction is given."""
    if job.settings.method == "naive" or not job.error_model.is_noisy:
        return job
    maxiter = max(job.settings.maxiter, _NAIVE_MAXITER)
    return replace(job, settings=replace(job.settings, maxiter=maxiter))


def _start(job: Job, naive: Estimate) -> Estimate:
    """Give the naive fit or, if that has other columns, a rough fit at the expected true values."""
    if job.columns is job.naive_columns:
        return naive
    rough = replace(_patient(job).settings, smoothing="reml", tol=0.1)
    return _fit_as_exact(replace(job, settings=rough, clusters=None), plug_in=True)


def _fit_as_exact(job: Job, plug_in: bool = False) -> Estimate:
    """Fit the ordinary GAM to the readings or, with `plug_in`, to the expected true values."""
    problem = job.problem(plug_in, plug_in)
    near, _ = _from_pilots(pilot_job(job), None, plug_in, plug_in)
    return fit_once(job, problem, near or null_start(problem, job.family), design_based)


def _fit_corrected(job: Job, start: Estimate) -> Estimate:
    """Fit the model over the true values, from an estimate that has the same columns."""
    problem = job.problem(corrected=True)
    # QGCV chooses among the iterates from the naive start, so they must be made in full.
    selects = job.settings.select == "qgcv" and job.settings.method == "pql"
    pilot = None if selects and problem.penalties else pilot_job(job)
    near, rough = _from_pilots(pilot, start_from(start), corrected=True)
    if near is None:
        return fit_once(job, problem, start_from(start), design_based)
    assert pilot is not None and rough is not None
    cautions = solution_cautions(pilot, rough)
    return fit_once(job, problem, near, design_based, is_warm=True, cautions=cautions)


def _from_pilots(
    pilot: Job | None, start: Start | None, corrected: bool, plug_in: bool = False
) -> tuple[Start | None, Solved | None]:
    """Solve a pilot, from its own pilot if it has one, and give the start that it offers."""
    if pilot is None:
        return None, None
    problem = pilot.problem(corrected, plug_in)
    near, _ = _from_pilots(pilot_job(pilot), start, corrected, plug_in)
    first = near or start or null_start(problem, pilot.family)
    solved, _ = solve_once(pilot, problem, first, is_warm=near is not None and start is not None)
    return start_if_sound(solved), solved

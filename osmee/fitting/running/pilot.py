"""A fit to very many rows starts from the same fit to a pilot sample of them."""

from __future__ import annotations

from dataclasses import replace

from osmee.fitting.job import Job
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.start import Start
from osmee.solver.problem import LARGE

#: The pilot sample has one row in this many.
_STRIDE = 7


def pilot_job(job: Job) -> Job | None:
    """Thin the job's rows, unless they are few or must stay together."""
    sample, settings = job.sample, job.settings
    if len(sample.counts) <= LARGE or sample.groups or sample.joined is not None:
        return None
    # Evenly through a sorted order, so that the order of the rows does not matter.
    few = sample.take(sample.sorted_rows[_STRIDE // 2 :: _STRIDE])
    if (few.response.std(axis=1) == 0).any():
        return None
    smoothing = "reml" if settings.smoothing == "cv" else settings.smoothing
    settings = replace(settings, smoothing=smoothing, select="last", tol=0.3)
    return replace(job, sample=few, clusters=None, settings=settings)


def start_if_sound(pilot: Solved) -> Start | None:
    """Start from a pilot's solution, unless its few rows missed a rare level or separated on it."""
    path, solution = pilot.path, pilot.path.solution
    variances = solution.covariance.diagonal()[: solution.layout.free.start]
    if not (path.converged and variances.max() < 1e6 * path.state.family.scale):
        return None
    return path.end

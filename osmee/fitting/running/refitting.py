"""Variances that come from fitting again: under replicate weights, or other stated constants."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array
from osmee.common.refusals import refuse_pairs
from osmee.fitting.clustering import independent_units
from osmee.fitting.job import Job
from osmee.fitting.running.differential import fit_differential
from osmee.fitting.running.single_fit import Sandwich, fit_once
from osmee.fitting.stated_errors import Stated, moves, under_replicates
from osmee.inference.conclusion import start_from
from osmee.inference.estimate import Estimate
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.start import Start

#: In standard errors. It is towards less error, which always leaves some true variation.
_STATED_STEP = -0.25


def design_based(job: Job, solved: Solved, corrected: bool) -> Sandwich:
    """Find the middle of the sandwich that the job's clusters or survey call for.

    Replicate weights move the coefficients by D. The score's variance that gives those moves is
    H D D' H, where H is the penalised information.
    """
    if (clusters := job.clusters) is None:
        return None
    if clusters.ratios is None:
        is_integrated = len(solved.objective.at_modes) < len(job.settings.lambdas)
        features = {"random effects that the likelihood integrates out": is_integrated}
        refuse_pairs({"cov_type=": f"cov_type={clusters.kind!r}", **features})
        return independent_units(clusters)
    replicates = under_replicates(Stated(job.formula, job.sample), clusters.ratios)
    changes = _coefficient_changes(job, solved.path.end, corrected, replicates)
    solution = solved.path.solution
    information = solution.information + np.diag(solution.ridge[: solution.layout.n_fixed])
    scores = changes @ information[: changes.shape[1]]
    return np.asarray((scores.T * clusters.scale) @ scores)


def with_stated_errors(job: Job, estimate: Estimate) -> Estimate:
    """Add d d' to the covariance, for the move d that one SE of each stated constant makes."""
    stated = Stated(job.formula, job.sample)
    if not (job.is_final and (found := [*moves(stated)])):
        return estimate
    others = (move(stated, _STATED_STEP) for move in found)
    changes = _coefficient_changes(job, start_from(estimate), True, others) / _STATED_STEP
    return replace(estimate, covariance=estimate.covariance + changes.T @ changes)


def _coefficient_changes(
    job: Job, start: Start, corrected: bool, others: Iterable[Stated]
) -> Array:
    """Find how far the (R, P) coefficients move in refits to other weights or constants.

    A difference between two fits must not hold a change of lambda or of the kept iteration.
    """
    lambdas = start.precisions * start.family.scale
    settings = replace(job.settings, lambdas=lambdas, smoothing="reml", select="last")
    job = replace(job, settings=settings, checks_family=False, clusters=None)

    def refit(other: Job) -> Array:
        if corrected and other.formula.is_differential:
            return fit_differential(other).fixed
        return fit_once(other, other.problem(corrected), start, is_warm=True).fixed

    jobs = (job.restated(o) if corrected else replace(job, sample=o.sample) for o in others)
    return np.asarray([*map(refit, jobs)] - refit(job))

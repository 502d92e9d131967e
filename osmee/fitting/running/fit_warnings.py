"""Which checks of the response's variance and autocorrelation suit a solved job."""

from __future__ import annotations

from osmee.diagnostics.check import messages
from osmee.diagnostics.of_data.weight_checks import precision_cautions
from osmee.diagnostics.of_fits.family_checks import (
    family_cautions,
    mode_biases,
    random_effect_cautions,
)
from osmee.diagnostics.of_fits.residual_checks import autocorrelation_checks
from osmee.diagnostics.of_fits.variance_checks import variance_cautions
from osmee.fitting.job import Job
from osmee.solver.iteration.runs import Solved


def solution_cautions(job: Job, solved: Solved) -> tuple[str, ...]:
    """Word the first fault in the variance that the fit shows, and any autocorrelation."""
    return _of_the_variance(job, solved) + _of_autocorrelation(job, solved)


def _of_the_variance(job: Job, solved: Solved) -> tuple[str, ...]:
    problem = solved.task.problem
    # The checks rest on the mean of y given w, which gaps that depend on y distort.
    has_right_moments = not any(each.sampling.reweighted for each in job.error_model.predictors)
    # The naive fit ignores a correlation with the response's error, so its variance is wrong.
    has_right_moments &= job.sample.corr is None or problem.posterior is not None

    cautions = variance_cautions(solved, job.error_model.for_fitting) if has_right_moments else ()
    if job.checks_family and job.weighted and not (cautions or job.family.parts):
        cautions = precision_cautions(problem, solved.path.state)
    if job.checks_family and has_right_moments and not cautions:
        biases = mode_biases(solved).reshape(job.family.n_predictors, -1)
        cautions = random_effect_cautions(job.formula, job.columns, biases)
        cautions = cautions or family_cautions(solved)
    return cautions


def _of_autocorrelation(job: Job, solved: Solved) -> tuple[str, ...]:
    if not job.checks_family or job.clusters or job.formula.survival or job.family.n_outputs > 1:
        return ()
    residuals = solved.path.state.innovations(solved.task.problem)
    return tuple(messages(autocorrelation_checks(job.formula, job.sample, residuals)))

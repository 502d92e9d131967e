"""Everything that a fit needs, as plain arrays. `procedure.py` is what is done with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from osmee.data.design.survey import Clusters
from osmee.data.sample import Sample
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.setup import Setup, learn_errors
from osmee.fitting.stated_errors import Stated
from osmee.fitting.working_correlation import with_dependence
from osmee.formula.specs import Formula
from osmee.responses.family import Family
from osmee.solver.iteration.runs import Task
from osmee.solver.problem import Problem
from osmee.solver.settings import Settings
from osmee.terms.term_columns import Columns


@dataclass(frozen=True, eq=False)
class Job:
    """A job holds a fit's inputs and nothing of the caller's, so that it can go to a worker."""

    formula: Formula
    family: Family
    columns: Columns
    naive_columns: Columns
    sample: Sample
    error_model: ErrorModel
    settings: Settings
    advance: Callable[[], object] = int
    #: Whether to check the family, which can cost a second fit.
    checks_family: bool = True
    #: The units of a sandwich covariance, if one is wanted.
    clusters: Clusters | None = None
    #: Whether `sample.precision` is the user's var_weights.
    weighted: bool = False
    #: Whether its covariance is wanted, as that of a bootstrap resample is not.
    is_final: bool = True

    @classmethod
    def of(cls, setup: Setup, settings: Settings, clusters: Clusters | None = None) -> Job:
        inputs, columns = setup.inputs, setup.columns_for(settings.method)
        model = setup.with_uncertainty.error_model
        parts = inputs.formula, inputs.family, columns, setup.naive_columns, inputs.training
        job = cls(*parts, model, settings)
        job = replace(job, clusters=clusters, weighted="var_weights" in inputs.arguments)
        # The checks of a family rest on the mean of y given w, which follow-up distorts.
        return replace(
            job, checks_family=not inputs.event_history or settings.method != "likelihood"
        )

    def problem(self, corrected: bool, plug_in: bool = False) -> Problem:
        """Lay out the solver's arrays, at the readings or over the true values.

        With `plug_in`, each true value is replaced by its posterior mean.
        """
        sample = self.sample if corrected else self.sample.complete_cases
        posterior = self.error_model.for_fitting.posterior(sample) if corrected else None
        if posterior is not None and self.settings.method == "calibration":
            posterior = posterior.at_means()
        problem = build_problem(self.formula, self.columns, sample, posterior, plug_in)
        return with_dependence(problem, self.formula, sample, self.family)

    def task(self, problem: Problem, is_warm: bool = False) -> Task:
        """Hand a problem to the solver, under this job's family and settings."""
        return Task(problem, self.family, self.settings, self.advance, is_warm)

    def restated(self, stated: Stated) -> Job:
        """Copy the job to other rows or stated constants, and learn its error model again."""
        if not stated.formula.latent:
            return replace(self, sample=stated.sample)
        model = learn_errors(stated.formula, self.family, stated.sample)
        return replace(self, formula=stated.formula, sample=stated.sample, error_model=model)

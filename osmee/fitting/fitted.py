"""A finished fit: the whole state behind a results object, and what is saved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osmee._arrays import Array
from osmee.data.sample import Sample
from osmee.diagnostics.convergence import fit_cautions
from osmee.diagnostics.error_checks import gap_cautions
from osmee.fitting.bootstrap import Bootstrap, resample
from osmee.fitting.job import Job, fit
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.setup import Setup
from osmee.inference.estimate import Estimate
from osmee.quadrature.posterior import Posterior
from osmee.solver.problem import Problem
from osmee.solver.settings import Settings
from osmee.terms.columns import Columns


@dataclass(frozen=True, eq=False)
class Fitted:
    setup: Setup
    settings: Settings
    estimate: Estimate
    naive_estimate: Estimate
    bootstrap: Bootstrap | None = None

    @classmethod
    def fit(cls, setup: Setup, settings: Settings) -> Fitted:
        return cls(setup, settings, *fit(Job.of(setup, settings), setup.naive_columns))

    @property
    def corrected(self) -> bool:
        return self.settings.method != "naive" and bool(self.setup.error_model.predictors)

    @property
    def columns(self) -> Columns:
        return self.setup.columns_for(self.settings.method)

    @cached_property
    def sample(self) -> Sample:
        """The training rows, as this fit weighs them."""
        training = self.setup.inputs.training
        return training if self.corrected else training.complete_cases

    @property
    def naive(self) -> Fitted:
        settings = replace(self.settings, method="naive", draws=None)
        return Fitted(self.setup, settings, self.naive_estimate, self.naive_estimate)

    @property
    def cautions(self) -> list[str]:
        own = fit_cautions(self.estimate, self.columns, "corrected" if self.corrected else "model")
        if self.settings.method == "pql" and not self.setup.inputs.event_history:
            own += gap_cautions(self.setup.error_model)
        if own or not self.corrected:
            return own
        return fit_cautions(self.naive_estimate, self.setup.naive_columns, "naive")

    @cached_property
    def posterior(self) -> Posterior:
        sample = self.setup.inputs.training
        return self.setup.error_model.posterior(sample.readings, sample.counts)

    def problem(self, sample: Sample, observed: bool, plug_in: bool = False) -> Problem:
        posterior = None
        if observed and self.corrected:
            training = sample is self.setup.inputs.training
            model = self.setup.error_model
            posterior = (
                self.posterior if training else model.posterior(sample.readings, sample.counts)
            )
        return build_problem(self.setup.inputs.formula, self.columns, sample, posterior, plug_in)

    def bootstrapped(self, reps: int, seed: int, n_jobs: int | None) -> Fitted:
        setup, estimate = self.setup, self.estimate
        job = Job.of(setup, self.settings)
        bootstrap = resample(job, setup.naive_columns, setup.error_corr, reps, seed, n_jobs)
        # Random effects differ from one resample to the next, so they keep their model-based
        # uncertainty given the other coefficients.
        places = self.columns.reported(estimate.family)
        old = estimate.covariance
        response = np.eye(len(old))[:, places]
        if len(places) < len(old):
            response = old[:, places] @ np.linalg.pinv(old[np.ix_(places, places)], hermitian=True)
        change = np.atleast_2d(np.cov(bootstrap.draws.T)) - old[np.ix_(places, places)]
        estimate = replace(estimate, covariance=old + response @ change @ response.T)
        return replace(self, estimate=estimate, bootstrap=bootstrap)

    @cached_property
    def draws(self) -> Array | None:
        """(reps, P) fixed coefficients, one row for each bootstrap resample."""
        if self.bootstrap is None:
            return None
        draws = np.tile(self.estimate.fixed, (len(self.bootstrap.draws), 1))
        draws[:, self.columns.reported(self.estimate.family)] = self.bootstrap.draws
        return draws

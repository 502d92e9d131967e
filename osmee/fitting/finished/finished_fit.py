"""A finished fit: the whole state behind a results object, and what is saved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from osmee.common.arrays import Array, weighted_quantile
from osmee.common.errors import OsmeeError
from osmee.data.design.survey import Clusters
from osmee.data.sample import Sample
from osmee.diagnostics.check import Check, messages
from osmee.diagnostics.of_data.weight_checks import cluster_cautions
from osmee.diagnostics.of_errors.error_checks import gap_cautions
from osmee.diagnostics.of_fits.convergence import fit_cautions
from osmee.diagnostics.of_fits.residual_checks import scatter_checks
from osmee.diagnostics.of_fits.shape_checks import shape_checks
from osmee.first_stage.likelihood.labelling import labelled_sample
from osmee.first_stage.propagation.sources import (
    first_stage_influences,
    of_the_true_moments,
)
from osmee.fitting.finished.linearity import Linearity
from osmee.fitting.job import Job
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.running.bootstrap import Bootstrap, resample
from osmee.fitting.running.interactions import with_interaction_tests
from osmee.fitting.running.procedure import fit
from osmee.fitting.running.single_fit import tested_coefficients
from osmee.fitting.running.york import suits_york
from osmee.fitting.setup import Setup
from osmee.fitting.variants import for_calibration
from osmee.fitting.working_correlation import with_dependence
from osmee.inference.covariance import stacked_influences
from osmee.inference.curve_tests import CurveTests
from osmee.inference.estimate import Estimate, Moves
from osmee.inference.predictive.means import predict
from osmee.inference.proportionality import proportionality_tests
from osmee.inference.smooth_tests import band_components
from osmee.quadrature.posterior import Posterior
from osmee.responses.families.continuous import Gaussian
from osmee.responses.inverse_links import link_name
from osmee.solver.iteration.objectives import Likelihood, Near
from osmee.solver.iteration.runs import Task
from osmee.solver.iteration.stages import solve
from osmee.solver.iteration.start import null_start
from osmee.solver.problem import Influences, Layout, Problem
from osmee.solver.settings import Settings
from osmee.terms.curve import Curve
from osmee.terms.term import TYPICAL_QUANTILES
from osmee.terms.term_columns import Columns

_FEWEST_SERIES = 10


class Directions(NamedTuple):
    """This holds the first stage's directions, and how far each row moved each one, if known."""

    influences: Influences
    moves: Moves
    scores: list[Array | None]


@dataclass(frozen=True, eq=False)
class Fitted:
    setup: Setup
    settings: Settings
    estimate: Estimate
    naive_estimate: Estimate
    bootstrap: Bootstrap | None = None
    #: Once the rows are removed, the statistics that needed them: this fit's, then the naive one's.
    statistics: tuple[dict[str, Any], ...] = ()
    clusters: Clusters | None = None

    @classmethod
    def fit(
        cls,
        setup: Setup,
        settings: Settings,
        clusters: Clusters | None,
        naive: Estimate | None = None,
    ) -> Fitted:
        """Make a fit or, given the `naive` estimate of an earlier one, a refit."""
        setup = for_calibration(setup) if settings.method == "calibration" else setup
        setup = setup.with_uncertainty
        job = Job.of(setup, settings, clusters)
        if naive is not None:
            # Too small a sigma_w leaves the response overdispersed, which harms the likelihood.
            job = replace(job, checks_family=job.checks_family and settings.method == "likelihood")
        estimates = fit(job, naive)
        estimates = with_interaction_tests(setup, settings, clusters, estimates)
        return cls(setup, settings, *estimates, clusters=clusters)

    @property
    def df(self) -> float:
        """Give the degrees of freedom of Student's t: a survey's, or those of least squares.

        Any other fit has the normal distribution, for which they are infinite.
        """
        if self.clusters is not None:
            return self.clusters.df
        is_exact = self.engine == "least squares" and self.bootstrap is None
        return self.nobs - round(self.estimate.edf) if is_exact else np.inf

    @property
    def is_linear_gaussian(self) -> bool:
        """Tell whether the response is its linear predictor plus an error of constant variance."""
        family = self.estimate.family
        return isinstance(family, Gaussian) and link_name(family.link) == "identity"

    @property
    def engine(self) -> str:
        """Name the estimator, as a reader of other regression output knows it."""
        estimate, family, method = self.estimate, self.estimate.family, self.settings.method
        if estimate.labelled:
            return "augmented IPW"
        if self.is_york:
            return "Deming-York"
        if self.corrected and self.setup.error_model.is_noisy:
            return "PQL" if method == "pql" else method
        if self.is_linear_gaussian and family.estimated:
            name = "generalized least squares" if estimate.dependence else "least squares"
        elif family.is_hazard:
            name = "partial likelihood"
        else:
            is_quasi = estimate.dependence or not family.has_likelihood
            name = "quasi-likelihood" if is_quasi else "maximum likelihood"
        if not len(estimate.precisions):
            return name
        return "penalised " + name.removeprefix("maximum ").replace(
            "generalized least squares", "GLS"
        )

    @property
    def df_resid(self) -> float:
        """Count the rows less the effective degrees of freedom or, for a survey, the design's."""
        return self.nobs - self.estimate.edf if self.df == np.inf else self.df

    @property
    def corrected(self) -> bool:
        return self.settings.method != "naive" and self.setup.inputs.formula.has_correction

    @property
    def is_york(self) -> bool:
        """Tell whether the fit is Deming's or York's regression."""
        formula, family = self.setup.inputs.formula, self.estimate.family
        is_pql = self.corrected and self.settings.method == "pql"
        return is_pql and suits_york(formula, family, self.setup.error_model)

    @property
    def columns(self) -> Columns:
        return self.setup.columns_for(self.settings.method)

    @property
    def nobs(self) -> float:
        return self.setup.inputs.facts.nobs[not self.corrected]

    @property
    def n_parameters(self) -> float:
        """Count an information criterion's parameters: the edf, any shapes and any
        estimated rho.
        """
        series = self.setup.inputs.formula.series
        has_rho = series is not None and series.rho is None
        return self.estimate.edf + self.estimate.family.n_shapes + has_rho

    @cached_property
    def sample(self) -> Sample:
        """Give the training rows, as this fit weighs them. A guessed response must be labelled."""
        inputs = self.setup.inputs
        if not self.corrected:
            return inputs.training.complete_cases
        return labelled_sample(inputs.training) if inputs.formula.guessed else inputs.training

    @cached_property
    def population(self) -> Sample:
        """Give the rows that an average is over. Guessed predictors must be labelled."""
        formula, training = self.setup.inputs.formula, self.setup.inputs.training
        if not (self.corrected and formula.is_differential):
            return self.sample
        return labelled_sample(training) if formula.latent else training

    @property
    def naive(self) -> Fitted:
        settings = replace(self.settings, method="naive", draws=None)
        return Fitted(
            self.setup,
            settings,
            self.naive_estimate,
            self.naive_estimate,
            None,
            self.statistics[-1:],
            self.clusters,
        )

    @property
    def cautions(self) -> list[str]:
        of_fit = fit_cautions(
            self.estimate, self.columns, "corrected" if self.corrected else "model"
        )
        if self.settings.method in ("pql", "calibration") and not self.setup.inputs.event_history:
            has_likelihood = self.estimate.family.has_likelihood and not self.estimate.dependence
            of_fit += gap_cautions(self.setup.error_model, has_likelihood)
        of_fit += cluster_cautions(self.clusters)
        of_fit += messages(self.shape_checks)
        if of_fit or not self.corrected:
            return of_fit
        return fit_cautions(self.naive_estimate, self.setup.naive_columns, "naive")

    def cautions_beyond(self, earlier: Setup) -> list[str]:
        """List the warnings of a refit that the model which it varies has not given already."""
        return [c for c in (*self.setup.cautions, *self.cautions) if c not in earlier.cautions]

    @property
    def shape_checks(self) -> list[Check]:
        return [*shape_checks(self.estimate, self.columns, self.setup.class_prefixes)]

    @cached_property
    def scatter_checks(self) -> list[Check]:
        """Test the scatter of a response whose scale is estimated, unless its rows have been
        removed.
        """
        inputs, family = self.setup.inputs, self.estimate.family
        is_scaled = family.estimated and family.dispersion_is_scale and not family.needs_likelihood
        if not is_scaled or inputs.kept_facts is not None or inputs.formula.guessed:
            return []
        mean, variance, _ = predict(self.problem(self.sample, observed=True), self.estimate)
        assert variance is not None
        residuals = (self.sample.response[0] - mean[0]) / np.sqrt(variance[0])
        return [*scatter_checks(inputs.formula, self.sample, mean[0], residuals)]

    @property
    def own_problem(self) -> Problem:
        """Give the problem that was solved, with any correlation between its rows."""
        problem, formula = self.problem(self.sample, observed=True), self.setup.inputs.formula
        family, found = self.estimate.family, self.estimate.dependence
        return with_dependence(problem, formula, self.sample, family, found)

    @cached_property
    def posterior(self) -> Posterior:
        return self.setup.error_model.posterior(self.setup.inputs.training)

    @cached_property
    def posterior_as_fitted(self) -> Posterior:
        """Give the posterior that the coefficients rest on, which for a Gaussian line is normal."""
        model = self.setup.with_uncertainty.error_model.for_fitting
        return self.posterior if model is self.setup.error_model else model.posterior(self.sample)

    def first_stage(self, rows_are_fixed: bool) -> Directions:
        """Give the uncertainty of the training rows' true values, and what the fit knows of it.

        Every average over those values has derivatives along these, for `Estimand.carried`. If it
        is over these very rows, and not their population, their own true moments are unsure too.
        """
        size = len(self.estimate.fixed)
        if not self.corrected or self.setup.inputs.formula.is_differential:
            return Directions(Influences(), Moves.none(size), [])
        model, sample = self.setup.with_uncertainty.error_model.for_fitting, self.sample
        influences = [*of_the_true_moments(self.posterior)] if rows_are_fixed else []
        influences += first_stage_influences(model, sample, self.posterior_as_fitted)
        directions = stacked_influences(self.posterior, influences)
        moves = (self.estimate.moves or Moves.none(size)).among(len(directions))
        scores = [each.scores for each in influences[len(influences) - len(directions) :]]
        return Directions(directions, moves, scores)

    @cached_property
    def test_components(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Give the components of the tests of flatness, and then of the splines' tests of
        linearity.
        """
        estimate = self.estimate
        if (
            self.corrected and self.setup.inputs.formula.is_differential
        ):  # it is a fit to exact rows
            return estimate.components, tuple(each[1:] for each in estimate.components)
        if self.statistics or not estimate.components:
            kept = self.statistics[0] if self.statistics else {}
            return tuple(kept.get("flatness", estimate.components)), tuple(kept.get("wiggles", ()))
        tests = CurveTests(self.own_problem, estimate, bool(estimate.design_effects))
        flatness = tests.flatness(tested_coefficients(self.columns, estimate.family))
        is_integrated = self.corrected and self.settings.method != "calibration"
        if not (is_integrated and self.posterior.noisy):
            return flatness, tuple(each[1:] for each in flatness)
        parts = self.setup, self.columns, self.posterior, self.clusters
        flat = list(flatness)
        straight = list(Linearity(*parts, tests, self.settings.is_robust).components())
        for number, curve in enumerate(c for c in self.columns.curves if c.is_spline):
            if self.columns.owners[curve.columns.start]:
                flat[number], straight[number] = self._by_the_band(curve, number)
        return tuple(flat), tuple(straight)

    def _by_the_band(self, curve: Curve, number: int) -> tuple[Array, Array]:
        """Test a further predictor's spline by its full covariance.

        A flat mean is flat under any error model. But zeros and a dispersion take up what the error
        leaves unexplained, so their tests must count the first stage's uncertainty.
        """
        estimate, sample, place = self.estimate, self.sample, curve.columns
        q = self.setup.inputs.formula.smooths[curve.smooth].predictor
        values = sample.variables[curve.smooth] if q is None else self.posterior.centre(q)
        rows = curve.basis(weighted_quantile(values, sample.counts, TYPICAL_QUANTILES))
        line = np.column_stack([np.ones(len(rows)), rows[:, : curve.free]])
        bends = rows - line @ np.linalg.lstsq(line, rows, rcond=None)[0]
        fit = estimate.fixed[place], estimate.covariance[place, place]
        edf = estimate.penalised_edf[number]
        return band_components(rows, *fit, edf + curve.free), band_components(bends, *fit, edf)

    @cached_property
    def proportionality(self) -> dict[str, float]:
        """Give the p-value for a constant hazard ratio, for each term of a Cox model."""
        if self.statistics:
            return dict(self.statistics[0].get("proportionality", {}))
        if not self.estimate.family.is_hazard or self.setup.inputs.formula.is_conditional:
            return {}
        columns, linear = self.columns, self.setup.inputs.linear
        owners = np.array([linear.term_names[row] for row in columns.kept], object)
        terms = {name: np.flatnonzero(owners == name) for name in dict.fromkeys(owners)}
        terms |= {each.label: np.r_[each.columns] for each in columns.smooths}
        codes = None if self.clusters is None else self.clusters.codes
        problem = self.problem(self.sample, observed=True)
        found = proportionality_tests(problem, self.estimate, [*terms.values()], codes)
        return dict(zip(terms, map(float, found), strict=True))

    def problem(self, sample: Sample, observed: bool, plug_in: bool = False) -> Problem:
        posterior = None
        if observed and self.corrected:
            inputs, model = self.setup.inputs, self.setup.error_model
            training = inputs.kept_facts is None and sample is inputs.training
            posterior = self.posterior if training else model.posterior(sample)
            posterior = posterior.at_means() if self.settings.method == "calibration" else posterior
        return build_problem(self.setup.inputs.formula, self.columns, sample, posterior, plug_in)

    def bootstrapped(self, reps: int, seed: int, n_jobs: int | None) -> Fitted:
        setup, estimate = self.setup, self.estimate
        setup.inputs.refuse({"bootstrap()": True})
        if (series := self.sample.series) is not None and series.codes.max() + 1 < _FEWEST_SERIES:
            raise OsmeeError(
                f"bootstrap() resamples whole series, and needs {_FEWEST_SERIES} or more, not "
                f"{series.codes.max() + 1}. The fit's own intervals allow for the correlation."
            )
        job = Job.of(setup, self.settings, self.clusters)
        bootstrap = resample(job, reps, seed, n_jobs)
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
        """Give the (reps, P) fixed coefficients, one row for each bootstrap resample."""
        if self.bootstrap is None:
            return None
        draws = np.tile(self.estimate.fixed, (len(self.bootstrap.draws), 1))
        draws[:, self.columns.reported(self.estimate.family)] = self.bootstrap.draws
        return draws


def null_fit(fitted: Fitted) -> tuple[Problem, Estimate]:
    """Fit an intercept and the offset, under the family as it was fitted without correction."""
    sample, family = fitted.sample, fitted.naive_estimate.family
    each = np.arange(1 + len(family.parts))
    ones = np.ones((len(each), len(sample.counts)))
    parts = sample.response, sample.precision, sample.counts, sample.offset
    problem = Problem(*parts, ones, each, len(each), (), (), None, None, sample.details)
    problem = replace(problem, parts=each if family.parts else None)
    fixed = replace(family, estimated=False) if not family.dispersion_is_scale else family
    start, settings = null_start(problem, fixed), fitted.settings
    coef = start.coef
    if problem.nuisance is not None:  # its own level takes the intercept's place
        objective = Likelihood(Task(problem, fixed, settings).blocks, fixed)
        start = start._replace(coef=0 * coef).laid_out(objective.layout)
        coef, family = (
            0 * coef,
            objective.with_nuisance(start.coef, start.family, Near(np.zeros(0))),
        )
    elif sample.offset.any() or sample.details is not None or family.needs_likelihood:
        settings = replace(settings, lambdas=np.zeros(0), draws=None, maxiter=100)
        coef = solve(Task(problem, fixed, settings), start).path.state.coef
    size = Layout(problem, family).n_fixed
    return problem, replace(
        fitted.estimate, fixed=coef[:size], random=np.zeros((0, 0)), family=family
    )

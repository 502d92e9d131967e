"""The whole fit: the naive start, then the correction."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from osmee._arrays import Array
from osmee._refusals import refuse_pairs
from osmee._runtime import progress
from osmee.calibration.doubt import first_stage_influences
from osmee.calibration.error_model import ErrorModel
from osmee.data.sample import Sample
from osmee.data.survey import Clusters
from osmee.diagnostics.check import messages
from osmee.diagnostics.family_checks import family_cautions, mode_biases, random_effect_cautions
from osmee.diagnostics.residual_checks import autocorrelation_checks
from osmee.diagnostics.variance_checks import variance_cautions
from osmee.diagnostics.weight_checks import precision_cautions
from osmee.fitting.differential import rake
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.setup import Setup, learn_errors
from osmee.fitting.stated_errors import Stated, moves
from osmee.fitting.working_correlation import with_dependence
from osmee.fitting.york import Lines, suits_york
from osmee.formula.specs import Formula
from osmee.inference.conclusion import FirstStage, conclude, start_from
from osmee.inference.covariance import stacked_influences
from osmee.inference.estimate import Estimate
from osmee.inference.sandwich import Independent
from osmee.inference.smooth_tests import Tested
from osmee.quadrature.posterior import Influence
from osmee.responses.family import Family
from osmee.solver.problem import LARGE, Problem
from osmee.solver.runs import Solved, Task
from osmee.solver.settings import Settings
from osmee.solver.smoothing.cross_validation import cross_validate
from osmee.solver.stages import solve
from osmee.solver.start import Start, null_start
from osmee.terms.columns import Columns

#: A large fit starts from the same fit to one in this many rows.
_PILOT_STRIDE = 7
_NAIVE_MAXITER = 200
#: In standard errors. It is towards less error, which always leaves some true variation.
_STATED_STEP = -0.25


@dataclass(frozen=True, eq=False)
class Job:
    """A fit as plain arrays, with nothing of the caller's, so that it can go to a worker."""

    formula: Formula
    family: Family
    columns: Columns
    naive_columns: Columns
    sample: Sample
    error_model: ErrorModel
    settings: Settings
    advance: Callable[[], object] = int
    #: Whether to check the family, which can cost a second fit.
    guarded: bool = True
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
        return replace(job, guarded=not inputs.event_history or settings.method != "likelihood")

    def problem(self, corrected: bool, plug_in: bool = False) -> Problem:
        sample = self.sample if corrected else self.sample.complete_cases
        posterior = self.error_model.for_fitting.posterior(sample) if corrected else None
        if posterior is not None and self.settings.method == "calibration":
            posterior = posterior.at_means()
        problem = build_problem(self.formula, self.columns, sample, posterior, plug_in)
        return with_dependence(problem, self.formula, sample, self.family)

    def naive(self, plug_in: bool = False) -> Estimate:
        """Take the readings as true or, with `plug_in`, the true values' posterior means."""
        problem = self.problem(plug_in, plug_in)
        pilot = self._pilot()
        start = None if pilot is None else _if_sound(pilot.naive(plug_in))
        return self._solve(problem, start or null_start(problem, self.family), warm=False)

    def corrected(self, naive: Estimate) -> Estimate:
        """`naive` must have the same columns."""
        # QGCV chooses among the iterates from the naive start, so they must be made in full.
        selects = self.settings.select == "qgcv" and self.settings.method == "pql"
        problem = self.problem(True)
        pilot = None if selects and problem.penalties else self._pilot()
        if pilot is not None and (start := _if_sound(first := pilot.corrected(naive))):
            return self._solve(problem, start, warm=True, inherited=first.cautions)
        return self._solve(problem, start_from(naive), warm=False)

    def differential(self) -> Estimate:
        """As `fitting/differential.py` describes."""
        uncorrected = replace(self, columns=self.naive_columns).problem(False)
        task = Task(uncorrected, self.family, self.settings, self.advance, False)
        naive = solve(task, null_start(uncorrected, self.family))
        raking = rake(self.formula.latent[0].label, self.sample, naive)
        # A validated row's posterior mean is its true value.
        posterior = self.error_model.posterior(self.sample)
        raked = replace(self.sample, counts=raking.weights)
        problem = build_problem(self.formula, self.columns, raked, posterior, True)
        solved = solve(replace(task, problem=problem), null_start(problem, self.family))
        units = self._independent_units(solved, True)
        units = Independent(None, None, False) if units is None else units
        middle = raking.score_variance(solved, units) if isinstance(units, Independent) else units
        return self._concluded(solved, FirstStage((), problem), middle)

    def york(self, start: Estimate) -> Estimate:
        """`start` is the fit that gives x a distribution, from which the rest is kept."""

        def lines(job: Job) -> Lines:
            return Lines.of(job.formula, job.family, job.columns, job.sample, job.error_model)

        own, clusters = lines(self), self.clusters
        coef, converged = own.solved(start.fixed)
        if clusters is None or clusters.ratios is None:
            covariance = own.covariance(coef, _units_of(clusters) if clusters else None)
        else:
            jobs = map(self.restated, self._replicates(clusters.ratios))
            changes = np.array([lines(job).solved(coef)[0] for job in jobs]) - coef
            covariance = (changes.T * clusters.scale) @ changes
        return replace(start, fixed=coef, covariance=covariance, converged=converged, moves=None)

    def _replicates(self, ratios: Array) -> Iterable[Stated]:
        samples = (self.sample.reweighed(self.sample.counts * ratio) for ratio in ratios)
        return (Stated(self.formula, sample) for sample in samples)

    def restated(self, stated: Stated) -> Job:
        """The same job under other constants, with its error model learned again."""
        if not stated.formula.latent:
            return replace(self, sample=stated.sample)
        model = learn_errors(stated.formula, self.family, stated.sample)
        return replace(self, formula=stated.formula, sample=stated.sample, error_model=model)

    def with_stated_errors(self, estimate: Estimate) -> Estimate:
        """Add what `stated_errors` describes to the covariance."""
        stated = Stated(self.formula, self.sample)
        if not (self.is_final and (found := [*moves(stated)])):
            return estimate
        others = (move(stated, _STATED_STEP) for move in found)
        changes = self._departures(start_from(estimate), True, others) / _STATED_STEP
        return replace(estimate, covariance=estimate.covariance + changes.T @ changes)

    def _departures(self, start: Start, corrected: bool, others: Iterable[Stated]) -> Array:
        """(R, P): how far the coefficients move in refits to other weights or constants.

        A difference between two fits must not hold a change of lambda or of the kept iteration.
        """
        lambdas = start.precisions * start.family.scale
        settings = replace(self.settings, lambdas=lambdas, smoothing="reml", select="last")
        job = replace(self, settings=settings, guarded=False, clusters=None)

        def refit(job: Job) -> Array:
            if corrected and job.formula.is_differential:
                return job.differential().fixed
            return job._solve(job.problem(corrected), start, warm=True).fixed

        jobs = (job.restated(o) if corrected else replace(job, sample=o.sample) for o in others)
        return np.asarray([*map(refit, jobs)] - refit(job))

    def _solve(
        self, problem: Problem, start: Start, warm: bool, inherited: tuple[str, ...] = ()
    ) -> Estimate:
        """One fit, from its start to its covariance."""
        influences = None
        if self._takes_first_stage_in(problem):
            influences = [*self._influences(problem)]
            problem = replace(
                problem, first_stage=stacked_influences(problem.posterior, influences)
            )
        solved = solve(Task(problem, self.family, self.settings, self.advance, warm), start)
        cautions = inherited or self._cautions(solved)
        if self.settings.smoothing == "cv" and problem.penalties:
            solved = _cross_validated(solved)
        first_stage = (
            self._first_stage(solved) if influences is None else FirstStage(influences, problem)
        )
        units = self._independent_units(solved, problem.posterior is not None)
        return replace(self._concluded(solved, first_stage, units), cautions=cautions)

    def _concluded(
        self, solved: Solved, first_stage: FirstStage, units: Independent | Array | None
    ) -> Estimate:
        tested = tested_coefficients(self.columns, self.family)
        return conclude(solved, first_stage, tested, np.isnan(self.settings.lambdas), units)

    def _cautions(self, solved: Solved) -> tuple[str, ...]:
        """The first kind of doubt about the variance that applies, and any autocorrelation."""
        # The checks rest on the mean of y given w, which gaps that depend on y distort.
        sound = not any(each.sampling.reweighted for each in self.error_model.predictors)
        # The naive fit ignores a correlation with the response's error, so its variance is wrong.
        sound &= self.sample.corr is None or solved.task.problem.posterior is not None
        cautions = variance_cautions(solved, self.error_model.for_fitting) if sound else ()
        if self.guarded and self.weighted and not cautions:
            cautions = precision_cautions(solved.task.problem, solved.path.state)
        if self.guarded and sound and not cautions:
            biases = mode_biases(solved).reshape(self.family.n_predictors, -1)
            cautions = random_effect_cautions(self.formula, self.columns, biases)
            cautions = cautions or family_cautions(solved)
        if (
            self.guarded
            and not (self.clusters or self.formula.survival)
            and self.family.n_outputs == 1
        ):
            residuals = solved.path.state.innovations(solved.task.problem)
            cautions += (*messages(autocorrelation_checks(self.formula, self.sample, residuals)),)
        return cautions

    def _takes_first_stage_in(self, problem: Problem) -> bool:
        """Whether what is unsure in the error model is fitted as random effects beside the curves.

        A noisy curve then cannot chase a wave that a slightly different error model would explain.
        It needs a working model of independent rows. With very many rows a normal model has too
        little sampling error for that to matter, and without it they can share their integrals.
        """
        has_curve = any(each.term is not None for each in problem.penalties)
        if not (has_curve and self.settings.prior and self.settings.method == "pql"):
            return False
        assert problem.posterior is not None
        is_normal = all(each.is_normal for each in problem.posterior.marginals)
        is_sure = not any(each.weighing.doubt for each in self.error_model.predictors)
        return problem.dependence is None and not (problem.n_rows > LARGE and is_normal and is_sure)

    def _influences(self, problem: Problem) -> Iterable[Influence]:
        assert problem.posterior is not None
        return first_stage_influences(self.error_model.for_fitting, self.sample, problem.posterior)

    def _first_stage(self, solved: Solved) -> FirstStage:
        job, problem = self, solved.task.problem
        if problem.posterior is None:
            return FirstStage((), problem)
        if solved.objective.shared and not self.clusters and (pilot := self._pilot()):
            # The error model's effect is an average, which a subsample gives closely enough.
            counts = pilot.sample.counts * (problem.nobs / pilot.sample.counts.sum())
            job = replace(pilot, sample=replace(pilot.sample, counts=counts))
            problem = job.problem(True)
        return FirstStage(job._influences(problem), problem)

    def _independent_units(self, solved: Solved, corrected: bool) -> Independent | Array | None:
        """Under replicate weights, H D D' H: the variance of the score that gives their departures
        D, where H is the penalised information."""
        if (clusters := self.clusters) is None:
            return None
        if clusters.ratios is None:
            is_integrated = len(solved.objective.at_modes) < len(self.settings.lambdas)
            features = {"random effects that the likelihood integrates out": is_integrated}
            refuse_pairs({"cov_type=": f"cov_type={clusters.kind!r}", **features})
            return _units_of(clusters)
        others = self._replicates(clusters.ratios)
        departures, solution = (
            self._departures(solved.path.end, corrected, others),
            solved.path.solution,
        )
        information = solution.information + np.diag(solution.ridge[: solution.layout.n_fixed])
        changes = departures @ information[: departures.shape[1]]
        return np.asarray((changes.T * clusters.scale) @ changes)

    def _pilot(self) -> Job | None:
        sample = self.sample
        n = len(sample.counts)
        if n <= LARGE or sample.groups or sample.joined is not None:
            return None
        # Evenly through a sorted order, so that the order of the rows does not matter.
        few = sample.take(sample.sorted_rows[_PILOT_STRIDE // 2 :: _PILOT_STRIDE])
        if (few.response.std(axis=1) == 0).any():
            return None
        smoothing = "reml" if self.settings.smoothing == "cv" else self.settings.smoothing
        return replace(
            self,
            sample=few,
            clusters=None,
            settings=replace(self.settings, smoothing=smoothing, select="last", tol=0.3),
        )


def _units_of(clusters: Clusters) -> Independent:
    return Independent(clusters.codes, clusters.strata, clusters.corrected)


def _cross_validated(pilot: Solved) -> Solved:
    task, owners = pilot.task, pilot.objective.layout.owners
    penalties = [number for number, owner in enumerate(owners) if not owner.random]
    lambdas = cross_validate(task.problem, task.settings, pilot.path, penalties)
    settings = replace(task.settings, lambdas=lambdas)
    return solve(replace(task, settings=settings, is_warm=True), pilot.path.end)


def tested_coefficients(columns: Columns, family: Family) -> list[Tested]:
    """For the flatness of every curve, and then of every surface and its interaction."""
    starts, found = columns.width * np.arange(family.n_predictors), []
    for start, curve in product(starts, (c for c in columns.curves if c.is_spline)):
        found.append(Tested(slice(start + curve.columns.start, start + curve.columns.stop)))
    for start, surface in product(starts, (s for s in columns.surfaces if s.is_spline)):
        places, lines = start + np.r_[surface.columns], surface.blocks[0]
        joint = surface.pairs.min(axis=0) > 0
        found += [Tested(places, lines), Tested(places[joint], int(joint[:lines].sum()))]
    return found


def _if_sound(pilot: Estimate) -> Start | None:
    """A few rows may miss a rare level, or separate on it; then their fit is no start."""
    variances = pilot.covariance.diagonal() / pilot.family.scale
    return start_from(pilot) if pilot.converged and variances.max() < 1e6 else None


def fit(job: Job, naive: Estimate | None = None) -> tuple[Estimate, Estimate]:
    """The estimate that the settings ask for, and the naive one, which may be known already."""
    with progress("osmee: iterations") as advance:
        job = replace(job, advance=advance)
        settings = job.settings
        corrects = settings.method != "naive" and job.error_model.is_noisy
        if corrects:  # the start should be sound, however few iterations the correction is given
            settings = replace(settings, maxiter=max(settings.maxiter, _NAIVE_MAXITER))
        if naive is None:
            naive = replace(job, columns=job.naive_columns, settings=settings).naive()
        if settings.method == "naive" or not job.formula.has_correction:
            return naive, naive
        if job.formula.is_differential:
            return job.differential(), naive
        start = naive
        if job.columns is not job.naive_columns:
            rough = replace(settings, smoothing="reml", tol=0.1)
            start = replace(job, settings=rough, clusters=None).naive(plug_in=True)
        estimate = job.corrected(start)
        if settings.method == "pql" and suits_york(job.formula, job.family, job.error_model):
            estimate = job.york(estimate)
        return job.with_stated_errors(estimate), naive

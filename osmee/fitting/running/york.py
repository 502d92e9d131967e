"""Straight lines whose intrinsic scatter is known: the regressions of Deming and York.

With the scatter known, the response is one more reading of the true values. The coefficients b then
need no distribution of x. They minimise

    sum r^2 / V,    r = y - X(w) b,    V = Var(y's error - g' w's errors) + the intrinsic variance,

where g holds the slopes. Their equations are sum X(x) r / V = 0, at the x that suits both w and y
best. The covariance is Fuller's (1987, section 3.1).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.fitting.clustering import independent_units
from osmee.fitting.job import Job
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.stated_errors import Stated, under_replicates
from osmee.formula.specs import Formula
from osmee.inference.estimate import Estimate
from osmee.inference.sandwich import Independent, RowParts, larger_variance, variance_of_total
from osmee.responses.families.measured import ErrorBars, MeasuredGaussian
from osmee.responses.family import Family
from osmee.responses.inverse_links import link_name

_MAXITER, _TOLERANCE, _STEP = 500, 1e-12, 1e-3


def suits_york(formula: Formula, family: Family, model: ErrorModel) -> bool:
    """Tell whether the model is such lines, in unbiased readings with only a stated error SD."""
    if not isinstance(family, MeasuredGaussian) or family.estimated:
        return False
    is_measured = not (family.censored or family.computed) and link_name(family.link) == "identity"
    are_lines = all(each.powers == 1 and each.is_curve for each in formula.smooths)
    are_plain = all(
        predictor.spec.is_plainly_normal
        and predictor.spec.x_dist == "auto"
        and not (predictor.spec.true_scale or predictor.spec.is_direct or predictor.spec.group)
        and predictor.sampling.is_complete
        and predictor.sampling.is_representative
        for predictor in model.predictors
    )
    others = formula.random or formula.factors or formula.series
    return is_measured and are_lines and are_plain and bool(model.predictors) and not others


def fit_york(job: Job, start: Estimate) -> Estimate:
    """Replace the coefficients and covariance of `start`, which gave x a distribution."""
    lines, clusters = Lines.of(job), job.clusters
    coef, converged = lines.solved(start.fixed)
    if clusters is None:
        covariance = lines.covariance(coef, None)
    elif clusters.ratios is None:
        units = independent_units(clusters)
        covariance = lines.covariance(coef, units)
    else:
        replicates = under_replicates(Stated(job.formula, job.sample), clusters.ratios)
        changes = np.array([Lines.of(job.restated(r)).solved(coef)[0] for r in replicates]) - coef
        covariance = (changes.T * clusters.scale) @ changes
    return replace(start, fixed=coef, covariance=covariance, converged=converged, moves=None)


class _Equations(NamedTuple):
    """This holds each row's (P, n) best columns, residual and weight, and the (P, P) derivative."""

    columns: Array
    residual: Array
    weight: Array
    slope: Array

    @property
    def scores(self) -> Array:
        return self.columns * self.weight * self.residual


@dataclass(frozen=True, eq=False)
class Lines:
    """This holds the arrays of a regression on straight lines with known error variances.

    Attributes
    ----------
    columns, by_reading : (P, n) and (Q, P, n) arrays
        X at the readings, and its derivative by each.
    errors : (Q + 1, Q + 1, n) array
        The covariance of the readings' errors and the response's, with the intrinsic variance.
    size_ses : (Q + 1,) array
        The relative SEs of those error SDs, where repeats gave them.
    """

    y: Array
    columns: Array
    by_reading: Array
    errors: Array
    size_ses: Array
    counts: Array

    @classmethod
    def of(cls, job: Job) -> Lines:
        formula, family, sample, model = job.formula, job.family, job.sample, job.error_model
        terms, bars = model.terms(sample.readings, sample.counts), sample.details
        assert isinstance(bars, ErrorBars) and isinstance(family, MeasuredGaussian)

        def at(readings: Array) -> Array:
            pairs = zip(formula.smooths, sample.variables, strict=True)
            values = (
                predictor if s.predictor is None else readings[s.predictor]
                for s, predictor in pairs
            )
            moved = replace(sample, variables=tuple(values))
            return build_problem(formula, job.columns, moved, None).exact

        readings = np.array([term.summary.value for term in terms])
        sds = np.array([*(term.summary.sd for term in terms), bars.variance**0.5])
        correlation = np.repeat(np.eye(len(sds))[:, :, None], sds.shape[1], axis=2)
        correlation[:-1, :-1] = model.joints[0].error_corr_by_unit(terms).T
        if sample.corr is not None:
            correlation[-1, :-1] = correlation[:-1, -1] = sample.corr[0]
        errors = correlation * sds * sds[:, None]
        errors[-1, -1] += family.reported_scale / sample.precision
        steps = np.ptp(readings, axis=1)  # X is linear in each reading, so any step is exact
        moved = (readings + step[:, None] for step in np.diag(steps))
        by_reading = np.array([at(each) - at(readings) for each in moved]) / steps[:, None, None]
        size_ses = [
            predictor.design.sigma_se / (predictor.design.sigma or 1)
            for predictor in model.predictors
        ]
        repeats = len(formula.response_error.replicates) if formula.response_error else 0
        # An older file lacks the degrees of freedom, and is taken to have every repeat.
        error_df = family.error_df or repeats * sample.counts.sum() or np.inf
        size_ses.append((2 * error_df) ** -0.5)
        y = sample.response[0] - sample.offset
        return cls(y, at(readings), by_reading, errors, np.array(size_ses), sample.counts)

    def equations(self, coef: Array) -> _Equations:
        slopes = np.vstack([-coef @ self.by_reading, np.ones(len(self.y))])
        with_residual = (self.errors * slopes).sum(axis=1)
        weight, residual = 1 / (with_residual * slopes).sum(axis=0), self.y - coef @ self.columns
        errors = with_residual[:-1] * weight * residual
        columns = self.columns - (self.by_reading * errors[:, None]).sum(axis=0)
        # The best x still has an error, whose covariance would inflate the derivative.
        left = self.errors[:-1, :-1] - with_residual[:-1] * with_residual[:-1, None] * weight
        noise = np.einsum("qrn,rpn->qpn", left * weight * self.counts, self.by_reading)
        slope = (columns * weight * self.counts) @ columns.T
        slope -= np.tensordot(self.by_reading, noise, ([0, 2], [0, 2]))
        return _Equations(columns, residual, weight, slope)

    def solved(self, coef: Array) -> tuple[Array, bool]:
        """Run York's iteration, which is weighted least squares with the best columns as
        instruments.
        """
        for _ in range(_MAXITER):
            found = self.equations(coef)
            instruments = found.columns * found.weight * self.counts
            step = np.linalg.solve(instruments @ self.columns.T, instruments @ found.residual)
            coef = coef + step
            if (step @ found.columns) ** 2 @ (found.weight * self.counts) < _TOLERANCE:
                return coef, True
        return coef, False

    def _by_sizes(self, coef: Array) -> Array:
        """Give the (Q + 1, P) changes in the coefficients when each error SD moves by its SE."""
        changes = []
        for stretch in np.exp(_STEP * np.diag(self.size_ses)):
            other = replace(self, errors=self.errors * np.outer(stretch, stretch)[:, :, None])
            changes.append((other.solved(coef)[0] - coef) / _STEP)
        return np.array(changes)

    def covariance(self, coef: Array, units: Independent | None) -> Array:
        """Give the model's covariance, or a sandwich over `units`.

        An SD that is pooled from repeats is right only on average over the rows. So the score's
        variance is then the model's or the rows' own, whichever is larger.
        """
        found = self.equations(coef)
        middle = (found.columns * found.weight * self.counts) @ found.columns.T
        nobs = self.counts.sum()
        if units is not None:
            parts = [RowParts(slice(None), self.counts, found.scores * self.counts)]
            middle = variance_of_total(parts, units, nobs, len(coef))
        elif self.size_ses.any():
            # Dividing by 1 - leverage gives what each row's residual would be without that row.
            leverage = (np.linalg.solve(middle, found.columns) * found.columns).sum(axis=0)
            left_out = found.scores / np.maximum(1 - leverage * found.weight, 1 / nobs)
            middle = larger_variance(middle, (left_out * self.counts) @ left_out.T)
        bread, changes = np.linalg.inv(found.slope), self._by_sizes(coef)
        return np.asarray(bread @ middle @ bread + changes.T @ changes)

"""The fitted values, residuals, deviances and likelihoods of the training rows."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.runtime import numerics
from osmee.fitting.finished.correlated import correlated_log_likelihood
from osmee.fitting.finished.finished_fit import Fitted, null_fit
from osmee.inference.estimate import Estimate
from osmee.inference.predictive.means import log_likelihood, predict
from osmee.responses.families.measured import ErrorBars
from osmee.solver.problem import Problem

#: The totals that are kept when the rows are removed.
TOTALS = ("deviance", "llf", "llnull", "null_deviance", "pearson_chi2", "rsquared", "rsquared_true")


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """This computes each statistic of a fit when it is first asked for. Arrays are (K, n)."""

    fitted: Fitted

    def total(self, name: str) -> float:
        """Give one of the `TOTALS`, from the rows or as it was kept."""
        if self.fitted.statistics:
            return float(self.fitted.statistics[0].get(name, np.nan))
        with numerics():
            return float(getattr(self, f"_{name}"))

    def by_row(self, values: Array, needs_response: bool = True) -> Any:
        """Label the values by the data's rows. A row with no weight gets NaN.

        A row whose response is only guessed has none, unless the values do not need the response.
        """
        inputs = self.fitted.setup.inputs
        is_whole = inputs.formula.guessed and self.fitted.corrected and not needs_response
        values = values if is_whole else np.where(self.fitted.sample.counts > 0, values, np.nan)
        if len(values) == 1:
            return pd.Series(values[0], inputs.training.labels, copy=True)
        return pd.DataFrame(values.T, inputs.training.labels, list(inputs.facts.classes), copy=True)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        fitted = self.fitted
        with numerics():
            found = predict(fitted.problem(fitted.sample, observed=True), fitted.estimate)
        assert found.variance is not None
        return found.value, found.variance / fitted.estimate.family.scale

    @property
    def mean(self) -> Array:
        """Give the mean of y given the readings."""
        return self._moments[0]

    @property
    def variance(self) -> Array:
        """Give the variance of y given the readings, over the scale, as statsmodels has it."""
        return self._moments[1]

    @property
    def residuals(self) -> Array:
        return np.asarray(self.fitted.sample.response - self.mean)

    @property
    def pearson_residuals(self) -> Array:
        return np.asarray(self.residuals / np.sqrt(np.maximum(self.variance, 1e-280)))

    @property
    def working_residuals(self) -> Array:
        return np.asarray(self.residuals * self.fitted.estimate.family.link_slope(self.mean))

    @property
    def deviance_residuals(self) -> Array:
        """Take the roots of the rows' deviances, with the residual's sign if it has one."""
        with numerics():
            deviances = self._row_deviances()
        sign = np.sign(self.residuals) if len(self.mean) == 1 else 1
        return np.asarray(sign * np.maximum([deviances], 0) ** 0.5)

    def _row_deviances(self) -> Array:
        sample, family = self.fitted.sample, self.fitted.estimate.family
        parts = family.row_deviances(sample.response, self.mean, sample.precision, sample.details)
        return np.asarray(parts.sum(axis=0))

    @cached_property
    def _deviance(self) -> float:
        return float(self._row_deviances() @ self.fitted.sample.counts)

    @cached_property
    def _pearson_chi2(self) -> float:
        variance = self.variance if len(self.mean) == 1 else self.mean
        squares = self.residuals**2 / np.maximum(variance, 1e-280)
        return float(squares.sum(axis=0) @ self.fitted.sample.counts)

    @cached_property
    def _llf(self) -> float:
        fitted, estimate, family = self.fitted, self.fitted.estimate, self.fitted.estimate.family
        if estimate.dependence:
            return correlated_log_likelihood(fitted)
        if not family.has_likelihood:
            return np.nan
        problem = fitted.problem(fitted.sample, observed=True)
        is_bernoulli = family.name == "binomial" and problem.is_binary and not family.parts
        if is_bernoulli and problem.subjects is None and problem.precision.min() == 1:
            return -self._deviance / 2  # the mean is all there is to know
        if fitted.is_linear_gaussian and problem.posterior is None:
            # As statsmodels does, take least squares at its maximum-likelihood scale.
            scale = max(self._deviance / problem.nobs, 1e-300)
            estimate = replace(estimate, family=replace(family, dispersion=scale))
        return log_likelihood(problem, estimate)

    @cached_property
    def _null(self) -> tuple[Problem, Estimate]:
        return null_fit(self.fitted)

    @cached_property
    def _null_deviance(self) -> float:
        problem, estimate = self._null
        return problem.deviance(self.fitted.estimate.family, predict(problem, estimate).value)

    @cached_property
    def _llnull(self) -> float:
        return log_likelihood(*self._null) if self.fitted.estimate.family.has_likelihood else np.nan

    @cached_property
    def _total_squares(self) -> float:
        """Sum the weighted squares of y about its mean or, without a constant, about 0."""
        sample = self.fitted.sample
        y, weights = sample.response[0] - sample.offset, sample.counts * sample.precision
        return float(weights @ (y - self.has_constant * np.average(y, weights=weights)) ** 2)

    @property
    def has_constant(self) -> bool:
        """Tell whether the model has an intercept, or a factor's full set of dummies."""
        linear = self.fitted.setup.inputs.linear
        sizes = Counter(linear.terms)
        return any(
            all(code in linear.levels for code in term)
            and size == math.prod(len(linear.levels[code]) for code in term)
            for term, size in sizes.items()
        )

    @property
    def _rsquared(self) -> float:
        """Compute 1 - RSS / TSS, with the residuals from the mean of y given the readings."""
        sample, family = self.fitted.sample, self.fitted.estimate.family
        if "gaussian" not in family.name.split() or family.needs_likelihood:
            return np.nan
        residual = (sample.counts * sample.precision) @ self.residuals[0] ** 2
        return float(1 - residual / self._total_squares)

    @property
    def _rsquared_true(self) -> float:
        """Compute the share of the true response's variance that the true predictors explain.

        With s the residual variance given the true values, and e any error variance of the
        response, this is 1 - s / (Var(y) - e).
        """
        fitted, sample = self.fitted, self.fitted.sample
        if np.isnan(self._rsquared):
            return np.nan
        variance = self._total_squares / (sample.counts.sum() - self.has_constant)
        if isinstance(bars := sample.details, ErrorBars):
            variance -= np.average(bars.variance * sample.precision, weights=sample.counts)
        return (
            float(1 - fitted.estimate.family.reported_scale / variance) if variance > 0 else np.nan
        )

    def pseudo_rsquared(self, kind: str) -> float:
        """Compute Cox and Snell's 1 - (L0 / L)^(2 / n), or McFadden's 1 - log L / log L0."""
        llf, llnull = self.total("llf"), self.total("llnull")
        if kind == "cs":
            return float(-np.expm1(2 * (llnull - llf) / self.fitted.nobs))
        return 1 - llf / llnull

    @property
    def aic(self) -> float:
        return -2 * self.total("llf") + 2 * self.fitted.n_parameters

    @property
    def rsquared_adj(self) -> float:
        nobs, edf = self.fitted.nobs, self.fitted.estimate.edf
        return 1 - (1 - self.total("rsquared")) * (nobs - self.has_constant) / (nobs - edf)

"""The fitted values, residuals, deviances and likelihoods of the training rows."""

from __future__ import annotations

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
from osmee.responses.families.continuous import Gaussian
from osmee.responses.inverse_links import link_name
from osmee.solver.problem import Problem

#: The totals that are kept when the rows are removed.
TOTALS = ("deviance", "llf", "llnull", "null_deviance", "pearson_chi2")


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """This computes each statistic of a fit when it is first asked for. Arrays are (K, n)."""

    fitted: Fitted

    def total(self, name: str) -> float:
        """Give one of the `TOTALS`, from the rows or as it was kept."""
        if self.fitted.statistics:
            return float(self.fitted.statistics[0][name])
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
        is_linear = isinstance(family, Gaussian) and link_name(family.link) == "identity"
        if is_linear and problem.posterior is None:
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

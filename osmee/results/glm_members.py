"""The members that a fitted model shares with statsmodels' GLM results."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError
from statsmodels.stats.contrast import WaldTestResults

from osmee._arrays import Array
from osmee._errors import OsmeeError, check_alpha, listing, show
from osmee._runtime import numerics
from osmee.fitting.correlated import correlated_log_likelihood
from osmee.fitting.fitted import Fitted, null_fit
from osmee.inference.estimate import Estimate
from osmee.inference.means import log_likelihood, predict
from osmee.responses.continuous import Gaussian
from osmee.responses.inverse_links import link_name
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.term_table import curve_tests, term_rows, wald_test
from osmee.solver.problem import Problem
from osmee.storage.archive import Stateful

#: The statistics that are kept when the rows are removed.
KEPT = ("deviance", "llf", "llnull", "null_deviance", "pearson_chi2")


def _kept(compute: Callable[[Any], float]) -> Callable[[Any], float]:
    """A statistic that is computed once from the rows, and outlives them."""

    @functools.wraps(compute)
    def value(self: Any) -> float:
        if self._state.statistics:
            return float(self._state.statistics[0][compute.__name__])
        with numerics():
            return float(compute(self))

    return value


class GLMMembers(Stateful):
    _state: Fitted

    @cached_property
    def _coefficients(self) -> Coefficients:
        with numerics():
            return Coefficients(self._state)

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """The response, and its fitted mean and variance given the readings, (K, n) each."""
        sample = self._state.sample
        with numerics():
            fitted = predict(self._state.problem(sample, observed=True), self._state.estimate)
        assert fitted.variance is not None
        # As in statsmodels, Pearson residuals leave the scale in.
        return sample.response, fitted.value, fitted.variance / self._state.estimate.family.scale

    def _by_row(self, values: Array) -> Any:
        inputs = self._state.setup.inputs
        values = np.where(self._state.sample.counts > 0, values, np.nan)
        if len(values) == 1:
            return pd.Series(values[0], inputs.training.labels, copy=True)
        return pd.DataFrame(values.T, inputs.training.labels, list(inputs.facts.classes), copy=True)

    @property
    def params(self) -> pd.Series:
        """pandas.Series: The coefficients. Random effects are not among them."""
        return self._coefficients.params.copy()

    @property
    def bse(self) -> pd.Series:
        """pandas.Series: Their standard errors."""
        return self._coefficients.bse.copy()

    @property
    def tvalues(self) -> pd.Series:
        """pandas.Series: Each coefficient over its standard error."""
        return self._coefficients.z.copy()

    @property
    def pvalues(self) -> pd.Series:
        """pandas.Series: Two-sided p-values: normal, or for a survey from Student's t."""
        return self._coefficients.pvalues.copy()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Returns
        -------
        pandas.DataFrame
        """
        return self._coefficients.covariance.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The lower ends in column 0 and the upper ends in column 1.
        """
        return self._coefficients.conf_int(check_alpha(alpha))

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"education = 0"``.
        use_t : bool, optional
            Whether to use Student's t on `df_resid` in place of the normal distribution. Only
            a survey does by default.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._test(
            "t_test", r_matrix, use_t=self._state.df < np.inf if use_t is None else use_t
        )

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, by a chi-squared test.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"education = 0, age = 0"``.
        use_f : bool, optional
            Whether to use an F test on `df_resid` instead. Only a survey does by default.
        scalar : bool, default True
            Whether the statistic is a number rather than an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_f = self._state.df < np.inf if use_f is None else use_f
        return self._test("wald_test", r_matrix, use_f=use_f, scalar=scalar)

    def _test(self, name: str, hypothesis: Any, **options: Any) -> Any:
        tester = self._coefficients.tester()
        # As in statsmodels, tests over G clusters have G - 1 degrees of freedom.
        clusters = self._state.clusters
        tester.df_resid = (clusters and clusters.domain_df) or self.df_resid
        try:
            return getattr(tester, name)(hypothesis, **options)
        except (PatsyError, ValueError) as error:
            raise OsmeeError(
                f"The hypothesis {show(hypothesis)} cannot be tested: {error}\n"
                f"The coefficients are {listing(self.params.index)}."
            ) from error

    @property
    def nobs(self) -> float:
        """float: The number of rows used, counting frequency weights."""
        total = self._state.nobs
        return int(total) if total.is_integer() else total

    @property
    def df_resid(self) -> float:
        """float: `nobs` minus the effective degrees of freedom; for a survey, the design's."""
        df = self._state.df
        return self.nobs - self._state.estimate.edf if df == np.inf else df

    @property
    def scale(self) -> float:
        """float: The dispersion of y given the true predictors; 1 where the family fixes it.

        For a response with a known error it is the intrinsic variance.
        """
        return float(self._state.estimate.family.reported_scale)

    @property
    def family(self) -> Any:
        """statsmodels family: With its fitted shape; None if statsmodels has no such family."""
        return copy.deepcopy(self._state.estimate.family.to_statsmodels())

    @cached_property
    @_kept
    def deviance(self) -> float:
        """float: The family's deviance at `fittedvalues`."""
        return float(self._row_deviances() @ self._state.sample.counts)

    def _row_deviances(self) -> Array:
        sample, family, (y, mean, _) = (
            self._state.sample,
            self._state.estimate.family,
            self._moments,
        )
        return np.asarray(family.row_deviances(y, mean, sample.precision, sample.details).sum(0))

    @cached_property
    @_kept
    def llf(self) -> float:
        """float: The log likelihood of y given the readings; NaN for a quasi-family.

        With ``correlation=`` it is NaN too, unless the fit is Gaussian and has no noise.
        """
        estimate = self._state.estimate
        if estimate.dependence:
            with numerics():
                return correlated_log_likelihood(self._state)
        if not (family := estimate.family).has_likelihood:
            return np.nan
        with numerics():
            problem = self._state.problem(self._state.sample, observed=True)
            if (
                problem.posterior is None
                and isinstance(family, Gaussian)
                and link_name(family.link) == "identity"
            ):
                # As statsmodels does, take least squares at its maximum-likelihood scale.
                scale = max(self.deviance / problem.nobs, 1e-300)
                estimate = replace(estimate, family=replace(family, dispersion=scale))
            return log_likelihood(problem, estimate)

    @property
    def aic(self) -> float:
        """float: -2 `llf` plus twice the effective degrees of freedom and estimated shapes.

        To compare models whose covariates or noisy terms differ, use `osmee.compare`.
        """
        return -2 * self.llf + 2 * self._state.n_parameters

    @property
    def fittedvalues(self) -> Any:
        """pandas.Series or pandas.DataFrame: The mean of y given each row's readings.

        In a Cox model it is the expected number of events, so that `resid_response` is the
        martingale residual.
        """
        return self._by_row(self._moments[1])

    @property
    def resid_response(self) -> Any:
        """pandas.Series or pandas.DataFrame: The response minus `fittedvalues`."""
        return self._by_row(self._moments[0] - self._moments[1])

    @property
    def resid_pearson(self) -> Any:
        """pandas.Series or pandas.DataFrame: `resid_response` over sqrt(Var[y given w] / scale)."""
        return self._by_row(self._pearson)

    @property
    def _pearson(self) -> Array:
        y, mean, variance = self._moments
        return (y - mean) / np.sqrt(np.maximum(variance, 1e-280))

    @property
    def mu(self) -> Array:
        """numpy.ndarray: `fittedvalues` as an array."""
        return np.array(self.fittedvalues)

    @property
    def resid(self) -> Any:
        """pandas.Series or pandas.DataFrame: The same as `resid_response`."""
        return self.resid_response

    @property
    def resid_deviance(self) -> pd.Series:
        """pandas.Series: Roots of the rows' deviances, with the residual's sign if it has one."""
        y, mean, _ = self._moments
        with numerics():
            deviance = self._row_deviances()
        return self._by_row(
            (np.sign(y - mean) if len(y) == 1 else 1) * np.maximum([deviance], 0) ** 0.5
        )

    @property
    def resid_working(self) -> Any:
        """pandas.Series or pandas.DataFrame: `resid_response` times the link's derivative."""
        y, mean, _ = self._moments
        return self._by_row((y - mean) * self._state.estimate.family.link_slope(mean))

    @cached_property
    @_kept
    def pearson_chi2(self) -> float:
        """float: The sum of squared Pearson residuals."""
        y, mean, variance = self._moments
        squares = (y - mean) ** 2 / np.maximum(variance if len(y) == 1 else mean, 1e-280)
        return float(squares.sum(axis=0) @ self._state.sample.counts)

    @property
    def df_model(self) -> float:
        """float: The model's effective degrees of freedom, less one for the intercept."""
        family = self._state.estimate.family
        return self._state.estimate.edf - max(family.n_cuts, family.n_predictors) * (
            not family.is_hazard
        )

    @property
    def bic(self) -> float:
        """float: As `aic`, with log(`nobs`) in place of 2. Across models, use `osmee.compare`."""
        return float(-2 * self.llf + (self.aic / 2 + self.llf) * np.log(self.nobs))

    @property
    def bic_llf(self) -> float:
        """float: The same as `bic`."""
        return self.bic

    @cached_property
    def _null(self) -> tuple[Problem, Estimate]:
        return null_fit(self._state)

    @cached_property
    @_kept
    def null_deviance(self) -> float:
        """float: The deviance with an intercept and any offset alone."""
        problem, estimate = self._null
        return problem.deviance(self._state.estimate.family, predict(problem, estimate).value)

    @cached_property
    @_kept
    def llnull(self) -> float:
        """float: That model's log likelihood, at this fit's scale or, if corrected, the naive's."""
        return log_likelihood(*self._null) if self._state.estimate.family.has_likelihood else np.nan

    def f_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses jointly, by an F test on `df_resid`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"education = 0, age = 0"``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """Test each term against no effect: a factor over all its levels, a spline for flatness.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out terms of one column.
        scalar : bool, default True
            As in statsmodels; the statistics are always numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        fitted, own = self._state, self._coefficients
        linear, columns = fitted.setup.inputs.linear, fitted.columns
        terms = [linear.term_names[row] or "Intercept" for row in columns.kept]
        terms += [
            curve.label * (not curve.is_spline)
            for curve in columns.smooths
            for _ in np.r_[curve.columns]
        ]
        owners, rows = np.array(terms * len(fitted.setup.class_prefixes)), {}
        use_f = fitted.df < np.inf
        for term in filter(None, dict.fromkeys(terms)):
            places = np.flatnonzero(owners == term)
            values, covariance = own.params.iloc[places], own.covariance.iloc[places, places]
            if len(places) > skip_single:
                chi2, rank, p = wald_test(values.to_numpy(), covariance.to_numpy(), fitted.df)
                rows[term] = chi2, p, rank
        for row in (each for each in term_rows(fitted) if each.components is not None):
            chi2, df, p_value = curve_tests(fitted, row)[0]
            rows[row.label] = chi2, p_value, df
        table = pd.DataFrame(
            list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"]
        )
        if use_f:
            table = table.assign(
                statistic=table["statistic"] / table["df_constraint"], df_denom=fitted.df
            )
        return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)

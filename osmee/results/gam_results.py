"""The public results object."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError

from osmee._arrays import Array
from osmee._errors import OsmeeError, check_alpha, check_count, listing, show
from osmee._runtime import numerics
from osmee.fitting.arguments import check_seed
from osmee.fitting.fitted import Fitted
from osmee.fitting.setup import find_predictor
from osmee.inference.means import log_likelihood, predict
from osmee.responses.continuous import Gaussian
from osmee.responses.inverse_links import link_name
from osmee.results.coefficients import Coefficients
from osmee.results.curves import link_frame, traces
from osmee.results.diagnostic_plots import plot_diagnostics
from osmee.results.plots import plot_smooths
from osmee.results.prediction import PredictionResults
from osmee.results.sensitivity import SensitivityResults
from osmee.results.summary import summarise
from osmee.results.summary_layout import GAMSummary
from osmee.results.term_table import term_rows
from osmee.storage.archive import Stateful, read_file, write_file


class GAMResults(Stateful):
    """A fitted model, from `GAM.fit` or `osmee.load`.

    The members follow statsmodels' GLM results. Standard errors carry the uncertainty of the
    smoothing parameters and of the estimated error model.

    Examples
    --------
    >>> import osmee
    >>> df = osmee.datasets.load_wage_union()
    >>> res = osmee.gam("union ~ me(wage, sigma_w=2)", df, family="binomial").fit()
    >>> res.predict({"wage": [5, 12]}).round(2).tolist()
    [0.05, 0.36]
    """

    __module__ = "osmee"  # pickles name the class by its public home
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
        return sample.response, fitted.value, fitted.variance / self.scale

    def _by_row(self, values: Array) -> Any:
        inputs = self._state.setup.inputs
        values = np.where(self._state.sample.counts > 0, values, np.nan)
        if len(values) == 1:
            return pd.Series(values[0], inputs.training.labels, copy=True)
        return pd.DataFrame(
            values.T, inputs.training.labels, list(inputs.response.classes), copy=True
        )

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
        """pandas.Series: Two-sided p-values from the normal distribution."""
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

    def t_test(self, r_matrix: Any, *, use_t: bool = False) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"education = 0"``.
        use_t : bool, default False
            Whether to use Student's t on `df_resid` in place of the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._test("t_test", r_matrix, use_t=use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool = False, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, by a chi-squared test.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"education = 0, age = 0"``.
        use_f : bool, default False
            Whether to use an F test on `df_resid` instead.
        scalar : bool, default True
            Whether the statistic is a number rather than an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._test("wald_test", r_matrix, use_f=use_f, scalar=scalar)

    def _test(self, name: str, hypothesis: Any, **options: Any) -> Any:
        tester = self._coefficients.tester()
        tester.df_resid = self.df_resid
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
        total = float(self._state.sample.counts.sum())
        return int(total) if total.is_integer() else total

    @property
    def df_resid(self) -> float:
        """float: `nobs` minus the model's effective degrees of freedom."""
        return self.nobs - self._state.estimate.edf

    @property
    def scale(self) -> float:
        """float: The dispersion of y given the true predictors; 1 where the family fixes it."""
        return float(self._state.estimate.family.scale)

    @property
    def family(self) -> Any:
        """statsmodels family: With its fitted shape; None for beta, ordinal and multinomial."""
        return copy.deepcopy(self._state.estimate.family.to_statsmodels())

    @property
    def deviance(self) -> float:
        """float: The family's deviance at `fittedvalues`."""
        sample, (y, mean, _) = self._state.sample, self._moments
        with numerics():
            return self._state.estimate.family.deviance(y, mean, sample.counts * sample.precision)

    @cached_property
    def llf(self) -> float:
        """float: The log likelihood of y given the readings; NaN for a quasi-family."""
        estimate = self._state.estimate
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
                scale = max(self.deviance / self.nobs, 1e-300)
                estimate = replace(estimate, family=replace(family, dispersion=scale))
            return log_likelihood(problem, estimate)

    @property
    def aic(self) -> float:
        """float: -2 `llf` plus twice the effective degrees of freedom and estimated shapes."""
        estimate = self._state.estimate
        shapes = estimate.family.estimates_shape
        return -2 * self.llf + 2 * (estimate.edf + shapes)

    @property
    def edf(self) -> pd.Series:
        """pandas.Series: Effective degrees of freedom of each curve and random term."""
        return pd.Series({row.label: row.edf for row in term_rows(self._state)}, dtype=float)

    @property
    def lambdas(self) -> pd.Series:
        """pandas.Series: The smoothing parameter of each spline and random term."""
        rows = term_rows(self._state)
        return pd.Series({r.label: r.penalty for r in rows if r.penalty is not None}, dtype=float)

    @property
    def sigma_w(self) -> pd.Series:
        """pandas.Series: The error SD of one reading; its root mean square if it varies."""
        predictors = self._state.setup.error_model.predictors
        return pd.Series({p.spec.label: p.design.sigma for p in predictors}, dtype=float)

    @property
    def reliability(self) -> pd.Series:
        """pandas.Series: The share of one reading's variance that is true variation."""
        predictors = self._state.setup.error_model.predictors
        return pd.Series({p.spec.label: p.reliability for p in predictors}, dtype=float)

    @property
    def converged(self) -> bool:
        """bool: Whether the iteration reached its tolerance."""
        return self._state.estimate.converged

    @property
    def history(self) -> pd.DataFrame:
        """pandas.DataFrame: One row for each iteration; ``selected`` marks the one kept."""
        columns = dict(self._state.estimate.history)
        for penalty, values in zip(
            self._state.setup.penalties(), columns.pop("lambdas").T, strict=True
        ):
            columns[f"lambda[{penalty.label}]"] = values
        frame = pd.DataFrame(columns, copy=True)
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="iteration"))

    @cached_property
    def naive(self) -> GAMResults:
        """GAMResults: The same model with the readings taken as exact."""
        return GAMResults(self._state.naive)

    @property
    def fittedvalues(self) -> Any:
        """pandas.Series or pandas.DataFrame: The mean of y given each row's readings."""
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

    def predict(
        self,
        data: Any = None,
        *,
        which: str = "mean",
        at: str = "true",
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            The default is the rows used in the fit.
        which : {"mean", "linear"}, default "mean"
            The response scale or the link scale.
        at : {"true", "observed"}, default "true"
            Whether each ``me()`` column holds the true value or a noisy reading. For a reading
            the result is the average over the true values that could lie behind it.
        offset, exposure : str or array_like, optional
            For the new rows, if the model was fitted with that argument as an array.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of `data`, and NaN for a row that has a missing value. An ordinal or
            multinomial response has a column for each class.
        """
        arguments = {"offset": offset, "exposure": exposure}
        return PredictionResults(self._state, data, which, at, arguments).predicted_mean

    def get_prediction(
        self,
        data: Any = None,
        *,
        which: str = "mean",
        at: str = "true",
        offset: Any = None,
        exposure: Any = None,
    ) -> PredictionResults:
        """Predict the response, with standard errors and intervals.

        Parameters
        ----------
        data, which, at, offset, exposure
            As for `predict`.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha=0.05)`` is the table.
        """
        return PredictionResults(
            self._state, data, which, at, {"offset": offset, "exposure": exposure}
        )

    def smooth(
        self,
        term: str,
        *,
        n: int = 200,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: bool = False,
    ) -> pd.DataFrame:
        """Evaluate a curve on the link scale, centred over the data.

        Parameters
        ----------
        term : str
            A label such as ``"me(wage)"``, or that of one curve as `edf` lists it.
        n : int, default 200
            The number of points over the range of the data.
        alpha : float, default 0.05
            The band has level 1 - alpha.
        simultaneous : bool, default False
            Whether the band covers the whole curve at once, rather than each point.
        derivative : bool, default False
            Whether to give the curve's slope.

        Returns
        -------
        pandas.DataFrame
            Columns ``x``, ``fit``, ``se``, ``lower`` and ``upper``. A term with several curves
            has them one under another, named in a further column ``curve``.
        """
        options = check_count("n", n, 2, 100_000), check_alpha(alpha), simultaneous, derivative
        with numerics():
            frames = {
                t.label: link_frame(self._state, t, *options) for t in traces(self._state, term)
            }
        if len(frames) == 1:
            return next(iter(frames.values()))
        return pd.concat([f.assign(curve=label) for label, f in frames.items()], ignore_index=True)

    def latent(self, term: str) -> pd.DataFrame:
        """Describe each row's true value, given its readings and covariates but not y.

        Parameters
        ----------
        term : str
            The label of an ``me()`` term.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean`` and ``sd``.
        """
        inputs = self._state.setup.inputs
        if (predictor := find_predictor(inputs.formula, term)) is None:
            known = listing(spec.label for spec in inputs.formula.errors) or "none"
            raise OsmeeError(f"{show(term)} is not an me() term. The model has: {known}.")
        with numerics():
            mean, sd = self._state.posterior.moments(predictor)
        return pd.DataFrame({"mean": mean, "sd": sd}, inputs.training.labels)

    def summary(self, alpha: float = 0.05) -> GAMSummary:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and shows as tables in a notebook.
        """
        llf = self.llf if self._state.settings.method == "likelihood" else None
        with numerics():
            return summarise(self._state, self.deviance, llf, check_alpha(alpha))

    def plot(
        self, term: str | None = None, *, which: str = "linear", alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw each smooth with its band, the naive curve and a rug.

        Parameters
        ----------
        term : str, optional
            The default is a panel for every smooth term.
        which : {"linear", "mean"}, default "linear"
            The link scale, or the response scale with the other terms at their averages.
        alpha : float, default 0.05
            The bands have level 1 - alpha.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each panel, or one to divide among them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        with numerics():
            return plot_smooths(self._state, term, which, check_alpha(alpha), ax)

    def plot_diagnostics(self, *, ax: Any = None) -> Any:
        """Draw the residuals, each fitted distribution of x against its readings, and the
        iterations.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            Two, and one more for each noisy predictor. Any further ones show the evidence for
            the error model: the repeats, the validated rows and the stated standard errors.

        Returns
        -------
        matplotlib.figure.Figure
        """
        with numerics():
            return plot_diagnostics(self._state, self._moments[1], self._pearson, ax)

    def sensitivity(
        self, sigma_w: Any = None, term: str | None = None, *, n_jobs: int | None = None
    ) -> SensitivityResults:
        """Refit under other values of sigma_w, each from this fit's naive start.

        Parameters
        ----------
        sigma_w : sequence of float, optional
            The default is five values from 0 to twice the present one. A value that leaves no
            true variation is reported in the table.
        term : str, optional
            The ``me()`` term whose error varies; needed if there are several.
        n_jobs : int, optional
            As in joblib, whose active backend is used.

        Returns
        -------
        SensitivityResults
            With ``to_frame()``, ``plot()`` and the ``results`` for each value.
        """
        return SensitivityResults(self._state, sigma_w, term, n_jobs, GAMResults)

    def bootstrap(
        self, reps: int, seed: int | None = None, n_jobs: int | None = None
    ) -> GAMResults:
        """Repeat the whole fit on resampled rows, or subjects where there are groups.

        Parameters
        ----------
        reps : int
            The number of resamples.
        seed : int, optional
            The default is a fixed seed. The result does not depend on `n_jobs`.
        n_jobs : int, optional
            As in joblib, whose active backend is used.

        Returns
        -------
        GAMResults
            The same estimates, with bootstrap standard errors and percentile intervals.
        """
        reps = check_count("reps", reps, 2)
        return GAMResults(self._state.bootstrapped(reps, check_seed(seed), n_jobs))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `osmee.load` opens.

        The file holds the training rows of every column that the model uses.

        Parameters
        ----------
        path : str or path-like
            It is replaced atomically.

        Raises
        ------
        OsmeeError
            If the formula uses something that cannot be stored, such as your own function.
        """
        write_file(self._state, path)

    def __repr__(self) -> str:
        inputs, method = self._state.setup.inputs, self._state.settings.method
        return f"<GAMResults: {inputs.formula.text}, {inputs.family.name}, {method}>"


def load(path: str | os.PathLike[str]) -> GAMResults:
    """Open a model written by `GAMResults.save`.

    A formula is code, and using the model evaluates it. Open only files that you trust.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    GAMResults

    Raises
    ------
    OsmeeError
        If the file is damaged, or from a newer format.
    """
    state = read_file(path)
    if not isinstance(state, Fitted):
        raise OsmeeError(f"{path} does not hold a fitted model. Write it with results.save().")
    return GAMResults(state)

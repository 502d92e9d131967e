"""The public results object. It documents each member, and leaves the work to functions."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_alpha, check_choice, check_count, listing, show
from osmee.common.limits import MAX_REFITS
from osmee.common.runtime import numerics
from osmee.fitting.arguments import check_seed
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.subgroups import Described
from osmee.formula.correlations import find_factor, find_predictor
from osmee.results.averages.risks import risk_frame
from osmee.results.averages.scenarios import scenario_frame
from osmee.results.averages.treatment_effects import (
    effect_frame,
    mediation_frame,
    standardised_risks,
)
from osmee.results.contrasts import ContrastResults
from osmee.results.curves.categories import category_frame
from osmee.results.curves.curve_views import View, find_turning_point
from osmee.results.curves.row_posteriors import latent_frame
from osmee.results.curves.row_removal import without_rows
from osmee.results.curves.smooth_frames import smooth_frame
from osmee.results.curves.traces import scale_of
from osmee.results.margins import MarginalEffects
from osmee.results.plots.curve_plots import Layers, plot_terms
from osmee.results.plots.diagnostic_plots import plot_diagnostics
from osmee.results.plots.risk_plots import plot_risks
from osmee.results.prediction import PredictionResults
from osmee.results.reports.methods import methods_text
from osmee.results.reports.regression_tables import InRegressionTables
from osmee.results.reports.report import write_report
from osmee.results.reports.summary import summarise
from osmee.results.reports.summary_layout import GAMSummary
from osmee.results.robustness import RobustnessResults
from osmee.results.sensitivity import SensitivityResults
from osmee.results.tables.assumptions import assumption_table
from osmee.results.tables.coefficients import coefficient_frame, intrinsic_frame
from osmee.results.tables.error_sizes import find_tipping_point
from osmee.results.tables.hypotheses import linear_test, term_tests
from osmee.results.tables.survival import plotted_times, survival_frame
from osmee.results.tables.term_table import (
    random_effect_frames,
    smooth_test_frame,
    term_rows,
)
from osmee.results.tables.variations import choose_predictor, read_range
from osmee.results.true_distribution import DistributionResults
from osmee.storage.archive import Stateful, read_file, write_file


class GAMResults(Stateful, InRegressionTables):
    """This is a fitted model, from `GAM.fit` or `osmee.load`.

    The members follow statsmodels' GLM results. Standard errors carry the uncertainty of the
    smoothing parameters and of the estimated error model.

    Examples
    --------
    >>> import osmee
    >>> df = osmee.datasets.load_wage_union()
    >>> res = osmee.gam("union ~ me(wage, sigma_w=2)", df, family="binomial").fit()
    >>> res.predict({"wage": [5, 12]}).round(2).tolist()
    [0.06, 0.33]
    """

    __module__ = "osmee"  # pickles name the class by its public home
    _state: Fitted

    # The coefficients, and tests of them.

    @property
    def params(self) -> pd.Series:
        """pandas.Series: The coefficients. Random effects are not among them."""
        return self._listed(self._coefficients.params)

    @property
    def bse(self) -> pd.Series:
        """pandas.Series: Their standard errors."""
        return self._listed(self._coefficients.bse)

    @property
    def tvalues(self) -> pd.Series:
        """pandas.Series: Each coefficient over its standard error."""
        return self._listed(self._coefficients.z)

    @property
    def pvalues(self) -> pd.Series:
        """pandas.Series: Two-sided p-values: normal, or Student's t for OLS and surveys."""
        return self._listed(self._coefficients.pvalues)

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
        return self._listed(self._coefficients.conf_int(check_alpha(alpha)))

    def summary_frame(self, alpha: float = 0.05, exp: bool = False) -> pd.DataFrame:
        """Tabulate the linear terms, corrected beside naive.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        exp : bool, default False
            Whether to give odds, rate or hazard ratios. ``se`` is then that of the ratio.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``se``, ``lower``, ``upper`` and ``p``; then ``naive``,
            ``naive_se``, ``naive_lower``, ``naive_upper`` and ``naive_p``.
        """
        with numerics():
            return coefficient_frame(self._state, check_alpha(alpha), exp)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"education = 0"``.
        use_t : bool, optional
            Whether to use Student's t on `df_resid` in place of the normal distribution. Least
            squares and a survey do by default.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        use_t = self._state.df < np.inf if use_t is None else use_t
        return linear_test(self._state, self._coefficients, "t_test", r_matrix, use_t=use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, by a chi-squared test.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"education = 0, age = 0"``.
        use_f : bool, optional
            Whether to use an F test on `df_resid` instead, as least squares and a survey do by
            default.
        scalar : bool, default True
            Whether the statistic is a number rather than an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        options = {"use_f": self._state.df < np.inf if use_f is None else use_f, "scalar": scalar}
        return linear_test(self._state, self._coefficients, "wald_test", r_matrix, **options)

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
        return term_tests(self._state, self._coefficients, skip_single)

    def smooth_tests(self) -> pd.DataFrame:
        """Test whether each curve is flat, and whether it is a straight line.

        Returns
        -------
        pandas.DataFrame
            By label: ``edf``, ``p_flat`` and ``p_linear``, which is NaN unless it is a curve
            that could be straight. A model with a surface has ``p_interaction`` too.
        """
        return smooth_test_frame(self._state, self.pvalues)

    # The model, and how well it fits.

    @property
    def model(self) -> Any:
        """GAM: The model, with its ``formula``, ``family``, ``endog_names`` and ``exog_names``."""
        import osmee  # GAM imports this class

        return self._described(osmee.GAM(self._state.setup))

    @property
    def family(self) -> Any:
        """Family: The statsmodels family with its fitted shape, or None if there is none."""
        return copy.deepcopy(self._state.estimate.family.to_statsmodels())

    @cached_property
    def naive(self) -> GAMResults:
        """GAMResults: The same model with the readings taken as exact."""
        return GAMResults(self._state.naive)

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

    @property
    def nobs(self) -> float:
        """float: The number of rows used, counting frequency weights."""
        total = self._state.nobs
        return int(total) if total.is_integer() else total

    @property
    def edf(self) -> pd.Series:
        """pandas.Series: Effective degrees of freedom of each curve and random term."""
        return pd.Series({row.label: row.edf for row in term_rows(self._state)}, dtype=float)

    @property
    def lambdas(self) -> pd.Series:
        """pandas.Series: Of each spline, each direction of a surface, and each random variance."""
        rows = term_rows(self._state)
        by_term = (r.lambdas if r.penalty is None else [(r.label, r.penalty)] for r in rows)
        return pd.Series(dict(pair for pairs in by_term for pair in pairs), dtype=float)

    @property
    def df_model(self) -> float:
        """float: The model's effective degrees of freedom, less one for the intercept."""
        family = self._state.estimate.family
        intercepts = max(family.n_cuts, family.n_predictors + len(family.parts))
        return self._state.estimate.edf - intercepts * (not family.is_hazard)

    @property
    def df_resid(self) -> float:
        """float: `nobs` minus the effective degrees of freedom; for a survey, the design's."""
        return self._state.df_resid

    @property
    def scale(self) -> float:
        """float: The dispersion of y given the true predictors; 1 where the family fixes it.

        For a response with a known error it is the intrinsic variance. Under ``zeros=`` or
        ``dispersion=`` it is 1, and the dispersion's terms are among the coefficients.
        """
        return float(self._state.estimate.family.reported_scale)

    def intrinsic_scatter(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the scatter of a response ``me(y, ...)`` that its error bars do not explain.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            Rows ``variance`` and ``SD``, with columns ``estimate``, ``lower`` and ``upper``.
        """
        return intrinsic_frame(self._state, check_alpha(alpha))

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """dict: By the label of each ``re`` term, a frame of its levels' ``effect`` and ``sd``."""
        return random_effect_frames(self._state)

    @property
    def deviance(self) -> float:
        """float: The deviance at `fittedvalues`; NaN with a further linear predictor."""
        return self._statistics.total("deviance")

    @property
    def null_deviance(self) -> float:
        """float: The deviance with an intercept and any offset alone."""
        return self._statistics.total("null_deviance")

    @property
    def pearson_chi2(self) -> float:
        """float: The sum of squared Pearson residuals."""
        return self._statistics.total("pearson_chi2")

    @property
    def llf(self) -> float:
        """float: The log likelihood of y given the readings; NaN for a quasi-family.

        With ``correlation=`` it is NaN too, unless the fit is Gaussian and has no noise.
        """
        return self._statistics.total("llf")

    @property
    def llnull(self) -> float:
        """float: That model's log likelihood, at this fit's scale or, if corrected, the naive's."""
        return self._statistics.total("llnull")

    @property
    def aic(self) -> float:
        """float: -2 `llf` plus twice the effective degrees of freedom and estimated shapes.

        To compare models whose covariates or noisy terms differ, use `osmee.compare`.
        """
        return self._statistics.aic

    @property
    def bic(self) -> float:
        """float: As `aic`, with log(`nobs`) in place of 2. Across models, use `osmee.compare`."""
        return float(-2 * self.llf + (self.aic / 2 + self.llf) * np.log(self.nobs))

    @property
    def bic_llf(self) -> float:
        """float: The same as `bic`."""
        return self.bic

    @property
    def rsquared(self) -> float:
        """float: The share of a Gaussian response's variance that `fittedvalues` explain.

        It is at the readings, so a correction hardly changes it. Other families give NaN.
        """
        return self._statistics.total("rsquared")

    @property
    def rsquared_adj(self) -> float:
        """float: `rsquared`, adjusted for the effective degrees of freedom."""
        return self._statistics.rsquared_adj

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Compare the likelihood at the readings with that of an intercept alone.

        Parameters
        ----------
        kind : {"cs", "mcf"}, default "cs"
            Cox and Snell's, or McFadden's.

        Returns
        -------
        float
            It is NaN if the fit has no likelihood.
        """
        return self._statistics.pseudo_rsquared(check_choice("kind", kind, ("cs", "mcf")))

    @property
    def fittedvalues(self) -> Any:
        """pandas.Series or pandas.DataFrame: The mean of y given each row's readings.

        In a Cox model it is the expected number of events, so that `resid_response` is the
        martingale residual.
        """
        return self._statistics.by_row(self._statistics.mean, needs_response=False)

    @property
    def mu(self) -> Array:
        """numpy.ndarray: `fittedvalues` as an array."""
        return np.array(self.fittedvalues)

    @property
    def resid(self) -> Any:
        """pandas.Series or pandas.DataFrame: The same as `resid_response`."""
        return self.resid_response

    @property
    def resid_response(self) -> Any:
        """pandas.Series or pandas.DataFrame: The response minus `fittedvalues`."""
        return self._statistics.by_row(self._statistics.residuals)

    @property
    def resid_pearson(self) -> Any:
        """pandas.Series or pandas.DataFrame: `resid_response` over sqrt(Var[y given w] / scale)."""
        return self._statistics.by_row(self._statistics.pearson_residuals)

    @property
    def resid_deviance(self) -> pd.Series:
        """pandas.Series: Roots of the rows' deviances, with the residual's sign if it has one."""
        return self._statistics.by_row(self._statistics.deviance_residuals)

    @property
    def resid_working(self) -> Any:
        """pandas.Series or pandas.DataFrame: `resid_response` times the link's derivative."""
        return self._statistics.by_row(self._statistics.working_residuals)

    def check(self) -> pd.DataFrame:
        """Test every assumption that these data can test.

        A failure that is large enough to change the answer has also warned at the fit.

        Returns
        -------
        pandas.DataFrame
            A row for each assumption, with whether it is ``ok``, its ``statistic``, its p-value
            ``p`` if it is a test, and the ``advice`` to follow if it has failed.
        """
        statistics, scale = self._statistics, self._state.estimate.family.scale
        with numerics():
            residuals = statistics.residuals / np.sqrt(statistics.variance * scale)
            return assumption_table(self._state, residuals)

    # The error, and the true values.

    @property
    def sigma_w(self) -> pd.Series:
        """pandas.Series: The error SD of one reading, in its own units.

        It is the root mean square if it varies. With ``truth=``, the summary gives it in the units
        of the true value.
        """
        predictors = self._state.setup.error_model.predictors
        return pd.Series({p.spec.label: p.sigma for p in predictors}, dtype=float)

    @property
    def reliability(self) -> pd.Series:
        """pandas.Series: The share of one reading's variance that is true variation."""
        predictors = self._state.setup.error_model.predictors
        return pd.Series({p.spec.label: p.reliability for p in predictors}, dtype=float)

    def latent(self, term: str) -> pd.DataFrame:
        """Describe each row's true value, given its readings and covariates but not y.

        Parameters
        ----------
        term : str
            The label of an ``me()`` or ``mc()`` term.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean`` and ``sd``; for ``mc()``, the probability of each class.
        """
        return latent_frame(self._state, term)

    def distribution(
        self, term: str | None = None, *, original: bool = False
    ) -> DistributionResults:
        """Describe the distribution of a true value over the population.

        Parameters
        ----------
        term : str, optional
            The label of an ``me()`` term; needed if there are several.
        original : bool, default False
            For a term such as ``me(np.log(w), ...)``, whether to work in the units of w.

        Returns
        -------
        DistributionResults
            With ``quantiles()``, ``share()``, ``mean()``, ``std()`` and ``plot()``.
        """
        fitted = self._state
        formula, inputs = fitted.setup.inputs.formula, fitted.setup.inputs
        number = 0 if term is None and len(formula.errors) == 1 else find_predictor(formula, term)
        if number is None:
            known = listing(spec.label for spec in formula.errors) or "none"
            raise OsmeeError(
                f"distribution() needs an me() term, not {show(term)}. The model has: {known}."
            )
        inputs.require_rows()
        with numerics():
            model = fitted.setup.with_uncertainty.error_model
        described = Described(inputs, model, number, fitted.clusters, self._data)
        return DistributionResults(described, original)

    # Curves.

    def smooth(
        self,
        term: str,
        *,
        n: int | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: bool = False,
        at: Any = None,
        ref: Any = None,
        minus: Any = None,
        exp: bool = False,
        original: bool = False,
    ) -> pd.DataFrame:
        """Evaluate a curve or a surface on the link scale, centred over the data.

        Parameters
        ----------
        term : str
            A label such as ``"me(wage)"``, or that of one curve as `edf` lists it. Random
            curves are ``"s(t):id"``, or ``"s(t):id[7]"`` for one level, and are not centred.
        n : int, optional
            The number of points over the range of the data: 200, or 40 each way for a surface.
        alpha : float, default 0.05
            The band has level 1 - alpha.
        simultaneous : bool, default False
            Whether the band covers the whole curve at once, rather than each point.
        derivative : bool, default False
            Whether to give the curve's slope.
        at : array_like, optional
            The values of x, in place of `n` evenly spaced ones. For a surface, a pair of them.
        ref : float, date or "median", optional
            Subtract the curve at this value, or a surface at this pair, so that the band
            pinches there. The median is that of the true values.
        minus : label, optional
            For a term with ``by=`` a factor, subtract this level's curve. The factor's main
            effect is included, with any covariate that it interacts with at its average.
        exp : bool, default False
            Whether to exponentiate, which gives odds ratios or rate ratios. ``se`` is then that
            of the ratio.
        original : bool, default False
            For a curve such as ``me(np.log(w), ...)``, whether `at`, `ref` and the column ``x`` are
            in the units of w. A slope is still by the log.

        Returns
        -------
        pandas.DataFrame
            Columns ``x``, ``fit``, ``se``, ``lower`` and ``upper``. A term with several curves
            has them one under another, named in a further column ``curve``. A surface's second
            variable is in the column ``y``.
        """
        view = View(ref, minus, exp, derivative)
        return smooth_frame(self._state, term, view, n, at, alpha, simultaneous, original)

    def categories(
        self,
        term: str,
        bins: Any = 4,
        *,
        ref: Any = 0,
        exp: bool = False,
        alpha: float = 0.05,
        original: bool = False,
    ) -> pd.DataFrame:
        """Average a curve over each bin of the true value, against a reference bin.

        Parameters
        ----------
        term : str
            The label of an ``me()`` or ``s()`` term, or of one of its curves.
        bins : int or sequence, default 4
            A count of quantile groups, or the cut points between bins. A bin includes its upper
            end, and the first and last are open.
        ref : int or "median", default 0
            The number of the reference bin, or the bin that holds the median.
        exp : bool, default False
            Whether to give odds, rate or hazard ratios.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        original : bool, default False
            For a term such as ``me(np.log(w), ...)``, whether the cut points are in the units of w.

        Returns
        -------
        pandas.DataFrame
            Columns ``low``, ``high``, ``fit``, ``se``, ``lower``, ``upper`` and ``naive``, which is
            the naive curve's average when the readings are binned by the same rule. A term with
            several curves has them one under another, named in a further column ``curve``.
        """
        with numerics():
            scale = scale_of(self._state, term, original)
            cuts = scale.modelled(bins, "bins") if np.ndim(bins) else bins
            frame = category_frame(self._state, term, cuts, ref, exp, check_alpha(alpha))
            return frame.assign(low=scale.shown(frame["low"]), high=scale.shown(frame["high"]))

    def turning_point(
        self, term: str, kind: str = "min", alpha: float = 0.05, *, original: bool = False
    ) -> pd.Series:
        """Find where a curve is lowest or highest, among the likely true values.

        Parameters
        ----------
        term : str
            The label of one curve.
        kind : {"min", "max"}, default "min"
        alpha : float, default 0.05
            The interval has level 1 - alpha.
        original : bool, default False
            As for `smooth`.

        Returns
        -------
        pandas.Series
            ``x``, ``lower``, ``upper``, and ``interior``: the probability that the extreme is not
            at an end of the range.
        """
        with numerics():
            found = find_turning_point(self._state, term, kind, check_alpha(alpha))
        found.iloc[:3] = scale_of(self._state, term, original).shown(found.iloc[:3])
        return found

    # Predictions and their averages.

    def predict(
        self,
        data: Any = None,
        *,
        which: str = "mean",
        at: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        readings: Any = None,
    ) -> Any:
        """Predict the response at true values or, with ``at="observed"``, from noisy readings.

        By default each ``me()`` column is taken to hold the true value. So to predict for people
        who have been measured, as those in the training data were, pass ``at="observed"``.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            The default is the rows used in the fit.
        which : {"mean", "linear", "prob-zero", "mean-main"}, default "mean"
            The response scale or the link scale. In a Cox model they are the hazard ratio against
            the average row, and its log. Under ``zeros=`` the mean includes the zeros, "prob-zero"
            is the chance of any zero, and "mean-main" is the main part's mean, before any cut.
        at : {"true", "observed"}, optional
            Whether each ``me()`` column holds the true value or a noisy reading. For a reading
            the result is the average over the true values that could lie behind it. The default
            is "true", with a warning if the rows hold repeat readings, which that ignores.
        offset, exposure : str or array_like, optional
            For the new rows, if the model was fitted with that argument as an array.
        readings : DataFrame or mapping, optional
            If the model was fitted with a table of readings, one for the subjects of `data`. The
            prediction is then from those.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of `data`, and NaN for a row that has a missing value. An ordinal or
            multinomial response has a column for each class.
        """
        arguments = {"offset": offset, "exposure": exposure}
        return PredictionResults(self._state, data, which, at, arguments, readings).predicted_mean

    def get_prediction(
        self,
        data: Any = None,
        *,
        which: str = "mean",
        at: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        readings: Any = None,
    ) -> PredictionResults:
        """Predict the response, with standard errors and intervals.

        Parameters
        ----------
        data, which, at, offset, exposure, readings
            As for `predict`.

        Returns
        -------
        PredictionResults
            Its ``summary_frame(alpha=0.05)`` is the table.
        """
        return PredictionResults(
            self._state, data, which, at, {"offset": offset, "exposure": exposure}, readings
        )

    def predict_quantiles(
        self,
        data: Any,
        q: Any,
        *,
        at: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        readings: Any = None,
    ) -> pd.DataFrame:
        """Predict the quantiles of the response, as for a centile chart or a reference range.

        They take the estimates as known. ``get_prediction(...).conf_int(obs=True)`` also allows for
        the uncertainty of the mean.

        Parameters
        ----------
        data : DataFrame, mapping or None
            None stands for the rows used in the fit.
        q : float or sequence of float
            Shares between 0 and 1.
        at, offset, exposure, readings
            As for `predict`. At readings the quantiles are wider, since x is not known.

        Returns
        -------
        pandas.DataFrame
            A row for each row of `data`, and a column for each share.
        """
        arguments = {"offset": offset, "exposure": exposure}
        rows = PredictionResults(self._state, data, "mean", at, arguments, readings)
        return rows._quantile_frame(q)

    def predict_survival(
        self, data: Any, times: Any, *, at: str | None = None, readings: Any = None
    ) -> pd.DataFrame:
        """Predict a Cox model's probability of having had no event, from the origin of time.

        Parameters
        ----------
        data : DataFrame, mapping or None
            With the covariates and any strata, which are held fixed over time. None stands for
            the rows used in the fit.
        times : float or sequence of float
            On the scale of the response's time.
        at, readings
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each row of `data`, and a column for each time.
        """
        with numerics():
            return survival_frame(self._state, data, times, at, readings)

    def get_risk(
        self,
        data: Any,
        times: Any,
        *,
        competing: Any = (),
        average: bool = False,
        at: str | None = None,
        readings: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Give a Cox model's chance of the event by some times, with intervals.

        Parameters
        ----------
        data : DataFrame or mapping
            With the covariates and any strata, which are held fixed over time.
        times : float or sequence of float
            On the scale of the response's time.
        competing : sequence of GAMResults, optional
            The fits of the other causes, which make the risk a cumulative incidence.
        average : bool, default False
            Whether to average over the complete rows of `data`, which are taken as fixed. To
            compare treatments over the rows of the fit, use `effect`.
        at, readings
            As for `predict`.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            Columns ``row``, ``time``, ``risk``, ``se``, ``lower`` and ``upper``.
        """
        others = list(competing) if np.iterable(competing) else [competing]
        if not all(isinstance(each, GAMResults) for each in others):
            raise OsmeeError(f"competing={show(competing)} must list the other causes' fits.")
        if data is None:
            raise OsmeeError("get_risk() needs a frame of the rows whose risks you want.")
        fits = [each._state for each in (self, *others)]
        with numerics():
            return risk_frame(fits, data, times, average, at, readings, check_alpha(alpha))

    def contrast(
        self, a: Any, b: Any, *, which: str = "mean", average: bool = False, ratio: bool = False
    ) -> ContrastResults:
        """Subtract the predictions for one frame from those for another, at true values.

        Parameters
        ----------
        a, b : DataFrame or mapping
            Rows are paired by position. Either may have a single row.
        which : {"mean", "linear"}, default "mean"
            The response scale or the link scale.
        average : bool, default False
            Whether to average over the complete pairs of rows, under any sampling or frequency
            weights and binomial trials, which the rows should then have as columns. The rows must
            hold true values. To compare treatments over the rows of the fit, use `effect`.
        ratio : bool, default False
            Whether to divide the predictions, or their averages, as for a risk ratio.

        Returns
        -------
        ContrastResults
            Its ``summary_frame(alpha=0.05)`` is the table of `a` less `b`, or of `a` over `b`.
            In a Cox model a difference of hazard ratios is also in the column ``hr_difference``.
        """
        with numerics():
            return ContrastResults(self._state, a, b, which, average, ratio)

    def get_margeff(self) -> MarginalEffects:
        """Average each column's effect on the mean response, over the rows and their true values.

        As in statsmodels, each linear column is taken as continuous and moves alone. For a
        discrete change, or a variable that is in several columns, use `contrast`.

        Returns
        -------
        MarginalEffects
            Its ``summary_frame(alpha=0.05)`` is the table.
        """
        with numerics():
            return MarginalEffects(self._state)

    def effect(
        self,
        name: str,
        values: Any = None,
        *,
        times: Any = None,
        which: str = "mean",
        among: Any = None,
        by: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare the mean response if everyone had one value with that if everyone had another.

        Each mean is averaged over the rows of the fit and over their true values, which is
        standardisation. It is a causal effect only if the model has all the confounders.

        Parameters
        ----------
        name : str
            An exact column, or the label of an ``me()`` or ``mc()`` term.
        values : pair, optional
            The reference value, and then the treated one. A factor of two levels needs none.
        times : float or sequence of float, optional
            For a Cox model, whose mean response is then the risk by that time.
        which : {"mean", "rmst"}, default "mean"
            With "rmst", a Cox model gives the restricted mean survival time up to `times`.
        among : str or array_like of bool, optional
            The rows to average over, as in ``among="treated == 1"``.
        by : str or array_like, optional
            A column of subgroups, each of which gets its own rows. It should be in the model.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            Rows ``reference``, ``treated``, ``difference`` and ``ratio``. Columns ``estimate``,
            ``se``, ``lower``, ``upper`` and ``naive``. Several subgroups, times or classes of
            response each have those rows.

        Warns
        -----
        OsmeeWarning
            If the arms barely overlap, or a value is beyond the data.
        """
        with numerics():
            choices = name, values, times, which, among, by
            return effect_frame(self._state, self._data, *choices, check_alpha(alpha))

    def mediation(
        self,
        name: str,
        mediator: str,
        values: Any = None,
        *,
        times: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Split a treatment's effect into the part through a noisy mediator, and the rest.

        These are the natural effects, as differences in the mean response. The direct one holds the
        mediator where the reference value would put it. They are causal only if the model has all
        the confounders of the treatment, the mediator and the response.

        Parameters
        ----------
        name : str
            An exact column.
        mediator : str
            The label of an ``me()`` term.
        values, times, alpha
            As for `effect`.

        Returns
        -------
        pandas.DataFrame
            Rows ``direct``, ``indirect``, ``total`` and ``share``, which is indirect over total.
            The columns are those of `effect`.
        """
        with numerics():
            return mediation_frame(self._state, name, mediator, values, times, check_alpha(alpha))

    def scenario(
        self,
        term: str,
        change: Any,
        *,
        times: Any = None,
        alpha: float = 0.05,
        original: bool = False,
    ) -> pd.DataFrame:
        """Give the mean response, and the attributable fraction, if every true value were changed.

        It is a causal effect only if the model has all the confounders.

        Parameters
        ----------
        term : str
            The label of an ``me()`` or ``s()`` term.
        change : callable
            From an array of true values to their new ones, as in ``lambda x: np.minimum(x, 25)``.
        times : float or sequence of float, optional
            For a Cox model, whose mean response is then the risk by that time.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        original : bool, default False
            For a term such as ``me(np.log(w), ...)``, whether `change` works in the units of w.

        Returns
        -------
        pandas.DataFrame
            Rows ``observed``, ``scenario``, ``difference``, ``ratio`` and ``attributable``, which
            is 1 - ratio. Columns ``estimate``, ``se``, ``lower``, ``upper`` and ``naive``. Several
            times, or several classes of response, each have those rows.

        Warns
        -----
        OsmeeWarning
            If the change leads beyond the data.
        """
        with numerics():
            return scenario_frame(self._state, term, change, times, original, check_alpha(alpha))

    # Refits.

    def sensitivity(
        self,
        sigma_w: Any = None,
        term: str | None = None,
        *,
        reliability: Any = None,
        n_jobs: int | None = None,
    ) -> SensitivityResults:
        """Refit under other error SDs, reliabilities or rates of misclassification.

        Parameters
        ----------
        sigma_w : sequence, optional
            The default is five values from 0 to twice the present one, or to a reliability of 0.3
            if that comes first. SDs that differ by row keep their ratios. A value that leaves no
            true variation is reported in the table. For an ``mc()`` term, give pairs of
            sensitivity and specificity, or matrices; the default scales its errors from 0 to twice.
        term : str, optional
            The ``me()`` or ``mc()`` term whose error varies; needed if there are several.
        reliability : sequence of float, optional
            In place of `sigma_w`, such as ``[0.6, 0.7, 0.8]``.
        n_jobs : int, optional
            As in joblib, whose active backend is used.

        Returns
        -------
        SensitivityResults
            With ``summary_frame(label)``, ``plot(label)`` and ``sentence(label)`` for any
            coefficient, ``to_frame()`` for all of them, and the ``results`` for each value.
        """
        tried = read_range(self._state.setup, term, sigma_w, reliability)
        return SensitivityResults(self._state, tried, n_jobs, self._of_the_same_data)

    def tipping_point(
        self, label: str, *, term: str | None = None, test: str | None = None, alpha: float = 0.05
    ) -> pd.Series:
        """Find the nearest error SD at which a test's conclusion changes.

        The search runs from no error down to a reliability of 0.1, or until no true variation is
        left. It takes about 20 fits, and can miss a change that lasts for under a twelfth of
        that range.

        Parameters
        ----------
        label : str
            A coefficient, or a curve.
        term : str, optional
            The ``me()`` term whose error varies; needed if there are several.
        test : {"flat", "linear"}, optional
            For a curve, which of `smooth_tests` to follow. The default is "flat".
        alpha : float, default 0.05
            The level of the test.

        Returns
        -------
        pandas.Series
            ``sigma_w`` and ``reliability``, which are NaN if the conclusion never changes.
        """
        formula = self._state.setup.inputs.formula
        if (formula.factors and not formula.errors) or find_factor(formula, term) is not None:
            raise OsmeeError(
                "tipping_point() varies the error SD of an me() term. An mc() term has several "
                "rates: try sets of them with sensitivity()."
            )
        number = choose_predictor(formula, term)
        with numerics():
            return find_tipping_point(self._state, number, label, test, check_alpha(alpha))

    def robustness(
        self, label: str | None = None, *, n_jobs: int | None = None
    ) -> RobustnessResults:
        """Show how much of one answer comes from the data, and how much from the error's model.

        The error keeps its size. The models are the naive fit, regression calibration, the textbook
        model, a flexible distribution of x, an error that grows with x, and this fit's own.

        Parameters
        ----------
        label : str, optional
            Any coefficient or curve. The default is the first ``me()`` term.
        n_jobs : int, optional
            As in joblib, whose active backend is used.

        Returns
        -------
        RobustnessResults
            With ``to_frame()``, ``plot()`` and ``sentence()``.
        """
        return RobustnessResults(self._state, label, n_jobs, GAMResults)

    def bootstrap(
        self, reps: int, seed: int | None = None, n_jobs: int | None = None
    ) -> GAMResults:
        """Repeat the whole fit on resampled rows, subjects, clusters, or PSUs within strata.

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
        reps = check_count("reps", reps, 2, MAX_REFITS)
        return self._of_the_same_data(self._state.bootstrapped(reps, check_seed(seed), n_jobs))

    def _of_the_same_data(self, fitted: Fitted) -> GAMResults:
        """Wrap a refit, which can still find the columns that this fit's data have."""
        results = GAMResults(fitted)
        results._data = self._data
        return results

    # Words and pictures.

    def summary(
        self, alpha: float = 0.05, *, title: str | None = None, exp: bool = False
    ) -> GAMSummary:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        title : str, optional
        exp : bool, default False
            Whether to show the linear terms as odds, rate or hazard ratios.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and shows as tables in a notebook.
        """
        with numerics():
            return summarise(self._statistics, check_alpha(alpha), title, bool(exp))

    def methods(self, include: Sequence[str] = ()) -> str:
        """Describe this fit for a paper's methods section.

        Parameters
        ----------
        include : sequence of {"distribution", "scenario", "effect", "mediation"}, optional
            Further results that the paper reports, each of which gets a sentence.

        Returns
        -------
        str
            One paragraph, and then each work that it cites, parted by blank lines.
        """
        return methods_text(self._state, [include] if isinstance(include, str) else include)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the whole analysis to one HTML file, which needs no other file and no network.

        It holds `methods`, the summary, the curves and their quartiles, `check` and the diagnostic
        plots. Each noisy term has its `distribution`, a `scenario`, a sensitivity analysis and its
        `robustness`. A part that this model lacks is replaced by the reason.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced.
        """
        write_report(self, self._state, path)

    def plot(
        self,
        term: str | None = None,
        *,
        which: str = "linear",
        alpha: float = 0.05,
        ax: Any = None,
        ref: Any = None,
        minus: Any = None,
        exp: bool = False,
        points: bool | None = None,
        derivative: bool = False,
        residuals: bool = False,
        categories: Any = None,
        original: bool = False,
        xlabel: str | None = None,
        **style: Any,
    ) -> Any:
        """Draw each smooth where its true values lie, with its band, the naive curve and a rug.

        A surface is drawn as contours, with the naive surface beside it. A factor or other linear
        term is drawn as its coefficients, with their intervals.

        Parameters
        ----------
        term : str, optional
            The default is a panel for every smooth term or, if there is none, the linear terms.
        which : {"linear", "mean", "centiles"}, default "linear"
            The link scale, or the response scale with the other terms at their averages. There,
            "centiles" draws the 3rd, 10th, 25th, 50th, 75th, 90th and 97th of the response.
        alpha : float, default 0.05
            The bands have level 1 - alpha.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each panel, or one to divide among them.
        ref, minus, exp, derivative
            As for `smooth`. Ratios have a log axis and a line at 1.
        points : bool, optional
            Under the identity link, whether to show the rows with their error bars, less what the
            other terms explain. The default does for a response with ``me()``, up to 500 rows.
            The curve is then on the response's scale.
        residuals : bool, default False
            Whether to show partial residuals, at each row's expected true value.
        categories : int or sequence, optional
            Show the curve's average in each bin, as with `bins` in `categories`.
        original : bool, default False
            For one curve such as ``me(np.log(w), ...)``, whether the axis, `ref` and any cut points
            are in the units of w. The spacing stays that of the log.
        xlabel : str, optional
            Your own name for the variable of one curve, such as "Sugar (g/day)".
        **style
            ``figsize``, and properties of the line such as ``color``, ``lw``, ``ls`` and ``label``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        scale = scale_of(self._state, term, original)
        cuts = scale.modelled(categories, "categories") if np.ndim(categories) else categories
        view = View(scale.modelled(ref, "ref"), minus, exp, derivative, scale, xlabel)
        layers = Layers(points, residuals, cuts, style)
        with numerics():
            return plot_terms(self._state, term, which, check_alpha(alpha), ax, view, layers)

    def plot_risk(self, data: Any, times: Any = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw each row's risk against time, with its band. The legend holds the rows' labels.

        Parameters
        ----------
        data : DataFrame, mapping or str
            As for `get_risk`. The name of a treatment draws its two standardised curves, as
            `effect` gives them.
        times : sequence of float, optional
            The default is 100 of them, up to the last event.
        ax : matplotlib.axes.Axes, optional
        **options
            ``competing``, ``average``, ``at``, ``readings`` and ``alpha``, as for `get_risk`. For a
            treatment, ``values``, ``among`` and ``alpha``, as for `effect`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        times = plotted_times(self._state) if times is None else np.sort(np.ravel(times))
        if not isinstance(data, str):
            return plot_risks(self._state, self.get_risk(data, times, **options), len(times), ax)
        alpha = check_alpha(options.pop("alpha", 0.05))
        for option in options:
            check_choice("An option for a treatment's curves", option, ("values", "among", "alpha"))
        with numerics():
            table = standardised_risks(self._state, self._data, data, times, alpha, **options)
        return plot_risks(self._state, table, len(times), ax)

    def plot_diagnostics(self, *, ax: Any = None) -> Any:
        """Draw the residuals, each fitted distribution of x against its readings, and a QQ plot.

        The QQ plot is of randomised quantile residuals. If the response has none, or the fit has
        not converged, the iterations take its place.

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
            fit, residual = self._statistics.mean, self._statistics.pearson_residuals
            if self._state.estimate.family.is_hazard:  # its mean grows with the follow-up
                fit = np.asarray(self.predict(which="linear", at="observed"))
                residual = np.asarray(self.resid_response)
            return plot_diagnostics(self._state, fit, residual, ax)

    # Saving.

    def remove_data(self) -> None:
        """Drop the training rows, in place, so that the model can be shared without them.

        It still gives its coefficients, summary and curves, and predicts for new data. It keeps
        the levels of factors and of ``re`` terms, the knots of its splines, and a Cox model's
        distinct event times.
        """
        if not self._state.statistics:
            with numerics():
                bare = without_rows(self._state)
            vars(self).clear()
            self._state = bare

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `osmee.load` opens.

        The file holds the training rows of every column that the model uses, unless `remove_data`
        has been called.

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
        method = method if inputs.formula.has_correction else self._state.engine
        return f"<GAMResults: {inputs.formula.whole_text}, {inputs.family.name}, {method}>"

    # What statsmodels' MICE reads.

    @property
    def _results(self) -> SimpleNamespace:
        """Give the estimates as bare arrays, under the name by which statsmodels' MICE
        reads them.
        """
        return SimpleNamespace(params=self.params.to_numpy(), cov_params=self.cov_params().to_numpy)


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

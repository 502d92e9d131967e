"""The public results object."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_alpha, check_count, listing, show
from osmee._limits import MAX_REFITS
from osmee._runtime import numerics, progress
from osmee.fitting.arguments import check_seed
from osmee.fitting.fitted import Fitted
from osmee.formula.correlations import find_factor, find_predictor
from osmee.results.contrasts import ContrastResults
from osmee.results.curves.curve_views import View, find_turning_point, grid
from osmee.results.curves.random_curves import bundle_frames, bundles
from osmee.results.curves.surface_views import grid_axes, grid_frame, sheets
from osmee.results.curves.traces import likely_values, scale_of
from osmee.results.glm_members import KEPT
from osmee.results.margins import MarginalEffects
from osmee.results.plots.curve_plots import Layers, plot_terms
from osmee.results.plots.diagnostic_plots import plot_diagnostics
from osmee.results.prediction import PredictionResults
from osmee.results.reports.summary import summarise
from osmee.results.reports.summary_layout import GAMSummary
from osmee.results.risk_members import RiskMembers
from osmee.results.robustness import RobustnessResults
from osmee.results.sensitivity import SensitivityResults
from osmee.results.tables.assumptions import assumption_table
from osmee.results.tables.survival import survival_frame
from osmee.results.tables.term_table import random_effect_frames, smooth_test_frame, term_rows
from osmee.results.tables.variations import read_range
from osmee.storage.archive import read_file, write_file


class GAMResults(RiskMembers):
    """A fitted model, from `GAM.fit` or `osmee.load`.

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

    @property
    def model(self) -> Any:
        """GAM: The model, with its ``formula``, ``family``, ``endog_names`` and ``exog_names``."""
        import osmee  # GAM imports this class

        return osmee.GAM(self._state.setup)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """dict: By the label of each ``re`` term, a frame of its levels' ``effect`` and ``sd``."""
        return random_effect_frames(self._state)

    @property
    def edf(self) -> pd.Series:
        """pandas.Series: Effective degrees of freedom of each curve and random term."""
        return pd.Series({row.label: row.edf for row in term_rows(self._state)}, dtype=float)

    @property
    def lambdas(self) -> pd.Series:
        """pandas.Series: Of each spline, each direction of a surface, and each random variance."""
        rows = term_rows(self._state)
        own = (r.lambdas if r.penalty is None else [(r.label, r.penalty)] for r in rows)
        return pd.Series(dict(pair for pairs in own for pair in pairs), dtype=float)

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
        which : {"mean", "linear"}, default "mean"
            The response scale or the link scale. In a Cox model they are the hazard ratio against
            the average row, and its log.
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
        fitted, frames, scale = self._state, {}, scale_of(self._state, term, original)
        view, at = (
            View(scale.modelled(ref, "ref"), minus, exp, derivative),
            scale.modelled(at, "at"),
        )
        surfaces, alpha = sheets(fitted, term), check_alpha(alpha)
        random = [] if term is None else bundles(fitted, term)
        default, most = (40, 500) if surfaces else (200, 100_000)
        n = default if n is None else check_count("n", n, 2, most)
        with numerics():
            for sheet in surfaces:
                axes = grid_axes(fitted, sheet, n, at)
                frames[sheet.label] = grid_frame(fitted, sheet, view, axes, alpha, simultaneous)
            for bundle in random:
                x = grid(fitted, bundle.curve, n, at)
                frames |= bundle_frames(fitted, bundle, view, x, alpha, simultaneous)
            for trace in [] if surfaces or random else view.shown(fitted, term):
                x = grid(fitted, trace.curve, n, at)
                frames[trace.label] = view.frame(fitted, trace, x, alpha, simultaneous)
                frames[trace.label]["x"] = scale.shown(frames[trace.label]["x"])
        if len(frames) == 1:
            return next(iter(frames.values()))
        return pd.concat([f.assign(curve=label) for label, f in frames.items()], ignore_index=True)

    def smooth_tests(self) -> pd.DataFrame:
        """Test whether each curve is flat, and whether it is a straight line.

        Returns
        -------
        pandas.DataFrame
            By label: ``edf``, ``p_flat`` and ``p_linear``, which is NaN unless it is a curve
            that could be straight. A model with a surface has ``p_interaction`` too.
        """
        return smooth_test_frame(self._state, self.pvalues)

    def check(self) -> pd.DataFrame:
        """Test every assumption that these data can test.

        A failure that is large enough to change the answer has also warned at the fit.

        Returns
        -------
        pandas.DataFrame
            A row for each assumption, with whether it is ``ok``, its ``statistic``, its p-value
            ``p`` if it is a test, and the ``advice`` to follow if it has failed.
        """
        y, mean, variance = self._moments
        with numerics():
            residuals = (y - mean) / np.sqrt(variance * self._state.estimate.family.scale)
            return assumption_table(self._state, residuals)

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
            weights and binomial trials, which the rows should then have as columns.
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
        inputs = self._state.setup.inputs
        formula, labels = inputs.formula, inputs.training.labels
        if (factor := find_factor(formula, term)) is not None:
            levels = [inputs.linear.levels[spec.label] for spec in formula.factors]
            with numerics():
                joint = self._state.posterior.class_probabilities.reshape(*map(len, levels), -1)
            own = np.moveaxis(joint, factor, 0).reshape(len(levels[factor]), -1, len(labels))
            return pd.DataFrame(own.sum(axis=1).T, labels, list(levels[factor]))
        if (predictor := find_predictor(formula, term)) is None:
            known = listing(spec.label for spec in formula.latent) or "none"
            raise OsmeeError(
                f"{show(term)} is not an me() term, nor an mc() one. The model has: {known}."
            )
        with numerics():
            mean, sd = self._state.posterior.moments(predictor)
        return pd.DataFrame({"mean": mean, "sd": sd}, labels)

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
        with numerics(), progress("osmee: summary", 3) as advance:
            llf = self.llf if self._state.settings.method == "likelihood" else None
            advance()
            deviance = self.deviance
            advance()
            return summarise(self._state, deviance, llf, check_alpha(alpha), title, bool(exp))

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
        which : {"linear", "mean"}, default "linear"
            The link scale, or the response scale with the other terms at their averages.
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
            fit, residual = self._moments[1], self._pearson
            if self._state.estimate.family.is_hazard:  # its mean grows with the follow-up
                fit = np.asarray(self.predict(which="linear", at="observed"))
                residual = np.asarray(self.resid_response)
            return plot_diagnostics(self._state, fit, residual, ax)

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
        return SensitivityResults(self._state, tried, n_jobs, GAMResults)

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
        return GAMResults(self._state.bootstrapped(reps, check_seed(seed), n_jobs))

    def remove_data(self) -> None:
        """Drop the training rows, in place, so that the model can be shared without them.

        It still gives its coefficients, summary and curves, and predicts for new data. It keeps
        the levels of factors and of ``re`` terms, the knots of its splines, and a Cox model's
        distinct event times.
        """
        state, naive = self._state, self.naive
        noisy = range(len(state.setup.error_model.predictors) * state.corrected)
        if not state.statistics:
            with numerics():
                statistics = tuple(
                    {name: getattr(each, name) for name in KEPT}
                    | {
                        "flatness": [*each._state.test_components[0]],
                        "wiggles": [*each._state.test_components[1]],
                        "proportionality": each._state.proportionality,
                        "likely_values": [likely_values(state, q) for q in noisy],
                    }
                    for each in (self, naive)
                )
            setup = state.setup.without_rows()
            vars(self).clear()
            clusters = state.clusters and state.clusters.without_rows()
            self._state = replace(state, setup=setup, statistics=statistics, clusters=clusters)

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

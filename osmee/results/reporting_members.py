"""The members of a results object that serve a paper: its tables, words and report."""

from __future__ import annotations

import os
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_alpha, listing, show
from osmee._runtime import numerics
from osmee.fitting.subgroups import Described
from osmee.formula.correlations import find_factor, find_predictor
from osmee.results.curves.categories import category_frame
from osmee.results.curves.scenarios import scenario_frame
from osmee.results.curves.traces import scale_of
from osmee.results.glm_members import GLMMembers
from osmee.results.reports.methods import methods_text
from osmee.results.reports.report import write_report
from osmee.results.tables.coefficients import coefficient_frame, intrinsic_frame
from osmee.results.tables.error_sizes import find_tipping_point
from osmee.results.tables.variations import choose_predictor
from osmee.results.true_distribution import DistributionResults


class ReportingMembers(GLMMembers):
    @property
    def _results(self) -> SimpleNamespace:
        """The estimates as bare arrays, under the name by which statsmodels' MICE reads them."""
        return SimpleNamespace(params=self.params.to_numpy(), cov_params=self.cov_params().to_numpy)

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

    def methods(self, include: Sequence[str] = ()) -> str:
        """Describe this fit for a paper's methods section.

        Parameters
        ----------
        include : sequence of {"distribution", "scenario"}, optional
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

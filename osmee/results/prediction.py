"""Predictions, with one row out for each row in."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from osmee._arrays import Array
from osmee._errors import check_alpha, check_choice
from osmee._runtime import numerics
from osmee.data.new_data import NewData, read_new_data
from osmee.diagnostics.new_rows import new_row_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.fitted import Fitted
from osmee.inference.means import predict
from osmee.results.coefficients import interval
from osmee.solver.problem import Problem


class Evaluation:
    """A fit's mean or linear predictor on some rows, as (K, n) arrays."""

    def __init__(self, fitted: Fitted, problem: Problem, linear: bool) -> None:
        self.fitted, self.problem, self.linear = fitted, problem, linear

    def _predict(self, fixed: Array, se: bool = False) -> Any:
        estimate = replace(self.fitted.estimate, fixed=fixed)
        with numerics():
            return predict(self.problem, estimate, self.linear, se, self.fitted.columns.intercept)

    @cached_property
    def value(self) -> Array:
        return self._predict(self.fitted.estimate.fixed).value

    @cached_property
    def se(self) -> Array:
        return self._predict(self.fitted.estimate.fixed, se=True).se

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """For a mean, the interval is made on the link scale, so that it stays in range."""
        draws, family = self.fitted.draws, self.fitted.estimate.family
        if draws is not None and not self.fitted.setup.inputs.formula.random:
            return interval(
                self.value, self.se, np.array([self._predict(d).value for d in draws]), alpha
            )
        if self.linear:
            return interval(self.value, self.se, None, alpha)
        with numerics():
            if family.n_outputs > 1:
                mean = np.clip(self.value, 1e-300, 1 - 1e-16)
                low, high = interval(logit(mean), self.se / (mean * (1 - mean)), None, alpha)
                return expit(low), expit(high)
            eta = family.link(self.value[0])
            slope = family.at_nodes(eta[None], np.zeros((1, 1, 1)), np.zeros(0)).slope[0, 0, 0]
            ends = np.array(interval(eta, self.se[0] / np.abs(slope), None, alpha))
            means = family.at_nodes(np.zeros((1, len(eta))), ends[None], np.zeros(0)).mean
        return means.min(axis=1), means.max(axis=1)


class PredictionResults:
    """Predictions with their uncertainty, from `GAMResults.get_prediction`.

    For an ordinal or multinomial response every result has a column for each class.
    """

    def __init__(
        self, fitted: Fitted, data: Any, which: str, at: str, arguments: dict[str, Any]
    ) -> None:
        linear = check_choice("which", which, ("mean", "linear")) == "linear"
        observed = check_choice("at", at, ("true", "observed")) == "observed"
        inputs = fitted.setup.inputs
        with numerics():
            if data is None and all(value is None for value in arguments.values()):
                training = inputs.training
                known = training.has_readings | (observed and fitted.corrected)
                sample = training if known.all() else training.take(np.flatnonzero(known))
                rows = NewData(training.labels, known, sample)
            else:
                rows = read_new_data(inputs, data, observed, arguments)
                columns = fitted.setup.naive_columns if observed else fitted.columns
                warn(*new_row_cautions(inputs, columns, rows))
            self._rows, self._evaluation = rows, None
            if rows.sample is not None:
                self._evaluation = Evaluation(fitted, fitted.problem(rows.sample, observed), linear)
        family, self._classes = inputs.family, None
        if family.n_outputs > 1 and not (linear and family.n_cuts):
            self._classes = list(inputs.response.classes[1 if linear else 0 :])

    def _labelled(self, values: Array | None) -> Any:
        full = np.full((len(self._rows.labels), len(self._classes or [0])), np.nan)
        if values is not None:
            full[self._rows.complete] = values.T
        if self._classes is None:
            return pd.Series(full[:, 0], self._rows.labels)
        return pd.DataFrame(full, self._rows.labels, self._classes)

    @property
    def predicted_mean(self) -> Any:
        """pandas.Series or pandas.DataFrame: The predictions."""
        return self._labelled(None if self._evaluation is None else self._evaluation.value)

    @property
    def se_mean(self) -> Any:
        """pandas.Series or pandas.DataFrame: Their standard errors."""
        return self._labelled(None if self._evaluation is None else self._evaluation.se)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        alpha = check_alpha(alpha)
        ends = (None, None) if self._evaluation is None else self._evaluation.interval(alpha)
        parts = [self.predicted_mean, self.se_mean, *map(self._labelled, ends)]
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1, keys=names)
        return frame.set_axis(self._rows.labels)

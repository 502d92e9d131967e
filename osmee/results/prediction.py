"""Predictions, with one row out for each row in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_alpha, check_choice, is_number, show
from osmee.common.runtime import numerics
from osmee.data.new_data import at_readings, read_new_data, training_rows
from osmee.data.sample import Sample
from osmee.diagnostics.check import messages
from osmee.diagnostics.of_data.new_rows import ignored_repeat_cautions, new_row_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.new_responses import response_quantiles
from osmee.responses.families.with_parts import WithParts
from osmee.results.tables.evaluation import Evaluation, check_one_number


class PredictionTable(ABC):
    """This holds values for some rows, of which those that are not `complete` are NaN.

    For an ordinal or multinomial response every result has a column for each class.
    """

    def __init__(self, fitted: Fitted, labels: pd.Index, complete: Array, linear: bool) -> None:
        inputs = fitted.setup.inputs
        self._labels, self._complete, self._classes = labels, complete, None
        if inputs.family.n_outputs > 1 and not (linear and inputs.family.n_cuts):
            self._classes = list(inputs.facts.classes[1 if linear else 0 :])

    @abstractmethod
    def _value(self) -> Array: ...

    @abstractmethod
    def _se(self) -> Array: ...

    @abstractmethod
    def _interval(self, alpha: float) -> Sequence[Array]: ...

    def _labelled(self, values: Callable[[], Array]) -> Any:
        full = np.full((len(self._labels), len(self._classes or [0])), np.nan)
        if self._complete.any():
            full[self._complete] = values().T
        if self._classes is None:
            return pd.Series(full[:, 0], self._labels)
        return pd.DataFrame(full, self._labels, self._classes)

    def _ends(self, interval: Callable[[float], Sequence[Array]], alpha: float) -> list[Any]:
        ends = interval(alpha) if check_alpha(alpha) and self._complete.any() else []
        return [self._labelled(partial(ends.__getitem__, side)) for side in (0, 1)]

    def _frame(self, alpha: float, **more: Any) -> pd.DataFrame:
        parts = [
            self.predicted_mean,
            self.se_mean,
            *self._ends(self._interval, alpha),
            *more.values(),
        ]
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", *more]
        frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1, keys=names)
        return frame.set_axis(self._labels)

    @property
    def predicted_mean(self) -> Any:
        """pandas.Series or pandas.DataFrame: The predictions."""
        return self._labelled(self._value)

    @property
    def se_mean(self) -> Any:
        """pandas.Series or pandas.DataFrame: Their standard errors."""
        return self._labelled(self._se)

    def conf_int(self, *, alpha: float = 0.05) -> Array:
        """Return the confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        numpy.ndarray
            The lower and upper ends, on its last axis.
        """
        return np.stack(self._ends(self._interval, alpha), axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the values with confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        return self._frame(alpha)


class PredictionResults(PredictionTable):
    """This holds predictions with their uncertainty, from `GAMResults.get_prediction`."""

    def __init__(
        self,
        fitted: Fitted,
        data: Any,
        which: str,
        at: str | None,
        arguments: dict[str, Any],
        readings: Any = None,
    ) -> None:
        choices = "mean", "linear", "mean-main", "prob-zero"
        linear = check_choice("which", which, choices) == "linear"
        self._which = which
        observed = at_readings(at, readings)
        inputs = fitted.setup.inputs
        with numerics():
            if data is None and all(value is None for value in (*arguments.values(), readings)):
                rows = training_rows(inputs, observed and fitted.corrected)
            else:
                rows = read_new_data(inputs, data, observed, arguments, readings=readings)
                columns = fitted.setup.naive_columns if observed else fitted.columns
                warn(*new_row_cautions(inputs, columns, rows))
            if at is None and not observed and fitted.corrected:
                warn(*ignored_repeat_cautions(inputs, data))
            if rows.sample is not None:
                problem = fitted.problem(rows.sample, observed)
                self._evaluation = Evaluation(_asking(fitted, which), problem, linear)
        super().__init__(fitted, rows.labels, rows.complete, linear)
        self._sample = rows.sample

    def _value(self) -> Array:
        return self._evaluation.value

    def _se(self) -> Array:
        return self._evaluation.se

    def _interval(self, alpha: float) -> Sequence[Array]:
        return self._evaluation.interval(alpha)

    def _for_a_response(self, alpha: float) -> Sequence[Array]:
        return list(self._quantiles([alpha / 2, 1 - alpha / 2], "obs=True", True)[:, None])

    def _quantile_frame(self, q: Any) -> pd.DataFrame:
        """Tabulate the quantiles of the response, with the estimates taken as known."""
        levels = list(q) if np.ndim(q) else [q]
        if not levels or not all(is_number(each) and 0 < each < 1 for each in levels):
            raise OsmeeError(f"q={show(q)} must be shares between 0 and 1, as in [0.05, 0.95].")
        values = np.full((len(self._labels), len(levels)), np.nan)
        if self._complete.any():
            values[self._complete] = self._quantiles(levels, "predict_quantiles()", False).T
        return pd.DataFrame(values, self._labels, [*map(float, levels)])

    def _quantiles(self, levels: Sequence[float], name: str, is_estimate_unsure: bool) -> Array:
        fitted, problem, sample = self._evaluation.fitted, self._evaluation.problem, self._sample
        check_one_number(fitted, name, self._which)
        assert sample is not None
        with numerics():
            warn(*messages(fitted.scatter_checks))
            variance = _new_level_variance(fitted, sample)
            if is_estimate_unsure:
                variance = variance + Evaluation(fitted, problem, linear=True).se[0] ** 2
            return response_quantiles(problem, fitted.estimate, variance, levels)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return intervals for the mean, or for a new response.

        Parameters
        ----------
        obs : bool, default False
            Whether to give prediction intervals for a new response.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        numpy.ndarray
            The lower and upper ends, on its last axis.
        """
        if not isinstance(obs, bool | np.bool_):
            raise OsmeeError(
                f"obs={show(obs)} must be True or False. For a level write alpha=0.05."
            )
        return np.stack(self._ends(self._for_a_response if obs else self._interval, alpha), axis=-1)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Tabulate the predictions with intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        obs : bool, default False
            Whether to add ``obs_ci_lower`` and ``obs_ci_upper``, for a new response.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        if not obs:
            return self._frame(alpha)
        low, high = self._ends(self._for_a_response, alpha)
        return self._frame(alpha, obs_ci_lower=low, obs_ci_upper=high)


def _asking(fitted: Fitted, which: str) -> Fitted:
    """Give the same fit, with the chance of a zero or the main part's mean as its mean."""
    family = fitted.estimate.family
    has_zeros = "zeros" in family.parts
    if which == "prob-zero" and not (has_zeros or family.name in ("poisson", "negative_binomial")):
        raise OsmeeError(
            f'which="prob-zero" needs a count, or a model with zeros=, but this is {family.name}.'
        )
    if which != "prob-zero" and not (has_zeros and which == "mean-main"):
        return fitted
    asked = (family if isinstance(family, WithParts) else WithParts.of(family)).asking(which)
    return replace(fitted, estimate=replace(fitted.estimate, family=asked))


def _new_level_variance(fitted: Fitted, sample: Sample) -> Array:
    """Give the (n,) variance that the new effects of an unseen level bring."""
    columns, variance = fitted.columns, np.zeros(len(sample.counts))
    owners = [penalty.random for penalty in fitted.setup.penalties()]
    for term, codes in enumerate(sample.groups):
        precisions = fitted.estimate.precisions[[owner == term for owner in owners]]
        by_effect = np.repeat(1 / precisions, [size for _, size in columns.runs(term)])
        variance += (codes < 0) * (by_effect @ columns.effect_values(term, sample) ** 2)
    return variance

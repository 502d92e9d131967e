"""A fit's mean or linear predictor on some rows, with its standard errors and intervals."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.common.runtime import numerics
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.means import predict
from osmee.results.tables.intervals import interval
from osmee.solver.problem import Problem


class Evaluation:
    """This is a fit's mean or linear predictor on some rows, as (K, n) arrays."""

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
        """Give the interval. For a mean it is made on the link scale, so that it stays in range."""
        draws, family, df = self.fitted.draws, self.fitted.estimate.family, self.fitted.df
        if draws is not None and not self.fitted.setup.inputs.formula.random:
            values = np.array([self._predict(each).value for each in draws])
            return interval(self.value, self.se, values, alpha, df)
        if self.linear:
            return interval(self.value, self.se, None, alpha, df)
        with numerics():
            if family.n_outputs > 1:
                mean = np.clip(self.value, 1e-300, 1 - 1e-16)
                low, high = interval(logit(mean), self.se / (mean * (1 - mean)), None, alpha, df)
                return expit(low), expit(high)
            eta = family.on_link_scale(self.value[0])
            slope = family.at_nodes(eta[None], np.zeros((1, 1, 1)), np.zeros(0)).slope[0, 0, 0]
            ends = np.array(interval(eta, self.se[0] / np.abs(slope), None, alpha, df))
            means = family.at_nodes(np.zeros((1, len(eta))), ends[None], np.zeros(0)).mean
        return means.min(axis=1), means.max(axis=1)


def check_one_number(fitted: Fitted, name: str, which: str = "mean") -> None:
    """Refuse the call `name` unless a new response is one number, which has quantiles."""
    family, inputs = fitted.estimate.family, fitted.setup.inputs
    has_trials = len(inputs.formula.response) > 1 or "var_weights" in inputs.arguments
    if family.is_hazard:
        raise OsmeeError(f"{name} has no meaning in a Cox model. Use predict_survival().")
    is_share = family.is_probability and family.is_count and has_trials
    if which != "mean" or family.n_outputs > 1 or is_share:
        scale = ' which="mean", and' * (name == "obs=True")
        raise OsmeeError(
            f"{name} needs{scale} a response that is one number: not a class, nor a share of "
            "trials. For those, the predicted probabilities describe a new response."
        )

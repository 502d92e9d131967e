"""The coefficients under the user's names and units."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.fitting.finished.finished_fit import Fitted
from osmee.responses.families.measured import MeasuredGaussian
from osmee.results.tables.intervals import interval, two_sided
from osmee.results.tables.ratios import check_ratios

_COLUMNS = ["estimate", "se", "lower", "upper", "p"]


class Coefficients:
    """This holds the coefficients. `linear` marks all but a spline's, which mean nothing alone."""

    def __init__(self, fitted: Fitted) -> None:
        columns, estimate, prefixes = fitted.columns, fitted.estimate, fitted.setup.class_prefixes
        family, size = estimate.family, len(prefixes) * len(columns.names)
        names = fitted.setup.parameter_names(columns)
        is_linear = np.ones(len(columns.names), bool)
        for smooth in columns.smooths:
            is_linear[smooth.columns] = not smooth.is_spline
        self.linear = np.concatenate(
            [np.tile(is_linear, len(prefixes)), np.ones(family.n_cuts, bool)]
        )
        transform = np.eye(size + family.n_cuts)
        transform[:size, :size] = np.kron(np.eye(len(prefixes)), columns.transform)
        if family.n_cuts:
            transform[size:, :size] = -columns.intercept
        places = columns.reported(family)
        covariance = transform @ estimate.covariance[np.ix_(places, places)] @ transform.T
        self._names, self._df = pd.Index(names), fitted.df
        self._values, self._covariance = transform @ estimate.fixed[places], covariance
        self._se = np.sqrt(np.maximum(covariance.diagonal(), 0))
        self._draws = None if fitted.draws is None else fitted.draws[:, places] @ transform.T
        self.params, self.bse = (pd.Series(each, self._names) for each in (self._values, self._se))
        self.z = pd.Series(self._values / self._se, self._names)
        self.pvalues = pd.Series(two_sided(self.z.to_numpy(), self._df), self._names)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, self._names, self._names)

    def conf_int(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame(self._ends(alpha).T, self._names, [0, 1])

    def _ends(self, alpha: float) -> Array:
        return np.array(interval(self._values, self._se, self._draws, alpha, self._df))

    def frame(self, alpha: float, exp: bool) -> pd.DataFrame:
        """Tabulate the linear terms. By the delta method, a ratio's SE is ratio * SE(log ratio)."""
        estimate, se, ends = self._values, self._se, self._ends(alpha)
        if exp:
            estimate, se, ends = np.exp(estimate), se * np.exp(estimate), np.exp(ends)
        table = np.column_stack([estimate, se, *ends, self.pvalues.to_numpy()])[self.linear]
        return pd.DataFrame(table, self._names[self.linear], _COLUMNS)

    def tester(self) -> Any:
        """Make a statsmodels results object that knows just enough to test linear hypotheses."""
        names = list(self.params.index)
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        return LikelihoodModelResults(model, self.params.to_numpy(), self.covariance.to_numpy())


def coefficient_frame(fitted: Fitted, alpha: float, exp: bool) -> pd.DataFrame:
    """Tabulate the linear terms, and then the same for the naive fit."""
    if exp:
        check_ratios(fitted.estimate.family)
    corrected = Coefficients(fitted).frame(alpha, exp)
    naive = Coefficients(fitted.naive).frame(alpha, exp) if fitted.corrected else corrected
    names = [*_COLUMNS, "naive", *(f"naive_{name}" for name in _COLUMNS[1:])]
    return pd.DataFrame(
        np.hstack([corrected.to_numpy(), naive.reindex(corrected.index).to_numpy()]),
        corrected.index,
        names,
    )


def intrinsic_frame(fitted: Fitted, alpha: float) -> pd.DataFrame:
    """Tabulate the intrinsic scatter.

    Its interval is symmetric in the log of (intrinsic variance + a typical error variance).
    """
    if not isinstance(family := fitted.estimate.family, MeasuredGaussian):
        raise OsmeeError(
            "Only a response with a known error, me(y, sigma_w=...), has an intrinsic scatter. "
            "For any other, scale is the residual variance."
        )
    se = fitted.estimate.dispersion_se if family.estimated else 0.0
    ends = interval(np.zeros(1), np.array([se]), None, alpha, fitted.df)
    variances = np.maximum(family.dispersion * np.exp(np.ravel(ends)) - family.typical, 0)
    variances = np.append(family.reported_scale, variances)
    columns = ["estimate", "lower", "upper"]
    return pd.DataFrame([variances, variances**0.5], ["variance", "SD"], columns)

"""The coefficients under the user's names and units."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from osmee.fitting.fitted import Fitted
from osmee.results.intervals import interval, two_sided


class Coefficients:
    """`linear` marks those that mean something alone: all but a spline's."""

    def __init__(self, fitted: Fitted) -> None:
        columns, estimate, prefixes = fitted.columns, fitted.estimate, fitted.setup.class_prefixes
        family, size = estimate.family, len(prefixes) * len(columns.names)
        names = fitted.setup.parameter_names(columns)
        own = np.ones(len(columns.names), bool)
        for smooth in columns.smooths:
            own[smooth.columns] = not smooth.is_spline
        self.linear = np.concatenate([np.tile(own, len(prefixes)), np.ones(family.n_cuts, bool)])
        transform = np.eye(size + family.n_cuts)
        transform[:size, :size] = np.kron(np.eye(len(prefixes)), columns.transform)
        if family.n_cuts:
            transform[size:, :size] = -columns.intercept
        places = columns.reported(family)
        covariance = transform @ estimate.covariance[np.ix_(places, places)] @ transform.T
        self.params = pd.Series(transform @ estimate.fixed[places], names)
        self.covariance = pd.DataFrame(covariance, names, names)
        self.bse = pd.Series(np.sqrt(np.maximum(covariance.diagonal(), 0)), names)
        self.z = self.params / self.bse
        self._df = fitted.df
        self.pvalues = pd.Series(two_sided(self.z, self._df), names)
        self._draws = None if fitted.draws is None else fitted.draws[:, places] @ transform.T

    def conf_int(self, alpha: float) -> pd.DataFrame:
        low, high = interval(
            self.params.to_numpy(), self.bse.to_numpy(), self._draws, alpha, self._df
        )
        return pd.DataFrame({0: low, 1: high}, self.params.index)

    def tester(self) -> Any:
        """A statsmodels results object that knows just enough to test linear hypotheses."""
        names = list(self.params.index)
        model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
        return LikelihoodModelResults(model, self.params.to_numpy(), self.covariance.to_numpy())

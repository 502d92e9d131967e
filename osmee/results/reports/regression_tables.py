"""What other packages read from a fit, in order to set several fits side by side in one table.

A spline's coefficients mean nothing one by one, so a table has its EDF and its test instead.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from osmee.common.runtime import numerics
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.tables.coefficients import Coefficients
from osmee.results.tables.fit_statistics import FitStatistics
from osmee.results.tables.term_table import curve_tests, term_rows

_Table = TypeVar("_Table", pd.Series, pd.DataFrame)
_SUMMARY_COL, _MAKETABLES = "statsmodels.iolib.summary2", "maketables.extractors"
_MAKETABLES_COLUMNS = {"estimate": "b", "lower": "ci95l", "upper": "ci95u"}


def _reader() -> str:
    """Name the module that asked for a member of the results.

    Neither `summary_col` nor maketables has a hook for leaving some of `params` out. The frames
    between are the method of `InRegressionTables` and the member itself.
    """
    return str(sys._getframe(3).f_globals.get("__name__"))


class InRegressionTables:
    """This gives results the members that statsmodels' `summary_col` and maketables look for."""

    _state: Fitted

    @cached_property
    def _coefficients(self) -> Coefficients:
        with numerics():
            return Coefficients(self._state)

    @cached_property
    def _statistics(self) -> FitStatistics:
        return FitStatistics(self._state)

    def _listed(self, table: _Table) -> _Table:
        """Copy a table of all the coefficients, less a spline's if it is for `summary_col`."""
        reader = _reader()
        if reader == _MAKETABLES:  # it tries its plug-in format only on what lacks `params`
            raise AttributeError("maketables is to read __maketables_coef_table__.")
        return table[self._coefficients.linear] if reader == _SUMMARY_COL else table.copy()

    def _described(self, model: Any) -> Any:
        """Give the model or, for `summary_col`, the names that go with `_listed`."""
        if _reader() != _SUMMARY_COL:
            return model
        names = self._coefficients.params.index[self._coefficients.linear]
        response = self._state.setup.inputs.formula.shown_response
        return SimpleNamespace(endog_names=response, exog_names=list(names))

    def _splines(self) -> dict[str, str]:
        found = {}
        for row in (each for each in term_rows(self._state) if each.components is not None):
            found[f"{row.label}: EDF"] = f"{row.edf:.2f}"
            found[f"{row.label}: p (flat)"] = f"{curve_tests(self._state, row)[0][2]:.3f}"
        return found

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """dict: The rows that statsmodels' ``summary_col`` prints under the coefficients."""

        def constant(text: str) -> Callable[[Any], str]:
            return lambda _: text

        rows = {"N": f"{self._state.nobs:.10g}", **self._splines()}
        return {name: constant(text) for name, text in rows.items()}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._coefficients.frame(0.05, False).rename(columns=_MAKETABLES_COLUMNS)
        return table.assign(t=table["b"] / table["se"]).rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        fitted, statistics = self._state, self._statistics
        known: dict[str, Callable[[], Any]] = {
            "N": lambda: int(fitted.nobs) if fitted.nobs.is_integer() else fitted.nobs,
            "r2": lambda: statistics.total("rsquared"),
            "adj_r2": lambda: statistics.rsquared_adj,
            "pseudo_r2": lambda: statistics.pseudo_rsquared("mcf"),
            "ll": lambda: statistics.total("llf"),
            "aic": lambda: statistics.aic,
            "se_type": lambda: self.__maketables_vcov_info__["se_type"],
        }
        value = known[key]() if key in known else self._splines().get(key)
        return None if isinstance(value, float) and np.isnan(value) else value

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *["r2"] * (self.__maketables_stat__("r2") is not None), *self._splines()]

    @property
    def __maketables_depvar__(self) -> str:
        return self._state.setup.inputs.formula.shown_response

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        clusters = self._state.clusters
        kind = "model-based" if clusters is None else clusters.kind
        return {"se_type": kind if self._state.bootstrap is None else "bootstrap"}

"""One draw of a study with real error, and the methods that are tried on it."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import osmee
from benchmarks import real_repeats, real_stand_ins

TEXTBOOK = ', x_dist="normal", spread="1", error_dist="normal"'
_ROLES = ("y", "time", "x", "w", "w2", "gold")


class Case(NamedTuple):
    """One draw of a study. `error` is what me() is told."""

    data: pd.DataFrame
    family: str
    error: str

    @property
    def covariates(self) -> list[str]:
        return [column for column in self.data if column not in _ROLES]

    def fit(self, term: str, **columns: object) -> osmee.GAMResults:
        response = "Surv(time, y)" if self.family == "cox" else "y"
        formula = " + ".join([f"{response} ~ {term}", *self.covariates])
        return osmee.gam(formula, self.data.assign(**columns), self.family).fit()

    def smooth_of(self, values: pd.Series) -> osmee.GAMResults:
        """An ordinary GAM on these values, leaving out the rows that lack one."""
        distinct = values.round(12).nunique()
        term = f"s(w, k={min(20, distinct)})" if distinct > 3 else "s(w, bs='linear')"
        return self.fit(term, w=values)

    def corrected(self, options: str = "") -> osmee.GAMResults:
        """Readings with so few values can show only a line, as me() tells its user."""
        basis = ", bs='linear'" if self.data["w"].nunique() <= 3 else ""
        return self.fit(f"me(w, {self.error}{basis}{options})")

    def least_squares(self, target: pd.Series, *more: str) -> pd.Series:
        """The prediction of `target`, from the rows that have it, by the covariates and `more`."""
        columns = pd.get_dummies(self.data[[*self.covariates, *more]].assign(one=1)).astype(float)
        known = target.notna()
        return columns @ np.linalg.lstsq(columns[known], target[known], rcond=None)[0]


def draw(name: str, replicate: int) -> Case:
    rng = np.random.default_rng([zlib.crc32(name.encode()), replicate])
    if name in real_repeats.BY_NAME:
        family = real_repeats.clean(name)[2]
        return Case(real_repeats.two_readings(name, rng), family, "replicates=[w2]")
    family = real_stand_ins.BY_NAME[name].family
    return Case(real_stand_ins.partly_validated(name, rng), family, "truth=gold")


def _mean_reading(case: Case) -> pd.Series:
    return case.data.filter(["w", "w2"]).mean(axis=1)


def _calibrated(case: Case) -> pd.Series:
    """Regression calibration: the best linear prediction of x from the readings and covariates."""
    data = case.data
    if "gold" in data:
        return data["gold"].fillna(case.least_squares(data["gold"], "w"))
    expected = case.least_squares(_mean_reading(case))
    surprise = _mean_reading(case) - expected
    error = np.mean((data["w"] - data["w2"]) ** 2) / 4
    return expected + max(1 - error / surprise.var(), 0) * surprise


METHODS: dict[str, Callable[[Case], osmee.GAMResults]] = {
    "naive": lambda case: case.smooth_of(_mean_reading(case)),
    "validated rows": lambda case: case.smooth_of(case.data["gold"]),
    "calibration": lambda case: case.smooth_of(_calibrated(case)),
    "textbook": lambda case: case.corrected(TEXTBOOK),
    "default": lambda case: case.corrected(),
}


def curve(case: Case, results: osmee.GAMResults) -> np.ndarray:
    """The fit and its band (3, 91), from the 5th to the 95th percentile of x.

    It is the mean response at typical covariates, or a Cox model's log hazard ratio against the
    median.
    """
    data = case.data
    x = np.quantile(data["x"], np.linspace(0.05, 0.95, 91))
    if case.family == "cox":
        frame = results.smooth(results.edf.index[0], at=x, ref=data["x"].median())
        return frame[["fit", "lower", "upper"]].to_numpy().T
    typical = {
        column: values.median() if values.dtype.kind in "if" else values.mode()[0]
        for column, values in data[case.covariates].items()
    }
    frame = results.get_prediction(pd.DataFrame({"w": x, **typical})).summary_frame()
    return frame[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T


@cache
def true_curve(name: str) -> np.ndarray:
    case = draw(name, 0)
    return curve(case, case.smooth_of(case.data["x"]))[0]

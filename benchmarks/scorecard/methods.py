"""The default, and the methods that an analyst would otherwise pick."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

import osmee
from benchmarks.scorecard.trials import Trial

TEXTBOOK = ', x_dist="normal", spread="1", error_dist="normal"'
#: From a trial, and whether a straight line is wanted, to its fit.
Method = Callable[[Trial, bool], osmee.GAMResults]


def fit(trial: Trial, term: str, **columns: object) -> osmee.GAMResults:
    response = "Surv(time, y)" if trial.family == "cox" else "y"
    formula = " + ".join([f"{response} ~ {term}", *trial.covariates])
    return osmee.gam(formula, trial.data.assign(**columns), trial.family).fit()


def _has_few_values(values: pd.Series) -> bool:
    """Such values can show only a line, as me() tells its user."""
    return values.round(12).nunique() <= 3


def ordinary(trial: Trial, values: pd.Series, is_line: bool = False) -> osmee.GAMResults:
    """An ordinary GAM on these values."""
    if is_line or _has_few_values(values):
        return fit(trial, "s(w, bs='linear')", w=values)
    return fit(trial, f"s(w, k={min(20, values.round(12).nunique())})", w=values)


def corrected(trial: Trial, is_line: bool = False, options: str = "") -> osmee.GAMResults:
    basis = ", bs='linear'" if is_line or _has_few_values(trial.data["w"]) else ""
    return fit(trial, f"me(w, {trial.error}{basis}{options})")


def _mean_reading(trial: Trial) -> pd.Series:
    return trial.data.filter(["w", "w2"]).mean(axis=1)


def _least_squares(trial: Trial, target: pd.Series, *more: str) -> pd.Series:
    """The prediction of `target`, from the rows that have it, by the covariates and `more`."""
    columns = pd.get_dummies(trial.data[[*trial.covariates, *more]].assign(one=1)).astype(float)
    known = target.notna()
    return columns @ np.linalg.lstsq(columns[known], target[known], rcond=None)[0]


def _calibrated(trial: Trial) -> pd.Series:
    """The best linear prediction of x from the readings and covariates."""
    data = trial.data
    if "gold" in data:
        return data["gold"].fillna(_least_squares(trial, data["gold"], "w"))
    expected = _least_squares(trial, _mean_reading(trial))
    surprise = _mean_reading(trial) - expected
    error = np.mean((data["w"] - data["w2"]) ** 2) / 4 if "w2" in data else trial.sigma_w**2
    if error >= surprise.var():
        raise osmee.OsmeeError("The error leaves no true variation.")
    return expected + (1 - error / surprise.var()) * surprise


def naive(trial: Trial, is_line: bool = False) -> osmee.GAMResults:
    """A stand-in is on a scale of its own, so the simple fit is then to the validated rows."""
    values = trial.data["gold"] if "gold" in trial.data else _mean_reading(trial)
    return ordinary(trial, values, is_line)


METHODS: dict[str, Method] = {
    "default": corrected,
    "naive": naive,
    "calibration": lambda trial, is_line: ordinary(trial, _calibrated(trial), is_line),
    "textbook": lambda trial, is_line: corrected(trial, is_line, TEXTBOOK),
}

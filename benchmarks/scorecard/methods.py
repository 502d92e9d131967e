"""The default, and the methods that an analyst would otherwise pick."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

import osmee
from benchmarks.scorecard.trials import Trial

TEXTBOOK = ', x_dist="normal", spread="1", error_dist="normal"'
#: From a trial, and whether straight lines are wanted, to its fit.
Method = Callable[[Trial, bool], osmee.GAMResults]


def fit(trial: Trial, *terms: str, **columns: object) -> osmee.GAMResults:
    response = "Surv(time, y)" if trial.family == "cox" else "y"
    formula = f"{response} ~ {' + '.join([*terms, *trial.covariates])}"
    visits = None if columns else trial.visits
    return osmee.gam(formula, trial.data.assign(**columns), trial.family, readings=visits).fit()


def _has_few_values(values: pd.Series) -> bool:
    """Such values can show only a line, as me() tells its user."""
    return values.round(12).nunique() <= 3


def ordinary(trial: Trial, values: pd.DataFrame, is_line: bool = False) -> osmee.GAMResults:
    """An ordinary GAM on these values, which have a column for each of the trial's readings."""
    columns = dict(zip(trial.readings, (each for _, each in values.items()), strict=True))
    terms = [
        f"s({name}, bs='linear')"
        if is_line or _has_few_values(each)
        else f"s({name}, k={min(20, each.round(12).nunique())})"
        for name, each in columns.items()
    ]
    return fit(trial, *terms, **columns)


def corrected(trial: Trial, is_line: bool = False, options: str = "") -> osmee.GAMResults:
    terms = []
    for name in trial.readings:
        basis = ", bs='linear'" if is_line or _has_few_values(trial.data[name]) else ""
        terms.append(f"me({name}, {trial.error.format(name)}{basis}{options or trial.options})")
    return fit(trial, *terms)


def _columns(trial: Trial, pattern: str) -> pd.DataFrame | None:
    """For each reading, the column whose name is the pattern with the reading's name in it."""
    names = [pattern.format(name) for name in trial.readings]
    return trial.data[names].set_axis(trial.readings, axis=1) if names[0] in trial.data else None


def _mean_readings(trial: Trial) -> pd.DataFrame:
    first, second = trial.data[trial.readings], _columns(trial, "{}2")
    return first if second is None else (first + second) / 2


def _least_squares(trial: Trial, targets: pd.DataFrame, *more: str) -> pd.DataFrame:
    """The predictions of `targets`, from the rows that have them, by the covariates and `more`."""
    columns = pd.get_dummies(trial.data[[*trial.covariates, *more]].assign(one=1)).astype(float)
    known = targets.notna().all(axis=1)
    coef = np.linalg.lstsq(columns[known], targets[known], rcond=None)[0]
    return (columns @ coef).set_axis(targets.columns, axis=1)


def _calibrated(trial: Trial) -> pd.DataFrame:
    """The best linear prediction of the true values from all readings and covariates.

    For a Gaussian line this gives the multivariate moment correction.
    """
    if (gold := _columns(trial, "gold_{}")) is not None:
        return gold.fillna(_least_squares(trial, gold, *trial.readings))
    if "occasion" in trial.error:
        shift = (trial.data["w"] - trial.data["w2"]).mean()
        trial = trial._replace(data=trial.data.assign(w2=trial.data["w2"] + shift))
    expected = _least_squares(trial, _mean_readings(trial))
    surprise = (_mean_readings(trial) - expected).to_numpy()
    total = np.atleast_2d(np.cov(surprise.T))
    if trial.visits is not None:
        by_unit = trial.visits.groupby("id")["w"]
        sizes = by_unit.size().to_numpy()[:, None]
        errors = (by_unit.var(ddof=0) * by_unit.size()).sum() / (sizes - 1).sum() / sizes
        if (variance := total.item() - errors.mean()) <= 0:
            raise osmee.OsmeeError("The error leaves no true variation.")
        return expected + surprise * variance / (variance + errors)
    if (second := _columns(trial, "{}2")) is None:
        error = np.atleast_2d(trial.sigma_w) ** 2
    else:
        differences = (trial.data[trial.readings] - second).to_numpy()
        error = differences.T @ differences / (4 * len(differences))
    if (error.diagonal() >= total.diagonal()).any():
        raise osmee.OsmeeError("The error leaves no true variation.")
    return expected + surprise @ np.linalg.solve(total, total - error)


def naive(trial: Trial, is_line: bool = False) -> osmee.GAMResults:
    """A stand-in is on a scale of its own, so the simple fit is then to the validated rows."""
    gold = _columns(trial, "gold_{}")
    return ordinary(trial, _mean_readings(trial) if gold is None else gold, is_line)


METHODS: dict[str, Method] = {
    "default": corrected,
    "naive": naive,
    "calibration": lambda trial, is_line: ordinary(trial, _calibrated(trial), is_line),
    "textbook": lambda trial, is_line: corrected(trial, is_line, TEXTBOOK),
}

"""The columns of the scorecard: what users publish, as estimated by a fit and as it truly is."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

import osmee
from benchmarks.scorecard.methods import ordinary
from benchmarks.scorecard.trials import ROWS, Trial
from benchmarks.shared import scenarios

#: Each gives (3, m) values: the estimates, and the lower and upper ends of their 95% intervals.
Quantity = Callable[[Trial, osmee.GAMResults], np.ndarray]


def _label(results: osmee.GAMResults) -> str:
    return "me(w)" if len(results.sigma_w) else "s(w)"


def slopes(trial: Trial, results: osmee.GAMResults) -> np.ndarray:
    labels = [_label(results).replace("w", name) for name in trial.readings]
    return results.summary_frame().loc[labels, ["estimate", "lower", "upper"]].to_numpy().T


def curve(trial: Trial, results: osmee.GAMResults) -> np.ndarray:
    """From the 5th to the 95th percentile of x, or on the paper's grid.

    It is the mean response at typical covariates, or a Cox model's log hazard ratio against the
    median.
    """
    data = trial.data
    x = np.quantile(data["x"], np.linspace(0.05, 0.95, 91))
    if trial.case is not None:
        x = scenarios.CASES[trial.case].grid
    if trial.family == "cox":
        frame = results.smooth(_label(results), at=x, ref=data["x"].median())
        return frame[["fit", "lower", "upper"]].to_numpy().T
    typical = {
        column: values.median() if values.dtype.kind in "if" else values.mode()[0]
        for column, values in data[trial.covariates].items()
    }
    typical |= {"v": data["u"].median()} if "u" in data else {}
    frame = results.get_prediction(pd.DataFrame({"w": x, **typical})).summary_frame()
    return frame[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T


def quartiles(trial: Trial, results: osmee.GAMResults) -> np.ndarray:
    """The top quarter against the bottom one, on the link scale.

    Where ties leave no four groups, it is the curve between the middles of those quarters of x.
    """
    try:
        frame = results.categories(_label(results))
    except osmee.OsmeeError:
        low, high = np.quantile(trial.data["x"], [0.125, 0.875])
        frame = results.smooth(_label(results), at=[high], ref=low)
    return frame[["fit", "lower", "upper"]].to_numpy()[-1:].T


def marginal_effect(trial: Trial, results: osmee.GAMResults) -> np.ndarray:
    """A Cox model has none."""
    if trial.family == "cox":
        return np.full((3, 1), np.nan)
    effects, at = results.get_margeff(), -len(trial.readings)
    return np.append(effects.margeff[at], effects.conf_int()[at])[:, None]


def scenario(trial: Trial, results: osmee.GAMResults) -> np.ndarray:
    """The change in the mean response, or in a Cox model the risk by the median time, if no true
    value were above the mean of x."""
    cap, data = trial.data["x"].mean(), trial.data
    times = data["time"].median() if trial.family == "cox" else None
    frame = results.scenario(_label(results), lambda x: np.minimum(x, cap), times=times)
    return frame.loc[["difference"], ["estimate", "lower", "upper"]].to_numpy().T


OF_A_CURVE: dict[str, Quantity] = {
    "curve": curve,
    "quartiles": quartiles,
    "marginal effect": marginal_effect,
    "scenario": scenario,
}


@cache
def truths(row: str, name: str) -> dict[str, np.ndarray]:
    """Those of the fit on the true values, or of a simulation's own curve."""
    trial = ROWS[row].trial(name, 0)
    if trial.case is not None:
        return _simulated_truths(trial.case, name.split()[-1], trial.family)
    results = ordinary(trial, trial.true_values)
    return {column: quantity(trial, results)[0] for column, quantity in OF_A_CURVE.items()}


def _simulated_truths(case: str, law: str, family: str) -> dict[str, np.ndarray]:
    spec, size = scenarios.CASES[case], 200_000
    x = np.sort(spec.mean + spec.sd * scenarios.standard_x(law, size, np.random.default_rng(0)))
    by_quarter = spec.curve(x).reshape(4, -1).mean(axis=1)
    up, down = (scenarios.true_mean(case, family, x + step) for step in (1e-5, -1e-5))
    return {
        "curve": scenarios.true_mean(case, family, spec.grid),
        "quartiles": by_quarter[-1:] - by_quarter[0],
        "marginal effect": np.array([np.mean(up - down) / 2e-5]),
        "scenario": np.full(1, np.nan),
    }

"""Bias, coverage and the interval score, in fresh samples from real populations with real error.

The gains keep a study's units fixed, which leaves out most of the sampling error. Here the
units are a population. A sample draws n of them with replacement, draws new real readings for each,
and makes its response from a known function of the true value x, which is standardised.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.scorecard.methods import METHODS
from benchmarks.scorecard.trials import Rng, Trial, generator
from benchmarks.shared import real_repeats
from benchmarks.shared.runner import Study, grid_of

_ALPHA, _DRAWS, _STEP = 0.05, 3, 1e-5
_EFFECT = 0.5
SIZES = (150, 1000)
READINGS = ("two repeats", "a stated SD", "a fifth validated")
COMPARED = ("default", "calibration", "naive")
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "line": lambda x: x,
    "plateau": lambda x: 1.5 * np.tanh(x),
    "U": lambda x: 1.5 * np.sqrt(x**2 + 0.5),
}


@cache
def true_values(population: str) -> tuple[np.ndarray, float, float]:
    x = real_repeats.clean(population)[0]["x"].to_numpy()
    return (x - x.mean()) / x.std(), x.mean(), x.std()


def sample(population: str, n: int, readings: str, rng: Rng) -> Trial:
    """Draw n units with replacement, and new readings for each, in SDs of the true value."""
    _, mean, sd = true_values(population)
    drawn = (real_repeats.fresh_sample(population, n, rng) - mean) / sd
    data, w2 = drawn[["x", "w"]], drawn["w2"]
    if readings == "two repeats":
        return Trial(data.assign(w2=w2), "gaussian", "replicates=[{}2]")
    if readings == "a fifth validated":
        return Trial(data.assign(gold_w=data["x"].head(n // 5)), "gaussian", "truth=gold_{}")
    sigma_w = real_repeats.error_sd(population) / sd
    return Trial(data, "gaussian", f"sigma_w={sigma_w}", sigma_w)


def _with_response(trial: Trial, quantity: str, rng: Rng) -> Trial:
    x = trial.data["x"].to_numpy()
    family, columns = "gaussian", {"y": rng.normal(CURVES.get(quantity, CURVES["line"])(x))}
    if quantity == "treatment":
        treated = 1.0 * (rng.random(len(x)) < expit(x))
        columns = {"treated": treated, "y": columns["y"] + _EFFECT * treated}
    elif quantity == "0/1 slope":
        family, columns = "binomial", {"y": 1 * (rng.random(len(x)) < expit(_EFFECT * x))}
    elif quantity == "Cox slope":
        event = rng.exponential(np.exp(-_EFFECT * x))
        family, columns = "cox", {"time": np.minimum(event, 1), "y": 1 * (event < 1)}
    return trial._replace(data=trial.data.assign(**columns), family=family)


def _scored(found: pd.DataFrame, truth: np.ndarray | float) -> dict[str, float]:
    """Score intervals. The interval score is the width, plus 2 / alpha times any miss."""
    estimate, lower, upper = found.to_numpy(float).T
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "bias": float(np.mean(estimate - truth)),
        "mse": float(np.mean((estimate - truth) ** 2)),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "score": float(np.mean(upper - lower + 2 / _ALPHA * miss)),
    }


def _of_a_coefficient(results: osmee.GAMResults, quantity: str) -> dict[str, float]:
    table = results.summary_frame()[["estimate", "lower", "upper"]]
    label = "treated" if quantity == "treatment" else table.filter(like="(w)", axis=0).index[0]
    return _scored(table.loc[[label]], 1.0 if quantity == "slope" else _EFFECT)


def _of_a_curve(results: osmee.GAMResults, quantity: str, population: str) -> dict[str, float]:
    x = np.quantile(true_values(population)[0], np.linspace(0.05, 0.95, 19))
    frame = results.get_prediction(pd.DataFrame({"w": x})).summary_frame()
    scores = _scored(frame[["mean", "mean_ci_lower", "mean_ci_upper"]], CURVES[quantity](x))
    p_value = results.smooth_tests()["p_linear"].iloc[0]
    x = true_values(population)[0]
    slope = np.mean(CURVES[quantity](x + _STEP) - CURVES[quantity](x - _STEP)) / (2 * _STEP)
    low, high = results.get_margeff().conf_int()[-1]
    found = {"called_bent": p_value < _ALPHA, "margeff_coverage": low <= slope <= high}
    return scores | {name: float(value) for name, value in found.items()}


def one_sample(population: str, n: int, readings: str, quantity: str, draw: int) -> dict:
    """Score each method on one sample. A refusal counts as the naive fit."""
    rng = generator(f"{population} {n} {quantity}", draw)
    trial = _with_response(sample(population, n, readings, rng), quantity, rng)
    is_line, outcome = quantity not in CURVES, {}
    score = _of_a_coefficient if is_line else partial(_of_a_curve, population=population)
    for method in ("naive", "calibration", "default"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results, refused = METHODS[method](trial, is_line), False
            except osmee.OsmeeError:
                results, refused = METHODS["naive"](trial, is_line), True
        outcome[method] = score(results, quantity) | {"warned": bool(caught), "refused": refused}
    return {"methods": outcome}


def table(study: Study) -> pd.DataFrame:
    """Draw every sample, and average each method's scores over the populations."""
    populations = [*real_repeats.BY_NAME][: 1 if study.quick else None]
    quantities = ("slope", "treatment", "0/1 slope", "Cox slope", *CURVES)
    cells = grid_of(
        population=tuple(populations),
        n=SIZES[:1] if study.quick else SIZES,
        readings=READINGS,
        quantity=quantities,
    )
    tasks = [
        cell | {"draw": draw}
        for draw in study.replicates(_DRAWS)
        for cell in cells
        if draw == 0 or cell["readings"] != "a fifth validated"
    ]
    samples = study.run(one_sample, tasks)
    records = pd.DataFrame(
        row | {"method": method} | {name: float(v) for name, v in row["methods"][method].items()}
        for row in samples.to_dict("records")
        for method in COMPARED
    ).drop(columns=["methods", "draw"])
    keys = ["readings", "n", "quantity", "method"]
    by_population = records.groupby([*keys, "population"], sort=False).mean()
    cell = by_population.groupby(keys, sort=False)
    return cell.mean().assign(
        # One wild population would otherwise decide these two.
        mse=np.exp(np.log(by_population["mse"]).groupby(keys, sort=False).mean()),
        score=np.exp(np.log(by_population["score"]).groupby(keys, sort=False).mean()),
        worst_mse=cell["mse"].max(),
        worst_coverage=cell["coverage"].min(),
        samples=records.groupby(keys, sort=False).size(),
    )

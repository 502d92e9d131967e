"""Models with zeros= and dispersion=: under real error, on held-out real data, and beside mgcv.

Under real error, a sample has 2,000 units with two real readings each, from every second
population of the scorecard. The naive fit has their mean.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.scorecard import fresh
from benchmarks.scorecard.trials import Rng, generator
from benchmarks.shared import real_repeats, real_sets, rscript
from benchmarks.shared.runner import Study, grid_of

_ROWS, _FOLDS, _TIMED_ROWS = 2000, 5, 10_000
Curve = Callable[[np.ndarray], np.ndarray]


class Setting(NamedTuple):
    family: str
    part: str
    main: Curve
    further: Curve


SETTINGS = {
    "zero-inflated Poisson": Setting("poisson", "zeros", np.tanh, lambda x: -1.5 * np.tanh(x)),
    "hurdle gamma": Setting("gamma", "zeros", np.tanh, lambda x: -1.5 * np.tanh(x)),
    "a growing spread": Setting("gaussian", "dispersion", lambda x: 1.5 * np.tanh(x), np.tanh),
    "a constant spread": Setting("gaussian", "dispersion", lambda x: 2 * np.tanh(x), np.zeros_like),
}


def _response(setting: Setting, x: np.ndarray, rng: Rng) -> np.ndarray:
    if setting.family == "gaussian":
        return rng.normal(setting.main(x), 0.7 * np.exp(setting.further(x) / 2))
    mean = np.exp(1 + setting.main(x))
    y = rng.poisson(mean) if setting.family == "poisson" else rng.gamma(2, mean / 2)
    return y * (rng.random(len(x)) > expit(setting.further(x) - 0.5))


def _scored(results: osmee.GAMResults, label: str, curve: Curve, grid: np.ndarray) -> dict:
    """Score a curve on a grid, against its value at the middle of that."""
    middle = float(grid.mean())
    band, truth = results.smooth(label, at=grid, ref=middle), curve(grid) - curve(middle)
    return {
        "mse": float(np.var(band["fit"] - truth)),
        "coverage": float(np.mean((band["lower"] <= truth) & (truth <= band["upper"]))),
        "rejects": float(results.smooth_tests()["p_flat"][label] < 0.05),
    }


def under_real_error(setting: str, population: str) -> dict:
    """A refusal counts as the naive fit."""
    chosen, rng = SETTINGS[setting], generator(f"{population} {setting}", 0)
    data = fresh.sample(population, _ROWS, "two repeats", rng).data
    data["y"] = _response(chosen, data["x"].to_numpy(), rng)
    grid = np.linspace(*np.quantile(fresh.true_values(population)[0], [0.05, 0.95]), 20)
    basis = ", bs='linear'" * (data["w"].nunique() < 4)

    def fit(rows: pd.DataFrame, error: str) -> osmee.GAMResults:
        part = {chosen.part: f"me(w{basis})"}
        return osmee.gam(f"y ~ me(w, {error}{basis})", rows, chosen.family, **part).fit()

    fits = {"naive": fit(data.assign(w=(data["w"] + data["w2"]) / 2), "0")}
    try:
        fits["default"] = fit(data, "replicates=[w2]")
    except osmee.OsmeeError:
        fits["default"] = fits["naive"]
    curves = {"main": ("me(w)", chosen.main), "part": (f"{chosen.part}_me(w)", chosen.further)}
    return {
        f"{method} {name} {score}": value
        for method, results in fits.items()
        for name, (label, curve) in curves.items()
        for score, value in _scored(results, label, curve, grid).items()
    } | {"converged": float(fits["default"].converged)}


def _gains(samples: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for setting, cell in samples.groupby("setting", sort=False):
        for name in ("main", "part"):
            gains = cell[f"naive {name} mse"] / cell[f"default {name} mse"]
            rows[setting, name] = {"gain": np.exp(np.log(gains).mean()), "worst": gains.min()}
            for method in ("default", "naive"):
                for score in ("coverage", "rejects"):
                    rows[setting, name][f"{method} {score}"] = cell[
                        f"{method} {name} {score}"
                    ].mean()
            rows[setting, name]["converged"] = cell["converged"].mean()
    return pd.DataFrame(rows).T.rename_axis(["setting", "curve"])


class RealSet(NamedTuple):
    source: str
    y: str
    x: str
    others: str
    family: str
    options: dict
    simple: str


REAL = {
    "RAND's medical costs": RealSet(
        "Ecdat/MedExp", "med", "age", " + sex + lc", "gamma",
        {"zeros": "s(age) + sex + lc", "dispersion": "s(age)"}, "tweedie",
    ),
    "NMES visits": RealSet(
        "AER/NMES1988", "visits", "school", " + chronic + insurance", "negative_binomial",
        {"zeros": "s(school) + chronic + insurance", "hurdle": True, "dispersion": "chronic"},
        "negative_binomial",
    ),
    "children's weights": RealSet(
        "Stat2Data/Kids198", "Weight", "Age", " + Sex", "gamma", {"dispersion": "s(Age)"},
        "gaussian",
    ),
    "adults' blood pressure": RealSet(
        "nhanes_2009_2012_bp", "BPSys1", "Age", "", "gamma", {"dispersion": "s(Age)"}, "gaussian"
    ),
}  # fmt: skip


def held_out(name: str) -> pd.DataFrame:
    """In each fifth of x, compare the held-out zeros and the rows over the 90th centile."""
    chosen = REAL[name]
    data = real_sets.read(chosen.source).dropna(subset=[chosen.y, chosen.x])
    fold, y = generator(name, 0).integers(_FOLDS, size=len(data)), data[chosen.y]
    found = pd.DataFrame({"zeros": 1.0 * (y == 0)})
    formula = f"{chosen.y} ~ s({chosen.x}){chosen.others}"
    for at in range(_FOLDS):
        rows, training = data[fold == at], data[fold != at]
        ours = osmee.gam(formula, training, chosen.family, **chosen.options).fit()
        simple = osmee.gam(formula, training, chosen.simple).fit()
        for method, results in ("ours", ours), ("simple", simple):
            low, high = results.predict_quantiles(rows, [0.1, 0.9]).to_numpy().T
            found.loc[rows.index, f"{method}: over the 90th"] = 1.0 * (rows[chosen.y] > high)
            found.loc[rows.index, f"{method}: under the 10th"] = 1.0 * (rows[chosen.y] < low)
        if "zeros" in chosen.options:
            found.loc[rows.index, "expected zeros"] = ours.predict(rows, which="prob-zero")
    fifths = found.groupby(
        pd.qcut(data[chosen.x].rank(method="first"), 5, labels=False).rename("fifth")
    )
    return fifths.mean().assign(rows=fifths.size())


def cost(rows: int) -> pd.DataFrame:
    rng = generator("cost", 0)
    x = rng.normal(size=rows)
    chosen = SETTINGS["zero-inflated Poisson"], SETTINGS["a growing spread"]
    count, y = (_response(each, x, rng) for each in chosen)
    data = pd.DataFrame({"w": rng.normal(x, 0.6), "count": count, "y": y})
    models = {
        "zeros": lambda: osmee.gam("count ~ me(w, 0.6)", data, "poisson", zeros="me(w)"),
        "spread": lambda: osmee.gam("y ~ me(w, 0.6)", data, dispersion="me(w)"),
    }

    def seconds(model: Callable[[], osmee.GAM]) -> float:
        start = time.perf_counter()
        model().fit()
        return time.perf_counter() - start

    table = pd.DataFrame({"osmee": {n: min(seconds(m), seconds(m)) for n, m in models.items()}})
    if rscript.has_r():
        table["mgcv"] = rscript.run_r("parts.R", data)
        table["ratio"] = table["osmee"] / table["mgcv"]
    return table.rename_axis("model")


def main() -> None:
    study = Study.from_arguments(__doc__)
    populations = tuple(real_repeats.BY_NAME)[: 1 if study.quick else None : 2]
    samples = study.run(under_real_error, grid_of(population=populations, setting=tuple(SETTINGS)))
    study.publish("under_real_error", _gains(samples))
    names = [name for name in REAL if not study.quick or name.startswith("children")]
    study.publish("held_out", pd.concat({name: held_out(name) for name in names}, names=["data"]))
    study.publish("cost", cost(500 if study.quick else _TIMED_ROWS))


if __name__ == "__main__":
    main()

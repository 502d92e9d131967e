"""Standardised effects and mediation, in fresh samples from real populations with real error.

Each sample has 1,000 units with two real readings of the standardised true value x. As a
confounder, x raises both the chance of treatment and the response. As a mediator, it is raised by
a treatment that is given at random.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.scorecard import fresh
from benchmarks.scorecard.trials import Rng, generator
from benchmarks.shared import real_repeats
from benchmarks.shared.runner import Study, grid_of

_ROWS, _DRAWS, _PSUS, _SHIFT = 1000, 3, 40, 0.7
#: Each PSU adds this or its negative to the log hazard.
_FRAILTY = 0.4


class Setting(NamedTuple):
    """The linear predictor is `curve`(x) + `effect` times the treatment."""

    family: str
    curve: Callable[[np.ndarray], np.ndarray]
    effect: float = 0.5
    is_survey: bool = False
    is_mediated: bool = False


def _plateau(x: np.ndarray) -> np.ndarray:
    return 1.5 * np.tanh(x)


SETTINGS = {
    "Gaussian, a straight confounder": Setting("gaussian", np.asarray),
    "Gaussian, no effect": Setting("gaussian", _plateau, 0),
    "0/1": Setting("binomial", lambda x: _plateau(x) - 1),
    "0/1, no effect": Setting("binomial", lambda x: _plateau(x) - 1, 0),
    "count": Setting("poisson", np.tanh),
    "Cox": Setting("cox", np.tanh),
    "Cox, a survey": Setting("cox", np.tanh, is_survey=True),
    "mediation, Gaussian": Setting("gaussian", np.asarray, is_mediated=True),
    "mediation, 0/1": Setting("binomial", _plateau, is_mediated=True),
}
_MEANS = {
    "gaussian": np.asarray,
    "binomial": expit,
    "poisson": np.exp,
    "cox": lambda eta: -np.expm1(-0.5 * np.exp(eta)),  # the risk by the time 0.5
}


def _truth(setting: Setting, x: np.ndarray) -> dict[str, float]:
    def mean(treated: int, shift: float = 0) -> float:
        eta = setting.curve(x + shift) + setting.effect * treated
        frailties = np.array([[-1], [1]]) * _FRAILTY * setting.is_survey
        return float(_MEANS[setting.family](eta + frailties).mean())

    if setting.is_mediated:
        return {"direct": mean(1) - mean(0), "indirect": mean(1, _SHIFT) - mean(1)}
    return {"reference": mean(0), "difference": mean(1) - mean(0)}


def _study(setting: Setting, population: str, rng: Rng) -> pd.DataFrame:
    """A survey takes the untreated at half the rate of the treated, in PSUs that differ."""
    n = _ROWS * 4 // 3 if setting.is_survey else _ROWS
    data = fresh.sample(population, n, "two repeats", rng).data
    data["a"] = 1 * (rng.random(n) < expit(data["x"] * (not setting.is_mediated)))
    if setting.is_mediated:
        data[["x", "w", "w2"]] += _SHIFT * data[["a"]].to_numpy()
    eta = setting.curve(data["x"]) + setting.effect * data["a"]
    if setting.is_survey:
        data = data.assign(psu=np.arange(n) % _PSUS, weight=2 - data["a"])
        eta = eta + rng.choice([-_FRAILTY, _FRAILTY], _PSUS)[data["psu"]]
    if setting.family == "cox":
        time = rng.exponential(np.exp(-eta))
        data = data.assign(time=np.minimum(time, 1), y=time < 1)
        return data[rng.random(n) * data["weight"] < 1] if setting.is_survey else data
    draw = {
        "gaussian": rng.normal,
        "binomial": lambda p: rng.binomial(1, p),
        "poisson": rng.poisson,
    }
    return data.assign(y=draw[setting.family](_MEANS[setting.family](eta)))


def one_sample(setting: str, population: str, draw: int) -> dict:
    """Give each quantity's errors. A refusal counts as the naive fit."""
    chosen, rng = SETTINGS[setting], generator(f"{population} {setting}", draw)
    data, is_cox = _study(chosen, population, rng), chosen.family == "cox"
    survey = osmee.Survey(weights="weight", psu="psu") if chosen.is_survey else None
    basis = ", bs='linear'" if chosen.curve is np.asarray or data["w"].nunique() < 4 else ""
    response, times = ("Surv(time, y)", 0.5) if is_cox else ("y", None)

    def table(term: str, method: str = "pql") -> pd.DataFrame:
        rows = data.assign(mean=(data["w"] + data["w2"]) / 2)
        formula = f"{response} ~ a + me({term}{basis})"
        results = osmee.gam(formula, rows, chosen.family, survey=survey).fit(method)
        if chosen.is_mediated:
            return results.mediation("a", term.split(",")[0])
        return results.effect("a", times=times)

    found = {"mean of readings": table("mean, 0")}
    for name, method in ("default", "pql"), ("calibration", "calibration"):
        try:
            found[name] = table("w, replicates=[w2]", method)
        except osmee.OsmeeError:
            found[name] = found["mean of readings"]
    records = [
        {"quantity": name, "method": method, "error": row.estimate - true}
        | {"coverage": float(row.lower <= true <= row.upper)}
        for name, true in _truth(chosen, fresh.true_values(population)[0]).items()
        for method, frame in found.items()
        for row in [frame.loc[name]]
    ]
    return {"records": records}


def main() -> None:
    study = Study.from_arguments(__doc__)
    populations = tuple(real_repeats.BY_NAME)[: 1 if study.quick else None]
    cells = grid_of(setting=tuple(SETTINGS), population=populations)
    samples = study.run(
        one_sample, [c | {"draw": d} for d in study.replicates(_DRAWS) for c in cells]
    )
    records = pd.DataFrame(
        {"setting": row.setting, "population": row.population} | record
        for row in samples.itertuples()
        for record in row.records
    )
    keys = ["setting", "quantity", "method"]
    by_population = records.groupby([*keys, "population"], sort=False)["error"].mean()
    cell = records.groupby(keys, sort=False)
    table = pd.DataFrame(
        {
            "bias": cell["error"].mean(),
            "rmse": cell["error"].agg(lambda errors: np.mean(errors**2) ** 0.5),
            "worst_bias": by_population.abs().groupby(keys, sort=False).max(),
            "coverage": cell["coverage"].mean(),
            "samples": cell.size(),
        }
    )
    simple = table["bias"].xs("mean of readings", level="method")
    removed = (
        1 - table["bias"].abs() / simple.abs().reindex(table.index.droplevel("method")).to_numpy()
    )
    study.publish("effects", table.assign(bias_removed=removed))


if __name__ == "__main__":
    main()

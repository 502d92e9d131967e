"""Whether tests keep their size, and intervals cover, on real predictors and covariates.

One part simulates a response whose truth is known. The other shuffles a real response.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import osmee
from benchmarks.scorecard.methods import corrected
from benchmarks.scorecard.trials import added_noise, generator, stated_sd, two_repeats
from benchmarks.shared import real_predictors, real_repeats, real_sets
from benchmarks.shared.real_predictors import CURVES, DESIGNS, FAMILIES, GROUPS, SHAPES, Trial
from benchmarks.shared.runner import Study

_LEVEL = 0.05
#: Each is a design, a family and an engine.
SETTINGS = [
    *((design, "gaussian", "pql") for design in DESIGNS),
    *(("stated SD", family, "pql") for family in FAMILIES if family != "gaussian"),
    ("stated SD", "gaussian", "likelihood"),
    ("stated SD", "poisson", "likelihood"),
]
_COVERAGES = ["slope", "ratio", "effect", "band"]


def _marginal_effect(trial: Trial, curve: str) -> float:
    size, inverse_link = FAMILIES[trial.family]
    up, down = (inverse_link(size * CURVES[curve](trial.x + h) + trial.rest) for h in (1e-4, -1e-4))
    return float(np.average((up - down) / 2e-4, weights=trial.data.get("weight")))


def _covers_ratio(results: osmee.GAMResults, trial: Trial, curve: str) -> bool:
    """The 90th percentile of x against the 25th."""
    low, high = np.quantile(trial.x, [0.25, 0.9])
    truth = FAMILIES[trial.family][0] * (CURVES[curve](high) - CURVES[curve](low))
    found = results.smooth("me(w)", at=[high], ref=low).iloc[0]
    return bool(found["lower"] <= truth <= found["upper"])


def _band(results: osmee.GAMResults, trial: Trial, curve: str) -> dict:
    """From the 5th to the 95th percentile of x. It is against the mean if there is no intercept."""
    x, size = np.quantile(trial.x, np.linspace(0.05, 0.95, 46)), FAMILIES[trial.family][0]
    if trial.family in ("cox", "ordinal"):
        truth = size * (CURVES[curve](x) - CURVES[curve](np.zeros(1)))
        lower, upper = results.smooth("me(w)", at=x, ref=0)[["lower", "upper"]].to_numpy().T
    else:
        truth = size * CURVES[curve](x)
        at = pd.DataFrame({"w": x, **dict.fromkeys(trial.covariates, 0.0)})
        lower, upper = results.get_prediction(at, which="linear").conf_int().T
    return {
        "band": float(np.mean((lower <= truth) & (truth <= upper))),
        "width": float(np.mean(upper - lower)),
        "mse": float(np.mean(((lower + upper) / 2 - truth) ** 2)),
    }


def known_truth(
    name: str, design: str, family: str, method: str, curve: str, replicate: int
) -> dict:
    trial = real_predictors.simulate(name, design, family, curve, replicate)
    results = trial.model().fit(method)
    outcome = _band(results, trial, curve) | {
        "ratio": _covers_ratio(results, trial, curve),
        "rejects": bool(results.smooth_tests()["p_linear"].iloc[0] < _LEVEL),
    }
    if family not in ("cox", "ordinal"):
        low, high = results.get_margeff().conf_int()[-1]
        outcome["effect"] = bool(low <= _marginal_effect(trial, curve) <= high)
    if curve == "line":
        low, high = trial.model(", bs='linear'").fit(method).conf_int().loc["me(w)"]
        outcome["slope"] = bool(low <= FAMILIES[family][0] <= high)
    return outcome


def shuffled(name: str, replicate: int) -> dict:
    """A real response, moved to other rows, beside one real reading, two, or added noise."""
    draw = (stated_sd, two_repeats)[replicate % 2] if name in real_repeats.BY_NAME else added_noise
    case = draw(name, replicate)
    order = generator(f"{name} shuffle", replicate).permutation(len(case.data))
    response = case.data.filter(["y", "time"]).iloc[order].set_axis(case.data.index)
    tests = corrected(case._replace(data=case.data.assign(**response))).smooth_tests().iloc[0]
    return {"p_flat": float(tests["p_flat"]), "p_linear": float(tests["p_linear"])}


def score(fits: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Rates within each group, and those of its worst set of predictors."""
    rates = fits.reindex(columns=_COVERAGES).astype(float)
    rates["size"] = fits["rejects"].where(fits["curve"] == "line").astype(float)
    rates["power"] = fits["rejects"].where(fits["curve"] == "bend").astype(float)
    keys = [fits[key] for key in by]
    by_set = rates.groupby([*keys, fits["name"].rename("set")], sort=False).mean().groupby(by)
    table = rates.groupby(keys, sort=False).mean()
    table["width"] = fits.groupby(by)["width"].mean()
    table["worst_band"], table["worst_size"] = by_set["band"].min(), by_set["size"].max()
    return table.assign(fits=fits.groupby(by).size())


def _tasks(study: Study, names: list[str], settings: list[tuple], count: int) -> list[dict]:
    keys = ("name", "design", "family", "method", "curve", "replicate")
    return [
        dict(zip(keys, (name, *setting, curve, replicate), strict=True))
        for replicate in study.replicates(count)
        for name in names[: 1 if study.quick else None]
        for setting in settings[: 1 if study.quick else None]
        for curve in CURVES
        # The line shows a test's size, which needs the more data sets.
        if curve == "line" or replicate % 2 == 0
    ]


def main() -> None:
    study = Study.from_arguments(__doc__)
    tasks = _tasks(study, list(GROUPS), SETTINGS[:1], 10) + _tasks(
        study, list(GROUPS), SETTINGS[1:], 2
    )
    fits = study.run(known_truth, tasks)
    fits["group"] = fits["name"].map(GROUPS)
    study.publish("inference", score(fits, ["group"]))
    study.publish("inference_settings", score(fits, ["design", "family", "method"]))
    study.publish("inference_sets", score(fits, ["group", "name"]), show=False)
    fits = study.run(known_truth, _tasks(study, list(SHAPES), SETTINGS[:1], 40))
    study.publish("inference_shapes", score(fits, ["name"]))

    names = [name for name, each in real_sets.BY_NAME.items() if each.is_available]
    names = names[-1:] if study.quick else [*names, *real_repeats.BY_NAME]
    tasks = [{"name": name, "replicate": r} for r in study.replicates(15) for name in names]
    p_values = study.run(shuffled, tasks)[["p_flat", "p_linear"]]
    rejects = p_values.lt(_LEVEL).sum() / p_values.count()
    table = pd.DataFrame({"shuffles": p_values.count(), "size": rejects, "least": p_values.min()})
    study.publish("inference_shuffled", table.rename_axis("test"))


if __name__ == "__main__":
    main()

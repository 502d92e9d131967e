"""Slopes and curves under 18 kinds of error, and the cost of looking for them on textbook data."""

from __future__ import annotations

import time
import warnings
import zlib

import numpy as np
import pandas as pd

from benchmarks.shared.runner import Study
from benchmarks.shared.simulated_readings import STUDIES, TEXTBOOK, event_history, model, wave

N = 3000
EVENTS = ("follow-up time", "person-periods")
#: What tells me() that the data are textbook data.
_TOLD = ", x_dist='normal', spread='1', error_dist='normal'"


def _rng(design: str, replicate: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(design.encode()), replicate])


def slope(design: str, replicate: int) -> dict:
    rng, truth = _rng(design, replicate), 0.7 if design in EVENTS else 1
    if design in EVENTS:
        results = event_history(design, rng, N).fit()
    else:
        results = model(STUDIES[design](rng, N), False, rng).fit()
    low, high = results.conf_int().loc["me(w)"]
    return {
        "naive_slope": results.naive.params["me(w)"] / truth,
        "slope": results.params["me(w)"] / truth,
        "slope_coverage": bool(low <= truth <= high),
    }


def curve(design: str, replicate: int, more: str = "") -> dict:
    rng = _rng(design, replicate)
    recorded = (STUDIES | TEXTBOOK)[design](rng, N)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        results = model(recorded, True, rng, more).fit()
        seconds = time.process_time() - start
    grid = {"w": np.linspace(*recorded.span, 40)} | dict.fromkeys(recorded.others, 0)
    truth, band = wave(grid["w"], recorded.span), results.get_prediction(grid).summary_frame()
    return {
        "mse": np.mean((band["mean"] - truth) ** 2),
        "naive_mse": np.mean((results.naive.predict(grid) - truth) ** 2),
        "coverage": np.mean((band["mean_ci_lower"] <= truth) & (truth <= band["mean_ci_upper"])),
        "warns": bool(caught),
        "seconds": seconds,
    }


def textbook(design: str, replicate: int) -> dict:
    given = ", given='age'" * (design == "textbook se")
    default, told = (curve(design, replicate, more) for more in ("", _TOLD + given))
    return {
        "mse": default["mse"],
        "told_mse": told["mse"],
        "differs": bool(default["mse"] != told["mse"]),
        "warns": default["warns"],
        "seconds": default["seconds"],
        "told_seconds": told["seconds"],
    }


def main() -> None:
    study = Study.from_arguments(__doc__)

    def means(function: object, designs: list[str]) -> pd.DataFrame:
        chosen = designs[:1] if study.quick else designs
        tasks = [{"design": d, "replicate": r} for r in study.replicates(200) for d in chosen]
        by = study.run(function, tasks).drop(columns="replicate").groupby("design", sort=False)
        return by.mean().assign(data_sets=by.size())

    slopes, curves = means(slope, [*STUDIES, *EVENTS]), means(curve, [*STUDIES])
    curves.insert(0, "gain", curves.pop("naive_mse") / curves.pop("mse"))
    study.publish("designs", slopes.join(curves.drop(columns="data_sets")))
    plain = means(textbook, [*TEXTBOOK])
    plain.insert(0, "mse_ratio", plain.pop("mse") / plain.pop("told_mse"))
    plain.insert(1, "time_ratio", plain.pop("seconds") / plain.pop("told_seconds"))
    study.publish("designs_textbook", plain)


if __name__ == "__main__":
    main()

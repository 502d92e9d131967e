"""Add known noise to a real predictor, and see whether each method returns to the clean curve."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

import osmee
from benchmarks import real_sets
from benchmarks.curves import geometric_mean
from benchmarks.real_sets import GROUPS, clean_curve
from benchmarks.runner import Study

RELIABILITIES = (0.8, 0.6)
CELL = ["group", "name", "reliability"]
#: A fit is bad if its squared error is more than this times the naive fit's.
BAD = 3
#: SIMEX: the added variances, as multiples of the error's, and the noisier copies at each.
_ADDED, _COPIES = (0.5, 1.0, 1.5, 2.0), 5


def _scored(name: str, results: osmee.GAMResults) -> dict:
    frame = results.get_prediction(real_sets.grid(name)).summary_frame()
    truth = clean_curve(name)
    inside = (frame["mean_ci_lower"] <= truth) & (truth <= frame["mean_ci_upper"])
    return {
        "mse": float(np.mean((frame["mean"] - truth) ** 2)),
        "coverage": float(inside.mean()),
        "converged": results.converged,
    }


def _corrected(method: str) -> Callable[[str, pd.DataFrame, float], dict]:
    def run(name: str, data: pd.DataFrame, sigma_w: float) -> dict:
        model = real_sets.model(name, f"me(w, {sigma_w})", data)
        # A warning about the columns says nothing about the fit, so only fit()'s own count.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.process_time()
            results = model.fit(method)
        outcome = {"seconds": time.process_time() - start, "warned": bool(caught)}
        return outcome | _scored(name, results)

    return run


def _calibration(name: str, data: pd.DataFrame, sigma_w: float) -> dict:
    """An ordinary GAM on the best linear prediction of x from w and the covariates."""
    given = pd.get_dummies(data.drop(columns=["y", "x", "w"]).assign(one=1)).to_numpy(float)
    expected = given @ np.linalg.lstsq(given, data["w"], rcond=None)[0]
    surprise = data["w"] - expected
    calibrated = expected + max(1 - sigma_w**2 / surprise.var(), 0) * surprise
    return _scored(name, real_sets.model(name, "s(w, k=40)", data.assign(w=calibrated)).fit())


def _simex(name: str, data: pd.DataFrame, sigma_w: float) -> dict:
    """Each point of the curve, on the link scale, extrapolated by a quadratic."""
    rng, grid = np.random.default_rng(0), real_sets.grid(name)

    def fit(added: float) -> osmee.GAMResults:
        noisier = data.assign(w=rng.normal(data["w"], sigma_w * added**0.5))
        return real_sets.model(name, "s(w, k=40)", noisier).fit()

    naive = fit(0)
    curves = [naive.predict(grid, which="linear")] + [
        np.mean([fit(added).predict(grid, which="linear") for _ in range(_COPIES)], axis=0)
        for added in _ADDED
    ]
    eta = np.polyval(np.polyfit([0, *_ADDED], curves, 2), -1)
    return {"mse": float(np.mean((naive.family.link.inverse(eta) - clean_curve(name)) ** 2))}


METHODS = {
    "naive": _corrected("naive"),
    "default": _corrected("pql"),
    "likelihood": _corrected("likelihood"),
    "calibration": _calibration,
    "simex": _simex,
}


def real_fit(method: str, name: str, reliability: float, replicate: int) -> dict:
    data, sigma_w = real_sets.with_noise(real_sets.clean(name), reliability, f"{name} {replicate}")
    return METHODS[method](name, data, sigma_w)


def run(study: Study, methods: Sequence[str], replicates: range) -> pd.DataFrame:
    """A row for every fit, with the naive fit's error on the same data beside it."""
    groups = {
        each.name: group
        for group, sets in GROUPS.items()
        for each in sets
        if each.is_available and (each.source == "ISLR/Auto" or not study.quick)
    }
    tasks = (
        {"method": method, "name": name, "reliability": reliability, "replicate": replicate}
        for replicate in replicates
        for name in groups
        for reliability in RELIABILITIES[: 1 if study.quick else None]
        for method in ("naive", *methods)
    )
    fits = study.run(real_fit, tasks).assign(group=lambda fits: fits["name"].map(groups))
    keys = [*CELL, "replicate"]
    naive = fits[fits["method"] == "naive"].set_index(keys)["mse"].rename("naive_mse")
    return fits.join(naive, on=keys)


def score(fits: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table by cell and method, and one by group and method."""
    warned = fits["warned"].astype(float)
    fits = fits.assign(
        warned=warned,
        converged=fits["converged"].astype(float),
        bad_unwarned=(fits["mse"] > BAD * fits["naive_mse"]) & (warned != 1),
    )
    rates = ["coverage", "warned", "bad_unwarned", "converged"]
    by_cell = fits.groupby([*CELL, "method"])
    cells = by_cell[rates].mean()
    cells.insert(0, "gain", by_cell["naive_mse"].mean() / by_cell["mse"].mean())
    by = ["group", "method"]
    groups, seconds = cells.groupby(by), fits.groupby(by)["seconds"]
    table = pd.DataFrame(
        {
            "data_sets": by_cell.size().groupby(by).min(),
            "gain": geometric_mean(cells["gain"], by),
            "worst_gain": groups["gain"].min(),
            "cells_under_1": (cells["gain"] < 1).groupby(by).sum(),
            "worst_coverage": groups["coverage"].min(),
            **{rate: groups[rate].mean() for rate in rates},
            "slowest_over_median": seconds.max() / seconds.median(),
        }
    )
    return cells, table


def main() -> None:
    study = Study.from_arguments(__doc__)
    quick = run(study, ["default", "likelihood", "calibration"], study.replicates(10))
    slow = run(study, ["simex"], study.replicates(3))
    cells, table = score(pd.concat([quick, slow[slow["method"] == "simex"]], ignore_index=True))
    study.publish("real_data_cells", cells, show=False)
    study.publish("real_data", table)


if __name__ == "__main__":
    main()

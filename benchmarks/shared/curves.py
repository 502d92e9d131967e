"""Estimate a scenario's curve by any method, and score the estimates."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

import osmee
from benchmarks.shared import bayes_probit, simex
from benchmarks.shared.runner import Study
from benchmarks.shared.scenarios import CASES, simulate, true_mean, x_range

CELL = ["n", "family", "case", "law"]
#: The paper chooses lambda with no prior.
PAPERS = {"prior": False}
#: Name -> (options of me(), arguments of fit()).
VARIANTS = {
    "naive": ("", {"method": "naive"}),
    "pql": ("", {}),
    "likelihood": ("", {"method": "likelihood"}),
    "normal": ('x_dist="normal"', PAPERS),
    "deconv": ('x_dist="deconv"', PAPERS),
    "gcv": ('x_dist="normal"', PAPERS | {"smoothing": "gcv"}),
    "k=10": ('x_dist="normal", k=10', PAPERS),
    "k=25": ('x_dist="normal", k=25', PAPERS),
    "cr": ('x_dist="normal", bs="cr"', PAPERS),
    "ps": ('x_dist="normal", bs="ps"', PAPERS),
}


def _band(results: osmee.GAMResults, grid: np.ndarray, truth: np.ndarray) -> dict:
    frame = results.get_prediction({"w": grid}).summary_frame()
    low, high = frame["mean_ci_lower"], frame["mean_ci_upper"]
    return {
        "curve": [float(f"{value:.6g}") for value in frame["mean"]],
        "coverage": float(((low <= truth) & (truth <= high)).mean()),
        "width": float((high - low).median()),
        "converged": results.converged,
    }


def regression_calibration(data: pd.DataFrame, family: str, sigma_w: float) -> osmee.GAMResults:
    """An ordinary GAM on E[x given w]."""
    w = data["w"]
    calibrated = w.mean() + (1 - sigma_w**2 / w.var()) * (w - w.mean())
    return osmee.gam("y ~ s(w, k=40)", data.assign(w=calibrated), family).fit()


def estimate(method: str, n: int, family: str, case: str, law: str, replicate: int) -> dict:
    data, spec = simulate(case, law, family, n, replicate), CASES[case]
    truth, start = true_mean(case, family, spec.grid), time.perf_counter()
    if method == "bayes":
        outcome = bayes_probit.posterior_curve(data, spec.sigma_w, spec.grid, replicate)
        return outcome | {"seconds": time.perf_counter() - start}
    if method == "simex":
        return simex.extrapolated_curve(data, family, spec.sigma_w, spec.grid, replicate)
    if method == "calibration":
        results = regression_calibration(data, family, spec.sigma_w)
    else:
        term, arguments = VARIANTS[method]
        results = osmee.gam(f"y ~ me(w, {spec.sigma_w}, {term})", data, family).fit(**arguments)
    return {"seconds": time.perf_counter() - start, **_band(results, spec.grid, truth)}


def run_cells(
    study: Study,
    methods: Sequence[str],
    sizes: Sequence[int],
    families: Sequence[str],
    cells: Sequence[tuple[str, str]],
    replicates: Iterable[int],
) -> pd.DataFrame:
    """A row for every fit."""
    tasks = (
        {"method": m, "n": n, "family": family, "case": case, "law": law, "replicate": replicate}
        for replicate in replicates
        for n in sizes
        for family in families
        for case, law in cells
        for m in methods
    )
    return study.run(estimate, tasks)


def score_cells(fits: pd.DataFrame) -> pd.DataFrame:
    """By cell and method, over every fit, converged or not."""
    rows = []
    for (*cell, method), own in fits.groupby([*CELL, "method"]):
        _, family, case, law = cell
        errors = np.array(list(own["curve"])) - true_mean(case, family, CASES[case].grid)
        mse, (low, high) = np.mean(errors**2), x_range(case, law)
        inside = (CASES[case].grid >= low) & (CASES[case].grid <= high)
        means = own.reindex(columns=["coverage", "converged", "seconds"]).astype(float).mean()
        row = dict(zip(CELL, cell, strict=True)) | {"method": method, "data_sets": len(own)}
        row |= {"mse": mse, "bias_share": np.mean(errors.mean(axis=0) ** 2) / mse}
        row["mse_within_x"] = np.mean(errors[:, inside] ** 2)
        rows.append(
            row | means.to_dict() | {"width": own.reindex(columns=["width"])["width"].median()}
        )
    return pd.DataFrame(rows).set_index([*CELL, "method"])


def gains(scores: pd.DataFrame, against: str = "naive", score: str = "mse") -> pd.DataFrame:
    """By cell, the MSE of `against` over that of each other method."""
    mse = scores[score].unstack("method")
    return mse.drop(columns=against).rdiv(mse[against], axis=0)


def geometric_mean(table: pd.DataFrame, by: str | list[str]) -> pd.DataFrame:
    return np.exp(np.log(table).groupby(by).mean())

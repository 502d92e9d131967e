"""True values that change between visits, and two assays that are both run in duplicate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.shared import real_repeats
from benchmarks.shared.real_sets import read
from benchmarks.shared.runner import Study

Rng = np.random.Generator
SUBJECTS, VISITS, ERROR_SD, SLOPE = 500, 7, 0.5, 0.8
RESPONSES = {"cox": "Surv(t, stop, y)", "gaussian": "y", "binomial": "y"}


def paths(kind: str, t: np.ndarray, rng: Rng) -> np.ndarray:
    """(subjects, visits) true values at those times."""
    level, slope, bend, phase = rng.normal(size=(4, len(t), 1))
    if kind == "straight":
        return level + (0.1 + 0.2 * slope) * t
    if kind == "bent":
        return level + (0.1 + 0.15 * slope) * t + 0.06 * bend * (t - 3) ** 2
    if kind == "waves":
        return level + 0.1 * t + 0.7 * np.sin(0.8 * t + 10 * phase)
    if kind == "random walk":
        steps = rng.normal(0, 0.35 * np.diff(t, prepend=0) ** 0.5)
        return level + 0.1 * t + steps.cumsum(axis=1)
    return np.exp(0.5 * level + (0.03 + 0.06 * slope) * t) * 1.6 - 1.8  # skewed


def cohort(kind: str, family: str, rng: Rng, curve: Callable = lambda x: SLOPE * x) -> pd.DataFrame:
    """Roughly yearly visits. After each, the chance of dropping out rises with the true value."""
    t = np.arange(VISITS + 1) + rng.uniform(-0.3, 0.3, (SUBJECTS, VISITS + 1))
    t[:, 0], z = 0, rng.integers(2, size=(SUBJECTS, 1))
    x = paths(kind, t[:, :-1], rng) + 0.4 * z
    eta, stop = curve(x) - 0.3 * z, t[:, 1:]
    leaves = rng.random(x.shape) < expit(-3 + 0.6 * x)
    if family == "cox":
        event = t[:, :-1] + rng.exponential(np.exp(3 - eta))
        y, stop = event < stop, np.minimum(event, stop)
        leaves |= y
    else:
        y = rng.normal(eta) if family == "gaussian" else rng.random(x.shape) < expit(eta - 0.5)
    columns = {"t": t[:, :-1], "stop": stop, "x": x, "w": rng.normal(x, ERROR_SD), "y": 1.0 * y}
    columns |= {"id": np.arange(SUBJECTS)[:, None] + 0 * leaves, "z": z + 0 * leaves}
    is_seen = leaves.cumsum(axis=1) - leaves == 0
    return pd.DataFrame({name: each[is_seen] for name, each in columns.items()})


def slopes(path: str, family: str, replicate: int) -> dict:
    data = cohort(path, family, np.random.default_rng([11, replicate]))
    formula = f"{RESPONSES[family]} ~ z + me(w, group=id, time=t, bs='linear')"
    results = osmee.gam(formula, data, family).fit()
    row = results.summary_frame().loc["me(w)"]
    return {
        "slope": row.estimate / SLOPE,
        "covered": bool(row.lower < SLOPE < row.upper),
        "carried_forward": row.naive / SLOPE,
        "error_sd": results.sigma_w.iloc[0] / ERROR_SD,
    }


def curves(path: str, family: str, replicate: int) -> dict:
    """Mean squared errors on the link scale, of curves that are centred over the same grid."""

    def curve(x: np.ndarray) -> np.ndarray:
        return np.sin(1.5 * x) + 0.3 * x

    data = cohort(path, family, np.random.default_rng([12, replicate]), curve)
    formula = f"{RESPONSES[family]} ~ z + me(w, group=id, time=t, k=20)"
    results, grid = osmee.gam(formula, data, family).fit(), np.quantile(data.x, np.r_[5:96] / 100)
    fits = {"mse": results, "carried_forward_mse": results.naive}
    return {k: float(np.var(r.smooth("me(w)", at=grid).fit - curve(grid))) for k, r in fits.items()}


def drift_warnings(path: str, replicate: int) -> dict:
    """Without time=, on paths that change and on one that does not."""
    rng = np.random.default_rng([13, replicate])
    data = cohort(path.replace("steady", "straight"), "gaussian", rng)
    if path == "steady":
        data["w"] += data.groupby("id").x.transform("first") - data.x
    table = osmee.gam("y ~ z + me(w, group=id, bs='linear')", data).fit().check()
    return {"fails": not table.ok.filter(like="drift").all()}


def bilirubin() -> pd.DataFrame:
    """Log hazard ratios of death or transplant in the Mayo Clinic's trial, beside age and arm.

    A row has the value at its start. So shorter rows come closer to the current value.
    """
    visits = read("survival/pbcseq")
    people, table = visits.groupby("id", as_index=False).first(), {}
    formula = (
        "Surv(day, stop, event) ~ trt + age + me(np.log(bili), group=id, time=day, bs='linear')"
    )
    for name, step in ("a row for each visit", 10**6), ("rows of at most 90 days", 90):
        cuts = pd.Series([np.arange(0, end, step) for end in people.futime], people.id, name="day")
        rows = pd.concat([visits[["id", "day"]], cuts.explode().astype(int).reset_index()])
        rows = rows.drop_duplicates().sort_values(["id", "day"]).merge(people.drop(columns="day"))
        rows["stop"] = rows.groupby("id").day.shift(-1).fillna(rows.futime)
        rows["event"] = (rows.stop == rows.futime) & (rows.status > 0)
        results = osmee.gam(formula, rows, readings=visits).fit()
        row = results.summary_frame().loc["me(np.log(bili))"]
        table[name] = [*row[["estimate", "se", "naive", "naive_se"]], results.sigma_w.iloc[0]]
    columns = ["estimate", "se", "carried_forward", "carried_forward_se", "error_sd"]
    return pd.DataFrame(table, columns).T.rename_axis("rows")


def deming(w: np.ndarray, y: np.ndarray, ratio: float) -> float:
    """The slope, if y's error variance is `ratio` times w's."""
    (ww, wy), (_, yy) = np.cov(w, y)
    return float((yy - ratio * ww + np.hypot(yy - ratio * ww, 2 * wy * ratio**0.5)) / (2 * wy))


def assays(study: str, replicate: int) -> dict:
    """Four real readings of each unit stand for two assays in duplicate. The slope is 1."""
    rng = np.random.default_rng([14, replicate])
    data = real_repeats.fresh_sample(study, 200, rng, 4).rename(columns={"w3": "y", "w4": "y2"})
    a, b = data[["w", "w2"]], data[["y", "y2"]]
    formula = "me(y, replicates=[y2]) ~ me(w, replicates=[w2], bs='linear')"
    ratio = np.mean((b.y - b.y2) ** 2) / np.mean((a.w - a.w2) ** 2)
    ols = np.polyfit(a.mean(axis=1), b.mean(axis=1), 1)[0]
    try:
        row = osmee.gam(formula, data).fit(scale=0).summary_frame().loc["me(w)"]
        slope, covered = row.estimate, bool(row.lower < 1 < row.upper)
    except osmee.OsmeeError:  # the analyst is then left with least squares
        slope, covered = ols, False
    found = {"mse": slope, "deming_mse": deming(a.mean(axis=1), b.mean(axis=1), ratio)}
    return {k: (v - 1) ** 2 for k, v in (found | {"ols_mse": ols}).items()} | {"covered": covered}


def main() -> None:
    study, kinds = (
        Study.from_arguments(__doc__),
        ["straight", "bent", "waves", "random walk", "skewed"],
    )
    cells = [{"path": path, "family": family} for path in kinds for family in RESPONSES]
    study.publish("visit_slopes", study.means(slopes, cells, 100))
    study.publish("visit_curves", study.means(curves, cells, 10))
    study.publish(
        "drift", study.means(drift_warnings, [{"path": p} for p in [*kinds, "steady"]], 40)
    )
    study.publish("bilirubin", bilirubin())
    sources = [{"study": name} for name in [*real_repeats.BY_NAME][:20]]
    study.publish("assays", study.means(assays, sources, 10))


if __name__ == "__main__":
    main()

"""Cox models: a J-shaped curve beside regression calibration and SIMEX, and strong slopes."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import osmee
from benchmarks.shared.runner import Study

#: x is standard normal, so this error gives a reliability of 0.67.
SIGMA_W = 0.7
GRID = np.linspace(-2, 2, 41)
_ADDED, _COPIES = (0.5, 1, 1.5, 2), 5
CURVES = {
    "J": lambda x: 0.35 * (x + 0.5) ** 2,
    "threshold": lambda x: 0.4 * np.logaddexp(0, 3 * x),
    "plateau": lambda x: np.tanh(1.5 * x),
}


def cohort(rng: np.random.Generator, n: int, log_ratio: object) -> pd.DataFrame:
    """Weibull times, of which about half are censored."""
    x, z = rng.normal(size=n), rng.binomial(1, 0.5, n)
    time = (rng.exponential(size=n) * np.exp(-log_ratio(x) - 0.5 * z)) ** (1 / 1.5)
    end = np.median(time) * rng.uniform(0.3, 1.9, n)
    w = rng.normal(x, SIGMA_W)
    return pd.DataFrame({"w": w, "z": z, "t": np.minimum(time, end), "d": 1 * (time <= end)})


def _calibrated(data: pd.DataFrame) -> pd.DataFrame:
    w = data["w"]
    return data.assign(w=w.mean() + (1 - SIGMA_W**2 / w.var()) * (w - w.mean()))


def _uncorrected(data: pd.DataFrame) -> np.ndarray:
    results = osmee.gam("Surv(t, d) ~ z + s(w)", data).fit()
    return results.smooth("w", at=GRID, ref=0)["fit"].to_numpy()


def _simex(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """The curve at each added variance, extrapolated by a quadratic."""
    means = [_uncorrected(data)]
    for added in _ADDED:
        noisier = (rng.normal(data["w"], SIGMA_W * added**0.5) for _ in range(_COPIES))
        means.append(np.mean([_uncorrected(data.assign(w=w)) for w in noisier], axis=0))
    return np.polyval(np.polyfit([0, *_ADDED], means, 2), -1)


def curve(shape: str, replicate: int) -> dict:
    rng = np.random.default_rng([1, replicate])
    data, truth = cohort(rng, 2000, CURVES[shape]), CURVES[shape](GRID) - CURVES[shape](0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = osmee.gam(f"Surv(t, d) ~ z + me(w, {SIGMA_W})", data).fit()
    band = results.smooth("w", at=GRID, ref=0)
    fits = {
        "naive": results.naive.smooth("w", at=GRID, ref=0)["fit"],
        "osmee": band["fit"],
        "calibration": _uncorrected(_calibrated(data)),
        "simex": _simex(data, rng),
    }
    covered = ((band["lower"] <= truth) & (truth <= band["upper"]))[GRID != 0]
    errors = {name: float(np.mean((fit - truth) ** 2)) for name, fit in fits.items()}
    return errors | {"coverage": covered.mean(), "events": data["d"].mean(), "warns": bool(caught)}


def slope(log_ratio: float, replicate: int) -> dict:
    data = cohort(np.random.default_rng([2, replicate]), 2000, lambda x: log_ratio * x)
    results = osmee.gam(f"Surv(t, d) ~ z + me(w, {SIGMA_W}, bs='linear')", data).fit()
    calibrated = osmee.gam("Surv(t, d) ~ z + w", _calibrated(data)).fit()
    low, high = results.conf_int().loc["me(w)"]

    def rejects(fit: osmee.GAMResults) -> bool:
        table = next(each for each in fit.summary().tables if "Proportional" in str(each.title))
        return float(table.data[-1][1]) < 0.05

    return {
        "naive": results.naive.params["me(w)"] / log_ratio,
        "calibration": calibrated.params["w"] / log_ratio,
        "osmee": results.params["me(w)"] / log_ratio,
        "coverage": bool(low <= log_ratio <= high),
        "naive_rejects_proportionality": rejects(results.naive),
        "rejects_proportionality": rejects(results),
    }


def main() -> None:
    study = Study.from_arguments(__doc__)
    shapes = list(CURVES)[: 1 if study.quick else None]
    tasks = [{"shape": s, "replicate": r} for r in study.replicates(50) for s in shapes]
    curves = study.run(curve, tasks).drop(columns="replicate").groupby("shape", sort=False).mean()
    for method in ("osmee", "calibration", "simex"):
        curves[f"{method}_gain"] = curves["naive"] / curves.pop(method)
    study.publish("cohort_curves", curves.drop(columns="naive"))
    tasks = [{"log_ratio": b, "replicate": r} for r in study.replicates(200) for b in (0.3, 1, 2)]
    slopes = study.run(slope, tasks).drop(columns="replicate")
    study.publish("cohort_slopes", slopes.groupby("log_ratio").mean())


if __name__ == "__main__":
    main()

"""Misclassified factors, and responses with error bars."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import osmee
from benchmarks.shared.runner import Study

N = 3000
RATES = {2: [[0.9, 0.1], [0.2, 0.8]], 3: [[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]}
GRID = np.linspace(-1.8, 1.8, 25)


def _draw(rng: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


def factor(classes: int, rates: str, family: str, z_is: str, replicate: int) -> dict:
    """The last class and a covariate that is correlated with it each have a coefficient of 1."""
    rng = np.random.default_rng([1, replicate])
    z = rng.normal(size=N)
    true = _draw(rng, softmax(np.outer(z, np.linspace(0, 1, classes)), axis=1))
    eta = true / (classes - 1) + z - 0.5
    data = pd.DataFrame({"s": _draw(rng, np.array(RATES[classes])[true]), "z": z})
    data["y"] = rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))
    data["w"], data["t"] = rng.normal(z, 0.5), np.where(rng.random(N) < 0.1, true, np.nan)
    option = f"matrix={RATES[classes]}" if rates == "stated" else "truth=t"
    term, label = ("z", "z") if z_is == "exact" else ("me(w, 0.5, bs='linear')", "me(w)")
    results = osmee.gam(f"y ~ mc(s, {option}) + {term}", data, family).fit()
    found = {}
    for name, own in (("factor", f"mc(s)[T.{classes - 1}]"), ("covariate", label)):
        found[f"naive_{name}"], found[name] = results.naive.params[own], results.params[own]
        found[f"{name}_coverage"] = bool(np.prod(results.conf_int().loc[own] - 1) < 0)
    return found


def error_bars(rng: np.random.Generator, mean: object, design: str) -> osmee.GAM:
    x, x_se, y_se = rng.normal(size=N), rng.uniform(0.3, 0.9, N), rng.uniform(0.1, 0.8, N)
    rho = rng.uniform(0.3, 0.8, N) * (design == "correlated")
    u, v = rng.normal(size=(2, N))
    y = rng.normal(mean(x), 0.3) + y_se * (rho * u + np.sqrt(1 - rho**2) * v)
    data = {"y": y, "y_se": y_se, "w": x + x_se * u, "x_se": x_se, "rho": rho}
    limit = ", lod=-0.4" * (design == "upper limits")
    pairs = {("w", "y"): "rho"} if design == "correlated" else None
    basis = ", bs='linear'" * (mean is _line)
    return osmee.gam(f"me(y, y_se{limit}) ~ me(w, x_se{basis})", data, error_corr=pairs)


def _line(x: np.ndarray) -> np.ndarray:
    return x


def _wave(x: np.ndarray) -> np.ndarray:
    return np.sin(1.3 * x)


def response(design: str, method: str, replicate: int) -> dict:
    line, wave = (
        error_bars(np.random.default_rng([2, replicate]), mean, design).fit(method)
        for mean in (_line, _wave)
    )
    band, truth = wave.get_prediction({"w": GRID}).summary_frame(), _wave(GRID)
    table = next(each for each in line.summary().tables if "Intrinsic" in str(each.title))
    return {
        "slope": line.params["me(w)"],
        "slope_coverage": bool(np.prod(line.conf_int().loc["me(w)"] - 1) < 0),
        "intrinsic_sd": line.scale**0.5,
        "sd_coverage": float(table.data[-1][2]) <= 0.3 <= float(table.data[-1][3]),
        "mse": np.mean((band["mean"] - truth) ** 2),
        "naive_mse": np.mean((wave.naive.predict({"w": GRID}) - truth) ** 2),
        "coverage": np.mean((band["mean_ci_lower"] <= truth) & (truth <= band["mean_ci_upper"])),
    }


def main() -> None:
    study = Study.from_arguments(__doc__)
    models = ("gaussian", "exact"), ("binomial", "exact"), ("gaussian", "noisy")
    cells = [
        {"classes": classes, "rates": rates, "family": family, "z_is": z_is}
        for classes in RATES
        for rates in ("stated", "validated")
        for family, z_is in models
    ]
    study.publish("factors", study.means(factor, cells, 200))
    cells = [
        {"design": design, "method": method}
        for design in ("independent", "correlated", "upper limits")
        for method in ("pql", "likelihood")
        if design != "upper limits" or method == "likelihood"
    ]
    table = study.means(response, cells, 100)
    table.insert(4, "gain", table.pop("naive_mse") / table.pop("mse"))
    study.publish("error_bars", table)


if __name__ == "__main__":
    main()

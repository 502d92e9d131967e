"""Surfaces and products whose margins are read with a reliability of 0.75."""

from __future__ import annotations

import numpy as np
import pandas as pd

import osmee
from benchmarks.shared.runner import Study

N, SIGMA = 8000, (1 / 3) ** 0.5
A, B = (each.ravel() for each in np.meshgrid(*[np.linspace(-1.6, 1.6, 11)] * 2))
SHAPES = {
    "ridge": lambda a, b: np.sin(a + b) + 0.4 * a * b,
    "hill": lambda a, b: 2 * np.exp(-((a - 0.3) ** 2 + (b + 0.3) ** 2) / 2),
    "a step that grows": lambda a, b: np.tanh(1.5 * a) * (1 + 0.4 * b),
}
TERMS = {"one": f"te(me(w, {SIGMA}), b)", "both": f"te(me(w, {SIGMA}), me(v, {SIGMA}))"}


def field(replicate: int) -> tuple[np.random.Generator, pd.DataFrame]:
    """`w` reads `a`, and `v` reads `b`."""
    rng = np.random.default_rng([3, replicate])
    a, b = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], N).T
    return rng, pd.DataFrame({"a": a, "b": b, "w": rng.normal(a, SIGMA), "v": rng.normal(b, SIGMA)})


def surface(shape: str, noisy: str, family: str, replicate: int) -> dict:
    rng, data = field(replicate)
    eta = SHAPES[shape](data.a, data.b)
    data["y"] = rng.normal(eta, 0.5) if family == "gaussian" else rng.poisson(np.exp(eta))
    results, grid = osmee.gam(f"y ~ {TERMS[noisy]}", data, family).fit(), {"w": A, "b": B, "v": B}
    band, truth = results.get_prediction(grid, which="linear").summary_frame(), SHAPES[shape](A, B)
    return {
        "mse": np.mean((band["mean"] - truth) ** 2),
        "naive_mse": np.mean((results.naive.predict(grid, which="linear") - truth) ** 2),
        "coverage": np.mean((band["mean_ci_lower"] <= truth) & (truth <= band["mean_ci_upper"])),
        "converged": results.converged,
    }


def product(method: str, replicate: int) -> dict:
    rng, data = field(replicate)
    data["y"] = rng.normal(data.a + data.b + 0.5 * data.a * data.b)
    terms, label = (f"me({name}, {SIGMA}, bs='linear')" for name in "wv"), "me(w):me(v)"
    results = osmee.gam("y ~ " + " * ".join(terms), data).fit(method)
    return {
        "naive": results.naive.params[label],
        "corrected": results.params[label],
        "coverage": bool(np.prod(results.conf_int().loc[label] - 0.5) < 0),
    }


def main() -> None:
    study = Study.from_arguments(__doc__)
    cells = [
        {"shape": shape, "noisy": noisy, "family": family}
        for shape in SHAPES
        for noisy in reversed(TERMS)
        for family in ("poisson", "gaussian")
    ]
    table = study.means(surface, cells, 20)
    table.insert(0, "gain", table.pop("naive_mse") / table.pop("mse"))
    study.publish("surfaces", table)
    study.publish("products", study.means(product, [{"method": "pql"}], 100))


if __name__ == "__main__":
    main()

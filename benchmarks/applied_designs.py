"""The designs of applied studies, from a noisy reference to a misclassified response.

Each design is tried with a normal and a skewed x. A line has the slope 0.7, and a covariate that
is correlated with x has the coefficient 0.3.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.shared.runner import Study, grid_of, rates
from benchmarks.shared.truths import GRID, SLOPE, curve

N = 3000


class Design(NamedTuple):
    """`term` is formatted with the basis, and with stated values that are drawn at random."""

    term: str
    response: str = "y"
    families: tuple[str, ...] = ("gaussian", "binomial")
    has_curve: bool = True
    scale: float | None = None
    kept: tuple[float, float] = (-np.inf, np.inf)


DESIGNS = {
    "two references": Design("me(q, reference=[b1, b2], {bs})"),
    "one reference": Design("me(q, reference=b1, {bs})", has_curve=False),
    "an instrument": Design("me(w, instrument=t, {bs})"),
    "differential error": Design("me(recalled, truth=measured, differential=True, {bs})"),
    "asymmetric bars": Design("me(lopsided, (0.4, 0.8), {bs})"),
    "a ceiling": Design("me(np.minimum(w, 1), 0.6, upper=1, {bs})"),
    "a cut": Design("me(w, 0.6, selected=(-0.7, None), {bs})", kept=(-0.7, np.inf)),
    "sigma_w with an SE": Design("me(w, {sigma}, sigma_w_se=0.05, {bs})"),
    "a reliability with an SE": Design("me(w, reliability={share}, reliability_se=0.05, {bs})"),
    "a response with stated rates": Design(
        "me(w, 0.6, {bs})", "mc(recorded, sensitivity=0.8, specificity=0.9)", ("binomial",)
    ),
    "a response with validated rows": Design(
        "s(x, {bs})", "mc(recorded, truth=reviewed)", ("binomial",)
    ),
    "no intrinsic scatter": Design("me(w, 0.6, {bs})", "me(y, 0.5)", ("gaussian",), scale=0),
}


def simulate(
    shape: str, family: str, f: Callable[[Any], Any], rng: np.random.Generator, n: int = N
) -> pd.DataFrame:
    """A quarter of the rows have references, whose errors are skewed."""
    x = rng.normal(size=n) if shape == "normal" else (rng.gamma(3, size=n) - 3) / 3**0.5
    z = rng.normal(0.3 * x)
    eta = f(x) + 0.3 * z
    y = rng.normal(eta, 0.5) if family == "gaussian" else rng.binomial(1, expit(eta))
    data = pd.DataFrame({"x": x, "z": z, "y": y, "w": rng.normal(x, 0.6)})
    data["q"], data["t"] = rng.normal(2 + 0.6 * x + 0.2 * z, 0.5), rng.normal(2 * x, 2)
    for name in ("b1", "b2"):
        data[name] = np.where(data.index % 4 == 0, x + 0.4 * (rng.gamma(2, size=n) - 2), np.nan)
    data["recorded"] = 1 * (rng.random(n) < np.where(y == 1, 0.8, 0.1))
    data["recalled"] = rng.normal(x - 0.4 * y, 0.4 + 0.2 * (y > 0.5))
    data["measured"] = data.x.where(data.index % 4 == 0)
    deviate = rng.normal(size=n)
    data["lopsided"] = x - deviate * np.where(deviate > 0, 0.8, 0.4)
    return data.assign(reviewed=data.y.where(rng.random(n) < 0.1 + 0.2 * data.recorded))


def fit(name: str, data: pd.DataFrame, family: str, bs: str, z: float = 0.0) -> osmee.GAMResults:
    """`z` is the error of a stated value, in its standard errors."""
    design = DESIGNS[name]
    term = design.term.format(bs=bs, sigma=0.6 + 0.05 * z, share=1 / 1.36 + 0.05 * z)
    data = data[data.w.between(*design.kept)]
    return osmee.gam(f"{design.response} ~ z + {term}", data, family).fit(scale=design.scale)


def one_design(name: str, shape: str, family: str, replicate: int) -> dict:
    rng = np.random.default_rng([28, replicate])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", osmee.OsmeeWarning)
        data = simulate(shape, family, lambda x: SLOPE * x, rng)
        line = fit(name, data, family, "bs='linear'", rng.normal()).summary_frame().iloc[-1]
    found = {
        "slope": line["estimate"] / SLOPE,
        "naive_slope": line["naive"] / SLOPE,
        "covered": float(line["lower"] <= SLOPE <= line["upper"]),
        "warned": float(bool(caught)),
    }
    if DESIGNS[name].has_curve and replicate % 5 == 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", osmee.OsmeeWarning)
            results = fit(name, simulate(shape, family, curve, rng), family, "k=12", rng.normal())
            label, truth = results.edf.index[0], curve(GRID) - curve(0)
            own, naive = (each.smooth(label, at=GRID, ref=0) for each in (results, results.naive))
        found["mse"], found["naive_mse"] = (np.mean((f["fit"] - truth) ** 2) for f in (own, naive))
        found["band"] = np.mean(abs(own["fit"] - truth) <= 1.96 * own["se"] + 1e-12)
    return found


def main() -> None:
    study = Study.from_arguments(__doc__)
    every = grid_of(
        name=tuple(DESIGNS), shape=("normal", "skewed"), family=("gaussian", "binomial")
    )
    settings = [each for each in every if each["family"] in DESIGNS[each["name"]].families]
    rates(study, one_design, settings[:1] if study.quick else settings, 200, list(settings[0]))


if __name__ == "__main__":
    main()

"""Whether intervals cover, tests keep their size, and the family guard fires when it should."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

import osmee
from benchmarks.shared.runner import Study, grid_of, rates
from benchmarks.shared.scenarios import CASES, FAMILIES, OURS, PAPER, simulate
from benchmarks.shared.truths import covers, respond

ENGINES = ("pql", "likelihood")
NB = "negative_binomial"
WRONG = (
    "overdispersed counts", "zero-inflated counts", "zero-inflated, as NB",
    "skewed, as Gaussian", "heavy-tailed, as Gaussian", "lognormal, as gamma",
)  # fmt: skip


def slope_coverage(design: str, family: str, method: str, replicate: int) -> dict:
    """A linear slope in 1000 rows, when the error model is itself estimated."""
    rng, n = np.random.default_rng([1, replicate]), 1000
    rows = np.arange(n)
    x = rng.normal(size=n)[rows // 4 if design == "4 rows a subject" else rows]
    w, again = x + 0.7 * rng.normal(size=(2, n))
    data = pd.DataFrame({"y": respond(family, 0.8 * x, rng), "w": w, "id": rows // 4})
    data["w2"], data["known"] = np.where(rows < 50, again, np.nan), np.where(rows < 100, x, np.nan)
    options = {
        "50 replicated": "replicates=[w2]",
        "100 validated": "truth=known",
        "4 rows a subject": "group=id",
    }
    results = osmee.gam(f"y ~ me(w, {options[design]}, bs='linear')", data, family).fit(method)
    return {"covers": covers(results, "me(w)", 0.8)}


def beside_random_effects(x_of: str, family: str, method: str, replicate: int) -> dict:
    """A linear slope beside random intercepts, in 250 subjects of four rows."""
    rng, ids = np.random.default_rng([3, replicate]), np.arange(1000) // 4
    x, error = rng.normal(size=(2, 1000))[:, ids if x_of == "subject" else slice(None)]
    y = respond(family, 0.8 * x + rng.normal(0, 0.5, 250)[ids], rng)
    data = pd.DataFrame({"y": y, "w": x + 0.7 * error, "id": ids})
    term = f"me(w, 0.7, bs='linear'{', group=id' if x_of == 'subject' else ''})"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = osmee.gam(f"y ~ {term} + re(id)", data, family).fit(method)
    return {
        "covers": covers(results, "me(w)", 0.8),
        "slope": float(results.params["me(w)"]),
        "warns": bool(caught),
    }


def beside_a_smooth(truth: str, family: str, method: str, replicate: int) -> dict:
    """A covariate correlated with x, in 500 rows, beside a curve or beside no effect of x."""
    rng, n = np.random.default_rng([2, replicate]), 500
    v = rng.normal(size=n)
    x = 0.5 * v + 0.75**0.5 * rng.normal(size=n)
    signal = np.sin(1.5 * x) * (truth == "curved")
    data = pd.DataFrame(
        {"y": respond(family, 0.4 * v + signal, rng), "v": v, "w": rng.normal(x, 0.6)}
    )
    results = osmee.gam("y ~ v + me(w, 0.6)", data, family).fit(method)
    band = results.smooth("me(w)", simultaneous=True)
    # A curve is centred over the readings, so the truth is too.
    curve = (np.sin(1.5 * band["x"]) - np.sin(1.5 * data["w"]).mean()) * (truth == "curved")
    return {
        "covariate_covers": covers(results, "v", 0.4),
        "band_covers_all": bool(curve.between(band["lower"], band["upper"]).all()),
        "test_rejects": float(results.summary().tables[2].data[1][-1]) < 0.05,
    }


def guard(truth: str, fitted: str, method: str, case: str, law: str, replicate: int) -> dict:
    """Whether a fit to 512 rows warns."""
    data, spec = simulate(case, law, truth, 512, replicate), CASES[case]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        osmee.gam(f"y ~ me(w, {spec.sigma_w})", data, fitted).fit(method)
    return {"warns": bool(caught)}


def wrong_family(response: str, replicate: int) -> dict:
    """The default fit to 500 rows whose mean is as the family has it, and whose shape is not."""
    rng, n = np.random.default_rng([4, replicate]), 500
    x, grid = rng.normal(size=n), np.linspace(-1.7, 1.7, 35)
    mean, truth = (np.exp(1 + np.sin(1.5 * at)) for at in (x, grid))
    family, y = {
        "overdispersed counts": ("poisson", rng.negative_binomial(2, 2 / (2 + mean))),
        "zero-inflated counts": ("poisson", rng.poisson(mean / 0.7) * (rng.random(n) < 0.7)),
        "zero-inflated, as NB": (NB, rng.poisson(mean / 0.7) * (rng.random(n) < 0.7)),
        "skewed, as Gaussian": ("gaussian", mean + 1.5 * (rng.exponential(size=n) - 1)),
        "heavy-tailed, as Gaussian": ("gaussian", mean + rng.standard_t(3, n)),
        "lognormal, as gamma": ("gamma", mean * rng.lognormal(-0.32, 0.8, n)),
    }[response]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = osmee.gam("y ~ me(w, 0.6)", {"y": y, "w": rng.normal(x, 0.6)}, family).fit()
    ours, naive = (np.mean((r.predict({"w": grid}) - truth) ** 2) for r in (results, results.naive))
    return {"mse": ours, "naive_mse": naive, "warns": bool(caught)}


def main() -> None:
    study = Study.from_arguments(__doc__)
    designs = ("50 replicated", "100 validated", "4 rows a subject")
    slopes = grid_of(design=designs, family=("gaussian", "binomial", "poisson"), method=ENGINES)
    rates(study, slope_coverage, slopes, 500, ["design", "family", "method"])
    levels = grid_of(x_of=("row", "subject"), family=("gaussian", "poisson"), method=ENGINES)
    rates(study, beside_random_effects, levels, 500, ["x_of", "family", "method"])
    families = ("gaussian", "poisson", "binomial")
    smooths = grid_of(truth=("curved", "flat"), family=families, method=ENGINES)
    rates(study, beside_a_smooth, smooths, 1000, ["truth", "family", "method"])
    pairs = [(family, family) for family in FAMILIES] + [(NB, "poisson")]
    fits = [
        {"truth": truth, "fitted": fitted, "method": method, "case": case, "law": law}
        for truth, fitted in pairs
        for method in ENGINES
        for case, law in (PAPER[2:3] if study.quick else PAPER + OURS)
    ]
    rates(study, guard, fits, 15, ["truth", "fitted", "method"])
    rates(study, wrong_family, grid_of(response=WRONG), 100, ["response"])


if __name__ == "__main__":
    main()

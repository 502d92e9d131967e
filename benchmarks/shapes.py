"""Stated shapes, polynomials, nested groups and random curves, against a known truth.

Where the error is skewed too, the fit is told only its SD, or is given a repeat.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.scorecard.methods import corrected
from benchmarks.scorecard.quantities import curve, truths
from benchmarks.scorecard.trials import ROWS, two_repeats
from benchmarks.shared.runner import Study, grid_of, rates
from benchmarks.shared.truths import SIGMA, covers, respond, standard

GRID = np.linspace(-1.3, 1.8, 32)
FAMILIES, LAWS = ("gaussian", "binomial", "poisson"), ("normal", "skewed x", "both skewed")
#: Each curve, with the shape that is stated for it. The last does not have it.
TRUTHS = {
    "step": (lambda x: np.tanh(2 * x), "increasing"),
    "threshold": (lambda x: 0.8 * np.maximum(x - 0.3, 0) / (1 + 0.1 * x**2), "increasing"),
    "decay": (lambda x: 1.5 * expit(-2 * x - 1), "decreasing"),
    "line": (lambda x: 0.3 * x, "increasing"),
    "flat": (lambda x: 0 * x, "increasing"),
    "valley": (lambda x: 0.8 * np.hypot(x - 0.3, 0.5) - 0.5, "convex"),
    "plateau": (lambda x: np.minimum(x, 0.2), "concave"),
    "contradicted": (lambda x: np.sin(1.5 * x), "increasing"),
}


def read(x: np.ndarray, law: str, rng: np.random.Generator) -> np.ndarray:
    return x + SIGMA * standard(law if law == "both skewed" else "normal", rng, len(x))


def stated_shape(truth: str, family: str, law: str, replicate: int) -> dict:
    """Errors are on the link scale, from the 1st to the 99th percentile of x, at n = 1000."""
    rng, (f, shape) = np.random.default_rng([32, replicate]), TRUTHS[truth]
    x = standard(law, rng, 1000)
    data = {"w": read(x, law, rng), "y": respond(family, f(x), rng, sd=1)}
    grid = np.linspace(*np.quantile(x, [0.01, 0.99]), 40)
    held = osmee.gam(f"y ~ me(w, {SIGMA}, shape='{shape}')", data, family).fit()
    free = osmee.gam(f"y ~ me(w, {SIGMA})", data, family).fit()
    found = {
        "refuted": 1 - held.check().loc[f"me(w): the curve is {shape}", "ok"],
        "converged": float(held.converged),
    }
    for prefix, results in ("", held), ("free_", free), ("naive_", held.naive):
        frame = results.get_prediction({"w": grid}, which="linear").summary_frame()
        inside = (frame["mean_ci_lower"] <= f(grid)) & (f(grid) <= frame["mean_ci_upper"])
        found |= {f"{prefix}mse": np.mean((frame["mean"] - f(grid)) ** 2)}
        found |= {f"{prefix}covered": inside.mean()}
    return {name: float(value) for name, value in found.items()}


def true_curve(name: str) -> np.ndarray:
    return truths("two repeats", name)["curve"]


def shape_under_real_error(name: str, replicate: int) -> dict:
    """The scorecard's two repeats, with the direction of the curve on the true values stated."""
    truth, case = true_curve(name), two_repeats(name, replicate)
    shape = "increasing" if truth[-1] > truth[0] else "decreasing"
    found = {}
    for prefix, options in ("", f", shape='{shape}'"), ("free_", ""):
        fit = curve(case, corrected(case, options=options))[0]
        found[f"{prefix}mse"] = float(np.mean((fit - truth) ** 2) / np.var(truth))
    return found


def quadratic(family: str, law: str, error: str, replicate: int) -> dict:
    """The truth is 0.3 x - 0.3 x^2, which peaks at 0.5. Calibration squares E[x | w]."""
    rng, n = np.random.default_rng([33, replicate]), 3000
    x = standard(law, rng, n)
    w, again = (read(x, law, rng) for _ in range(2))
    data = {"w": w, "again": again, "y": respond(family, 0.5 + 0.3 * x - 0.3 * x**2, rng, sd=1)}
    results = osmee.gam(f"y ~ me(w, {error}, bs='poly')", data, family).fit()
    mean, share = ((w + again) / 2, 2) if "again" in error else (w, 1)
    data["m"] = mean.mean() + (1 - SIGMA**2 / share / mean.var()) * (mean - mean.mean())
    calibrated = osmee.gam("y ~ m + I(m**2)", data, family).fit()
    peak = results.turning_point("me(w)", "max")
    return {
        "slope": results.params["me(w)"] / 0.3,
        "square": results.params["me(w)^2"] / -0.3,
        "naive_square": results.naive.params["me(w)^2"] / -0.3,
        "calibrated_square": calibrated.params.iloc[2] / -0.3,
        "slope_covered": covers(results, "me(w)", 0.3),
        "square_covered": covers(results, "me(w)^2", -0.3),
        "peak_covered": float(peak["lower"] <= 0.5 <= peak["upper"]),
    }


def nested_groups(family: str, law: str, replicate: int) -> dict:
    """12 sites of 6 plots, with SDs of 0.5 and 0.4, and a slope of 0.5."""
    rng, n = np.random.default_rng([34, replicate]), 2000
    site, plot, x = rng.integers(12, size=n), rng.integers(6, size=n), standard(law, rng, n)
    eta = 0.5 * x + rng.normal(0, 0.5, 12)[site] + rng.normal(0, 0.4, (12, 6))[site, plot]
    data = {"site": site, "plot": plot, "y": respond(family, eta, rng, sd=1)}
    data["w"] = read(x, law, rng)
    results = osmee.gam(f"y ~ me(w, {SIGMA}, bs='linear') + re(site/plot)", data, family).fit()
    return {
        "slope": results.params["me(w)"] / 0.5,
        "naive_slope": results.naive.params["me(w)"] / 0.5,
        "covered": covers(results, "me(w)", 0.5),
        "plot_sd": (results.scale / results.lambdas["re(site:plot)"]) ** 0.5 / 0.4,
    }


def random_curves(family: str, law: str, replicate: int) -> dict:
    """30 sites of 100 rows. The errors are those of each site's whole curve, on the link scale."""
    rng, n = np.random.default_rng([35, replicate]), 3000
    own = rng.normal(0, 0.4, (3, 30))

    def f(x: Any, site: Any) -> Any:
        return np.tanh(x) * (0.7 + own[0, site]) + own[1, site] + own[2, site] * np.cos(1.5 * x)

    site, x = np.arange(n) % 30, standard(law, rng, n)
    data = {"site": site, "y": respond(family, f(x, site), rng, sd=1)}
    data["w"], term = read(x, law, rng), f"me(w, {SIGMA}"
    curves = osmee.gam(f"y ~ {term}) + {term}, by=site, random=True)", data, family).fit()
    shifts = osmee.gam(f"y ~ {term}) + re(site)", data, family).fit()
    new = pd.DataFrame({"w": np.tile(GRID, 30), "site": np.arange(30).repeat(len(GRID))})
    truth, found = f(new.w, new.site), {"converged": float(curves.converged)}
    for prefix, results in ("", curves), ("shifts_", shifts), ("naive_", curves.naive):
        frame = results.get_prediction(new, which="linear").summary_frame()
        inside = (frame["mean_ci_lower"] <= truth) & (truth <= frame["mean_ci_upper"])
        found |= {f"{prefix}mse": np.mean((frame["mean"] - truth) ** 2)}
        found |= {f"{prefix}covered": inside.mean()}
    return found


def main() -> None:
    study = Study.from_arguments(__doc__)
    for function, settings, count in (
        (stated_shape, grid_of(truth=tuple(TRUTHS), family=FAMILIES, law=LAWS), 40),
        (
            quadratic,
            grid_of(family=FAMILIES, law=LAWS, error=(f"{SIGMA}", "replicates=[again]")),
            100,
        ),
        (nested_groups, grid_of(family=FAMILIES, law=LAWS), 100),
        (random_curves, grid_of(family=FAMILIES, law=LAWS), 10),
    ):
        rates(study, function, settings[:1] if study.quick else settings, count, [*settings[0]])
    if not study.quick:
        names = ROWS["two repeats"].studies
        monotone = [n for n in names if len(set(np.sign(np.diff(true_curve(n))))) == 1]
        rates(study, shape_under_real_error, grid_of(name=tuple(monotone)), 10, ["name"])


if __name__ == "__main__":
    main()

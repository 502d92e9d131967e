"""Whether ratios, differences, effects and nadirs are covered, and a line is taken for one."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import osmee
from benchmarks.shared.runner import Study, grid_of, rates
from benchmarks.shared.truths import respond

N, SIGMA_W = 1500, 0.6
SHAPES = {
    "normal": stats.norm(),
    "uniform": stats.uniform(-(3**0.5), 12**0.5),
    "skewed": stats.gamma(2, -(2**0.5), 0.5**0.5),
}
_AT, _NADIR = np.array([-1.0, -0.5, 0.5, 1.0, 1.5]), -0.2


def _valley(x: np.ndarray) -> np.ndarray:
    return 0.6 - 1.4 * np.exp(-((x - _NADIR) ** 2) / 1.5)


def _share_inside(truth: np.ndarray, low: pd.Series, high: pd.Series) -> float:
    return float(np.mean((np.asarray(low) <= truth) & (truth <= np.asarray(high))))


def published_quantities(shape: str, family: str, replicate: int) -> dict:
    """A valley, to which a second group adds 0.3 + 0.3 x."""
    rng = np.random.default_rng([5, replicate])
    x, second = SHAPES[shape].rvs(N, rng), rng.integers(2, size=N)
    data = pd.DataFrame({"w": rng.normal(x, SIGMA_W), "g": np.array(["a", "b"])[second]})
    data["y"] = respond(family, _valley(x), rng)
    data["y2"] = respond(family, _valley(x) + second * (0.3 + 0.3 * x), rng)
    one = osmee.gam(f"y ~ me(w, {SIGMA_W}, k=20)", data, family).fit()
    two = osmee.gam(f"y2 ~ me(w, {SIGMA_W}, by=g, k=20)", data, family).fit()
    ratio, nadir = one.smooth("w", at=_AT, ref=0, exp=True), one.turning_point("w")
    gap, effect = two.smooth("w", at=_AT, minus="a"), one.get_margeff().conf_int()[0]
    inverse = {"gaussian": np.asarray, "poisson": np.exp, "binomial": expit}[family]
    slope = np.mean(inverse(_valley(x + 1e-4)) - inverse(_valley(x - 1e-4))) / 2e-4
    truth = np.exp(_valley(_AT) - _valley(np.zeros(1)))
    quartiles = one.categories("w")[1:]
    population = _valley(SHAPES[shape].ppf((np.arange(4000) + 0.5) / 4000))
    averages = population.reshape(4, -1).mean(axis=1)
    steps = averages[1:] - averages[0]
    return {
        "quartiles": _share_inside(steps, quartiles["lower"], quartiles["upper"]),
        "quartiles_error": float(np.mean(np.abs(quartiles["fit"] - steps))),
        "quartiles_naive_error": float(np.mean(np.abs(quartiles["naive"] - steps))),
        "ratio": _share_inside(truth, ratio["lower"], ratio["upper"]),
        "difference": _share_inside(0.3 + 0.3 * _AT, gap["lower"], gap["upper"]),
        "nadir": bool(nadir["lower"] <= _NADIR <= nadir["upper"]),
        "marginal_effect": bool(effect[0] <= slope <= effect[1]),
        "valley_found": bool(one.smooth_tests()["p_linear"].iloc[0] < 0.05),
    }


def linearity(shape: str, family: str, replicate: int) -> dict:
    rng = np.random.default_rng([6, replicate])
    x = SHAPES[shape].rvs(N, rng)
    data = {
        "w": rng.normal(x, SIGMA_W),
        "y": respond(family, x * (1 if family != "poisson" else 0.5), rng),
    }
    results = osmee.gam(f"y ~ me(w, {SIGMA_W})", data, family).fit()
    return {"rejects": bool(results.smooth_tests()["p_linear"].iloc[0] < 0.05)}


def main() -> None:
    study = Study.from_arguments(__doc__)
    settings = grid_of(shape=tuple(SHAPES), family=("gaussian", "poisson", "binomial"))
    chosen = settings[:1] if study.quick else settings
    rates(study, linearity, chosen, 300, ["shape", "family"])
    rates(study, published_quantities, chosen, 200, ["shape", "family"])


if __name__ == "__main__":
    main()

"""Random mixes of features, against a known slope of 0.5. Half have a skewed x or a skewed error.

Each fit also goes through its summary, checks, plots, predictions and a saved file. A mix may be
refused with an OsmeeError. Any other exception stops the study.
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.special import expit

import osmee
from benchmarks.shared.runner import Study
from benchmarks.shared.truths import standard

N, SLOPE, LEVELS = 1500, 0.5, 50
ERRORS = (
    "0.5", "se", "replicates=[again]", "truth=gold", "0.5, lod=-1", "0.5, upper=1.5",
    "instrument=again", "reference=[b1, b2]", "0.5, sigma_w_se=0.01",
)  # fmt: skip
BASES = ("bs='linear'", "bs='poly'", "k=12", "k=12, shape='increasing'")
FAMILIES = ("gaussian", "binomial", "poisson", "negative_binomial", "gamma", "cox", "ordinal")
#: Each further term, with the part of the linear predictor that it stands for.
TERMS = {
    "z": "0.3 * z",
    "s(v, shape='concave')": "-0.2 * v**2",
    "s(v, bs='poly', degree=3)": "0.1 * v**2",
    "re(site/plot)": "shift",
    "s(t, by=id, random=True, k=5)": "own * cos(t / 10)",
    "me(u, 0.4, by=id, random=True, k=4)": "own * second",
    "me(u, 0.4, k=8, shape='convex', by=C(sex))": "0.15 * second**2",
    "mc(record, sensitivity=0.9, specificity=0.9)": "0.4 * flag",
    "te(z, t)": "0.01 * z * t",
}


def simulate(law: str, rng: np.random.Generator) -> pd.DataFrame:
    x = standard("normal" if law == "normal" else "skewed", rng, N)
    data = pd.DataFrame(rng.normal(size=(N, 3)), columns=["z", "v", "second"])
    data["x"], data["se"] = x, rng.uniform(0.3, 0.7, N)
    data["z"] += 0.3 * x
    for name in "error", "error_again", "error_1", "error_2":
        data[name] = standard("skewed" if law == "both skewed" else "normal", rng, N)
    data["again"], data["gold"] = x + 0.5 * data.error_again, data.x.where(rng.random(N) < 0.2)
    data["b1"], data["b2"] = x + 0.5 * data.error_1, x + 0.5 * data.error_2
    data["id"], data["t"] = np.divmod(np.arange(N), N // LEVELS)
    data["site"], data["plot"] = np.divmod(data.id, 5)
    data["shift"] = rng.normal(0, 0.3, 10)[data.site] + rng.normal(0, 0.3, LEVELS)[data.id]
    data["own"], data["u"] = rng.normal(0, 0.3, LEVELS)[data.id], rng.normal(data.second, 0.4)
    data["flag"], data["sex"] = rng.integers(2, size=(2, N))
    data["record"], data["weight"] = data.flag ^ (rng.random(N) < 0.1), rng.uniform(1, 3, N)
    return data


def respond(family: str, eta: pd.Series, rho: float, rng: np.random.Generator) -> pd.Series:
    """Each family by its quantile function, at a normal autoregression."""
    process = signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=N + 50))[50:]
    chance, mean = stats.norm.cdf(process), np.exp(eta)
    return {
        "gaussian": lambda: eta + process,
        "binomial": lambda: 1 * (chance < expit(eta)),
        "poisson": lambda: stats.poisson.ppf(chance, mean),
        "negative_binomial": lambda: stats.nbinom.ppf(chance, 3, 3 / (3 + mean)),
        "gamma": lambda: mean * stats.gamma.ppf(chance, 3) / 3,
        "cox": lambda: stats.expon.ppf(chance) / mean,
        "ordinal": lambda: np.digitize(eta + stats.logistic.ppf(chance), [-0.5, 1]),
    }[family]()


def exercise(results: osmee.GAMResults, data: pd.DataFrame) -> None:
    with tempfile.TemporaryDirectory() as folder:
        results.save(path := Path(folder, "model"))
        loaded = osmee.load(path)
    text = str(results.summary())
    assert str(loaded.summary()) == text and results.methods() and len(results.check())
    assert np.isfinite(np.asarray(loaded.get_prediction(data.head(), at="observed").se_mean)).all()
    loaded.plot()
    loaded.remove_data()
    assert str(loaded.summary()) == text
    plt.close("all")


def mix(replicate: int) -> dict:
    rng = np.random.default_rng([37, replicate])
    law = str(rng.choice(["normal", "normal", "skewed x", "both skewed"]))
    family, error, basis = (str(rng.choice(each)) for each in (FAMILIES, ERRORS, BASES))
    # One term for each variable.
    drawn = rng.choice(list(TERMS), rng.integers(4), replace=False)
    terms = list({term[:4]: str(term) for term in drawn}.values())
    rho, data = 0.6 * (rng.random() < 0.35), simulate(law, rng)
    data["w"] = data.x + (data.se if error == "se" else 0.5) * data.error
    eta = data.eval(" + ".join([f"{SLOPE} * x", *map(TERMS.get, terms)]))
    data["y"] = respond(family, eta, rho, rng)
    left = "Surv(np.minimum(y, 2), y < 2)" if family == "cox" else "y"
    formula = f"{left} ~ " + " + ".join([f"me(w, {error}, {basis})", *terms])
    arguments = {"correlation": osmee.AR1("t", "id") if rho else None}
    arguments["survey"] = osmee.Survey("weight", psu="id") if rng.random() < 0.1 else None
    method = "likelihood" if rng.random() < 0.2 else "pql"
    found = {"law": law, "family": family, "formula": formula, "rho": rho, "method": method}
    try:
        results = osmee.gam(formula, data, family, **arguments).fit(method)
    except osmee.OsmeeError as refusal:
        return found | {"refusal": str(refusal)}
    exercise(results, data)
    rise = results.smooth("me(w)", at=1, ref=-1).iloc[0]
    z = (rise["fit"] - 2 * SLOPE) / rise["se"]
    return found | {"slope": rise["fit"] / 2 / SLOPE, "z": z, "converged": results.converged}


def main() -> None:
    study = Study.from_arguments(__doc__)
    fits = study.run(mix, [{"replicate": r} for r in study.replicates(400)])
    fitted = fits.reindex(columns=["law", "slope", "z", "converged"]).dropna().infer_objects()
    by_law = fitted.assign(covered=fitted.z.abs() < 1.96, size=fitted.z.abs()).groupby("law")
    table = by_law[["slope", "z", "covered", "converged"]].mean()
    table = table.assign(largest_z=by_law["size"].max(), fitted=by_law.size())
    study.publish("mixes", table.assign(drawn=fits.groupby("law").size()))


if __name__ == "__main__":
    main()

"""Coverage under informative sampling with clusters, for slopes and for a curve."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.shared.runner import Study

GRID = np.linspace(-1.8, 1.8, 25)
DESIGN = osmee.Survey(weights="weight", strata="stratum", psu="psu")
ERRORS = {"stated": "sigma_w=0.6", "repeats": "replicates=[w2]", "validated": "truth=t"}


def sample(rng: np.random.Generator, mean: object, family: str) -> pd.DataFrame:
    """40 PSUs in 20 strata. High responses are five times as likely to be drawn.

    x, the errors and a Gaussian response's residuals each share a part within a PSU.
    """
    psu = np.repeat(np.arange(40), 200)

    def clustered(share: float) -> np.ndarray:
        return rng.normal(rng.normal(0, share**0.5, 40)[psu], (1 - share) ** 0.5)

    x = clustered(0.1)
    if family == "gaussian":
        y = mean(x) + 0.6 * clustered(0.1)
    else:
        y = rng.binomial(1, expit(mean(x) - 1))
    chance = np.where(y > 0.7, 0.75, 0.15)
    w, w2 = x + 0.6 * clustered(0.02), x + 0.6 * clustered(0.02)
    second = rng.random(len(x)) < 0.25
    data = pd.DataFrame({"y": y, "w": w, "psu": psu, "stratum": psu // 2, "weight": 1 / chance})
    data = data.assign(w2=np.where(second, w2, np.nan), t=np.where(second, x, np.nan))
    return data[rng.random(len(x)) < chance]


def slope(family: str, error: str, replicate: int) -> dict:
    data = sample(np.random.default_rng([1, replicate]), lambda x: x, family)
    formula = f"y ~ me(w, {ERRORS[error]}, bs='linear')"
    results, plain = (osmee.gam(formula, data, family, survey=d).fit() for d in (DESIGN, None))
    covers = [bool(np.prod(r.conf_int().loc["me(w)"] - 1) < 0) for r in (results, plain)]
    return {
        "slope": results.params["me(w)"],
        "se": results.bse["me(w)"],
        "coverage": covers[0],
        "coverage_ignoring_the_design": covers[1],
    }


def curve(family: str, replicate: int) -> dict:
    data = sample(np.random.default_rng([2, replicate]), lambda x: np.sin(1.3 * x), family)
    results = osmee.gam("y ~ me(w, 0.6)", data, family, survey=DESIGN).fit()
    truth = np.sin(1.3 * GRID) - (family == "binomial")
    band = results.get_prediction({"w": GRID}, which="linear").summary_frame()
    return {
        "mse": np.mean((band["mean"] - truth) ** 2),
        "naive_mse": np.mean((results.naive.predict({"w": GRID}, which="linear") - truth) ** 2),
        "coverage": np.mean((band["mean_ci_lower"] <= truth) & (truth <= band["mean_ci_upper"])),
    }


def main() -> None:
    study, families = Study.from_arguments(__doc__), ("gaussian", "binomial")
    cells = [{"family": f, "error": e} for f in families for e in ERRORS]
    runs = study.run(slope, [c | {"replicate": r} for r in study.replicates(200) for c in cells])
    by = runs.drop(columns="replicate").groupby(["family", "error"], sort=False)
    study.publish("survey_slopes", by.mean().assign(sd=by["slope"].std()))
    tasks = [{"family": f, "replicate": r} for r in study.replicates(200) for f in families]
    curves = study.run(curve, tasks).drop(columns="replicate").groupby("family", sort=False).mean()
    curves.insert(0, "gain", curves.pop("naive_mse") / curves.pop("mse"))
    study.publish("survey_curves", curves)


if __name__ == "__main__":
    main()

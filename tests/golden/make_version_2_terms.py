"""How the files in version_2_terms/ were made. They stand for users' files: never remake them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import osmee
from tests.golden.make_version_1_complete import numbers

FOLDER = Path(__file__).parent / "version_2_terms"
LINES = "me(w, 0.5, bs='linear') * me(v, 0.4, bs='linear')"
MODELS = {
    "cox": ("Surv(entry, t, d) ~ me(w, 0.5, k=6) + z + strata(g)", {}, {}),
    "survey": ("y ~ me(w, 0.5, k=6)", {"survey": osmee.Survey("weight", "g", "psu")}, {}),
    "clusters": (f"y ~ {LINES}", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}),
    "factors": ("y ~ mc(s, truth=true) * z + mc(g, sensitivity=0.9, specificity=0.95)", {}, {}),
    "error_bars": ("me(y, se) ~ me(w, se, k=6)", {"error_corr": {("w", "y"): "rho"}}, {}),
    "upper_limits": ("me(y, se, lod=-0.5) ~ me(w, 0.5, k=6)", {}, {}),
    "surface": ("y ~ te(me(w, 0.5), z, k=4, by=C(g)) + s(t, bs='cc', period=1, k=5)", {}, {}),
}


def frame(n=300):
    rng = np.random.default_rng(0)
    x, other, z = rng.normal(size=(3, n))
    true, entry = rng.binomial(1, 0.4, n), rng.uniform(0, 0.5, n)
    eta = np.sin(x) + 0.5 * true + 0.3 * z + 0.3 * x * other
    data = pd.DataFrame({"w": rng.normal(x, 0.5), "v": rng.normal(other, 0.4), "z": z})
    data["y"], data["se"] = rng.normal(eta, 0.6), rng.uniform(0.3, 0.6, n)
    data["entry"], data["t"] = entry, entry + rng.exponential(np.exp(-eta))
    data["d"], data["g"], data["psu"] = rng.binomial(1, 0.7, n), np.arange(n) % 2, np.arange(n) % 20
    data["s"] = np.where(rng.random(n) < 0.85, true, 1 - true)
    data["true"] = np.where(np.arange(n) < 100, true, np.nan)
    return data.assign(weight=rng.uniform(1, 4, n), rho=rng.uniform(0, 0.3, n))


if __name__ == "__main__":
    FOLDER.mkdir()
    expected = {}
    for name, (formula, arguments, options) in MODELS.items():
        results = osmee.gam(formula, frame(), **arguments).fit(**options)
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = numbers(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

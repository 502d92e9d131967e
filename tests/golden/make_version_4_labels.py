"""How the files in version_4_labels/ were made. Never make them again."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import osmee
from tests.golden.make_version_2_errors import error_numbers
from tests.golden.make_version_4 import averages
from tests.simulate import noisy

FOLDER = Path(__file__).parent / "version_4_labels"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    data, rng = noisy(300), np.random.default_rng(1)
    data["a"], data["b"] = rng.normal(data.x, np.where(data.v > data.v.median(), 1, 0.3), (2, 300))
    data = data.assign(gold=data.x[:90], exact=data.y[:90], guess=rng.normal(data.y, 0.5), p=0.3)
    visits = pd.DataFrame({"id": np.repeat(range(60), 4), "t": np.tile([0.0, 1, 2, 3], 60)})
    path = rng.normal(size=60)[visits.id] + rng.normal(0, 0.3, 60)[visits.id] * visits.t
    visits = visits.assign(w=rng.normal(path, 0.5), y=rng.normal(path, 0.5))
    fits = {
        "guesses": ("me(guess, truth=exact) ~ v + me(w, truth=gold, truth_prob=p, k=6)", data),
        "error_by_covariates": ("y ~ v + me(a, replicates=[b], k=6)", data),
        "straight_rival": ("y ~ me(w, group=id, time=t, bs='linear')", visits),
    }
    expected = {}
    for name, (formula, rows) in fits.items():
        results = osmee.gam(formula, rows).fit()
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = error_numbers(results) | averages(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

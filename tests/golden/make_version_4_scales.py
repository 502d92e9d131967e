"""How the files in version_4_scales/ were made. Never make them again."""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from tests.golden.make_version_2_errors import error_numbers
from tests.golden.make_version_4 import averages
from tests.simulate import noisy

FOLDER = Path(__file__).parent / "version_4_scales"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    data, rng = noisy(200), np.random.default_rng(1)
    data["q1"], data["q2"], data["q3"] = rng.normal([data.x, data.x, -data.x], 0.7)
    data["score"], data["arm"] = (data.q1 + data.q2 - data.q3) / 3, rng.choice(["a", "b"], 200)
    data["body mass"] = data.v
    fits = {
        "items": ("y ~ v + me(score, items=[q1, q2, -q3], k=6)", {}),
        "slopes_alone": ("y ~ `body mass` + C(arm):me(w, 0.4, bs='linear')", {}),
        "leverage": ("y ~ C(arm) * me(q1, replicates=[q2], bs='linear')", {"cov_type": "HC3"}),
    }
    expected = {}
    for name, (formula, options) in fits.items():
        results = osmee.gam(formula, data).fit(**options)
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = error_numbers(results) | averages(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

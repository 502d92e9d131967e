"""How the files in version_4_parts/ were made. Never make them again."""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from tests.golden.make_version_2_errors import error_numbers
from tests.simulate import noisy

FOLDER = Path(__file__).parent / "version_4_parts"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    data, rng = noisy(300), np.random.default_rng(1)
    data["n"] = (rng.random(300) < 0.6) * rng.poisson(
        np.exp(1 + 0.3 * data.x) * rng.gamma(3, 1 / 3, 300)
    )
    fits = {
        "hurdle": ("n", "negative_binomial", {"zeros": "v + me(w, k=4)", "hurdle": True}),
        "inflated": ("n", "poisson", {"zeros": "1"}),
        "spread": ("y", "t", {"dispersion": "s(v, k=4)"}),
    }
    expected = {}
    for name, (response, family, options) in fits.items():
        results = osmee.gam(f"{response} ~ v + me(w, 0.4, k=6)", data, family, **options).fit()
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = error_numbers(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

"""How the files in version_4_refits/ were made. Never make them again."""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from tests.golden.make_version_2_errors import error_numbers
from tests.golden.make_version_4 import averages
from tests.simulate import noisy

FOLDER = Path(__file__).parent / "version_4_refits"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    data = noisy(200)
    data["w2"] = np.random.default_rng(1).normal(data.x, 0.6)
    results = osmee.gam("y ~ v + me(w, replicates=[w2], k=6)", data).fit()
    fits = {
        "resized_repeats": results.sensitivity([0.8]).results[0.8],
        "unsure_growing_error": results.robustness().results["growing error"],
    }
    for name, results in fits.items():
        results.save(FOLDER / f"{name}.osmee")
    expected = {name: error_numbers(each) | averages(each) for name, each in fits.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

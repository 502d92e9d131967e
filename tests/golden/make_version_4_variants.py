"""How the files in version_4_variants/ were made. Never make them again."""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from benchmarks.true_values import recalls
from tests.golden.make_version_2_errors import error_numbers
from tests.golden.make_version_4 import averages
from tests.simulate import noisy

FOLDER = Path(__file__).parent / "version_4_variants"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    term, data = (
        "me(w, replicates=[w2], error='episodic', k=6)",
        recalls(np.random.default_rng(0), 400),
    )
    model = osmee.gam("y ~ v + me(w, 0.6, k=6)", noisy(200))
    fits = {
        "episodic": osmee.gam(f"y ~ {term}", data).fit(),
        "calibration": model.fit("calibration"),
        "growing_error": model.fit().robustness().results["growing error"],
    }
    for name, results in fits.items():
        results.save(FOLDER / f"{name}.osmee")
    expected = {name: error_numbers(each) | averages(each) for name, each in fits.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

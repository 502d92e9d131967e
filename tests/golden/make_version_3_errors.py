"""How the files in version_3_errors/ were made, by the code of commit f500f5b.

With version_3/, they hold every kind of fitted first stage that format 3 could. They stand for
users' files, so never make them again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from scipy import stats  # noqa: F401  (a formula uses it)

import osmee
from benchmarks.shared import simulated_readings
from tests.golden import make_version_2_errors as earlier

FOLDER = Path(__file__).parent / "version_3_errors"
ROWS = 500
STUDIES = [name for name in simulated_readings.STUDIES if name != "error grows with x"] + [
    *simulated_readings.TEXTBOOK
]
FORMULAS = {name: f"y ~ z + {term}" for name, term in earlier.TERMS.items()} | {
    "flexible_alone": "y ~ me(skewed, 0.5, k=6)",
    "no_shape_explains": "y ~ me(np.abs(w - 4), 0.45, k=6)",
    "deconvolved": "y ~ z + me(skewed, 0.5, x_dist='deconv', k=6)",
    "stated_x": "y ~ z + me(w, 0.5, x_dist=stats.norm(4), k=6)",
    "berkson": "y ~ z + me(w, 0.5, error='berkson', k=6)",
    "multiplicative": "y ~ z + me(np.exp(skewed), 0.5, error='multiplicative', k=6)",
    "learned_beside_normal_x": "y ~ z + me(grows, replicates=[grows2], x_dist='normal', k=6)",
    "learned_under_a_limit": "y ~ z + me(grows, replicates=[grows2], lod=-1, k=6)",
    "shapes_of_two": "y ~ me(skewed, 0.5, k=5) + me(w, 0.5, k=5)",
    "correlated_errors": "y ~ z + me(skewed, 0.5, k=5) + me(w, 0.5, k=5)",
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    models = {}
    for name, formula in FORMULAS.items():
        corr = {("skewed", "w"): 0.3} if name == "correlated_errors" else None
        models[name] = osmee.gam(formula, earlier.frame(ROWS), error_corr=corr)
    for name in STUDIES:
        rng = np.random.default_rng(0)
        recorded = (simulated_readings.STUDIES | simulated_readings.TEXTBOOK)[name](rng, ROWS)
        models[name.replace(" ", "_")] = simulated_readings.model(recorded, False, rng)
    expected = {}
    for name, model in models.items():
        results = model.fit()
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = earlier.error_numbers(results) | {"summary": str(results.summary())}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

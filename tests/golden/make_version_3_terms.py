"""How the files in version_3_terms/ were made. They stand for users' files: never remake them."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import osmee
from tests.golden.make_version_1_complete import numbers

FOLDER = Path(__file__).parent / "version_3_terms"
MODELS = {
    "shape": ("series ~ me(w, 0.5, k=8, shape='increasing') + s(t, shape='concave')", {}),
    "polynomial": ("series ~ me(w, 0.5, bs='poly', degree=4)", {}),
    "nested": ("nested ~ me(w, 0.5, bs='linear') + re(site/plot)", {}),
    "random_curves": (
        "count ~ s(t) + s(t, by=site, random=True, k=4) + me(w, 0.5, by=id, random=True, k=4)",
        {"family": "poisson"},
    ),
    "estimated_rho": ("series ~ me(w, 0.5, k=6) + re(id)", {"correlation": osmee.AR1("t", "id")}),
    "stated_rho": ("series ~ s(z)", {"correlation": osmee.AR1("t", "id", 0.8)}),
    "hidden_process": ("count ~ s(t)", {"family": "poisson", "correlation": osmee.AR1("t", "id")}),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", osmee.OsmeeWarning)
    data, expected = pd.read_csv(FOLDER.with_name("panel.csv")), {}
    data["w"] = np.random.default_rng(0).normal(data.z, 0.5)
    FOLDER.mkdir()
    for name, (formula, arguments) in MODELS.items():
        results = osmee.gam(formula, data, **arguments).fit()
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = numbers(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

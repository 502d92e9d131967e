"""How the files in version_2_errors/ were made, by the code of commit 8a4b728.

They hold every kind of error model that format 2 could. They stand for users' files, so never
make them again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats  # noqa: F401  (a formula uses it)
from scipy.special import expit

import osmee
from benchmarks.shared import simulated_readings
from tests.golden.make_version_1_complete import numbers

FOLDER = Path(__file__).parent / "version_2_errors"
N = 400
#: The simulated readings that version_2/ lacks, with the rows that it takes to find them.
STUDIES = {
    "faint rows are noisier": N,
    "se is a share of the reading": N,
    "delta method se": N,
    "spread differs by group": N,
    "heavy tailed error": 800,
    "only extremes repeated": 800,
    "second reading noisier": 800,
    "only high readings validated": 800,
    "groups misreport differently": N,
    "outside repeats": N,
    "some rows unread": N,
    "a third never exposed": N,
}
TERMS = {
    "laplace": "me(laplace, replicates=[laplace2], k=6)",
    "growth": "me(grows, replicates=[grows2], k=6)",
    "poisson_se": "me(rate, rate_se, k=6)",
    "reweighed": "me(patchy, 0.5, missing='keep', k=6)",
    "stated_cv": "me(w, 0.3, cv=0.1, k=6)",
    "stated_t": "me(w, 0.5, error_dist='t', k=6)",
    "stated_spread": "me(w, 0.5, spread='z', x_dist='deconv', k=6)",
    "stated_x_and_limit": "me(w, 0.5, lod=3, x_dist=stats.norm(4), k=6)",
    "flexible_and_limit": "me(skewed, 0.5, lod=0.5, x_dist='flexible', k=6)",
    "logged_repeats": "me(np.exp(grows), replicates=[np.exp(grows2)], error='multiplicative', k=6)",
    "long_form": "me(long, group=id, k=6)",
    "two_predictors": "me(laplace, replicates=[laplace2], k=6) + me(skewed, 0.5, lod=0.5, k=5)",
}


def frame(n=1000):
    rng = np.random.default_rng(0)
    z, ids = rng.normal(size=n), np.arange(n) // 4
    x = rng.normal(4 + 0.4 * z)
    data = pd.DataFrame({"z": z, "id": ids, "w": rng.normal(x, 0.5)})
    data["y"] = rng.normal(np.sin(x) + 0.3 * z, 0.5)
    data["laplace"], data["laplace2"] = rng.laplace(x, 0.5, (2, n))
    data["grows"], data["grows2"] = rng.normal(x - 4, 0.5 * np.exp(0.4 * (x - 4)), (2, n))
    time = rng.uniform(2, 6, n)
    events = rng.poisson(time * x)
    data["rate"], data["rate_se"] = events / time, np.sqrt(events) / time
    data["patchy"] = data.w.where(rng.random(n) < expit(1 - 2 * data.y))
    data["skewed"] = rng.normal(rng.gamma(2, 0.7, n) + 0.2 * (x - 4), 0.5)
    data["long"] = x[4 * ids] + 0.4 * rng.standard_t(3, n)
    return data


def error_numbers(results):
    """Those of any fit, and those that rest on the error model alone."""
    labels = results.sigma_w.index
    latent = np.array([results.latent(label).head(40) for label in labels])
    return numbers(results) | {"latent": latent.tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    models = {name: osmee.gam(f"y ~ z + {term}", frame()) for name, term in TERMS.items()}
    for name, n in STUDIES.items():
        rng = np.random.default_rng(0)
        models[name.replace(" ", "_")] = simulated_readings.model(
            simulated_readings.STUDIES[name](rng, n), False, rng
        )
    expected = {}
    for name, model in models.items():
        results = model.fit()
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = error_numbers(results) | {"summary": str(results.summary())}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

"""How the files in version_3/ were made. They stand for users' files: never remake them."""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from tests.golden.make_version_1_complete import numbers
from tests.golden.make_version_2_terms import MODELS as EARLIER
from tests.golden.make_version_2_terms import frame as earlier_frame

FOLDER = Path(__file__).parent / "version_3"
JACKKNIFE = osmee.Survey("weight", replicates=[f"r{r}" for r in range(10)], scale=0.9)
MODELS = EARLIER | {
    "learned_repeats": ("y ~ z + me(a, replicates=[b], k=6)", {}, {}),
    "learned_calibration": ("y ~ z + me(np.exp(a / 2), truth=gold, k=6)", {}, {}),
    "shape_beside_covariates": ("y ~ z + me(blurred, 0.4, k=6)", {}, {"prior": False}),
    "small_strata": ("Surv(t, d) ~ me(w, 0.5, k=6) + strata(psu)", {}, {}),
    "student": ("y ~ me(w, 0.5, k=6)", {"family": "t"}, {}),
    "reference": ("y ~ z + me(blurred, reference=[a, b], k=6)", {}, {}),
    "instrument": ("y ~ me(a, instrument=b, bs='linear')", {}, {}),
    "ceiling": ("y ~ me(w, 0.5, upper=1, sigma_w_se=0.05, k=6)", {}, {}),
    "cut": ("y ~ me(w, 0.5, selected=(-9, None), k=6)", {}, {}),
    "unsure_reliability": ("y ~ me(w, reliability=0.8, reliability_se=0.03, k=6)", {}, {}),
    "recorded_response": ("mc(s, truth=true) ~ me(w, 0.5, k=6)", {}, {}),
    "differential": ("y ~ mc(s, truth=true, differential=True)", {}, {}),
    "asymmetric": ("me(y, (se, 0.5)) ~ me(w, (0.3, se), k=6)", {}, {}),
    "matched": ("case ~ me(w, 0.5, k=6) + strata(trio)", {"family": "binomial"}, {}),
    "replicates": ("y ~ me(w, 0.5, k=6)", {"survey": JACKKNIFE}, {}),
    "no_scatter": ("me(y, 0.7) ~ me(w, 0.5, bs='linear')", {}, {"scale": 0}),
}


def frame():
    data, rng = earlier_frame(), np.random.default_rng(1)
    x = np.exp(0.6 * data.w + 0.2 * data.z)
    a, b = x.to_numpy() * rng.lognormal(-0.045, 0.3, (2, len(x)))
    data = data.assign(**{f"r{r}": data.weight * (data.psu % 10 != r) / 0.9 for r in range(10)})
    data["trio"] = data.index // 3
    data["case"] = data.y == data.groupby("trio").y.transform("max")
    return data.assign(a=a, b=b, gold=x.where(data.index < 120), blurred=rng.normal(x, 0.4))


if __name__ == "__main__":
    warnings.simplefilter("ignore", osmee.OsmeeWarning)
    FOLDER.mkdir()
    expected = {}
    for name, (formula, arguments, options) in MODELS.items():
        results = osmee.gam(formula, frame(), **arguments).fit(**options)
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = numbers(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

"""How the files in version_4_levels/ were made. Never make them again."""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from tests.golden.make_version_2_errors import error_numbers
from tests.golden.make_version_4 import averages
from tests.simulate import noisy

FOLDER = Path(__file__).parent / "version_4_levels"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    data = noisy(200)
    data["w2"] = np.random.default_rng(1).normal(data.x, 0.6)
    data["site"] = data.x.rank().astype(int) // 40 * 5 + data.index % 5
    data["y2"] = np.random.default_rng(2).normal(data.y, 0.5)
    data.loc[30:, "y2"] = np.nan
    deming = "me(y, replicates=[y2]) ~ me(w, replicates=[w2], bs='linear')"
    fits = {
        "clustered_true_values": osmee.gam("y ~ v + me(w, 0.4, k=6) + re(site)", data).fit(),
        "few_duplicates": osmee.gam(deming, data).fit(scale=0),
    }
    for name, results in fits.items():
        results.save(FOLDER / f"{name}.osmee")
    expected = {name: error_numbers(each) | averages(each) for name, each in fits.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

"""How the file in version_3_pairs/ was made, by the code of commit f500f5b. Never make it again.

Both of its terms have a learned error, which format 3 joined in a way of its own.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import osmee
from tests.golden.make_version_2_errors import error_numbers

FOLDER = Path(__file__).parent / "version_3_pairs"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    rng = np.random.default_rng(0)
    x = rng.gamma(3, 1, 600)
    u = rng.gamma(2, 1, 600) + 0.5 * x
    data = pd.DataFrame({"y": rng.normal(np.sin(x) + u, 0.5)})
    data["a"], data["a2"] = x * rng.gamma(5, 0.2, (2, 600))
    data["b"], data["b2"] = u * rng.gamma(5, 0.2, (2, 600))
    results = osmee.gam("y ~ me(a, replicates=[a2], k=6) + me(b, replicates=[b2], k=6)", data).fit()
    results.save(FOLDER / "learned_pair.osmee")
    expected = {"learned_pair": error_numbers(results)}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

"""How the files in version_2/ were made. They stand for users' files, so never make them again.

The first are the models of format 1, saved anew. The others hold what format 1 could not.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import osmee
from benchmarks.shared import simulated_readings
from tests.golden import make_version_1_complete as complete

FOLDER = Path(__file__).parent / "version_2"
CONVERTED = ("binomial", "gamma", "multinomial", "quasibinomial", "tweedie", "variables")
STUDIES = ("binomial se", "error grows with x", "outside validation", "detection limit")

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    models = {
        name: osmee.load(FOLDER.with_name("version_1") / f"{name}.osmee") for name in CONVERTED
    }
    for name in STUDIES:
        rng = np.random.default_rng(0)
        models[name.replace(" ", "_")] = simulated_readings.model(
            simulated_readings.STUDIES[name](rng, 300), False, rng
        ).fit()
    expected = {name: complete.numbers(each) for name, each in models.items()}
    models["no_rows"] = osmee.load(FOLDER.with_name("version_1") / "variables.osmee")
    expected["no_rows"] = {"summary": str(models["no_rows"].summary().tables[1])}
    models["no_rows"].remove_data()
    for name, each in models.items():
        each.save(FOLDER / f"{name}.osmee")
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

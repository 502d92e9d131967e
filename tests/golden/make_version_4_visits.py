"""How the files in version_4_visits/ were made. Never make them again."""

import json
import warnings
from pathlib import Path

import osmee
from tests.first_stage.estimators.test_visits import cohort, recalls
from tests.fitting.running.test_deming import DUPLICATES, assays
from tests.golden.make_version_2_errors import error_numbers
from tests.golden.make_version_4 import averages

FOLDER = Path(__file__).parent / "version_4_visits"

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    people, days = recalls(200)
    table, term = days[["id", "w", "visit", "weekend"]], "y ~ z + me(w, group=id, k=6"
    fits = {
        "table": osmee.gam(f"{term})", people, readings=table).fit(),
        "occasions": osmee.gam(
            f"{term}, occasion='C(visit) + weekend')", people, readings=table
        ).fit(),
        "paths": osmee.gam(f"{term}, time=t)", cohort("waves").query("id < 60")).fit(),
        "duplicates": osmee.gam(DUPLICATES, assays()).fit(scale=0),
    }
    for name, results in fits.items():
        results.save(FOLDER / f"{name}.osmee")
    expected = {name: error_numbers(each) | averages(each) for name, each in fits.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

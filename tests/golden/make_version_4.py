"""How the files in version_4/ were made. They stand for users' files, so never make them again."""

import json
import warnings
from pathlib import Path

import osmee
from tests.first_stage.estimators.test_pairs import pair
from tests.golden.make_version_2_errors import error_numbers
from tests.inference.test_survey_designs import DESIGN, long_form, subjects

FOLDER = Path(__file__).parent / "version_4"
PAIRS = {
    "repeated_pair": "me(a, replicates=[a2], k=6) + me(b, replicates=[b2], k=6)",
    "validated_pair": "me(a, truth=ga, k=6) + me(b, truth=gb, bs='linear')",
    "reference_beside_stated": "me(a, reference=[a2, a3], k=6) + me(b, 0.8, k=6)",
    "repeats_with_ceiling": "me(a, replicates=[a2], upper=2, k=6)",
}


def averages(results):
    """Those that rest on how the coefficients relate to the first stage."""
    table = results.categories(results.sigma_w.index[0])
    return {"averages": [*results.get_margeff().margeff_se, *table["fit"], *table["se"]]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    data = pair(400, skewed=True)
    models = {name: osmee.gam(f"y ~ {terms}", data) for name, terms in PAIRS.items()}
    sampled = long_form(subjects(n=200))
    models["sampled_subjects"] = osmee.gam("y ~ me(w, group=id, k=6)", sampled, survey=DESIGN)
    expected = {}
    for name, model in models.items():
        results = model.fit()
        results.save(FOLDER / f"{name}.osmee")
        expected[name] = error_numbers(results) | averages(results)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")

"""Following a message's advice ends the message, and mends the estimate where there is a truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import osmee

LINE = "bs='linear'"


def study(n=600):
    rng = np.random.default_rng(0)
    x, z, u = rng.normal(size=(3, n))
    w, w2 = rng.normal(x, 0.6, (2, n))
    data = pd.DataFrame({"x": x, "z": z, "w": w, "w2": w2, "y": rng.normal(x, 0.5)})
    data["count"] = rng.poisson(np.exp(1.5 + 0.4 * x + 0.6 * u))
    data["cases"] = rng.binomial(20, expit(0.5 * x + u))
    data["others"] = 20 - data.cases
    data["wide"] = data.y + 2 * u
    data["floored"], data["capped"] = np.maximum(w, -0.8), np.minimum(w, 0.8)
    data["later"] = w2 + 0.5
    data["gaps"] = data.w.mask((data.y > 0.3) & (data.index % 3 > 0))
    data["score"], data["score_sd"] = w / 1.36, 0.3
    return data


def line(term, response="y"):
    return f"{response} ~ me({term}, {LINE})"


#: The arguments that draw a warning, words of its advice, and the arguments that follow it.
ADVICE = {
    "overdispersed counts": (
        {"formula": line("w, 0.6", "count"), "family": "poisson"},
        'family="quasipoisson"',
        {"family": "quasipoisson"},
    ),
    "overdispersed trials": (
        {"formula": line("w, 0.6", "cases + others"), "family": "binomial"},
        'family="quasibinomial"',
        {"family": "quasibinomial"},
    ),
    "scatter beyond the error bars": (
        {"formula": line("w, 0.6", "me(wide, 0.5)"), "fit": {"scale": 0}},
        "Leave out scale=",
        {"fit": {}},
    ),
    "a floor": (
        {"formula": line("floored, 0.6")},
        "lod=",
        {"formula": line("floored, 0.6, lod=-0.8")},
    ),
    "a ceiling": (
        {"formula": line("capped, 0.6")},
        "upper=0.8",
        {"formula": line("capped, 0.6, upper=0.8")},
    ),
    "a cut": (
        {"formula": line("w, 0.6"), "rows": "w > -0.3"},
        "selected=",
        {"formula": line("w, 0.6, selected=(-0.3, None)")},
    ),
    "a shifted repeat": (
        {"formula": line("w, replicates=[later]")},
        "occasion=True",
        {"formula": line("w, replicates=[later], occasion=True")},
    ),
    "gaps that follow the response": (
        {"formula": line("gaps, 0.6, missing='keep'")},
        'Use method="likelihood"',
        {"fit": {"method": "likelihood"}},
    ),
}


def fitted(formula, family=None, fit=None, rows="x == x", data=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", osmee.OsmeeWarning)
        data = study().query(rows) if data is None else data
        results = osmee.gam(formula, data, family).fit(**fit or {})
    return results, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", ADVICE)
def test_the_advice_can_be_followed(name):
    arguments, advice, changes = ADVICE[name]
    results, said = fitted(**arguments)
    assert advice in said
    # The table of checks gives no other family than the warning does.
    assert all(each in said for each in results.check().advice.filter(like="family's"))
    mended, said = fitted(**arguments | changes)
    assert said == ""
    if "family" not in arguments:
        assert abs(mended.params.iloc[-1] - 1) < 2.5 * mended.bse.iloc[-1]


def test_an_engine_is_not_advised_to_a_family_that_lacks_it():
    said = fitted(line("gaps, 0.6, missing='keep'", "I(1 * (y > 0))"), "quasibinomial")[1]
    assert "With a family that has a likelihood" in said


def catalogue(x):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"w": rng.normal(x, 0.05), "se": 0.05, "y": rng.normal(1.1 * x, 0.45)})
    return data, data.index < len(x) // 5


@pytest.mark.parametrize(
    ("x", "advice"),
    [(10.5 + np.linspace(-1.5, 1.5, 80), "na_values=[0]"), (np.linspace(0.2, 4, 80), "with NaN")],
    ids=["far from the readings", "among them"],
)
def test_a_zero_that_stands_for_a_blank(x, advice):
    data, is_lost = catalogue(np.random.default_rng(1).permutation(x))
    data.loc[is_lost, ["w", "se"]] = 0
    assert advice in fitted(line("w, se"), data=data)[1]
    mended, said = fitted(line("w, se"), data=data.replace(0, np.nan))
    assert said == "" and abs(mended.params["me(w)"] - 1.1) < 0.15


@pytest.mark.parametrize("slope", [0, 1.1])
def test_the_never_exposed_are_not_taken_for_blanks(slope):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.gamma(3, size=200) * (is_exposed := rng.random(200) < 0.7)
        data = {"w": rng.normal(x, 0.3 * is_exposed), "se": 0.3 * is_exposed}
        assert "NaN" not in fitted(line("w, se"), data=data | {"y": rng.normal(slope * x)})[1]


def test_a_weak_validated_reading_has_a_possible_reliability():
    """Its true reliability is 0.13."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.normal(7, 1.7, 1200)
        data = pd.DataFrame({"w": (2 + 0.6 * x) * rng.lognormal(-0.08, 0.4, 1200), "x": x})
        data = data.assign(y=rng.normal(0.3 * x))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", osmee.OsmeeWarning)
            model = osmee.gam(line("w, truth=x"), data[170:][["w", "y"]], validation=data[:170])
            checked = model.fit().check().statistic["me(w): the readings are more than error"]
        assert 0 < checked < 0.3

"""Bad input gets an error that names the culprit; awkward input gets a fit and a warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import osmee


@pytest.mark.parametrize("argument", ["offset", "exposure"])
def test_a_noisy_column_cannot_be_the_offset(argument, wages):
    with pytest.raises(osmee.OsmeeError, match="treats age as exact"):
        osmee.gam("education ~ me(age, 2)", wages, "poisson", **{argument: "age"})


def test_change_from_baseline_is_refused_once_the_baseline_is_noisy():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    df = pd.DataFrame({"before": rng.normal(x, 0.5), "after": rng.normal(x, 0.5)})
    exact = osmee.gam("I(after - before) ~ me(before, 0.0, bs='linear')", df).fit()
    notes = exact.sensitivity([0, 0.5]).to_frame()["note"]
    assert notes[0] == ""
    assert "make the later value the response" in notes[1]
    # Nobody has changed, yet the naive slope regresses to the mean. The advice finds no change.
    assert exact.params["me(before)"] == pytest.approx(-0.2, abs=0.03)
    advised = osmee.gam("after ~ me(before, 0.5, bs='linear')", df).fit()
    assert advised.params["me(before)"] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "formula",
    [
        "I(wage / age) ~ me(education, 0.5, given='age')",
        "wage ~ age + me(I(education / age), 0.01)",
    ],
)
def test_a_shared_denominator_is_allowed(formula, wages):
    assert osmee.gam(formula, wages).fit().converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": sm.families.Gamma}, "Call it"),
        ({"family": 3}, "not supported"),
        ({"family": "gamma"}, "experience is 0 in rows .* above 0"),
        ({"family": "beta"}, "strictly between"),
        (
            {"family": "multinomial", "offset": "age"},
            "52 distinct values|cannot be joined with an offset",
        ),
        (
            {"family": "ordinal", "var_weights": "age"},
            "ordinal response cannot be joined with var_weights",
        ),
        ({"exposure": "age"}, "needs a log link"),
        ({"family": "poisson", "exposure": "union"}, "exposure=union is 0 in rows 0, 1"),
        ({"var_weights": -np.ones(534)}, "var_weights is -1 in rows 0, 1.*negative"),
        ({"freq_weights": np.ones(5)}, r"freq_weights has shape \(5,\)"),
        ({"freq_weights": np.zeros(534)}, "weight of 0"),
        ({"offset": pd.Series(np.ones(534), range(9, 543))}, "other row labels"),
        ({"missing": "none"}, "'drop', 'raise'"),
    ],
)
def test_arguments(arguments, message, wages):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("experience ~ s(wage)", wages, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "ml"}, "method='ml' is not known"),
        ({"smoothing": "aic"}, "smoothing='aic'"),
        ({"smoothing": {"me(wages)": 1}}, r"Did you mean 'me\(wage\)'"),
        ({"smoothing": {"me(wage)": -1}}, "0 or more"),
        ({"select": "first"}, "select="),
        ({"draws": 0}, "draws=0"),
        ({"draws": 10, "method": "naive"}, "no meaning"),
        ({"maxiter": 0}, "maxiter=0"),
        ({"tol": -1}, "tol=-1"),
        ({"seed": "a"}, "seed='a'"),
    ],
)
def test_fit_arguments(arguments, message, wages):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("union ~ me(wage, 2)", wages, "binomial").fit(**arguments)


@pytest.mark.parametrize(
    "formula", ["union ~ wage", "union ~ me(wage, 2)", "union ~ np.log(wage)", "wage ~ age"]
)
@pytest.mark.parametrize("value", ["<5", "n/a", "1,5", np.inf])
def test_a_bad_value_in_a_numeric_column(formula, value, wages):
    wages["wage"] = wages.wage.astype(object).mask(wages.index == 7, value)
    with pytest.raises(osmee.OsmeeError, match=f"wage .*{value!r}.*row 7"):
        osmee.gam(formula, wages)


def test_decimal_commas_do_not_become_a_factor(wages):
    with pytest.raises(osmee.OsmeeError, match="wage must hold numbers, but has the text '5,1'"):
        osmee.gam("union ~ wage", wages.assign(wage=wages.wage.astype(str).str.replace(".", ",")))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.head(0), "empty"),
        (lambda d: pd.DataFrame(), "empty"),
        (lambda d: d.to_numpy(), "Give a pandas"),
        (lambda d: d.assign(age=np.nan), "age in rows 0, 1.*No complete rows"),
        (lambda d: d.assign(age=3), "age is constant"),
        (lambda d: d.assign(gender="male"), "gender is constant"),
        (lambda d: d.assign(gender=[f"id{i}" for i in range(534)]), "534 distinct values"),
        (lambda d: pd.concat([d, d.age], axis=1), "two columns named 'age'"),
        (lambda d: d.iloc[[0, 2, 5, 6]], "too few"),
        (lambda d: {**d, "age": [1, 2]}, r"shape \(2,\)"),
    ],
)
def test_frames(change, message, wages):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("union ~ age + gender + me(wage, 0.1)", change(wages), "binomial")


def test_unordered_labels_are_not_given_an_order(wages):
    with pytest.raises(osmee.OsmeeError, match="ordered=True"):
        osmee.gam("sector ~ wage", wages, "ordinal")

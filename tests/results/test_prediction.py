import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import osmee
from tests.simulate import noisy


@pytest.fixture
def results(wages):
    return osmee.gam("union ~ sector + standardize(age) + me(wage, 2)", wages, "binomial").fit()


@pytest.mark.parametrize("at", ["true", "observed"])
def test_a_row_does_not_depend_on_its_company(results, wages, at):
    whole = results.get_prediction(at=at).summary_frame()
    assert list(whole) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    for rows in (wages, wages.iloc[[17]], wages[wages.sector == "other"][::-1], wages.head(0)):
        pd.testing.assert_frame_equal(
            results.get_prediction(rows, at=at).summary_frame(),
            whole.loc[rows.index],
            check_index_type=False,
        )
    for row in (wages.iloc[17], wages.iloc[17].to_dict()):
        assert_allclose(results.predict(row, at=at), whole["mean"][17])


def test_scales(results, wages):
    link = results.get_prediction(wages, which="linear").summary_frame(alpha=0.1)
    mean = results.get_prediction(wages).summary_frame(alpha=0.1)
    assert_allclose(expit(link.drop(columns="mean_se")), mean.drop(columns="mean_se"))
    assert_allclose(link.mean_ci_upper - link["mean"], 1.644854 * link.mean_se, rtol=1e-6)
    assert_allclose(results.resid_response, wages.union - results.predict(at="observed"))


def test_missing_values_give_nan_in_place(results, wages):
    rows = (
        wages.head(3)
        .assign(wage=[5, None, 7], sector=["other", "other", None])
        .set_axis(list("aab"))
    )
    predicted = results.get_prediction(rows).summary_frame()
    assert predicted.index.tolist() == list("aab")
    assert predicted.isna().all(axis=1).tolist() == [False, True, True]
    assert results.predict(rows.assign(wage=None)).isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sector": "Other"}, "sector has the level 'Other'.*Did you mean 'other'"),
        ({"wage": "<5"}, "wage must hold numbers"),
        ({"wage": np.inf}, "wage is inf"),
    ],
)
def test_bad_new_values(results, wages, change, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        results.predict(wages.head(2).assign(**change))


def test_bad_requests(results, wages):
    with pytest.raises(osmee.OsmeeError, match="no column 'age'"):
        results.predict(wages.drop(columns="age"))
    for arguments in ({"at": "noisy"}, {"which": "link"}, {"offset": 1}):
        with pytest.raises(osmee.OsmeeError, match=next(iter(arguments))):
            results.predict(wages, **arguments)


def test_far_values_warn_and_follow_a_line(results, wages):
    with pytest.warns(osmee.OsmeeWarning, match=r"me\(wage\): 100 .* far outside"):
        eta = results.predict(wages.iloc[[0, 0, 0]].assign(wage=[100, 200, 300]), which="linear")
    assert np.diff(eta, 2) == pytest.approx(0, abs=1e-9)


def test_an_expression_that_needs_all_rows_warns(wages):
    results = osmee.gam("wage ~ I(age - age.mean())", wages).fit()
    with pytest.warns(osmee.OsmeeWarning, match=r"center\(\)"):
        results.predict(wages.head())


def test_offsets_and_exposures_follow_new_data():
    data = noisy(300, "poisson").assign(t=np.linspace(1, 3, 300))
    ways = [
        ("y ~ me(w, 0.6) + offset(np.log(t))", {}),
        *(("y ~ me(w, 0.6)", {"exposure": t}) for t in ("t", data.t)),
    ]
    fits = [osmee.gam(formula, data, "poisson", **arguments).fit() for formula, arguments in ways]
    for each in fits:
        assert_allclose(each.predict(data.assign(t=2 * data.t)), 2 * fits[0].predict())
    by_array = osmee.gam("y ~ me(w, 0.6)", data, "poisson", offset=np.log(data.t)).fit()
    assert_allclose(by_array.predict(data, offset=np.log(data.t)), fits[0].predict())
    with pytest.warns(osmee.OsmeeWarning, match="taken as 0"):
        assert_allclose(by_array.predict(data), fits[0].predict() / data.t)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_column_for_each_class(family):
    data = noisy(400, family)
    results = osmee.gam("y ~ me(w, 0.6, k=8)", data, family).fit()
    frame = results.get_prediction(data.head(), at="observed").summary_frame()
    assert list(frame["mean"].columns) == sorted(data.y.unique())
    assert_allclose(frame["mean"].sum(axis=1), 1)
    assert (
        (frame.mean_ci_lower > 0)
        & (frame.mean_ci_lower < frame["mean"])
        & (frame.mean_ci_upper < 1)
    ).all(axis=None)


def test_a_subjects_interval_is_that_of_the_mixed_model():
    data = noisy(120).assign(id=np.arange(120) // 4)
    data["y"] += np.random.default_rng(1).normal(size=30)[data.id]
    results = osmee.gam("y ~ v + re(id)", data).fit()
    design = np.column_stack([np.ones(120), data.v, np.eye(30)[data.id]])
    precision = design.T @ design + np.diag([0, 0] + [results.lambdas["re(id)"]] * 30)
    assert_allclose(
        results.fittedvalues, design @ np.linalg.solve(precision, design.T @ data.y), atol=1e-4
    )
    variance = results.scale * np.diag(design @ np.linalg.solve(precision, design.T))
    assert_allclose(results.get_prediction().se_mean, np.sqrt(variance), rtol=0.01)


def test_a_series_is_a_column_or_a_row(wages):
    results = osmee.gam("union ~ me(wage, 2)", wages, "binomial").fit()
    assert results.predict(wages.wage).equals(results.predict())
    assert results.predict(pd.Series({"wage": 5.1}, name="first"))[0] == pytest.approx(
        results.predict()[0]
    )

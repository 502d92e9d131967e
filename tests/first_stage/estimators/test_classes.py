"""Misclassified factors, against closed forms and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import osmee

RATES = "sensitivity=0.8, specificity=0.9"
M = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])


def recorded(n=3000, seed=0):
    """The true class `c` depends on z and on x, and `s` records it at `RATES`."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    c = rng.random(n) < expit(x + z - 0.3)
    s = np.where(rng.random(n) < np.where(c, 0.8, 0.1), "yes", "no")
    data = pd.DataFrame({"x": x, "z": z, "c": 1 * c, "s": s, "w": rng.normal(x, 0.6)})
    data["t"] = pd.Series(np.where(c, "yes", "no")).where(rng.random(n) < 0.15)
    return data.assign(y=rng.normal(c + 0.5 * x + 0.5 * z, 0.6))


def test_a_two_by_two_table_is_the_matrix_method():
    counts = np.array([[500, 200], [150, 150]])
    data = {"y": [0, 0, 1, 1], "s": [0, 1, 0, 1], "n": counts.ravel()}
    results = osmee.gam(f"y ~ mc(s, {RATES})", data, "binomial", freq_weights="n").fit()
    seen = counts[:, 1] / counts.sum(axis=1)
    true = (seen - 0.1) / 0.7
    variance = seen * (1 - seen) / counts.sum(axis=1) / (0.7 * true * (1 - true)) ** 2
    assert results.params["mc(s)[T.1]"] == pytest.approx(np.diff(logit(true))[0], abs=1e-3)
    assert results.bse["mc(s)[T.1]"] == pytest.approx(variance.sum() ** 0.5, rel=0.01)
    share = (0.35 - 0.1) / 0.7
    assert_allclose(results.latent("s")[1][:2], [share * 0.2 / 0.65, share * 0.8 / 0.35], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("rates", [RATES, "truth=t"])
@pytest.mark.parametrize("other", ["x", "me(w, 0.6, bs='linear')"])
def test_the_factor_and_its_correlates_are_recovered(other, rates, method):
    results = osmee.gam(f"y ~ mc(s, {rates}) + z + {other}", recorded(6000)).fit(method)
    assert (np.abs(results.params - [0, 1, 0.5, 0.5]) < 3 * results.bse).all()
    assert results.bse["mc(s)[T.yes]"] < 0.07 and results.naive.params["mc(s)[T.yes]"] < 0.75


@pytest.mark.slow
def test_three_classes_with_a_labelled_matrix_and_an_interaction():
    rng, n, names = np.random.default_rng(1), 8000, np.array(["low", "mid", "high"])
    c, z = rng.integers(0, 3, n), rng.normal(size=n)
    s = (rng.random((n, 1)) > M[c].cumsum(axis=1)[:, :2]).sum(axis=1)
    data = {"s": names[s], "z": z, "y": rng.poisson(np.exp(0.4 * c + 0.3 * z * (c == 2)))}
    table = pd.DataFrame(M, names, names)  # noqa: F841
    results = osmee.gam("y ~ mc(s, matrix=table) * z", data, "poisson").fit()
    wanted = [0.8, -0.8, -0.4, 0.3, -0.3, -0.3]
    off = [np.abs((each.params - wanted) / each.bse).max() for each in (results, results.naive)]
    assert off[0] < 3.5 and off[1] > 6
    assert list(results.latent("mc(s)")) == ["high", "low", "mid"]
    rows = {"s": ["low", "high"], "z": 0}
    assert_allclose(results.predict(rows), np.exp([0, 0.8]), rtol=0.05)
    assert np.ptp(results.predict(rows, at="observed")) < 0.8 * np.ptp(results.predict(rows))
    assert len(results.sensitivity().results) == 5


def test_two_factors_that_go_together():
    data, rng = recorded(8000), np.random.default_rng(2)
    other = rng.random(8000) < 0.2 + 0.6 * data.c
    data["r"], data["y"] = rng.random(8000) < np.where(other, 0.8, 0.1), rng.normal(data.c, 0.5)
    results = osmee.gam(f"y ~ mc(s, {RATES}) + mc(r, {RATES})", data).fit()
    assert_allclose(results.params, [0, 1, 0], atol=0.08)
    assert results.naive.params.iloc[2] > 0.15


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.slow
def test_estimated_rates_carry_their_uncertainty(cov_type):
    data = recorded(1500).assign(t=lambda each: each.t.where(each.index < 700))
    data["y"] = np.random.default_rng(0).normal(3 * data.c, 0.3)
    results = osmee.gam("y ~ mc(s, truth=t)", data).fit(cov_type=cov_type)
    assert_allclose(results.bse, results.bootstrap(150).bse, rtol=0.25)


@pytest.mark.slow
def test_validating_more_cases_than_controls():
    data, rng = recorded(20_000), np.random.default_rng(3)
    data["y"] = rng.binomial(1, expit(1.5 * data.c - 2))
    data["t"] = data.c.map({0: "no", 1: "yes"}).where(rng.random(20_000) < 0.02 + 0.3 * data.y)
    results = osmee.gam("y ~ mc(s, truth=t)", data, "binomial").fit()
    assert_allclose(results.params, [-2, 1.5], atol=0.15)


@pytest.mark.slow
def test_in_a_cox_model_with_start_stop_rows():
    data, rng = recorded(), np.random.default_rng(4)
    time = rng.exponential(size=3000) * np.exp(-data.c - 0.5 * data.x)
    data = data.assign(time=np.minimum(time, 1), d=1 * (time < 1), id=range(3000))
    terms = f"mc(s, {RATES}{{0}}) + z + me(w, 0.6, bs='linear'{{0}})"
    whole = osmee.gam("Surv(time, d) ~ " + terms.format(""), data).fit()
    assert (np.abs(whole.params - [1, 0, 0.5]) < 2.5 * whole.bse).all()
    assert whole.naive.params.iloc[0] < 0.75
    early = data.assign(a=0, time=np.minimum(time, 0.3), d=1 * (time < 0.3))
    rows = pd.concat([early, data[time > 0.3].assign(a=0.3)])
    split = osmee.gam("Surv(a, time, d) ~ " + terms.format(", group=id"), rows).fit()
    assert_allclose(split.params, whole.params, atol=0.005)
    assert_allclose(split.bse, whole.bse, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_it_works_with_the_rest(method, tmp_path):
    data = recorded(400).assign(g=np.arange(400) % 2, site=np.arange(400) % 8)
    formula = f"y ~ mc(s, {RATES}) + me(w, 0.6, k=8, by=C(g)) + s(z) + re(site)"
    results = osmee.gam(formula, data, var_weights=1 + data.g / 5).fit(method)
    assert results.converged and "true yes" in str(results.summary())
    assert results.get_margeff().margeff[0] == pytest.approx(results.params["mc(s)[T.yes]"])
    results.plot(which="mean"), results.plot_diagnostics(), results.bootstrap(2)
    table = results.sensitivity([(1, 1), (0.8, 0.9), (0.3, 0.9)], "mc(s)")
    frame = table.to_frame()
    assert frame["mc(s)[T.yes]"][1] == pytest.approx(results.params["mc(s)[T.yes]"])
    assert frame["mc(s)[T.yes]"][0] < frame["mc(s)[T.yes]"][1] and "contradict" in frame.note[2]
    table.plot()
    wanted = results.get_prediction(data, at="observed").summary_frame()
    results.remove_data()
    results.save(tmp_path / "model")
    for again in (osmee.load(tmp_path / "model"), pickle.loads(pickle.dumps(results))):
        assert_allclose(again.get_prediction(data, at="observed").summary_frame(), wanted)
        assert str(again.summary()) == str(results.summary())


def test_perfect_rates_give_the_ordinary_fit():
    data = recorded(300)
    results = osmee.gam("y ~ mc(s, sensitivity=1, specificity=1) + z", data).fit()
    assert_allclose(results.params, smf.ols("y ~ s + z", data).fit().params)


def test_the_callers_own_function_keeps_its_meaning():
    def mc(values):
        return values - 1

    assert list(osmee.gam("y ~ mc(z)", recorded(50)).fit().params.index) == ["Intercept", "mc(z)"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("mc(s, sensitivity=0.6, specificity=0.4)", "no information"),
        ("mc(s, sensitivity=0.2, specificity=0.1)", "reversed"),
        ("mc(s, sensitivity=0.9, specificity=0.4)", "contradict.*'yes' is recorded"),
        ("mc(s, sensitivity=80, specificity=90)", "sensitivity=80 must be a share"),
        ("mc(s, sensitivity=0.8)", "with specificity="),
        ("mc(s, matrix=[[0.9, 0.2], [0.1, 0.8]])", "transpose"),
        ("mc(s, matrix=M)", "3 classes, but s has the 2 levels"),
        ("mc(s, truth=c)", "c is 0.*not among the levels"),
        ("mc(s, truth=t.where(z > 2.5))", "at least 10"),
        (f"mc(s, {RATES}) + s:z", "treats s as exact"),
        (f"mc(s, {RATES}) * me(w, 0.6)", "only with exact columns"),
        (f"me(w, 0.6, by=mc(s, {RATES}))", "nor be a by="),
        (f"mc(s, {RATES}) + me(w, 0.6, group=c)", "Give the terms the same group="),
        (f"mc(s, {RATES}, given='y')", "is the response"),
        ("me(c, 0.2)", r"mc\(\)"),
        ("me(s, 0.2)", r"mc\(\)"),
    ],
)
def test_bad_input(terms, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ {terms}", recorded(500))


def test_a_zero_one_column_in_me_gets_a_pointer():
    with pytest.warns(osmee.OsmeeWarning, match=r"write mc\(c"):
        osmee.gam("y ~ me(c, 0.2, bs='linear')", recorded(100))


def test_hsv(real_data):
    formula, data = "cancer ~ mc(hsv_blot, truth=hsv_true)", real_data("hsv_cervix")
    results = osmee.gam(formula, data, "binomial", freq_weights="count").fit()
    assert results.naive.params.iloc[1] == pytest.approx(0.4529, abs=1e-4)
    assert 0.88 < results.params.iloc[1] < 1.03

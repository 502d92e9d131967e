"""Each check warns of its own fault, fails in the table, and leaves sound data alone."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import osmee
from benchmarks.checks import CASES, fitted
from tests.simulate import cohort, noisy


@pytest.mark.parametrize("name", CASES)
def test_a_fault_warns_and_fails_its_row(name):
    results, warned = fitted(name, True, 0)
    (message,) = [each for each in warned if CASES[name][1] in each]
    table = results.check()
    assert list(table.columns) == ["ok", "statistic", "p", "advice"]
    assert any(message.endswith(advice[1:]) for advice in table.advice[~table.ok])
    assert " ".join(message.split()) in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("name", CASES)
def test_sound_data_pass(name):
    results, warned = fitted(name, False, 0)
    assert not warned
    table = results.check()
    table = table[~table.index.str.contains("hazard ratio")]  # that test is at 5%
    assert table.ok.all() and not table.advice.any()
    assert "True" in str(results.check())


@pytest.mark.parametrize("column", ["w**2", "1.0 * (w > 0.5)", "np.digitize(w, [0.8, 1.5])"])
def test_any_function_of_the_reading_is_noticed(column):
    data = noisy(600)
    data["made"] = eval(column, {"w": data.w, "np": np})
    with pytest.warns(osmee.OsmeeWarning, match="made is computed from w"):
        osmee.gam("y ~ v + made + me(w, 0.6)", data)


def test_a_function_of_the_true_value_is_a_sound_covariate():
    osmee.gam("y ~ I(1.0 * (x > 0)) + me(w, 0.6)", noisy(600))


def test_the_statistics_are_the_textbook_ones():
    data = noisy(400, "poisson").assign(day=range(400), id=np.arange(400) // 2)
    data["w"] = data.x[data.id].to_numpy() + 0.6 * data.v
    results = osmee.gam("y ~ s(day, k=4) + me(w, 0.6, group=id, k=5)", data, "quasipoisson").fit()
    table = results.check()
    within = data.groupby("id").w.var().sum() / 0.36
    assert table.loc["me(w): each id has one true value", "p"] == pytest.approx(
        stats.chi2.sf(within, 200)
    )
    residuals = results.resid_pearson
    row = table.loc["s(day): neighbouring residuals are independent"]
    assert row.statistic == pytest.approx(residuals.corr(residuals.shift(), "spearman"), abs=0.005)


def test_other_warnings_and_harmless_failures_are_in_the_table():
    with pytest.warns(osmee.OsmeeWarning, match="overdispersed"):
        table = osmee.gam("y ~ me(w, 0.6)", noisy(900, "quasipoisson"), "poisson").fit().check()
    assert not table.ok["the response: its variance is the poisson family's"]
    assert table.index.str.startswith("The response is overdispersed").sum() == 1
    naive = osmee.gam("Surv(t, d) ~ w", cohort(4000, lambda x: 2 * x)).fit()
    assert not naive.check().ok["w: its hazard ratio is constant"]


def test_a_covariance_that_has_broken_down_warns():
    fit = osmee.gam("y ~ me(w, 0.6)", noisy(300, "poisson"), "poisson").fit()._state
    for factor in (1e8, np.nan):
        estimate = replace(fit.estimate, covariance=fit.estimate.covariance * factor)
        assert "'me(w)' has broken down" in replace(fit, estimate=estimate).cautions[0]


def test_a_curve_with_no_intercept_warns():
    data = noisy(200).assign(g=["a", "b"] * 100)
    with pytest.warns(osmee.OsmeeWarning, match="centred, and the formula has no intercept"):
        osmee.gam("y ~ 0 + s(x)", data)
    osmee.gam("y ~ 0 + g + s(x)", data)


def test_exit_dates_with_no_entry_warn():
    data = cohort(100, np.sin)
    data["end"] = pd.Timestamp("2010") + pd.to_timedelta(100 * data.t, "D")
    with pytest.warns(
        osmee.OsmeeWarning, match=r"at risk since the same day.*Surv\(start, end, d\)"
    ):
        osmee.gam("Surv(end, d) ~ x", data)


@pytest.mark.parametrize("as_survey", [True, False])
def test_cluster_labels_in_two_spellings_warn(as_survey):
    data = noisy(400).assign(town=[f"t{n // 20}" + " " * (n == 7) for n in range(400)])
    model = osmee.gam("y ~ x", data, survey=osmee.Survey(psu="town") if as_survey else None)
    with pytest.warns(osmee.OsmeeWarning, match="'t0', 't0 '.*splits a cluster"):
        model.fit(**({} if as_survey else {"cov_type": "cluster", "cov_kwds": {"groups": "town"}}))


@pytest.mark.parametrize("between", [0, 1.5])
def test_true_values_that_cluster_in_small_strata(between):
    rng, pair, case = np.random.default_rng(0), np.arange(1000) // 2, np.arange(1000) % 2
    x = rng.normal(between * rng.normal(size=500)[pair] + 0.5 * case)
    data = {"pair": pair, "case": case, "t": 2.0 - case, "w": rng.normal(x, 0.7)}
    with pytest.warns(osmee.OsmeeWarning, match="cluster within") if between else nullcontext():
        osmee.gam("Surv(t, case) ~ me(w, 0.7, bs='linear') + strata(pair)", data)

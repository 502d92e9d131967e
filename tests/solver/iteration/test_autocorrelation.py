"""AR(1) residuals. The reference values are from golden/make_dependence.R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import osmee
from osmee.responses.autoregression import Autoregression, Chain
from osmee.responses.dependence import VarianceShares
from tests.terms.test_random_terms import GOLDEN, REFERENCE

DAILY, LINE = osmee.AR1("t"), "me(w, 0.6, bs='linear')"


@pytest.fixture
def visits():
    """With gaps, and in no order."""
    return pd.read_csv(GOLDEN / "panel.csv").query("kept == 1").sample(frac=1, random_state=0)


def series(n=600, seed=0, family="gaussian", of_x=0.8):
    rng = np.random.default_rng(seed)
    x, process = (
        signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=n)) for rho in (of_x, 0.7)
    )
    y = {
        "gaussian": x + process,
        "binomial": 1 * (stats.norm.cdf(process) < special.expit(x)),
        "negative_binomial": rng.poisson(np.exp(x + 0.5 * process)),
    }[family]
    return pd.DataFrame({"y": y, "x": x, "w": rng.normal(x, 0.6), "t": np.arange(n)})


def test_the_banded_root_is_that_of_the_stated_covariance():
    times, order = np.array([0, 1, 4, 0, 2.5]), np.array([3, 0, 4, 1, 2])
    chain, known = Chain(order, np.array([np.inf, 1, 3, np.inf, 2.5])), np.linspace(0.1, 0.9, 5)
    root = Autoregression(chain, False, False, 0, 1, 0.6, 0.8).root(VarianceShares(known, known))
    same, lasting = np.equal.outer(*[[0, 0, 0, 1, 1]] * 2), np.sqrt(1 - 0.8 * known[order])
    wanted = same * 0.6 ** np.abs(times[:, None] - times) * np.outer(lasting, lasting)
    np.fill_diagonal(wanted, 1)
    factor = root.transposed_times(np.eye(5))
    assert_allclose((factor @ factor.T)[np.ix_(order, order)], wanted, atol=1e-12)
    assert_allclose(root.whitened(factor.T), np.eye(5), atol=1e-12)
    assert root.log_determinant == pytest.approx(np.linalg.slogdet(wanted)[1])


@pytest.mark.parametrize(("name", "more"), [("gls", ""), ("lme", " + re(id)")])
def test_an_estimated_rho_equals_nlme(name, more, visits):
    model = osmee.gam(f"series ~ z{more}", visits, correlation=osmee.AR1("t", "id"))
    results, wanted = model.fit(), REFERENCE[name]
    assert_allclose(results.params, wanted["coef"], rtol=2e-3)
    assert_allclose(results.bse, wanted["se"], rtol=0.01)
    assert results.scale == pytest.approx(wanted["scale"], rel=0.01)
    assert f"{wanted['rho']:.3f}" in str(results.summary())


def test_a_stated_rho_has_nlmes_likelihood_and_is_checked(visits):
    with pytest.warns(osmee.OsmeeWarning, match="leave rho out"):
        results = osmee.gam("series ~ z", visits, correlation=osmee.AR1("t", "id", 0.6)).fit()
    assert results.llf == pytest.approx(REFERENCE["ml"]["llf"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "source", "formula", "family", "time"),
    [
        ("chicago", "chicago", "death ~ s(time, bs='cr', k=60) + s(tmpd)", "poisson", "time"),
        (
            "milan",
            "milan_mort",
            "np.sqrt(Q('tot.mort')) ~ s(Q('day.num'), bs='cr', k=40) + s(Q('mean.temp'))"
            " + np.log(TSP)",
            "gaussian",
            "day.num",
        ),
    ],
)
def test_real_series_are_close_to_bam(name, source, formula, family, time, real_data):
    """Milan has a second peak of REML, at which the trend is a line."""
    data, wanted = real_data(source), REFERENCE[name]
    results = osmee.gam(formula, data, family, correlation=osmee.AR1(time, rho=0.3)).fit()
    found = results.get_prediction(data[::100], which="linear")
    assert (np.abs(found.predicted_mean - wanted["fit"]) < 0.15 * np.array(wanted["se"])).all()
    assert np.median(found.se_mean / wanted["se"]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial"])
def test_the_slope_stays_corrected_when_x_runs_on(family):
    """Generalised least squares on the calibrated readings would give about 0.55."""
    data = series(8000, family=family)
    results = osmee.gam(f"y ~ {LINE}", data, family, correlation=DAILY).fit()
    assert abs(results.params["me(w)"] - 1) < 2.5 * results.bse["me(w)"] < 0.25
    assert results.naive.params["me(w)"] < 0.7


def test_unrelated_readings_gain_precision_from_the_correlation():
    data = series(3000, of_x=0)
    with_it, without = (osmee.gam(f"y ~ {LINE}", data, correlation=c).fit() for c in (DAILY, None))
    assert with_it.bse["me(w)"] < 0.9 * without.bse["me(w)"]
    assert abs(with_it.params["me(w)"] - 1) < 2.5 * with_it.bse["me(w)"]


@pytest.mark.slow
def test_false_trends_go_and_the_check_names_the_option():
    found = []
    for seed in range(15):
        formula, data = f"y ~ {LINE} + s(t)", series(seed=seed)
        with pytest.warns(osmee.OsmeeWarning, match=r'correlation=osmee.AR1\("t"\)'):
            ignored = osmee.gam(formula, data).fit()
        allowed = osmee.gam(formula, data, correlation=DAILY).fit()
        found.append([each.smooth_tests().p_flat["s(t)"] < 0.05 for each in (ignored, allowed)])
    assert "AR1" in ignored.check().query("not ok").advice.iloc[0]
    assert allowed.check().ok.filter(like="neighbouring").all()
    ignored, allowed = np.sum(found, axis=0)
    assert ignored >= 12
    assert allowed <= 2


def test_the_check_finds_series_within_subjects(visits):
    with pytest.warns(osmee.OsmeeWarning, match=r'AR1\("t", groups="id"\)'):
        osmee.gam("series ~ z + s(t) + re(id)", visits).fit()


def test_vanishing_noise_gives_the_exact_fit():
    data = series()
    exact, noisy = (
        osmee.gam(f"y ~ me(x, {sigma}, bs='linear')", data, correlation=DAILY).fit()
        for sigma in (0, 1e-4)
    )
    assert_allclose([noisy.params, noisy.bse], [exact.params, exact.bse], rtol=2e-3)


@pytest.mark.parametrize(
    "times",
    [pd.date_range("1990", periods=600, freq=f) for f in ("D", "MS", "h")] + [np.arange(600) / 12],
)
def test_a_step_is_the_commonest_interval(times):
    data, stated = series(), osmee.AR1("t", rho=0.7)
    wanted, found = (
        osmee.gam("y ~ x", each.drop([5, 6, 50]), correlation=stated).fit()
        for each in (data, data.assign(t=times))
    )
    assert_allclose(found.params, wanted.params)


def test_a_row_without_a_reading_is_a_gap_to_the_naive_fit():
    data = series()
    data.loc[::7, "w"] = np.nan
    kept = osmee.gam("y ~ me(w, 0.6, bs='linear', missing='keep')", data, correlation=DAILY).fit()
    dropped = osmee.gam("y ~ w", data, correlation=DAILY).fit()
    assert_allclose(kept.naive.params, dropped.params, rtol=1e-3)


@pytest.mark.slow
def test_whole_series_are_resampled_and_clustered(visits):
    model = osmee.gam("series ~ z", visits, correlation=osmee.AR1("t", "id"))
    plain, robust = model.fit(), model.fit(cov_type="HC0")
    assert_allclose(robust.bse, plain.bse, rtol=0.3)
    assert_allclose(plain.bootstrap(30).bse, robust.bse, rtol=0.4)
    with pytest.raises(osmee.OsmeeError, match="whole series"):
        osmee.gam("y ~ x", series(), correlation=DAILY).fit().bootstrap(5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"correlation": 0.5}, {}, "osmee.AR1"),
        ({"correlation": osmee.AR1("t")}, {}, "repeats within a series.*groups="),
        ({"correlation": osmee.AR1("t", "row")}, {}, "each row has one row"),
        ({"correlation": osmee.AR1("day", "id")}, {}, "day"),
        ({"correlation": osmee.AR1("root", "id", -0.3)}, {}, "is negative"),
        ({"family": "t"}, {}, "cannot be joined"),
        ({"freq_weights": "plot"}, {}, "freq_weights"),
        ({"survey": osmee.Survey("plot")}, {}, "survey="),
        ({}, {"method": "likelihood"}, 'method="pql"'),
        ({}, {"smoothing": "cv"}, "reml"),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "t"}}, "cross the clusters"),
    ],
)
def test_what_cannot_be_fitted_is_refused(arguments, options, message, visits):
    arguments = {"correlation": osmee.AR1("t", "id")} | arguments
    visits = visits.assign(row=visits.index, root=visits.t**0.5)
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("series ~ s(z)", visits, **arguments).fit(**options)


@pytest.mark.parametrize("arguments", [(3,), ("t", [1]), ("t", None, 1), ("t", None, "0.5")])
def test_ar1_takes_names_and_a_correlation(arguments):
    with pytest.raises(osmee.OsmeeError, match="AR1"):
        osmee.AR1(*arguments)

"""Zeros and a dispersion with terms of their own, against R, quadrature and simulated truth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import osmee


def simulated(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    is_open, mu = rng.random(n) > expit(-0.5 + x), np.exp(1 + 0.5 * x + 0.2 * z)
    columns = {"count": is_open * rng.poisson(mu), "plain": rng.poisson(mu)}
    columns |= {"y": rng.normal(2 * np.tanh(1.5 * x), 0.5), "g": rng.choice(["a", "b"], n)}
    columns["wide"] = x + np.exp(0.4 * x) * rng.standard_t(6, n)
    columns["w"] = rng.normal(x, 0.7)
    columns["spread"] = is_open * rng.poisson(mu * rng.gamma(2, 0.5, n))
    return pd.DataFrame({"x": x, "z": z, **columns})


VISITS = sm.datasets.randhie.load_pandas().data.iloc[::8]
WAGES = osmee.datasets.load_wage_union()
MAIN, NB = "mdvis ~ lncoins + disea", "negative_binomial"
# Coefficients, standard errors and log likelihoods from pscl 1.5.5 and glmmTMB 1.1.5. Signs are
# turned where those model the chance of passing the hurdle, or the inverse of our dispersion.
# fmt: off
IN_R = {
    "pscl, inflated Poisson": (
        MAIN, VISITS, "poisson", {"zeros": "lncoins + idp"},
        [1.10076, -0.0269222, 0.0256032, -1.22755, 0.123304, 0.493471],
        [0.02668, 0.006478, 0.001547, 0.07692, 0.02384, 0.1051], -6888.183,
    ),
    "pscl, hurdle Poisson": (
        MAIN, VISITS, "poisson", {"zeros": "lncoins + idp", "hurdle": True},
        [1.11328, -0.026299, 0.0248373, -1.13023, 0.124511, 0.468913],
        [0.02646, 0.006443, 0.001545, 0.07195, 0.02239, 0.09999], -6895.534,
    ),
    "pscl, inflated negative binomial": (
        "spread ~ x + z", simulated(), NB, {"zeros": "x"},
        [1.01171, 0.482737, 0.248179, -0.38308, 1.00242, -0.787349],
        [0.03719, 0.03354, 0.03007, 0.09274, 0.09383, 0.1297], -3070.309,
    ),
    "pscl, hurdle negative binomial": (
        MAIN, VISITS, NB, {"zeros": "lncoins + idp", "hurdle": True},
        [0.511394, -0.034065, 0.0332434, -1.13023, 0.124511, 0.468913, 0.660929],
        [0.09543, 0.01751, 0.004892, 0.07195, 0.02239, 0.09999, 0.1215], -5421.140,
    ),
    "glmmTMB, Gaussian": (
        "wage ~ education + age", WAGES, "gaussian", {"dispersion": "education"},
        [-3.1351, 0.672221, 0.0902712, 0.974716, 0.153072],
        [1.209, 0.07312, 0.01546, 0.3114, 0.02345], -1550.039,
    ),
    "glmmTMB, gamma": (
        "wage ~ education + age", WAGES, "gamma", {"dispersion": "education"},
        [0.611926, 0.0863125, 0.0117487, -1.86138, 0.0233436],
        [0.128, 0.007561, 0.001777, 0.3073, 0.02314], -1460.202,
    ),
    "glmmTMB, beta": (
        "I(wage / 50) ~ education + age", WAGES, "beta", {"dispersion": "education"},
        [-3.31041, 0.103884, 0.011638, -4.53389, 0.11693],
        [0.1547, 0.009358, 0.001942, 0.2975, 0.0223], 605.319,
    ),
    "glmmTMB, negative binomial": (
        MAIN, VISITS, NB, {"dispersion": "disea"},
        [0.657598, -0.056246, 0.0377922, 0.56855, -0.0218217],
        [0.05707, 0.01336, 0.003587, 0.0804, 0.005714], -5407.650,
    ),
    "glmmTMB, hurdle gamma": (
        MAIN, VISITS, "gamma", {"zeros": "lncoins", "dispersion": "disea"},
        [1.14308, -0.0239459, 0.0239325, -0.954591, 0.0980738, -0.426549, 0.00284023],
        [0.04288, 0.0102, 0.002876, 0.05985, 0.02151, 0.06282, 0.004522], -5620.212,
    ),
}
# fmt: on


@pytest.fixture(scope="module")
def inflated():
    formula = "count ~ z + me(w, 0.7, bs='linear', x_dist='normal', given='1')"
    return osmee.gam(formula, simulated(), "poisson", zeros="me(w, bs='linear')").fit()


@pytest.mark.parametrize("name", IN_R)
@pytest.mark.filterwarnings("ignore:The response is overdispersed")
def test_against_r(name):
    formula, data, family, options, coef, se, llf = IN_R[name]
    results = osmee.gam(formula, data, family, **options).fit()
    assert np.abs((results.params - coef) / se).max() < 0.1
    assert_allclose(results.bse, se, rtol=0.05)
    assert results.llf == pytest.approx(llf, abs=0.02)


def test_against_mgcv_gaulss():
    """mgcv 1.8-41, with b=0. Its second predictor is the log SD, which is half of ours."""
    results = osmee.gam("wage ~ education + s(age)", WAGES, dispersion="education + s(age)").fit()
    found = results.params[["education", "dispersion_education"]]
    assert np.abs((found - [0.607545, 0.176486]) / [0.07338, 0.02496]).max() < 0.1
    rows = {"education": 12, "age": [20, 35, 50, 60]}
    lower, upper = results.predict_quantiles(rows, stats.norm.cdf([0, 1])).to_numpy().T
    means, log_sds = [5.8479, 8.6722, 9.4716, 9.5905], [1.4702, 1.2560, 1.5122, 1.5016]
    assert np.abs((lower - means) / [0.485, 0.258, 0.368, 0.517]).max() < 0.5
    assert np.abs((np.log(upper - lower) - log_sds) / [0.090, 0.055, 0.069, 0.095]).max() < 0.5


def test_both_slopes_are_corrected(inflated):
    table = inflated.summary_frame().loc[["me(w)", "zeros_me(w)"]]
    assert (np.abs(table["estimate"] - [0.5, 1]) < 2.5 * table["se"]).all()
    assert (np.abs(table["naive"] - [0.5, 1]) > 4 * table["naive_se"]).all()


def test_the_parts_are_integrated_together(inflated):
    data, b = simulated(), inflated.params
    rows, true = data[:5], inflated.latent("me(w)")[:5]
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    x, masses = true["mean"].to_numpy() + np.outer(nodes, true["sd"]), masses / masses.sum()
    mu = np.exp(b["Intercept"] + b["z"] * rows.z.to_numpy() + b["me(w)"] * x)
    pi = expit(b["zeros_Intercept"] + b["zeros_me(w)"] * x)
    expected = {"mean": (1 - pi) * mu, "mean-main": mu, "prob-zero": pi + (1 - pi) * np.exp(-mu)}
    for which, values in expected.items():
        assert_allclose(inflated.predict(rows, which=which, at="observed"), masses @ values, 1e-4)
    cdf = np.array([masses @ (pi + (1 - pi) * stats.poisson.cdf(k, mu)) for k in range(60)])
    quantiles = inflated.predict_quantiles(rows, [0.1, 0.7, 0.95], at="observed")
    assert_allclose(quantiles.T, [(cdf < q).sum(axis=0) for q in quantiles.columns])


def test_an_effect_is_on_the_overall_mean(inflated):
    found = inflated.effect("me(w)", [0, 1])["estimate"]
    means = [inflated.predict(simulated().assign(w=x)).mean() for x in (0, 1)]
    assert_allclose(found[["reference", "treated"]], means)
    assert found["ratio"] == pytest.approx(np.exp(0.5) * expit(-0.5) / expit(0.5), abs=0.1)


def test_a_constant_spread_is_found_to_be_constant():
    results = osmee.gam("y ~ me(w, 0.7)", simulated(), dispersion="me(w)").fit()
    assert results.smooth_tests().p_flat["dispersion_me(w)"] > 0.05
    assert results.naive.smooth_tests().p_flat["dispersion_me(w)"] < 1e-6
    ends = results.predict_quantiles({"w": [-1, 0, 1]}, stats.norm.cdf([-1, 1])).to_numpy()
    assert_allclose(np.diff(ends) / 2, 0.5, atol=0.1)


def test_a_t_with_a_changing_scale():
    data = simulated()
    results = osmee.gam("wide ~ x", data, "t", dispersion="x").fit()
    assert abs(results.params["dispersion_x"] - 0.8) < 2.5 * results.bse["dispersion_x"]
    below = results.predict_quantiles(data, 0.9)[0.9] > data.wide
    assert_allclose(below.groupby(pd.qcut(data.x, 3), observed=True).mean(), 0.9, atol=0.03)
    wider = results.get_prediction(data[:3]).conf_int(obs=True, alpha=0.2)
    assert (np.diff(wider) > np.diff(results.predict_quantiles(data[:3], [0.1, 0.9]))).all()


def test_quantiles_and_zeros_of_a_plain_family():
    data = simulated(300)
    results = osmee.gam("plain ~ x", data, "poisson").fit()
    mu = results.predict(data)
    assert_allclose(results.predict(data, which="prob-zero"), np.exp(-mu))
    assert_allclose(results.predict_quantiles(data, 0.8)[0.8], stats.poisson.ppf(0.8, mu))
    line = osmee.gam("y ~ x", data).fit()
    expected = line.predict(data) + stats.norm.ppf(0.95) * line.scale**0.5
    with pytest.warns(osmee.OsmeeWarning, match="dispersion="):
        osmee.gam("wide ~ x", simulated()).fit().predict_quantiles(data, 0.95)
    assert_allclose(line.predict_quantiles(data, [0.95])[0.95], expected, atol=1e-6)


def test_levels_are_compared_within_their_own_part():
    data = simulated(600)
    results = osmee.gam("wide ~ s(x, by=g)", data, dispersion="s(x, by=g)").fit()
    a, b = (results.predict({"x": [1.0], "g": g}).item() for g in "ab")
    assert results.smooth("s(x):g[b]", at=[1], minus="a")["fit"].item() == pytest.approx(b - a)
    a, b = (
        np.ptp(results.predict_quantiles({"x": [1.0], "g": g}, [0.1, 0.9]).values) for g in "ab"
    )
    found = results.smooth("dispersion_s(x):g[b]", at=[1], minus="a")["fit"].item()
    assert found == pytest.approx(2 * np.log(b / a), abs=1e-6)


def test_the_check_for_zeros():
    name = "the response: it has no more zeros than its family allows"
    fits = {y: osmee.gam(f"{y} ~ x + z", simulated(), "poisson").fit() for y in ("count", "plain")}
    assert "zeros=" in fits["count"].check().advice[name]
    assert fits["plain"].check().ok[name]


def test_the_summary_and_the_panels(inflated):
    text = inflated.summary().as_text()
    assert "zero-inflated poisson" in text and "Linear terms: zeros" in text
    labels = [panel.get_ylabel() for panel in inflated.plot().axes]
    assert labels == ["me(w), link scale", "zeros_me(w), log odds of an extra zero"]
    (chart,) = inflated.plot(which="centiles").axes
    x, top = chart.lines[-1].get_xydata().T
    rows = {"w": x, "z": simulated().z.mean()}
    assert_allclose(top, inflated.predict_quantiles(rows, 0.97)[0.97])
    plt.close("all")


def test_a_part_that_the_data_cannot_identify_warns():
    for seed in range(8):
        with pytest.warns(osmee.OsmeeWarning, match="almost nothing of 'zeros_Intercept'"):
            osmee.gam("plain ~ x + z", simulated(seed=seed), "poisson", zeros="1").fit()
    with pytest.warns(osmee.OsmeeWarning, match='overdispersed.*family="negative_binomial"'):
        osmee.gam(MAIN, VISITS, "poisson", zeros="1").fit()


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("I(plain + 1) ~ x", "poisson", {"zeros": "1"}, "is never 0"),
        ("I(1 * (count > 0)) ~ x", "poisson", {"zeros": "1"}, "always 0 or 1"),
        ("I(count / 2) ~ x", "poisson", {"zeros": "1"}, "whole"),
        ("y ~ x", "gaussian", {"zeros": "1"}, "zeros= cannot be used with the gaussian"),
        ("count ~ x", "poisson", {"dispersion": "x"}, "dispersion= cannot be used with the pois"),
        ("count ~ x", "poisson", {"hurdle": True}, "needs the terms of its zeros"),
        ("count ~ x", "poisson", {"zeros": True}, "right side of a formula"),
        ("count ~ x", "poisson", {"zeros": "re(g)"}, "zeros= cannot have re"),
        ("count ~ x", "gamma", {}, 'zeros="1"'),
        ("y ~ x + re(g)", "gaussian", {"dispersion": "x"}, "cannot be joined with re"),
        ("y ~ me(w, 0.7)", "gaussian", {"dispersion": "me(w, 0.5)"}, "different error options"),
    ],
)
def test_refusals(formula, family, options, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, simulated(200), family, **options)


def test_the_plot_of_linear_terms_leaves_out_every_intercept():
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    data = {"z": z, "y": rng.poisson(np.exp(1 + 0.3 * z)) * (rng.random(300) < 0.7)}
    ax = osmee.gam("y ~ z", data, "poisson", zeros="z").fit().plot().axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["z", "zeros_z"]

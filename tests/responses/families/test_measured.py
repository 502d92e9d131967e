"""A response with error bars or upper limits, against direct likelihoods and the truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import osmee

LINE = "me(w, x_se, bs='linear', x_dist='normal')"


def bars(n=2000, mean=lambda x: 0.5 * x, intrinsic=0.3, rho=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x, u, v = rng.normal(size=(3, n))
    x_se, y_se, rho = (
        rng.uniform(0.4, 0.8, n),
        rng.uniform(0.2, 0.9, n),
        rho * rng.uniform(0.8, 1.2, n),
    )
    y = rng.normal(mean(x), intrinsic) + y_se * (rho * u + np.sqrt(1 - rho**2) * v)
    return pd.DataFrame({"x": x, "w": x + x_se * u, "y": y, "x_se": x_se, "y_se": y_se, "rho": rho})


def interval_of_the_sd(results):
    table = next(each for each in results.summary().tables if "Intrinsic" in str(each.title))
    return [float(each) for each in table.data[-1][2:]]


@pytest.mark.parametrize("limit", [-np.inf, -0.2])
def test_an_exact_predictor_gives_the_direct_likelihood(limit):
    data = bars(300)

    def loss(p):
        sd, mean = np.hypot(p[2], data.y_se), p[0] + p[1] * data.x
        seen, under = stats.norm.logpdf(data.y, mean, sd), stats.norm.logcdf(limit, mean, sd)
        return -np.where(data.y <= limit, under, seen).sum()

    best = optimize.minimize(loss, [0, 0.5, 0.3])
    blanked = data.assign(y=data.y.where(data.y > limit), limit=limit if limit > -9 else np.nan)
    results = osmee.gam("me(y, y_se, lod=limit) ~ x", blanked).fit()
    assert_allclose([*results.params, results.scale**0.5], best.x, atol=1e-4)
    assert results.llf == pytest.approx(-best.fun) and results.nobs == 300
    se = np.sqrt(np.linalg.inv(approx_hess(best.x, loss)).diagonal())
    assert_allclose(results.bse, se[:2], rtol=0.01)
    assert np.diff(interval_of_the_sd(results))[0] == pytest.approx(3.92 * se[2], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_correlated_errors(method):
    data, formula = bars(4000, rho=0.7), f"me(y, sigma_w=y_se) ~ {LINE}"
    results = osmee.gam(formula, data, error_corr={("w", "y"): "rho"}).fit(method)
    assert results.params["me(w)"] == pytest.approx(0.5, abs=0.025)
    low, high = interval_of_the_sd(results)
    assert low < 0.3 < high < low + 0.08
    constant = osmee.gam(formula, data, error_corr={("y", "me(w)"): 0.7}).fit(method)
    assert constant.params["me(w)"] == pytest.approx(0.5, abs=0.025)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert osmee.gam(formula, data).fit(method).params["me(w)"] > 0.6


@pytest.mark.slow
def test_upper_limits():
    data = bars(3000, lambda x: x)
    results = osmee.gam(f"me(y, y_se, lod=-0.3) ~ {LINE}", data).fit()
    assert results.params["me(w)"] == pytest.approx(1, abs=2.5 * results.bse["me(w)"])
    assert osmee.gam(f"np.maximum(y, -0.3) ~ {LINE}", data).fit().params["me(w)"] < 0.7
    small = osmee.gam(f"me(y, y_se, lod=-0.3) ~ {LINE}", data[:300]).fit()
    assert_allclose(small.bse, small.bootstrap(100).bse, rtol=0.25)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_curve(method):
    results = osmee.gam("me(y, y_se) ~ me(w, x_se)", bars(3000, lambda x: np.sin(1.3 * x))).fit(
        method
    )
    x = np.linspace(-1.8, 1.8, 19)
    own, naive = (
        np.mean((r.predict({"w": x}) - np.sin(1.3 * x)) ** 2) for r in (results, results.naive)
    )
    assert own < naive / 4 and results.scale == pytest.approx(0.09, abs=0.03)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_the_intrinsic_variance_may_be_zero(method):
    data = bars(300, intrinsic=0)
    results = osmee.gam(f"me(y, y_se) ~ {LINE}", data).fit(method)
    assert results.converged and results.scale == 0 and np.isfinite(results.resid_pearson).all()
    low, high = interval_of_the_sd(results)
    assert low == 0 and 0.1 < high < 0.3
    with pytest.warns(osmee.OsmeeWarning, match="too large"):
        osmee.gam(f"me(y, 2 * y_se) ~ {LINE}", data).fit(method)


def test_no_error_is_the_ordinary_fit():
    data = bars(200)
    own, plain = (osmee.gam(f"{y} ~ me(w, 0.6)", data).fit() for y in ("me(y, 0)", "y"))
    assert own.params.equals(plain.params)


@pytest.mark.slow
def test_a_correlation_by_row_between_two_predictors():
    rng, n = np.random.default_rng(0), 6000
    (x, z, u, v), rho = rng.normal(size=(4, n)), np.where(np.arange(n) % 2, 0.8, -0.8)
    a, b = x + 0.7 * u, z + 0.7 * (rho * u + 0.6 * v)
    data = {"a": a, "b": b, "rho": rho, "y": rng.normal(x + z, 0.2)}
    formula = "y ~ me(a, 0.7, bs='linear') + me(b, 0.7, bs='linear')"
    results = osmee.gam(formula, data, error_corr={("a", "b"): "rho"}).fit()
    assert_allclose(results.params, [0, 1, 1], atol=0.04)
    assert results.deviance < 0.92 * osmee.gam(formula, data).fit().deviance


@pytest.mark.slow
@pytest.mark.parametrize("options", ["y_se", "y_se, lod=-0.5"])
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_it_works_with_the_rest(method, options, tmp_path):
    data = bars(240, np.sin, 0.5, rho=0.3).assign(g=np.arange(240) % 2, site=np.arange(240) % 12)
    formula = f"me(y, {options}) ~ me(w, x_se, k=8, by=C(g)) + re(site)"
    model = osmee.gam(formula, data, var_weights=1 + data.g / 5, error_corr={("w", "y"): "rho"})
    results = model.fit(method)
    assert results.converged and results.llf > results.llnull
    assert results.plot().axes[0].containers and not results.plot(points=False).axes[0].containers
    results.plot(which="mean"), results.plot_diagnostics(), results.bootstrap(2)
    assert results.sensitivity([0, 0.5]).to_frame().converged.all()
    frame = results.get_prediction(data[["w", "g"]]).summary_frame(obs=True)
    assert (frame.obs_ci_upper >= frame.mean_ci_upper - 1e-3).all()
    results.save(tmp_path / "model")
    assert str(osmee.load(tmp_path / "model").summary()) == str(results.summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("me(y, y_se) ~ x", {"family": "gamma"}, "cannot be joined with the gamma family"),
        ("me(y, -y_se) ~ x", {}, "must be a standard deviation"),
        ("me(y, y_se, bs='linear') ~ x", {}, "not bs="),
        ("me(y, lod=99) ~ x", {}, "nearly every row"),
        ("y ~ me(w, x_se)", {"error_corr": {("w", "y"): 0.3}}, r"me\(\) response"),
        ("me(y, y_se) ~ me(w, x_se)", {"error_corr": {("w", "y"): "x"}}, "between -1 and 1"),
        ("me(y, y_se) ~ me(w, reliability=0.8)", {"error_corr": {("w", "y"): 0.3}}, "stated"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, bars(100), **options)


@pytest.mark.parametrize(
    ("name", "pairs", "slope", "se", "intrinsic"),
    [
        ("planck_cluster_mass", None, 0.6948, 0.0569, 0.2725),
        ("bcg_baseline_risk", {("x", "y"): "rho"}, -0.2700, 0.0866, 0.3854),
    ],
)
def test_published_lines(name, pairs, slope, se, intrinsic, real_data):
    """The references take x as unrelated to its SE, and learn its distribution with y."""
    formula = "me(y, sigma_w=y_se) ~ me(x, x_se, bs='linear', given='1')"
    results = osmee.gam(formula, real_data(name), error_corr=pairs).fit("likelihood")
    assert results.params["me(x)"] == pytest.approx(slope, abs=se / 3)
    assert results.scale**0.5 == pytest.approx(intrinsic, abs=0.006)


def test_cluster_masses_that_depend_on_their_se_agree_with_the_joint_likelihood(real_data):
    data = real_data("planck_cluster_mass")
    w, w_se, y, y_se = data[["x", "x_se", "y", "y_se"]].to_numpy().T

    def loss(p):
        mean, variance = p[3] + p[4] * np.log(w_se), np.exp(2 * (p[5] + p[6] * np.log(w_se)))
        kept = variance / (variance + w_se**2)
        scatter = (p[1] ** 2 * variance * (1 - kept) + p[2] ** 2 + y_se**2) ** 0.5
        of_y = stats.norm.logpdf(y, p[0] + p[1] * (mean + kept * (w - mean)), scatter)
        return -(of_y + stats.norm.logpdf(w, mean, (variance + w_se**2) ** 0.5)).sum()

    joint = optimize.minimize(loss, [0, 0.5, 0.3, 0, 0, -1, 0]).x
    results = osmee.gam("me(y, y_se) ~ me(x, x_se, bs='linear')", data).fit("likelihood")
    assert abs(results.params["me(x)"] - joint[1]) < 0.7 * results.bse["me(x)"]


def test_a_steep_curve_has_no_false_intrinsic_scatter():
    rng, x = np.random.default_rng(0), np.linspace(-5, 5, 1000)
    data = {"w": rng.normal(x, 0.3), "y": rng.normal(6 * x - 4 * x**3, 2)}
    assert osmee.gam("me(y, 2) ~ me(w, 0.3)", data).fit().scale ** 0.5 < 2


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_standard_error_that_was_computed_from_the_response(method, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.gamma(3, 1.5, 1500)
    y = rng.normal(x, 0.05 + 0.25 * x)
    data = {"x": x, "y": y, "se": 0.05 + 0.25 * np.abs(y)}
    results = osmee.gam("me(y, se) ~ x", data).fit(method)
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"] < 0.05
    assert np.polyfit(x, y, 1, w=1 / data["se"])[0] < 0.9
    assert "computed from the response" in results.summary().extra_txt
    results.save(tmp_path / "model")
    assert osmee.load(tmp_path / "model").llf == results.llf


def test_a_tiny_error_leaves_the_aic_alone():
    data = bars(300)
    plain, measured = (osmee.gam(f"{y} ~ x", data).fit() for y in ("y", "me(y, 1e-6)"))
    assert measured.aic == pytest.approx(plain.aic, abs=0.05)

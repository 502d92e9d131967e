"""The correction recovers a simulated truth that the naive fit misses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from tests.simulate import (
    FAMILIES,
    GRID,
    SCALAR_FAMILIES,
    assert_halves_error,
    class_chances,
    curve,
    error,
    noisy,
    respond,
)

N = 10_000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(family, method):
    model = osmee.gam("y ~ me(w, 0.6, k=20)", noisy(N if method == "pql" else 3000, family), family)
    if family.startswith("quasi") and method == "likelihood":
        with pytest.raises(osmee.OsmeeError, match=f"cannot be joined with this {family} family"):
            model.fit(method)
        return
    results = model.fit(method)
    if family in SCALAR_FAMILIES:
        assert_halves_error(results)
    else:
        truth = class_chances(family, curve(GRID))
        ours, naive = (
            ((r.predict({"w": GRID}) - truth) ** 2).mean(axis=None)
            for r in (results, results.naive)
        )
        assert ours < naive / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize(
    ("family", "read", "truth"),
    [
        ("gaussian", lambda r: r.scale, 0.16),
        ("gamma", lambda r: r.scale, 0.25),
        ("negative_binomial", lambda r: r.family.alpha, 0.5),
        ("tweedie", lambda r: r.scale, 1.0),
        ("beta", lambda r: r._state.estimate.family.shapes()["precision"], 12),
    ],
)
def test_dispersion_is_that_of_y_given_x(family, read, truth, method):
    results = osmee.gam("y ~ me(w, 0.6, k=15)", noisy(6000, family, seed=1), family).fit(method)
    assert abs(read(results) - truth) < 0.5 * abs(read(results.naive) - truth)
    if family == "tweedie":
        assert results.family.var_power == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("bs", ["tp", "cr", "ps", "trunc"])
def test_every_basis(bs):
    assert_halves_error(osmee.gam(f"y ~ me(w, 0.6, bs='{bs}')", noisy(3000)).fit())


@pytest.mark.slow
def test_a_correlated_covariate_is_unbiased():
    data, rng = noisy(N), np.random.default_rng(1)
    data["v"] = 0.7 * data.x + 0.7 * rng.normal(size=N)
    data["y"] = rng.poisson(np.exp(0.6 * data.x + 0.3 * data.v))
    results = osmee.gam("y ~ v + me(w, 0.6)", data, "poisson").fit()
    alone = osmee.gam("y ~ v + me(w, 0.6, given='1')", data, "poisson").fit()
    assert abs(results.params["v"] - 0.3) < 3 * results.bse["v"]
    assert min(results.naive.params["v"], alone.params["v"]) > 0.3 + 5 * results.bse["v"]
    explicit = osmee.gam("y ~ v + me(w, 0.6, given='v')", data, "poisson").fit()
    assert_allclose(explicit.params, results.params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "x_dist", ["'deconv'", "'flexible'", "stats.gamma(2, -(2**0.5), 0.5**0.5)"]
)
@pytest.mark.parametrize("right", ["", "v + "])
def test_laws_of_x_beat_the_normal_when_x_is_skewed(x_dist, right):
    data = noisy(N, x=stats.gamma(2, -(2**0.5), 0.5**0.5).rvs(N, 1))
    options = {"grid": np.linspace(-1, 2.5, 30), "v": 0}
    results = osmee.gam(f"y ~ {right}me(w, 0.6, x_dist={x_dist})", data).fit()
    normal = osmee.gam(f"y ~ {right}me(w, 0.6, x_dist='normal')", data).fit()
    assert_halves_error(results, **options)
    assert error(results, **options) < error(normal, **options)
    assert 'x_dist="flexible"' in " ".join(str(normal.summary()).split())
    assert "not normal" not in str(results.summary())


@pytest.mark.slow
@pytest.mark.parametrize(("method", "n"), [("pql", N), ("likelihood", 1500)])
def test_additive_model_with_correlated_values_and_errors(method, n):
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n)
    w = x + 0.6 * rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], n)
    data = pd.DataFrame({"a": w[:, 0], "b": w[:, 1], "z": rng.uniform(-2, 2, n)})
    data["y"] = respond("gaussian", curve(x[:, 0]) - 0.5 * x[:, 1] ** 2 + np.cos(data.z), rng)
    formula = "y ~ me(a, 0.6, k=15) + me(b, 0.6, k=15) + s(z)"
    results = osmee.gam(formula, data, error_corr={("a", "b"): -0.5}).fit(method)
    assert_halves_error(results, column="a", b=0, z=0)
    assert_halves_error(results, f=lambda b: -0.5 * b**2, column="b", a=0, z=0)
    assert error(results, np.cos, "z", a=0, b=0) < 0.005
    assert results.lambdas.nunique() == 3


def test_error_correlation_matters_for_slopes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 2))
    data = pd.DataFrame(
        x + 0.7 * rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 4000), columns=["a", "b"]
    )
    data["y"] = respond("gaussian", x[:, 0], rng)
    formula = "y ~ me(a, 0.7, bs='linear') + me(b, 0.7, bs='linear')"
    results = osmee.gam(formula, data, error_corr={("me(b)", "a"): 0.6}).fit()
    assert (np.abs(results.params - [0, 1, 0]) < 3 * results.bse).all()
    assert osmee.gam(formula, data).fit().params["me(b)"] < -0.2


def test_four_noisy_terms():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 4)) + 0.5 * rng.normal(size=(1000, 1))
    data = pd.DataFrame(x + 0.6 * rng.normal(size=x.shape), columns=list("abcd"))
    data["y"] = respond("gaussian", curve(x).sum(axis=1), rng)
    results = osmee.gam("y ~ " + " + ".join(f"me({c}, 0.6, k=12)" for c in "abcd"), data).fit()
    ours, naive = (
        sum(error(r, column=c, **dict.fromkeys(set("abcd") - {c}, 0)) for c in "abcd")
        for r in (results, results.naive)
    )
    assert ours < naive / 2


def test_by_a_factor():
    data = noisy(N).assign(g=np.resize(["a", "b"], N))
    data["y"] += np.where(data.g == "b", 3 - 2 * curve(data.x), 0)
    results = osmee.gam("y ~ me(w, 0.6, by=g, k=20)", data).fit()
    assert_halves_error(results, g="a")
    assert_halves_error(results, f=lambda x: -curve(x), g="b")
    assert results.params["g[T.b]"] == pytest.approx(3, abs=0.1)
    assert list(results.smooth("me(w)").curve.unique()) == list(results.edf.index)


def test_by_a_number_beside_a_main_effect():
    data = noisy(N)
    data["y"] += data.v * (1 + np.cos(1.5 * data.x))
    results = osmee.gam("y ~ me(w, 0.6, k=15) + me(w, 0.6, by=v, k=15)", data).fit()
    assert_halves_error(results, v=0)
    assert_halves_error(results, f=lambda x: curve(x) + np.cos(1.5 * x), v=1)
    varying = results.smooth("me(w):v").query("abs(x) < 1.5")
    assert_allclose(varying.fit, 1 + np.cos(1.5 * varying.x), atol=2 * varying.se.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "pql"), ("poisson", "pql"), ("poisson", "likelihood")]
)
def test_random_effects(family, method):
    n, rng = N if method == "pql" else 3000, np.random.default_rng(4)
    data = noisy(n).assign(id=np.arange(n) // 10)
    level, slope = rng.normal(0, [[0.5], [0.3]], (2, n // 10))[:, data.id]
    data["y"] = respond(family, 1 + curve(data.x) + level + slope * data.v, rng)
    results = osmee.gam("y ~ v + me(w, 0.6, k=15) + re(id) + re(id, slope=v)", data, family).fit(
        method
    )
    assert_halves_error(results, v=0, id=-1)
    sd = np.sqrt(results.scale / results.lambdas)
    assert_allclose(sd[["re(id)", "re(id, slope=v)"]], [0.5, 0.3], rtol=0.15)
    rows = data.assign(w=0.0, v=0.0)
    population = results.predict(rows.assign(id=-1), which="linear")
    assert np.corrcoef(results.predict(rows, which="linear") - population, level)[0, 1] > 0.8
    assert population.equals(results.predict(rows.drop(columns="id"), which="linear"))


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", ["gcv", "cv", {"me(w)": 0.5}])
def test_other_smoothing_rules(smoothing):
    assert_halves_error(osmee.gam("y ~ me(w, 0.6, k=12)", noisy(N)).fit(smoothing=smoothing))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The likelihood fit is much rougher"
)  # PQL does miss these wiggles
def test_a_wiggly_curve_does_not_collapse_to_a_line():
    def wiggly(x):
        return 2 * np.sin(np.pi * x)

    for seed in range(3):
        data = noisy(700, "negative_binomial", 0.56, seed, f=wiggly)
        results = osmee.gam("y ~ me(w, 0.56)", data, "negative_binomial").fit("likelihood")
        assert results.edf["me(w)"] > 5
        assert_halves_error(results, f=wiggly)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("poisson", sm.families.Poisson(sm.families.links.Identity())),
        ("poisson", sm.families.Poisson(sm.families.links.Sqrt())),
        ("gamma", sm.families.Gamma()),
    ],
)
def test_links_that_do_not_confine_the_mean(name, family, method):
    results = osmee.gam("y ~ me(w, 0.6, k=15)", noisy(1500, name), family).fit(method)
    truth = np.exp(curve(GRID))
    ours, naive = (np.mean((r.predict({"w": GRID}) - truth) ** 2) for r in (results, results.naive))
    assert ours < naive / 2


def test_data_steeper_than_any_blurred_step_give_a_finite_slope():
    data = noisy(500, "binomial", f=lambda x: 4 * x).assign(w=lambda d: d.x)
    results = osmee.gam("y ~ me(w, 0.6, bs='linear')", data, "binomial").fit()
    assert results.naive.params["me(w)"] < results.params["me(w)"] < 20


@pytest.mark.slow
@pytest.mark.parametrize("option", ['x_dist="flexible"', 'error="berkson"'])
def test_large_counts_do_not_derail_the_start(option):
    """Their uncorrected fit is rough, and often shoots up just beyond its data."""

    def steep(x):
        return 5 + np.sin(2 * x) + 0.5 * x

    for seed in range(10):
        data = noisy(300, "poisson", seed=seed, f=steep)
        if "berkson" in option:
            rng = np.random.default_rng(seed)
            data["w"], data["y"] = data.x, respond("poisson", steep(data.w), rng)
        results = osmee.gam(f"y ~ v + me(w, 0.6, {option})", data, "poisson").fit()
        assert results.converged
        assert error(results, steep, v=0) < error(results.naive, steep, v=0)


@pytest.mark.slow
def test_a_tweedie_power_settles_when_means_are_large():
    for seed in range(12):
        data = noisy(300, "tweedie", seed=seed, f=lambda x: 5 + np.exp(-(x**2)))
        data["y"] *= 1000
        results = osmee.gam("y ~ me(w, 0.6)", data, "tweedie").fit()
        assert results.converged


@pytest.mark.slow
def test_the_likelihood_engine_does_not_saturate_a_small_binary_sample():
    """The truth spans 4 on the link scale. Unrestrained, some fits bend by over 10."""
    spans = []
    for seed in range(60):
        data = noisy(100, "binomial", sigma=0.8, seed=seed, f=lambda x: 2 * np.tanh(2 * x))
        results = osmee.gam("y ~ me(w, 0.8)", data, "binomial").fit("likelihood")
        eta = results.predict({"w": GRID}, which="linear")
        spans.append(np.ptp(eta - np.polyval(np.polyfit(GRID, eta, 1), GRID)))
    assert max(spans) < 8


@pytest.mark.slow
def test_the_likelihood_engine_converges_on_sharp_counts():
    for seed in range(4):
        data = noisy(300, "poisson", seed=seed, f=lambda x: 5 + np.sin(2 * x))
        results = osmee.gam("y ~ me(w, 0.6)", data, "poisson").fit("likelihood", maxiter=60)
        assert_halves_error(results, f=lambda x: np.sin(2 * x))

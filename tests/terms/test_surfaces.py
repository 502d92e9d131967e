"""Surfaces, cycles and products: against mgcv without noise, and against the truth with it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import osmee

R = json.loads((Path(__file__).parents[1] / "golden" / "surfaces.json").read_text())
A, B = (each.ravel() for each in np.meshgrid(*[np.linspace(-1.5, 1.5, 9)] * 2))


def ridge(a, b):
    return np.sin(a + b) + 0.4 * a * b


def field(n, mean=ridge, seed=0):
    """`w` reads `a`, and `v` reads `b`, each with an error SD of 0.55."""
    rng = np.random.default_rng(seed)
    a, b = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], n).T
    columns = {"a": a, "b": b, "w": rng.normal(a, 0.55), "v": rng.normal(b, 0.55)}
    return pd.DataFrame(columns | {"y": rng.normal(mean(a, b), 0.3), "g": np.arange(n) % 2})


@pytest.mark.parametrize("formula", R)
def test_without_noise_it_is_mgcv(formula, wages):
    fit = osmee.gam(formula, wages, R[formula]["family"]).fit().predict(wages[::20], which="linear")
    assert np.abs((fit - R[formula]["fit"]) / R[formula]["se"]).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize(
    "term",
    ["te(me(w, 0.55), b, k=6)", "te(a, me(v, 0.55), k=6)", "te(me(w, 0.55), me(v, 0.55), k=6)"],
)
def test_a_noisy_surface_is_recovered(term, method):
    results = osmee.gam(f"y ~ {term}", field(3000)).fit(method)
    grid = {"a": A, "w": A, "b": B, "v": B}
    band, naive = results.get_prediction(grid).summary_frame(), results.naive.predict(grid)
    truth = ridge(A, B)
    assert np.mean((band["mean"] - truth) ** 2) < np.mean((naive - truth) ** 2) / 4
    assert np.mean((band.mean_ci_lower < truth) & (truth < band.mean_ci_upper)) > 0.85


def test_the_mean_at_a_reading_is_the_brute_force_integral():
    data = field(500)
    results = osmee.gam("y ~ te(me(w, 0.55, x_dist='normal'), b)", data).fit()
    (mean, sd), row = results.latent("w").iloc[0], data.iloc[0]
    x = stats.norm(mean, sd).ppf((np.arange(2000) + 0.5) / 2000)
    wanted = results.predict({"w": x, "b": row.b}).mean()
    assert results.fittedvalues[0] == pytest.approx(wanted, abs=1e-3)


@pytest.mark.slow
def test_main_effects_beyond_the_margins_reach_are_no_interaction():
    frames = (field(400, lambda a, b: np.sin(2 * a) + np.cos(2 * b), seed) for seed in range(60))
    tests = [osmee.gam("y ~ te(a, b, k=5)", each).fit().smooth_tests() for each in frames]
    assert np.mean([each["p_interaction"].iloc[0] < 0.05 for each in tests]) < 0.12


@pytest.mark.slow
def test_the_interaction_test_has_its_size_and_its_power():
    def p_value(mean, seed):
        results = osmee.gam("y ~ te(me(w, 0.55), b, k=5)", field(400, mean, seed)).fit()
        return results.smooth_tests().loc["te(w, b)", "p_interaction"]

    additive = [p_value(lambda a, b: np.sin(a) + 0.3 * b**2, seed) for seed in range(30)]
    assert np.mean(np.less(additive, 0.05)) < 0.15 and p_value(ridge, 0) < 1e-4


def test_the_grid_and_the_lambdas():
    results = osmee.gam("y ~ te(me(w, 0.55), b)", field(500)).fit()
    assert list(results.lambdas.index) == ["te(w, b)[w]", "te(w, b)[b]", "te(w, b)[w:b]"]
    grid = results.smooth("te(w, b)", at=([-1, 0, 1], [0, 1]), ref=(0, 0))
    wanted = results.predict({"w": grid.x, "b": grid.y}) - results.predict({"w": 0, "b": 0})[0]
    assert_allclose(grid.fit, wanted, atol=1e-10)
    assert len(results.smooth("te(w, b)")) == 1600
    titles = [ax.get_title() for ax in results.plot().axes[:2]]
    assert titles == ["te(w, b), corrected", "te(w, b), naive"]
    flat = results.model.fit(smoothing={"te(w, b)": 1e12})
    assert flat.edf["te(w, b)"] == pytest.approx(3, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("sign", ["*", ":"])
def test_a_product_of_true_values(sign, method):
    data = field(4000, lambda a, b: 0.5 * (a + 1) * (b - 2))
    data = data.assign(w=data.w + 1, v=data.v - 2)
    formula = f"y ~ me(w, 0.55, bs='linear') {sign} me(v, 0.55, bs='linear')"
    results = osmee.gam(formula, data).fit(method)
    wanted = [0] * (len(results.params) - 1) + [0.5]
    assert results.params.index[-1] == "me(w):me(v)"
    assert (np.abs(results.params - wanted) < 3 * results.bse).all()
    assert_allclose(results.naive.params, smf.ols(f"y ~ w {sign} v", data).fit().params, 1e-6)
    assert results.naive.params.iloc[-1] < 0.44
    assert_allclose(results.get_margeff().margeff, [-1, 0.5], atol=0.05)


def test_a_cycle_on_numbers_and_on_dates():
    rng = np.random.default_rng(0)
    day = rng.uniform(0, 1500, 1000)
    dates = pd.Timestamp("1970-01-01") + pd.to_timedelta(day, "D")
    data = {"day": day, "t": dates, "y": rng.normal(np.sin(2 * np.pi * day / 365.25), 0.3)}
    numbers = osmee.gam("y ~ s(day, bs='cc', period=365.25)", data).fit()
    dated = osmee.gam("y ~ s(t, bs='cc', period='365.25D')", data).fit()
    assert_allclose(dated.fittedvalues, numbers.fittedvalues, atol=1e-6)
    at = np.array([-1e-6, 0, 91.3125, 3652.5 + 91.3125])
    assert_allclose(numbers.predict({"day": at}), [0, 0, 1, 1], atol=0.08)
    slopes = numbers.smooth("day", at=at, derivative=True).fit
    assert slopes[0] == pytest.approx(slopes[1]) and np.isnan(numbers.smooth_tests().p_linear).all()


def test_a_noisy_cycle():
    data = field(3000, lambda a, b: np.sin(2 * a))
    results = osmee.gam("y ~ me(w, 0.55, bs='cc', period=np.pi, k=10)", data).fit()
    heights = [each.predict({"w": [np.pi / 4]})[0] for each in (results, results.naive)]
    assert heights[0] == pytest.approx(1, abs=0.12) and heights[1] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ te(me(w, 0.55), b, k=4, by=C(g)) + re(site)", "gaussian"),
        ("y ~ me(w, 0.55, k=6) + te(me(w, 0.55), b, k=4, by=z) + me(u, 0.2, k=5)", "gaussian"),
        ("Surv(t, d) ~ te(me(w, 0.55), b, k=4) + mc(g, sensitivity=0.9, specificity=0.9)", "cox"),
        ("np.digitize(y, [-0.4, 0.4]) ~ te(me(w, 0.55), me(v, 0.55), k=3)", "multinomial"),
        ("d ~ te(me(w, 0.55), b, k=4, bs=('cr', 'cc'), period=3)", "binomial"),
    ],
)
def test_they_work_with_the_rest(formula, family, tmp_path):
    data, rng = field(300), np.random.default_rng(1)
    data = data.assign(site=np.arange(300) % 6, z=rng.normal(size=300), u=rng.normal(size=300))
    data = data.assign(t=rng.exponential(np.exp(-data.y)), d=1 * (rng.normal(data.y) > -0.5))
    results = osmee.gam(formula, data, family).fit()
    assert results.converged and "p (additive)" in str(results.summary())
    results.plot(), results.plot(which="mean"), results.bootstrap(2), results.wald_test_terms()
    assert results.sensitivity([0.3], "w").to_frame().converged.all()
    assert family == "cox" or np.isfinite(results.get_margeff().margeff_se).all()
    results.save(tmp_path / "model")
    again = osmee.load(tmp_path / "model")
    assert str(again.summary()) == str(results.summary())
    assert_allclose(again.predict(data), results.predict(data))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("te(a, b, v)", "takes two variables"),
        ("te(a, a)", "both margins"),
        ("te(me(w, 0.5, k=5), b)", r"give k= to te\(\)"),
        ("te(a, b):g", "Use by="),
        ("te(a, b, period=3)", "cyclic margin"),
        ("te(me(w, 0.5), b) + w", "treats w as exact"),
        ("te(a, b, k=100)", "over the limit"),
        ("te(a, b, k=20, by=C(np.arange(len(g)) % 10))", "over the limit"),
        ("s(a, period=3)", 'Add bs="cc"'),
        ("s(a, bs='cc', period=-1)", "length of a cycle"),
        ("s(g, bs='cc', period=1)", "period=1 is in its units"),
    ],
)
def test_bad_input(terms, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ {terms}", field(100))

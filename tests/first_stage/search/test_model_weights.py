"""One reading and the size of its error: which model gets the weight, and what follows from it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from osmee.first_stage.search import choice

TEXTBOOK = ", x_dist='normal', spread='1', error_dist='normal'"


def words(results):
    return " ".join(str(results.summary()).split())


def counted(n=2000, seed=0):
    """A gamma x that is read as a Poisson count, so that E[x | w] is exactly straight."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.gamma(3, np.exp(0.1 * z))
    return pd.DataFrame({"x": x, "z": z, "w": rng.poisson(x), "again": rng.poisson(x)}), rng


def floored(n=1500, seed=0):
    """An x that piles up at its floor, read with a normal error of SD 0.6."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.exponential(np.exp(0.2 * z))
    data = pd.DataFrame({"x": x, "z": z, "w": rng.normal(x, 0.6)})
    return data.assign(y=rng.normal(np.tanh(x), 0.3), psu=np.arange(n) // 10)


def squared_error(results, curve, x):
    grid = np.quantile(x, np.linspace(0.05, 0.95, 30))
    return np.mean((results.predict({"w": grid, "z": 0}) - curve(grid)) ** 2)


@pytest.mark.slow
def test_a_skewed_error_is_not_blamed_on_x():
    errors = []
    for seed in range(3):
        data, rng = counted(seed=seed)
        data["y"] = rng.normal(np.sqrt(data.x), 0.3)
        default = osmee.gam("y ~ me(w, 3**0.5)", data).fit()
        with pytest.warns(osmee.OsmeeWarning):
            forced = osmee.gam("y ~ me(w, 3**0.5, x_dist='flexible')", data).fit()
        errors.append([squared_error(r, np.sqrt, data.x) for r in (default, default.naive, forced)])
    ours, naive, forced = np.mean(errors, axis=0)
    assert ours < min(naive, forced) / 2
    assert "so the error is not normal" in words(default)


@pytest.mark.parametrize("covariate", ["", "z + "])
def test_a_normal_error_leaves_x_its_shape(covariate):
    data = floored()
    default, textbook = (
        osmee.gam(f"y ~ {covariate}me(w, 0.6{more})", data).fit() for more in ("", TEXTBOOK)
    )
    assert squared_error(default, np.tanh, data.x) < squared_error(textbook, np.tanh, data.x) / 2


@pytest.mark.slow
def test_the_fit_is_continuous_where_the_weight_changes_hands():
    data = floored(800)
    fits = [osmee.gam(f"y ~ me(w, {sd}, k=12)", data).fit() for sd in 0.7 * 1.02 ** np.arange(20)]
    assert "a flexible distribution" in words(fits[0])
    assert "so the error is not normal" in words(fits[-1])
    curves = np.array([each.smooth("me(w)", at=[0.1, 2], ref=0.7)[["fit", "se"]] for each in fits])
    moves = np.abs(np.diff(curves, axis=0)) / curves[1:, :, 1:]
    assert moves.max() < 0.6


def with_weight(weight, formula, data, monkeypatch, **arguments):
    monkeypatch.setattr(choice, "normal_error_weight", lambda *_: weight)
    return osmee.gam(formula, data, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("covariate", ["", "z + "])
def test_a_true_value_follows_the_mixture_of_the_two_models(covariate, monkeypatch):
    flexible, normal, mixed = (
        with_weight(weight, f"y ~ {covariate}me(w, 0.6, k=8)", floored(), monkeypatch)
        .fit("naive")
        .latent("me(w)")
        for weight in (1, 0, 0.3)
    )
    mean = 0.3 * flexible["mean"] + 0.7 * normal["mean"]
    square = sum(p * (own.sd**2 + own["mean"] ** 2) for p, own in [(0.3, flexible), (0.7, normal)])
    assert (flexible["mean"] - normal["mean"]).abs().max() > 0.3
    assert_allclose(mixed["mean"], mean, atol=0.005)
    assert_allclose(mixed.sd, np.sqrt(square - mean**2), atol=0.005)


@pytest.mark.slow
def test_a_learned_error_can_share_the_weight(monkeypatch):
    data, rng = counted(800)
    data["y"], formula = rng.normal(data.x), "y ~ me(w, replicates=[again], k=6)"
    means = {}
    for weight in (1, 0.5):
        monkeypatch.setattr(choice, "weight_of", lambda _, weight=weight: weight)
        means[weight] = osmee.gam(formula, data).fit().latent("me(w)")["mean"]
    textbook = osmee.gam(formula[:-1] + TEXTBOOK + ")", data).fit().latent("me(w)")["mean"]
    assert_allclose(means[0.5], (means[1] + textbook) / 2, atol=0.02)


def test_doubt_between_the_models_widens_the_interval(monkeypatch):
    data = floored(4000)
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.6 * data.x))
    formula = "y ~ me(w, 0.6, bs='linear')"
    sure, split = (
        with_weight(weight, formula, data, monkeypatch, family="poisson").fit().bse["me(w)"]
        for weight in (1, 0.5)
    )
    assert split > 1.2 * sure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "arguments", "options"),
    [
        ("me(w, 0.6, k=6)", {}, {"method": "likelihood"}),
        ("me(w, 0.6, k=6, by=C(z > 0))", {}, {}),
        ("me(w, 0.6, k=6) + re(psu)", {}, {}),
        ("me(w, 0.6, k=6) + me(z, 0.3, k=5)", {}, {}),
        ("me(w, 0.6, k=6)", {"survey": osmee.Survey("1 + psu % 2", None, "psu")}, {}),
        ("z + me(w, 0.6, k=6)", {}, {"cov_type": "HC0"}),
    ],
)
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_two_models_work_with_the_rest(terms, arguments, options, monkeypatch, tmp_path):
    data = floored(600).assign(**{"1 + psu % 2": lambda rows: 1 + rows.psu % 2})
    results = with_weight(0.5, f"y ~ {terms}", data, monkeypatch, **arguments).fit(**options)
    assert results.converged and "has 50% of the weight" in words(results)
    rise = results.smooth(results.edf.index[0], at=[2], ref=0.3).iloc[0]
    assert abs(rise["fit"] - (np.tanh(2) - np.tanh(0.3))) < 3 * rise["se"] < 1.5
    results.save(tmp_path / "model")
    loaded = osmee.load(tmp_path / "model")
    assert words(loaded) == words(results)
    assert_allclose(loaded.predict(data, at="observed"), results.fittedvalues)
    assert loaded.plot().axes and loaded.plot_diagnostics().axes
    assert np.isfinite(loaded.bootstrap(2).bse).all()
    assert len(loaded.sensitivity([0.5], term="me(w)").to_frame())


@pytest.mark.slow
def test_a_sandwich_agrees_with_the_model_beside_the_first_stages_random_effects():
    model = osmee.gam("y ~ z + me(w, 0.6, k=8)", floored(3000))
    plain, robust = (
        model.fit(cov_type=kind).smooth("me(w)", at=[0.2, 1.5, 3], ref=0.7)["se"]
        for kind in ("nonrobust", "HC0")
    )
    assert_allclose(robust, plain, rtol=0.2)


@pytest.mark.parametrize("error", ["3**0.5", "reliability=0.5", "replicates=[again]"])
def test_a_gaussian_line_is_the_moment_correction(error):
    data, rng = counted()
    data["y"] = rng.normal(data.x + 0.5 * data.z)
    results = osmee.gam(f"y ~ z + me(w, {error}, bs='linear')", data).fit()
    variance = 3 if error == "3**0.5" else 0.5 * data.w.var()
    if "again" in error:
        variance = np.mean((data.w - data.again) ** 2) / 4
        data["w"] = (data.w + data.again) / 2
    ols = smf.ols("y ~ z + w", data)
    cross = ols.exog.T @ ols.exog - np.diag([0, 0, len(data) * variance])
    moments = np.linalg.solve(cross, ols.exog.T @ ols.endog)
    assert (np.abs(results.params - moments) < 0.1 * results.bse).all()
    assert abs(results.naive.params["me(w)"] - moments[-1]) > 5 * results.bse["me(w)"]
    assert "method-of-moments correction" in words(results)


def test_a_line_is_right_when_the_error_grows_with_a_normal_x():
    rng = np.random.default_rng(1)
    x = rng.normal(8, 2, 6000)
    data = {"w": x * rng.lognormal(-0.02, 0.2, 6000), "y": rng.normal(2 * x)}
    results = osmee.gam(f"y ~ me(w, {np.std(data['w'] - x)}, bs='linear')", data).fit()
    assert abs(results.params["me(w)"] - 2) < 2.5 * results.bse["me(w)"] < 0.15


@pytest.mark.parametrize("option", ["x_dist='flexible'", "error_dist='normal'"])
def test_a_stated_shape_is_obeyed_and_warns_of_its_spike(option, wages):
    with pytest.warns(osmee.OsmeeWarning, match="forces the distribution of x into a spike"):
        results = osmee.gam(f"union ~ me(wage, 3, {option})", wages, "binomial").fit()
    assert "flexible (log-spline)" in words(results)
    assert not results.check().ok.all()


@pytest.mark.slow
def test_a_true_spike_under_a_true_normal_error_does_not_warn():
    warned = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.gamma(2, 0.6, 600) * (rng.random(600) > 0.35)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            osmee.gam("x ~ me(w, 0.5, error_dist='normal')", {"x": x, "w": rng.normal(x, 0.5)})
        warned += [each for each in caught if "spike" in str(each.message)]
    assert not warned


@pytest.mark.slow
def test_the_summary_says_what_a_bend_rests_on():
    data = pd.DataFrame(floored())
    data["a"], data["b"] = np.random.default_rng(99).normal(data.z, 0.3, (2, len(data)))
    for term, is_said in {
        "me(w, 0.6)": True,
        "me(z, 0.3)": True,
        "me(w, 0.6, error_dist='normal')": False,
        "me(w, 0.6, bs='linear')": False,
        "me(a, replicates=[b])": False,
        "me(z, 0.3, error='berkson')": False,
    }.items():
        results = osmee.gam(f"y ~ {term}", data).fit()
        assert ("may come from a skewed error" in words(results)) == is_said
        assert ("cannot tell a bend from a skewed error" in results.methods()) == is_said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the readings stop abruptly")
def test_a_line_under_a_skewed_error_is_seldom_called_curved():
    p_values = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 0.6, 1000)
        w = x * rng.lognormal(-0.125, 0.5, 1000)
        results = osmee.gam(f"y ~ me(w, {np.std(w - x)}, k=12)", {"w": w, "y": rng.normal(x, 0.7)})
        p_values.append(results.fit().smooth_tests()["p_linear"].item())
    assert np.sum(np.less(p_values, 0.05)) <= stats.binom.ppf(0.999, 10, 0.05)

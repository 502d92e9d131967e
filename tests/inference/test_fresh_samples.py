"""Intervals that must cover the truth in fresh samples, outside the model's own assumptions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import osmee
from osmee.inference.sandwich import larger_variance

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
DEMING = "me(b, replicates=[b2]) ~ me(a, replicates=[a2], bs='linear')"


def deming_coverage(draw, slope, samples):
    covered = []
    for seed in range(samples):
        data = pd.DataFrame(draw(np.random.default_rng(seed)), columns=["a", "a2", "b", "b2"])
        low, high = osmee.gam(DEMING, data).fit(scale=0).conf_int().loc["me(a)"]
        covered.append(low < slope < high)
    return np.mean(covered)


@pytest.mark.slow
def test_deming_covers_when_the_error_grows_with_the_level():
    def draw(rng):
        level = np.exp(rng.uniform(0, 4.5, (150, 1)))
        return level * [1, 1, 1.05, 1.05] * rng.normal(1, 0.08, (150, 4))

    assert deming_coverage(draw, 1.05, 60) > 0.87  # the model's own variance covers 0.64


@pytest.mark.slow
def test_deming_covers_when_few_responses_have_a_duplicate():
    def draw(rng):
        values = rng.normal(rng.normal(20, 4, (400, 1)), 3, (400, 4))
        values[15:, 3] = np.nan
        return values

    assert deming_coverage(draw, 1, 60) > 0.87  # with 400 degrees of freedom it covers 0.79


def test_a_saved_deming_fit_keeps_its_degrees_of_freedom(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(rng.normal(20, 4, (200, 1)), 3, (200, 4))
    values[15:, 3] = np.nan
    results = osmee.gam(DEMING, pd.DataFrame(values, columns=["a", "a2", "b", "b2"])).fit(scale=0)
    results.save(tmp_path / "fit")
    assert_allclose(osmee.load(tmp_path / "fit").model.fit(scale=0).bse, results.bse)


def test_the_larger_variance_is_free_of_the_coding():
    coding = np.array([[1e3, 2.0], [0.5, -1e-2]])
    found = larger_variance(
        coding @ np.diag([1, 4]) @ coding.T, coding @ np.diag([2, 3]) @ coding.T
    )
    assert_allclose(found, coding @ np.diag([2, 4]) @ coding.T)


def claims(rng, n, tail):
    x = rng.normal(size=n)
    y = rng.gamma(2 * rng.poisson(np.exp(0.3 * x)), 50) * rng.lognormal(-(tail**2) / 2, tail, n)
    return pd.DataFrame({"y": y, "x": x, "w": rng.normal(x, 0.5)})


@pytest.mark.slow
def test_a_tweedie_prediction_interval_includes_its_zeros():
    data = claims(np.random.default_rng(0), 1000, 0)
    results = osmee.gam("y ~ me(w, 0.5, bs='linear')", data, "tweedie").fit()
    band = results.get_prediction(data, at="observed").summary_frame(obs=True)
    assert (band.obs_ci_lower == 0).all()
    assert data.y.between(band.obs_ci_lower, band.obs_ci_upper).mean() > 0.95


@pytest.mark.slow
def test_a_long_tailed_tweedie_has_statsmodels_standard_errors():
    data = claims(np.random.default_rng(0), 2000, 1.2)
    results = osmee.gam("y ~ x", data, "tweedie").fit()
    wanted = sm.GLM(data.y, sm.add_constant(data.x), results.family).fit()
    assert wanted.scale > 1.5 * results.scale
    assert_allclose(results.bse, wanted.bse, rtol=1e-3)


def test_a_small_subgroup_of_exact_values_has_students_interval():
    rng = np.random.default_rng(0)
    group = np.repeat(["one", "four", "many"], [1, 4, 2000])
    data = pd.DataFrame({"w": rng.normal(10, 2, len(group)), "group": group})
    table = osmee.distribution("me(w, 1e-4, x_dist='normal')", data).mean(by="group")
    wanted = sm.stats.DescrStatsW(data.w[group == "four"]).tconfint_mean()
    assert_allclose(table.loc["four", ["lower", "upper"]], wanted, rtol=1e-3)
    assert table.loc["one", ["se", "lower", "upper"]].isna().all()


def heavy_tailed(seed, n=1000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    error = rng.normal(size=n) * (rng.random(n) < 0.05) / 0.05**0.5
    return pd.DataFrame({"w": x + 0.7 * error, "y": rng.normal(2 * x, 0.5)})


def test_a_line_has_the_variance_of_its_estimating_equation():
    data = heavy_tailed(0)
    model = osmee.gam("y ~ me(w, 0.7, bs='linear')", data)
    results = model.fit()
    slope, (w, y) = results.params["me(w)"], (data - data.mean()).to_numpy().T
    scores = w * (y - slope * w) + slope * 0.7**2
    se = np.linalg.norm(scores) / (w @ w - len(w) * 0.7**2)
    assert results.bse["me(w)"] == pytest.approx(se, rel=0.02)
    assert model.fit(cov_type="nonrobust").bse["me(w)"] < 0.7 * se


@pytest.mark.slow
@pytest.mark.parametrize(("n", "repeated"), [(60, 5), (150, 10), (150, 30)])
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_few_repeats(n, repeated):
    hits = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=n)
        again = np.where(np.arange(n) < repeated, rng.normal(x, 0.8), np.nan)
        data = pd.DataFrame({"y": rng.normal(x, 0.7), "w": rng.normal(x, 0.8), "again": again})
        try:
            results = osmee.gam("y ~ me(w, replicates=[again], bs='linear')", data).fit()
        except osmee.OsmeeError:  # no interval is given, so none misleads
            continue
        hits.append(abs(results.params["me(w)"] - 1) < 1.96 * results.bse["me(w)"])
    assert len(hits) > 130
    assert np.mean(hits) >= 0.9


def test_few_repeats_warn_that_the_interval_may_be_too_narrow():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    data = pd.DataFrame({"y": rng.normal(x), "w": rng.normal(x, 0.5), "v": rng.normal(x, 0.5)})
    formula = "y ~ me(w, replicates=[v], bs='linear')"
    with pytest.warns(osmee.OsmeeWarning, match="only 10 repeat readings.*too narrow"):
        osmee.gam(formula, data.assign(v=data.v[:10])).fit()
    assert "repeat readings. The" not in str(osmee.gam(formula, data).fit().summary())


def straight_paths(seed, followed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(200), 4), "t": np.tile([0.0, 1, 2, 3], 200)})
    x = rng.normal(0, 1, 200)[data.id] + rng.normal(0.2, 0.3, 200)[data.id] * data.t
    data = data.assign(w=rng.normal(x, 0.7), y=rng.normal(x, 0.5))
    data = data[(data.t == 0) | (data.id < followed)]
    return osmee.gam("y ~ me(w, group=id, time=t, bs='linear')", data).fit()


def test_few_followed_subjects_warn_that_the_interval_is_too_narrow():
    with pytest.warns(osmee.OsmeeWarning, match="only 24 readings.*too narrow"):
        straight_paths(0, 12)


@pytest.mark.slow
def test_the_interval_allows_for_a_spurious_swing():
    ends = np.array([straight_paths(seed, 200).conf_int().loc["me(w)"] for seed in range(150)])
    assert np.mean((ends[:, 0] < 1) & (ends[:, 1] > 1)) >= 0.88


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_the_low_percentiles_of_a_rare_food():
    def people(rng, n):
        taste, appetite = rng.normal(size=(2, n))
        return 1 / (1 + np.exp(2 - taste)), 100 * np.exp(0.2 * taste + 0.3 * appetite)

    true, hits = np.quantile(np.prod(people(np.random.default_rng(99), 10**6), 0), [0.05, 0.1]), []
    for seed in range(100, 112):
        rng = np.random.default_rng(seed)
        chance, amount = people(rng, 1000)
        a, b = (rng.random((2, 1000)) < chance) * amount * rng.gamma(4, 1 / 4, (2, 1000))
        found = osmee.distribution("me(a, replicates=[b], error='episodic')", {"a": a, "b": b})
        table = found.quantiles([0.05, 0.1])
        hits.append((table["lower"] <= true) & (true <= table["upper"]))
    assert np.mean(hits) >= 0.8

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

"""Estimated and stated laws of the true value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from osmee.first_stage.exposure.deconvolution import deconvolve
from osmee.first_stage.exposure.flexible import flexible_distribution
from osmee.first_stage.exposure.normality import normality_statistic
from tests.simulate import error, noisy


def deconvolve_wages(wages, sigma, bandwidth=None):
    w, ones = wages.wage.to_numpy(), np.ones(len(wages))
    return deconvolve(w, sigma * ones, ones, (w.var(ddof=1) - sigma**2) ** 0.5, bandwidth)


@pytest.mark.parametrize(("sigma", "published"), [(1, 0.416), (2, 0.581), (3, 0.747), (4, 0.913)])
def test_bandwidths_equal_the_r_package_deconvolve(sigma, published, wages):
    """That package rounds the bandwidth and its two pilots to a grid of step 0.04."""
    assert deconvolve_wages(wages, sigma)[2] == pytest.approx(published, abs=0.05)


def test_density_equals_the_r_package_deconvolve(wages):
    grid, density, _ = deconvolve_wages(wages, 1, 0.416)
    published = [0.00551, 0.12366, 0.07814, 0.04751, 0.01653, 0.01000, 0.00694]
    assert_allclose(np.interp([2, 5, 8, 12, 16, 20, 25], grid, density), published, atol=1e-4)


def test_a_reading_where_the_estimate_is_zero_stays_near_itself(wages):
    results = osmee.gam("union ~ me(wage, 1, x_dist='deconv')", wages, "binomial").fit()
    gap = {"wage": np.linspace(28, 50, 45)}
    assert_allclose(results.predict(gap, at="observed"), results.predict(gap), atol=0.03)


@pytest.mark.parametrize(
    ("law", "allowed"), [(stats.norm(), 0.03), (stats.skewnorm(6), 0.12), (stats.dweibull(3), 0.3)]
)
def test_the_flexible_law_finds_the_density(law, allowed):
    n, sigma = 5000, 0.5 * law.std()
    w = law.rvs(n, 0) + sigma * stats.norm.rvs(size=n, random_state=1)
    fitted = flexible_distribution(w, np.full(n, sigma), np.ones(n), law.std())
    mass, truth = np.exp(fitted.log_density), law.pdf(fitted.grid)
    assert np.abs(mass / mass.sum() - truth / truth.sum()).sum() < allowed


@pytest.mark.parametrize(
    "law", [stats.norm(0.2, 1.1), stats.uniform(-2, 4), stats.expon(-1), stats.t(4)]
)
def test_a_stated_law_gives_bayes_rule(law):
    data = noisy(100, x=law.rvs(100, 0))
    latent = osmee.gam("y ~ me(w, 0.6, x_dist=law)", data).fit().latent("me(w)")
    x = np.linspace(-12, 12, 48_001)
    weights = law.pdf(x) * stats.norm.pdf(data.w.to_numpy()[:, None], x, 0.6)
    mean, square = (weights @ x**power / weights.sum(axis=1) for power in (1, 2))
    assert_allclose(latent, np.column_stack([mean, np.sqrt(square - mean**2)]), atol=2e-3)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.norm(50, 1), "cannot have produced"),
        (stats.poisson(3), "frozen continuous"),
        (stats.norm, "frozen"),
    ],
)
def test_unusable_laws(law, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("y ~ me(w, 0.6, x_dist=law)", noisy(100))


def summary_of(formula, data, family="gaussian"):
    return " ".join(str(osmee.gam(formula, data, family).fit().summary()).split())


def test_the_normality_test_is_scipys():
    values = np.random.default_rng(0).gamma(30, size=300)
    assert normality_statistic(values, np.ones(300)) == pytest.approx(stats.normaltest(values)[0])


@pytest.mark.slow
def test_normal_readings_nearly_always_get_the_normal_fit():
    same = [
        osmee.gam("y ~ me(w, 0.6, k=8)", data)
        .fit()
        .params.equals(osmee.gam("y ~ me(w, 0.6, k=8, x_dist='normal')", data).fit().params)
        for data in (noisy(300, seed=seed) for seed in range(40))
    ]
    assert np.mean(same) >= 0.9
    assert "a normal distribution was chosen" in summary_of("y ~ me(w, 0.6)", noisy(2000))


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.dweibull(4), stats.expon(-1), stats.uniform(-1.7, 3.4)])
@pytest.mark.filterwarnings("ignore:.*Unless x_dist is at fault")
def test_other_readings_get_a_flexible_distribution(law):
    data = noisy(4000, x=law.rvs(4000, 0))
    grid = law.ppf(np.linspace(0.05, 0.95, 30))
    default, normal = (
        osmee.gam(f"y ~ me(w, 0.6{option})", data).fit() for option in ("", ", x_dist='normal'")
    )
    assert error(default, grid=grid) < 0.5 * error(normal, grid=grid)
    assert "a flexible distribution was chosen" in summary_of("y ~ me(w, 0.6)", data)


@pytest.mark.parametrize("sigma", [3, 4])
def test_readings_that_nothing_explains_get_a_calm_fit(sigma, wages):
    formula = f"union ~ me(wage, {sigma})"
    assert "too sharply peaked or bounded" in summary_of(formula, wages, "binomial")
    assert osmee.gam(formula, wages, "binomial").fit().predict(wages).max() < 0.6

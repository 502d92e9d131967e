"""The choice of lambda: it converges, invents no waves, and changes smoothly with the problem."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import osmee
from tests.simulate import FAMILIES, GRID, noisy


def test_a_rare_outcome_on_a_long_tailed_predictor_equals_mgcv(real_data):
    data = real_data("boston_mortgages")
    exact = osmee.gam("deny ~ s(dir, k=40)", data, "binomial").fit()
    # gam(deny ~ s(dir, k = 40), binomial, method = "REML")
    assert exact.converged
    assert exact.deviance == pytest.approx(1607, abs=3)
    assert exact.edf.iloc[0] == pytest.approx(6.6, abs=1.1)
    assert osmee.gam("deny ~ me(dir, reliability=0.8)", data, "binomial").fit().converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize("term", ["s(x, k=40)", "me(w, 0.5)"])
def test_logistic_fits_with_a_sparse_tail_converge(term):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 0.7, 1500)
        data = {"x": x, "w": rng.normal(x, 0.5), "y": rng.binomial(1, expit(1.5 * x - 5))}
        results = osmee.gam(f"y ~ {term}", data, "binomial").fit()
        assert results.converged
        assert results.deviance < osmee.gam("y ~ 1", data, "binomial").fit().deviance


@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("family", [each for each in FAMILIES if not each.startswith("quasi")])
@pytest.mark.parametrize("basis", ["k=10", "bs='linear'"])
def test_the_fit_is_continuous_as_the_noise_vanishes(family, method, basis):
    data = noisy(400, family, sigma=0, f=lambda x: 0.8 * x + 0.4 * np.sin(2 * x))
    exact, near = (
        osmee.gam(f"y ~ me(w, {sigma}, {basis})", data, family).fit(method) for sigma in (0, 1e-4)
    )
    assert (np.abs(near.params - exact.params) < 0.05 * exact.bse).all()
    assert_allclose(near.bse, exact.bse, rtol=0.03)
    assert near.scale == pytest.approx(exact.scale, rel=0.02)
    if family == "negative_binomial":
        assert near.family.alpha == pytest.approx(exact.family.alpha, rel=0.01)


def test_a_steep_logistic_slope_is_continuous_too():
    data = noisy(2000, "binomial", sigma=0, f=lambda x: 8 * x)
    exact, near = (
        osmee.gam(f"y ~ me(w, {sigma}, bs='linear')", data, "binomial").fit() for sigma in (0, 1e-4)
    )
    assert_allclose(near.params, exact.params, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_the_fit_is_continuous_where_it_starts_from_a_subsample(method):
    data = noisy(50_001, "poisson")
    below, above = (
        osmee.gam("y ~ me(w, 0.6, k=15)", rows, "poisson").fit(method).get_prediction({"w": GRID})
        for rows in (data[:-1], data)
    )
    assert (np.abs(below.predicted_mean - above.predicted_mean) < 0.1 * below.se_mean).all()


def wrong_family_fits(shape, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        x = rng.normal(size=500)
        mean = np.exp(1 + np.sin(1.5 * x))
        family, y = {
            "overdispersed": ("poisson", rng.negative_binomial(2, 2 / (2 + mean))),
            "zero-inflated": ("poisson", rng.poisson(mean / 0.7) * (rng.random(500) < 0.7)),
            "skewed": ("gaussian", mean + 1.5 * (rng.exponential(size=500) - 1)),
            "heavy-tailed": ("gaussian", mean + rng.standard_t(3, 500)),
        }[shape]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = osmee.gam("y ~ me(w, 0.6)", {"w": rng.normal(x, 0.6), "y": y}, family).fit()
        yield results, " ".join(str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["overdispersed", "zero-inflated", "skewed", "heavy-tailed"])
def test_the_default_beats_naive_under_a_wrong_family(shape):
    truth = np.exp(1 + np.sin(1.5 * GRID))
    errors = [
        [np.mean((each.predict({"w": GRID}) - truth) ** 2) for each in (results, results.naive)]
        for results, _ in wrong_family_fits(shape, range(12))
    ]
    ours, naive = np.mean(errors, axis=0)
    assert ours < 0.7 * naive


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The response is overdispersed")
def test_plain_reml_follows_the_papers_first_curve():
    """Waves that a flat start misses look like overdispersion, for which the paper allows nothing.

    With that allowance the ratio is 0.5.
    """
    grid, errors = np.linspace(0.1, 0.9, 101), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.normal(0.5, 0.25, 512)
        data = {"w": rng.normal(x, 0.141), "y": rng.poisson(np.exp(2 * np.sin(4 * np.pi * x)))}
        fit = osmee.gam("y ~ me(w, 0.141, x_dist='normal')", data, "poisson").fit(prior=False)
        curves = np.array([each.predict({"w": grid}) for each in (fit, fit.naive)])
        errors.append(np.mean((curves - np.exp(2 * np.sin(4 * np.pi * grid))) ** 2, axis=1))
    corrected, naive = np.mean(errors, axis=0)
    assert corrected / naive < 0.42

"""The mean, variance and likelihood of y given w, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import osmee
from osmee.quadrature import lattice
from tests.simulate import FAMILIES, GRID, curve, noisy

pytestmark = pytest.mark.filterwarnings("ignore:.*(far outside|low reliability)")


def equation_9(w, sigma):
    shrink = 1 - sigma**2 / w.var()
    return (w.mean() + shrink * (w - w.mean())).to_numpy(), sigma * shrink**0.5


def brute_force(results, data, sigma, points=801):
    """Means (rows, points, K) at a fine grid of true values for each row, and the weights."""
    mean, sd = equation_9(data.w, sigma)
    z = np.linspace(-8, 8, points)
    values = results.predict({"w": (mean[:, None] + sd * z).ravel()}).to_numpy()
    return values.reshape(len(data), points, -1), stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def conditional_variance(name, results, mean):
    if name in ("ordinal", "multinomial"):
        return mean * (1 - mean)
    if name == "beta":
        return mean * (1 - mean) / (1 + results._state.estimate.family.shapes()["precision"])
    return results.scale * results.family.variance(mean)


@pytest.mark.filterwarnings("ignore:The response is overdispersed")  # a hidden wave, at sigma = 2
@pytest.mark.parametrize("sigma", [0.001, 0.05, 0.6, 2])
@pytest.mark.parametrize("family", FAMILIES)
def test_moments_equal_brute_force(family, sigma):
    data = noisy(250, family, sigma, seed=3)
    results = osmee.gam(f"y ~ me(w, {sigma}, k=15)", data, family).fit()
    nodes, weights = brute_force(results, data, sigma)
    mean = np.einsum("j,ijk->ik", weights, nodes)
    total = conditional_variance(family, results, nodes) + (nodes - mean[:, None]) ** 2
    variance = (results.resid_response / results.resid_pearson) ** 2 * results.scale
    assert_allclose(results.fittedvalues.to_numpy().reshape(mean.shape), mean, rtol=1e-5, atol=1e-7)
    assert_allclose(
        variance.to_numpy().reshape(mean.shape), np.einsum("j,ijk->ik", weights, total), rtol=1e-4
    )
    assert_allclose(results.predict(data, at="observed"), results.fittedvalues)


def test_truncated_lines_have_their_closed_form():
    data = noisy(400)
    results = osmee.gam("y ~ me(w, 0.6, bs='trunc', k=12)", data).fit()
    corners = np.quantile(data.w, np.linspace(0, 1, 12))
    heights = results.predict({"w": corners}).to_numpy()
    slope = np.diff(heights) / np.diff(corners)
    mean, sd = equation_9(data.w, 0.6)
    # On each piece the curve is a + b z, for a standard normal z between two edges.
    a, b = heights[:-1] + slope * (mean[:, None] - corners[:-1]), slope * sd
    edges = (np.array([-1e3, *corners[1:-1], 1e3]) - mean[:, None]) / sd
    mass, first = np.diff(stats.norm.cdf(edges)), -np.diff(stats.norm.pdf(edges))
    second = mass - np.diff(edges * stats.norm.pdf(edges))
    expected = (a * mass + b * first).sum(axis=1)
    variance = (a**2 * mass + 2 * a * b * first + b**2 * second).sum(axis=1) - expected**2
    assert_allclose(results.fittedvalues, expected, atol=1e-4)
    ours = (results.resid_response / results.resid_pearson) ** 2 * results.scale
    assert_allclose(ours, variance + results.scale, rtol=1e-3)


def test_a_linear_gaussian_fit_is_the_moment_correction():
    data = noisy(500, f=lambda x: 0.5 * x)
    slope = data.y.cov(data.w) / (data.w.var() - 0.36)
    for method, tolerance in (("pql", 1e-5), ("likelihood", 1e-3)):
        results = osmee.gam("y ~ me(w, 0.6, bs='linear')", data).fit(method)
        assert_allclose(results.params["me(w)"], slope, rtol=tolerance)


def test_the_likelihood_engine_finds_the_maximum():
    data = noisy(300, "poisson", f=lambda x: 1 + 0.7 * x)
    mean, sd = equation_9(data.w, 0.6)
    z = np.linspace(-7, 7, 301)

    def loss(b):
        density = stats.poisson.logpmf(
            data.y.to_numpy()[:, None], np.exp(b[0] + b[1] * (mean[:, None] + sd * z))
        )
        return -logsumexp(density + stats.norm.logpdf(z) + np.log(z[1] - z[0]), axis=1).sum()

    best = optimize.minimize(loss, [1, 0.5])
    results = osmee.gam("y ~ me(w, 0.6, bs='linear')", data, "poisson").fit("likelihood")
    assert_allclose(results.params, best.x, atol=1e-4)
    assert_allclose([results.llf, results.aic], [-best.fun, 2 * best.fun + 4], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_sharp_likelihoods_are_integrated_accurately(family):
    data, rng = noisy(300, sigma=0.4), np.random.default_rng(5)
    signal = curve(data.x)
    data["y"] = (
        rng.poisson(3000 * np.exp(signal)) if family == "poisson" else rng.normal(signal, 0.02)
    )
    results = osmee.gam("y ~ me(w, 0.4, k=15)", data, family).fit("likelihood")
    nodes, weights = brute_force(results, data, 0.4, points=4001)
    y = data.y.to_numpy()[:, None]
    density = (
        stats.poisson.logpmf(y, nodes[..., 0])
        if family == "poisson"
        else stats.norm.logpdf(y, nodes[..., 0], results.scale**0.5)
    )
    assert_allclose(results.llf, logsumexp(density + np.log(weights), axis=1).sum(), atol=0.05)
    assert np.var(results.predict({"w": GRID}, which="linear") - curve(GRID)) < 0.005


def test_a_shared_true_value_is_integrated_once():
    subjects = noisy(60, "poisson")
    data = pd.concat([subjects] * 3).assign(id=lambda d: d.index)
    data["y"] = np.random.default_rng(1).poisson(np.exp(curve(data.x)))
    results = osmee.gam("y ~ me(w, 0.6, group=id, k=8)", data, "poisson").fit("likelihood")
    nodes, weights = brute_force(results, subjects, 0.6)
    density = stats.poisson.logpmf(data.y.to_numpy().reshape(3, 60, 1), nodes[..., 0]).sum(axis=0)
    assert_allclose(results.llf, logsumexp(density + np.log(weights), axis=1).sum(), atol=1e-4)


def test_two_correlated_predictors_equal_a_product_rule():
    rng = np.random.default_rng(2)
    x = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300)
    error = np.array([[0.25, 0.3 * 0.5 * 0.4], [0.3 * 0.5 * 0.4, 0.16]])
    data = pd.DataFrame(x + rng.multivariate_normal([0, 0], error, 300), columns=["a", "b"])
    data["y"] = rng.poisson(np.exp(curve(x[:, 0]) + 0.3 * x[:, 1]))
    results = osmee.gam(
        "y ~ me(a, 0.5, k=10) + me(b, 0.4, k=10)", data, "poisson", error_corr={("a", "b"): 0.3}
    ).fit()
    w = data[["a", "b"]]
    discount = error @ np.linalg.inv(w.cov())
    mean, root = (
        w.to_numpy() - (w - w.mean()).to_numpy() @ discount.T,
        np.linalg.cholesky(error - discount @ error),
    )
    z, weights = np.polynomial.hermite_e.hermegauss(15)
    offsets = np.array(np.meshgrid(z, z)).reshape(2, -1).T @ root.T
    points = pd.DataFrame((mean[:, None] + offsets).reshape(-1, 2), columns=["a", "b"])
    expected = (
        results.predict(points).to_numpy().reshape(300, -1)
        @ np.outer(weights, weights).ravel()
        / (2 * np.pi)
    )
    assert_allclose(results.fittedvalues, expected, rtol=3e-3)
    assert_allclose(results.latent("me(b)")["mean"], mean[:, 1], atol=5e-3)


def distance_in_standard_errors(one, other):
    first, second = one.smooth("me(w)"), other.smooth("me(w)")
    return ((first.fit - second.fit).abs() / first.se).max()


def test_monte_carlo_draws_agree_and_repeat():
    model = osmee.gam("y ~ me(w, 0.6, k=15)", noisy(200, "poisson"), "poisson")
    assert 0 < distance_in_standard_errors(model.fit(), model.fit(draws=3000, seed=1)) < 0.15
    first, again, other = (model.fit(draws=50, seed=seed).params for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("sigma", ["0.6", "0.01", "se"])
def test_the_tuned_path_is_within_a_hundredth_of_a_standard_error(
    method, family, sigma, monkeypatch
):
    data = noisy(600, family, 0.6 if sigma == "0.6" else 0.01).assign(
        se=np.geomspace(0.001, 1, 600)
    )
    if sigma == "se":
        data["w"] = data.x + data.se * np.random.default_rng(1).normal(size=600)
    model = osmee.gam(f"y ~ v + me(w, {sigma})", data, family)
    tuned = model.fit(method, select="last")
    # Plain integration: every row has its own nodes, four times as many, and no factorising.
    monkeypatch.setattr(lattice.Lattice, "_cells", lambda self, units: list(units[:, None]))
    plain = lattice.Lattice.__init__
    monkeypatch.setattr(
        lattice.Lattice,
        "__init__",
        lambda self, q, marginal, rule: plain(self, q, marginal, lattice.Rule(4 * rule.refine, 7)),
    )
    assert distance_in_standard_errors(tuned, model.fit(method, select="last", tol=1e-4)) < 0.01


def test_starting_from_a_subsample_changes_nothing(monkeypatch):
    model = osmee.gam("y ~ v + me(w, 0.6)", noisy(8000, "binomial"), "binomial")
    cold = model.fit(select="last")
    for module in ("pilot", "single_fit"):
        monkeypatch.setattr(f"osmee.fitting.running.{module}.LARGE", 5000)
    assert distance_in_standard_errors(cold, model.fit()) < 0.01


@pytest.mark.slow
def test_a_block_of_one_row_keeps_its_own_draws():
    rng, n = np.random.default_rng(0), 40
    x, errors = rng.normal(size=(2, 2, n))
    corr = np.where(np.arange(n) == 0, -0.9, 0.9)
    errors[1] = corr * errors[0] + np.sqrt(1 - corr**2) * errors[1]
    a, b = x + 0.6 * errors
    data = {"a": a, "b": b, "r": corr, "y": rng.poisson(np.exp(0.5 + 0.6 * x.sum(axis=0)))}
    terms = " + ".join(f"me({name}, 0.6, bs='linear', x_dist='normal')" for name in "ab")
    model = osmee.gam(f"y ~ {terms}", data, "poisson", error_corr={("a", "b"): "r"})
    exact, drawn = model.fit(), model.fit(draws=16_000)
    assert (np.abs(drawn.params - exact.params) < 0.1 * exact.bse).all()

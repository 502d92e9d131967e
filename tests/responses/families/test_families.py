"""One set of properties over every family."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import links

from osmee.responses import resolve_family
from osmee.responses.inverse_links import inverse_link
from tests.simulate import FAMILIES, respond

ETA = np.linspace(-1.5, 1.5, 9)
ONES = np.ones(9)


def prepared(name):
    y = respond(name, ETA, np.random.default_rng(0))
    y = np.eye(4)[:, y] if name in ("ordinal", "multinomial") else y[None] * 1.0
    family = resolve_family(name).prepared(y, np.ones(y.shape[1]))
    return replace(family, dispersion=0.3) if family.estimated else family, y


def at(family, rows, cuts):
    return family.at_nodes(rows, np.zeros((family.n_predictors, 1, 1)), cuts)


@pytest.mark.parametrize("name", FAMILIES)
def test_slopes_and_scores_are_derivatives(name):
    family, y = prepared(name)
    rows, cuts = np.outer(1 + np.arange(family.n_predictors), ETA), np.arange(family.n_cuts) - 1.0
    nodes = at(family, rows, cuts)
    for predictor, step in enumerate(1e-6 * np.eye(len(rows))[:, :, None]):
        up, down = at(family, rows + step, cuts).mean, at(family, rows - step, cuts).mean
        assert_allclose(nodes.slope[:, predictor] * ONES, (up - down) / 2e-6, atol=1e-7)
        change = (family.log_density(y, up, ONES) - family.log_density(y, down, ONES)) / 2e-6
        score = (family.score_by_mean(y, nodes.mean, ONES) * nodes.slope[:, predictor]).sum(axis=0)
        assert_allclose(score, change, atol=1e-6)
    for cut, step in enumerate(1e-6 * np.eye(len(cuts))):
        change = at(family, rows, cuts + step).mean - at(family, rows, cuts - step).mean
        assert_allclose(nodes.cut_slope[:, cut], change / 2e-6, atol=1e-7)
    for number, step in enumerate(1e-5 * np.eye(len(family.free))):
        up, down = (
            family.with_free(family.free + s).log_density(y, nodes.mean, ONES)
            for s in (step, -step)
        )
        score = family.free_scores(y, nodes.mean, ONES, ONES[None])[number]
        assert_allclose(score, (up - down)[0] / 2e-5, atol=1e-5)


LAWS = {
    "gaussian": lambda y, m: stats.norm.logpdf(y, m, 0.3**0.5),
    "binomial": lambda y, m: stats.bernoulli.logpmf(y, m),
    "poisson": lambda y, m: stats.poisson.logpmf(y, m),
    "negative_binomial": lambda y, m: stats.nbinom.logpmf(y, 1 / 0.3, 1 / (1 + 0.3 * m)),
    "gamma": lambda y, m: stats.gamma.logpdf(y, 1 / 0.3, scale=0.3 * m),
    "inverse_gaussian": lambda y, m: stats.invgauss.logpdf(y, 0.3 * m, scale=1 / 0.3),
    "beta": lambda y, m: stats.beta.logpdf(y, m * 7 / 3, (1 - m) * 7 / 3),
}


@pytest.mark.parametrize("name", LAWS)
def test_densities_equal_scipy(name):
    family, y = prepared(name)
    mean = at(family, ETA[None], np.zeros(0)).mean
    assert_allclose(family.log_density(y, mean, ONES)[0], LAWS[name](y[0], mean[0, 0]))


@pytest.mark.parametrize("power", [1.05, 1.5, 1.9])
@pytest.mark.parametrize("scale", [0.002, 0.3, 2])
def test_tweedie_density_equals_its_compound_law(power, scale):
    family, mean = replace(resolve_family("tweedie"), power=power, dispersion=scale), 2.0
    y, jumps = np.array([0, 1.8, 2.0, 2.3]), np.arange(1, 20_000)[:, None]
    rate = mean ** (2 - power) / (scale * (2 - power))
    sizes = stats.gamma.pdf(
        y[1:], jumps * (2 - power) / (power - 1), scale=scale * (power - 1) * mean ** (power - 1)
    )
    expected = [-rate, *np.log((stats.poisson.pmf(jumps, rate) * sizes).sum(axis=0))]
    assert_allclose(
        family.log_density(y[None], np.full((1, 1, 4), mean), np.ones(4))[0],
        expected,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "link", [links.Identity, links.Log, links.Logit, links.Probit, links.CLogLog, links.LogLog]
)
def test_link_kernels_equal_statsmodels_and_stay_finite(link):
    line, nodes = (-np.inf, np.inf), np.array([[-1.0], [0.5]])
    mean, slope = inverse_link(link(), ETA, nodes, line, line)
    assert_allclose(mean, link().inverse(ETA + nodes), atol=1e-12)
    assert_allclose(slope * np.ones(mean.shape), link().inverse_deriv(ETA + nodes), atol=1e-12)
    assert np.isfinite(
        np.broadcast_arrays(*inverse_link(link(), 1000 * ETA, nodes, line, line))
    ).all()

"""Each estimated parameter stays near its null value when that is the truth."""

import numpy as np
import pandas as pd
import pytest

import osmee
from tests.simulate import noisy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")]
NOISY, EXACT = "me(w, 0.6, bs='linear')", "x"


def draws(family="gaussian", count=12):
    for seed in range(count):
        data = noisy(500, family, seed=seed, f=lambda x: 0.6 * x)
        yield data.assign(day=np.arange(500), g=np.arange(500) % 50, se=0.4)


def assert_same_line(results, plain):
    assert results.converged
    assert abs(results.params.iloc[1] - plain.params.iloc[1]) < 0.5 * plain.bse.iloc[1]
    assert results.bse.iloc[1] == pytest.approx(plain.bse.iloc[1], rel=0.2)


@pytest.mark.parametrize("term", [NOISY, EXACT])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_an_autocorrelation(family, term):
    for data in draws(family):
        results = osmee.gam(f"y ~ {term}", data, family, correlation=osmee.AR1("day")).fit()
        plain = osmee.gam(f"y ~ {term}", data, family).fit()
        rho, independent = results._state.estimate.dependence
        # Of a hidden process with a small share, the data show only rho times that share.
        lasting = 1 if family == "gaussian" else 1 - independent
        assert abs(rho) < 0.85 and abs(rho * lasting) < 0.15
        assert results.scale == pytest.approx(plain.scale, rel=0.15)
        assert_same_line(results, plain)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_variance_of_random_effects(family, method):
    for data in draws(family, 5):
        results, plain = (
            osmee.gam(f"y ~ {NOISY}{more}", data, family).fit(method) for more in ("+ re(g)", "")
        )
        assert results.random_effects["re(g)"]["effect"].std() < 0.15
        assert_same_line(results, plain)


@pytest.mark.parametrize("term", [NOISY, EXACT])
@pytest.mark.parametrize(("wider", "family"), [("negative_binomial", "poisson"), ("t", "gaussian")])
def test_a_familys_shape(wider, family, term):
    for data in draws(family, 5):
        results, plain = (osmee.gam(f"y ~ {term}", data, each).fit() for each in (wider, family))
        (shape,) = results._state.estimate.family.shapes().values()
        assert shape > 8 if wider == "t" else shape < 0.2
        assert_same_line(results, plain)


@pytest.mark.parametrize("term", [NOISY, EXACT])
def test_an_intrinsic_scatter(term):
    for data in draws(count=5):
        model = osmee.gam(f"me(y, se) ~ {term}", data)
        assert model.fit().scale < 0.06
        # Naming the distribution of x keeps the estimator, which is otherwise York's at scale=0.
        named = osmee.gam("me(y, se) ~ " + term.replace("bs=", "x_dist='normal', bs="), data)
        assert_same_line(model.fit(), named.fit(scale=0))


def test_a_correlation_between_errors_and_an_errors_shape():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        true = rng.normal(size=(500, 2))
        data = pd.DataFrame(rng.normal(np.tile(true, 2), 0.6), columns=["a", "b", "a2", "b2"])
        formula = "y ~ me(a, replicates=[a2], k=6) + me(b, replicates=[b2], k=6)"
        model = osmee.gam(formula, data.assign(y=rng.normal(true[:, 0])))._state.error_model
        assert abs(model.learned_correlations[0, 1][0]) < 0.15
        assert all(each.has_normal_error for each in model.predictors)

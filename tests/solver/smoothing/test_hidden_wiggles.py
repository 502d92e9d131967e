"""A noisy curve follows the waves that are there, and invents none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import osmee

GRID = np.linspace(0.1, 0.9, 41)
pytestmark = pytest.mark.filterwarnings("ignore:The response is overdispersed")


def counts(mean, seed, shape=None):
    rng = np.random.default_rng([7, seed])
    x = rng.normal(0.5, 0.25, 512)
    rate = mean(x) * (1 if shape is None else rng.gamma(shape, 1 / shape, 512))
    data = {"w": rng.normal(x, 0.141), "y": rng.poisson(rate)}
    return osmee.gam("y ~ me(w, 0.141)", data, "poisson")


def squared_error(results, mean):
    return np.mean((results.predict({"w": GRID}) - mean(GRID)) ** 2)


@pytest.mark.slow
def test_the_default_comes_near_the_paper_on_its_first_curve():
    def mean(x):
        return np.exp(2 * np.sin(4 * np.pi * x))

    errors = []
    for model in (counts(mean, seed) for seed in range(30)):
        default = model.fit()
        errors.append(
            [squared_error(r, mean) for r in (default, default.naive, model.fit(prior=False))]
        )
    ours, naive, paper = np.mean(errors, axis=0)
    assert ours < naive / 1.8
    assert ours < 1.6 * paper


@pytest.mark.slow
@pytest.mark.parametrize(("level", "shape"), [(20, 2), (100, 5)])
def test_overdispersed_counts_do_not_turn_into_waves(level, shape):
    def mean(x):
        return level * np.exp(1.5 * (x - 0.5))

    models = [counts(mean, seed, shape) for seed in range(4)]
    default, plain = ([model.fit(prior=prior) for model in models] for prior in (True, False))
    assert np.mean([each.edf.item() for each in default]) < 2.5
    errors = [sum(squared_error(each, mean) for each in fits) for fits in (default, plain)]
    assert errors[0] < errors[1] / 1.5


def test_the_papers_estimator_keeps_the_iteration_that_qgcv_chooses(wages):
    model = osmee.gam("union ~ me(wage, 3, x_dist='normal')", wages, "binomial")
    paper = model.fit(prior=False)
    assert paper.history.selected.idxmax() == paper.history.qgcv.idxmin()
    assert_allclose(paper.params, model.fit(prior=False, select="qgcv").params)
    assert model.fit().history.selected.iloc[-1]

"""Each unit's scores, against statsmodels' robust covariances."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import osmee
from osmee._runtime import numerics
from osmee.inference.scores import unit_scores
from tests.simulate import noisy, respond


def scores_of(results, likelihood):
    fitted = results._state
    problem = fitted.problem(fitted.setup.inputs.training, observed=True)
    with numerics():
        return unit_scores(problem, fitted.estimate, likelihood), fitted


@pytest.mark.parametrize("likelihood", [False, True])
def test_their_sandwich_is_hc0(likelihood):
    data = noisy(300, "negative_binomial")
    scores, fitted = scores_of(osmee.gam("y ~ w + v", data, "poisson").fit(), likelihood)
    influence = fitted.columns.transform @ fitted.estimate.covariance @ scores
    glm = sm.GLM.from_formula("y ~ w + v", data, family=sm.families.Poisson())
    assert_allclose(influence @ influence.T, glm.fit(cov_type="HC0").cov_params(), rtol=1e-4)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_subject_has_one_score_and_they_sum_to_zero(method):
    data = noisy(100).loc[np.repeat(range(100), 3)].rename_axis("id").reset_index()
    data["y"] = respond("poisson", 0.5 * data.x.to_numpy(), np.random.default_rng(1))
    model = osmee.gam("y ~ me(w, 0.6, group=id, bs='linear')", data, "poisson")
    scores, _ = scores_of(model.fit(method), method == "likelihood")
    assert scores.shape == (2, 100)
    assert (np.abs(scores.sum(axis=1)) < 0.01 * np.sqrt((scores**2).sum(axis=1))).all()

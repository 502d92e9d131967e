"""The derived information of a Cox model, against differences of its profiled score."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee
from osmee.inference import conclusion, curvature

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")


def cohort(n=400):
    rng = np.random.default_rng(0)
    x, v, u = rng.normal(size=(3, n))
    death, end = rng.exponential(np.exp(-1.2 * x - 0.5 * v - 0.3 * u**2)), rng.uniform(0, 3, n)
    data = pd.DataFrame({"v": v, "t": np.minimum(death, end), "e": 1 * (death < end)})
    data["w"], data["a"] = rng.normal([x, u], 0.7)
    data["s"], data["f"] = rng.integers(0, 16, n), rng.integers(1, 4, n)
    data["count"] = rng.poisson(np.exp(0.8 * x))
    return data.assign(month=np.ceil(12 * data.t), entry=data.t * rng.uniform(0, 0.5, n))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(entry, t, e) ~ v + me(w, 0.7, k=6)", {}),
        ("Surv(t, e) ~ v + me(count, 1.2, bs='linear')", {}),
        ("Surv(t, e) ~ v + me(w, 0.7, bs='linear') + strata(s)", {}),
        ("Surv(month, e) ~ me(w, 0.7, bs='linear') + me(a, 0.7, k=5)", {"freq_weights": "f"}),
    ],
)
def test_the_formula_gives_the_inverse_information_that_differences_do(
    monkeypatch, formula, options
):
    found, shifts = [], []

    def both_ways(objective, state, solution, *rest):
        derived = curvature.observed_information(objective, state, solution, *rest)
        with monkeypatch.context() as patch:
            patch.setattr(curvature, "has_hazard_information", lambda *_: False)
            differenced = curvature.observed_information(objective, state, solution, *rest)
        each = derived[0], differenced[0], solution.covariance
        found.extend(matrix.diagonal()[solution.layout.design] for matrix in each)
        # The shifts of the estimates with the error model, in standard errors.
        ses = np.sqrt(solution.covariance.diagonal())[:, None]
        shifts.extend(inverse @ cross / ses for inverse, cross in (derived, differenced))
        return derived

    monkeypatch.setattr(conclusion, "observed_information", both_ways)
    osmee.gam(formula, cohort(), **options).fit()
    derived, differenced, working = found
    assert_allclose(derived, differenced, 3e-3)
    assert_allclose(*shifts, atol=3e-3)
    assert np.abs(shifts).max() > 0.1
    assert np.abs(working / differenced - 1).max() > 0.02

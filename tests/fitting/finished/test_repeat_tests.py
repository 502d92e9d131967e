"""The test of linearity from repeats keeps its size under errors that no model here describes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import osmee

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")


def counted(rng, n):
    x = rng.gamma(1.5, 2, n)
    return x, rng.negative_binomial(1.5, 1.5 / (1.5 + x), (2, n))


def rated(rng, n):
    x = rng.uniform(1.5, 4.5, n)
    return x, 1.0 + rng.binomial(4, (x - 1) / 4, (2, n))


def p_linear(readings, curve, seed, family="gaussian", repeated=1000, by=""):
    rng = np.random.default_rng(seed)
    x, (w, again) = readings(rng, 1000)
    eta, g = curve((x - x.mean()) / x.std()), rng.integers(2, size=1000)
    data = pd.DataFrame(
        {"w": w, "again": np.where(np.arange(1000) < repeated, again, np.nan), "g": g}
    )
    time = rng.exponential(np.exp(-eta / 2))
    data = data.assign(time=np.minimum(time, 1), event=time < 1)
    data["y"] = rng.binomial(1, expit(eta)) if family == "binomial" else rng.normal(eta * (1 + g))
    response = "Surv(time, event)" if family == "cox" else "y"
    formula = f"{response} ~ g + me(w, replicates=[again], k=5{by})"
    return osmee.gam(formula, data, family).fit().smooth_tests()["p_linear"].dropna().to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"repeated": 300}, {"family": "binomial"}, {"family": "cox"}, {"by": ", by=C(g)"}],
    ids=str,
)
def test_a_true_line_is_seldom_called_bent(options):
    found = [
        p_linear(each, lambda x: x, s, **options) for each in (counted, rated) for s in range(10)
    ]
    assert np.mean(np.array(found) < 0.05) <= 0.15
    assert 0.3 < np.mean(found) < 0.7


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_a_bend_is_found(family):
    assert p_linear(rated, lambda x: 2 * x**2 - 2, 0, family) < 0.001

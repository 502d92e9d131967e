"""An error whose size depends on the covariates."""

import numpy as np
import pandas as pd
import pytest

import osmee

SIZE = "the error's sd"


def study(sds, seed=0, n=3000):
    rng = np.random.default_rng(seed)
    smoker, age, x = rng.integers(2, size=n), rng.normal(50, 10, n), rng.normal(size=n)
    w, again = rng.normal(x, sds(smoker, age, x), (2, n))
    data = {"smoker": smoker, "age": age, "w": w, "again": again, "y": rng.normal(x)}
    return pd.DataFrame(data).assign(gold=pd.Series(x[:800]))


def by_smoking(smoker, age, x):
    return np.where(smoker, 1.2, 0.4)


def notes(results):
    return " ".join(results.summary().extra_txt.lower().split())


def moderated(data, error):
    term = f"me(w, {error}, bs='linear'"
    return osmee.gam(f"y ~ smoker + age + {term}) + {term}, by=smoker)", data).fit()


@pytest.mark.parametrize("error", ["replicates=[again]", "truth=gold"])
def test_a_noisier_group_is_no_interaction(error):
    results = moderated(study(by_smoking), error)
    row = results.summary_frame().loc["me(w):smoker"]
    assert abs(row["estimate"]) < 2.5 * row["se"] < 0.2 < -row["naive"]
    assert f"{SIZE} rises with smoker, by a factor of" in notes(results)
    assert results.check()["ok"].all()


def test_the_true_values_have_the_sd_of_their_own_readings():
    data = study(lambda smoker, age, x: 0.7 * np.exp((50 - age) / 30))
    results = osmee.gam("y ~ smoker + age + me(w, replicates=[again])", data).fit()
    exact = (1 + 2 / (0.7 * np.exp((50 - data.age) / 30)) ** 2) ** -0.5
    assert np.median(np.abs(results.latent("me(w)")["sd"] / exact - 1)) < 0.06
    assert f"{SIZE} falls with age" in notes(results)


def test_a_constant_spread_keeps_one_size_and_warns():
    with pytest.warns(osmee.OsmeeWarning, match="one SD is pooled"):
        results = moderated(study(by_smoking), "replicates=[again], spread='1'")
    assert results.params["me(w):smoker"] < -0.3


def test_an_error_that_grows_with_x_is_not_put_down_to_a_covariate():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=1000)
        x = rng.lognormal(0.3 * z, 0.4)
        w, again = x * rng.gamma(8, 1 / 8, (2, 1000))
        data = {"z": z, "w": w, "again": again, "y": rng.normal(x)}
        assert SIZE not in notes(osmee.gam("y ~ z + me(w, replicates=[again])", data).fit())

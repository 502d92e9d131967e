"""True values that cluster within the levels of a random intercept."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee

FORMULA = "y ~ me(w, 0.7, bs='linear') + re(school)"


def pupils(seed, sizes, between=1.0):
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(between * rng.normal(size=len(sizes))[school], 0.7)
    y = rng.normal(x + rng.normal(0, 0.7, len(sizes))[school], 0.7)
    return pd.DataFrame({"school": school, "x": x, "w": rng.normal(x, 0.7), "y": y})


def test_the_posterior_mean_is_that_of_the_normal_mixed_model():
    data = pupils(0, [10] * 400)
    results = osmee.gam(FORMULA, data).fit()
    # With variances of 1 between schools and 0.49 + 0.49 within, the within reliability is a half.
    level = data.groupby("school").w.transform("mean") * 10 / (10 + 0.98)
    assert_allclose(results.latent("me(w)")["mean"], level + (data.w - level) / 2, atol=0.1)
    assert results.params["me(w)"] == pytest.approx(1, abs=0.07)
    assert "random intercept for each school" in results.methods()


def test_new_rows_are_predicted_from_their_levels_training_rows():
    data = pupils(1, [20] * 100)
    training, new = data[::2], data[1::2]
    results = osmee.gam(FORMULA, training).fit()
    results_without = osmee.gam("y ~ w + re(school)", training).fit()
    assert_allclose(results.predict(training[:7], at="observed"), results.fittedvalues[:7])
    for rows in new, new.assign(school=-1), new.drop(columns="school"):
        ours, naive = results.predict(rows, at="observed"), results_without.predict(rows)
        assert np.mean((ours - new.y) ** 2) < 1.02 * np.mean((naive - new.y) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize(
    ("sizes", "between"), [([2] * 200, 1), ([1, 3, 12] * 25, 1), ([100] * 3, 0), ([10] * 50, 0)]
)
def test_the_slope_is_unbiased_and_covers(sizes, between):
    fits = [osmee.gam(FORMULA, pupils(seed, sizes, between)).fit() for seed in range(40)]
    slopes, ses = np.transpose([(each.params["me(w)"], each.bse["me(w)"]) for each in fits])
    assert slopes.mean() == pytest.approx(1, abs=0.06)
    assert np.mean(abs(slopes - 1) < 1.96 * ses) >= 0.85


def test_an_error_that_a_level_shares_is_refused_with_a_way_out():
    data = pupils(2, [10] * 50)
    data["w"] = data.groupby("school").w.transform("mean") + data.x / 10
    with pytest.raises(osmee.OsmeeError, match="other readings in its school.*given="):
        osmee.gam(FORMULA, data)
    with pytest.warns(osmee.OsmeeWarning, match="cluster within school"):
        osmee.gam(FORMULA.replace("bs=", "given='1', bs="), data)

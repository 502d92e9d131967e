"""A calibrated sample of the units with one reading must give what all of them do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee
from osmee.first_stage.likelihood import thinning
from osmee.first_stage.search import maxima

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")


def cohort(n=20_000):
    rng = np.random.default_rng(1)
    z, v = rng.normal(size=(2, n))
    x = np.exp(0.4 * (0.6 * z + rng.normal(size=n)))
    w, w2 = x * (1 + 0.2 * rng.standard_t(6, (2, n)))
    data = pd.DataFrame({"z": z, "v": v, "w": w, "y": rng.poisson(np.exp(1 + 0.5 * x))})
    data["w2"], data["gold"] = np.where(rng.random(n) < 0.05, [w2, x], np.nan)
    return data.assign(f=rng.integers(1, 4, n), home=np.arange(n) // 5)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["replicates=[w2]", "truth=gold"])
def test_a_thinned_first_stage_gives_the_fit_of_the_whole(monkeypatch, design):
    def fit():
        formula = f"y ~ z + v + me(w, {design}, bs='linear')"
        model = osmee.gam(formula, cohort(), "poisson", freq_weights="f")
        return model.fit(cov_type="cluster", cov_kwds={"groups": "home"})

    whole = fit()
    monkeypatch.setattr(thinning, "_SAMPLED_UNITS", 4000)
    thinned = fit()
    assert 0 < np.abs((thinned.params - whole.params) / whole.bse).max() < 0.15
    assert_allclose(thinned.bse, whole.bse, 0.05)

    monkeypatch.setattr(maxima, "calibrated", lambda sample, *_: sample.study)
    assert np.abs((fit().params - whole.params) / whole.bse).max() > 0.4


def test_raking_reaches_its_totals_with_positive_weights():
    rng = np.random.default_rng(0)
    values = np.vstack([np.ones(500), rng.standard_t(3, (3, 500)), np.zeros(500)])
    totals = values @ rng.uniform(0, 4, 500)
    raked = thinning._raked(np.full(500, 2.0), values, totals)
    assert raked.min() > 0
    assert_allclose(values @ raked, totals, atol=1e-3)

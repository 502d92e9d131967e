"""A family that does not fit draws a warning, and one that does is left alone."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import osmee
from tests.simulate import noisy
from tests.solver.smoothing.test_smoothing import wrong_family_fits


def cautions(data, family, **arguments):
    with pytest.warns() as caught:
        osmee.gam("y ~ me(w, 0.6, k=15)", data, family, **arguments).fit("likelihood")
    return " ".join(str(each.message) for each in caught)


@pytest.mark.slow
def test_the_guard_names_the_family_to_use():
    for seed in range(3):
        assert re.search(
            "overdispersed.*negative_binomial",
            cautions(noisy(600, "negative_binomial", seed=seed), "poisson"),
        )
    data, rng = noisy(600, "beta"), np.random.default_rng(1)
    shares = data.assign(y=rng.binomial(30, data.y) / 30)
    assert re.search(
        "overdispersed.*quasibinomial",
        cautions(shares, "binomial", var_weights=pd.Series([30] * 600)),
    )
    steady = data.assign(y=np.rint(4 + 0.3 * data.x + 0.5 * data.v))
    assert re.search("underdispersed.*quasipoisson", cautions(steady, "poisson"))


@pytest.mark.slow
def test_pql_warns_of_overdispersion_and_names_the_family():
    messages = [message for _, message in wrong_family_fits("overdispersed", range(10))]
    assert sum("overdispersed" in m and "negative_binomial" in m for m in messages) >= 8
    data, rng = noisy(600, "beta"), np.random.default_rng(1)
    shares, trials = data.assign(y=rng.binomial(30, data.y) / 30), pd.Series([30] * 600)
    with pytest.warns(osmee.OsmeeWarning, match="overdispersed.*quasibinomial"):
        osmee.gam("y ~ me(w, 0.6)", shares, "binomial", var_weights=trials).fit()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_pql_warns_of_counts_that_no_negative_binomial_fits(seed):
    """Doubled counts have twice the Poisson variance, and lead both likelihoods into spikes."""
    data = noisy(900, "quasipoisson", seed=seed, f=lambda x: 1 + 0.5 * x)
    with pytest.warns(osmee.OsmeeWarning, match="overdispersed.*quasipoisson"):
        osmee.gam("y ~ me(w, 0.6)", data, "poisson").fit()


@pytest.mark.slow
def test_pql_is_quiet_on_poisson_counts():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(60):
            osmee.gam("y ~ me(w, 0.6)", noisy(500, "poisson", seed=seed), "poisson").fit()
    assert len(caught) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "gamma", "negative_binomial"])
def test_a_likelihood_fit_to_a_misshapen_response_warns(family):
    """A rare, much larger kind of response, which no curve explains."""
    data, rng = noisy(2000, f=lambda x: 0.3 * x), np.random.default_rng(1)
    data["y"] = 1 + rng.poisson(20 * np.exp(0.3 * data.x + 1.5 * (rng.random(2000) < 0.1)))
    with pytest.warns(osmee.OsmeeWarning, match='likelihood fit.*mean of the response.*"pql"'):
        osmee.gam("y ~ me(w, 0.6)", data, family).fit("likelihood")

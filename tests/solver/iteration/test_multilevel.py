"""Random effects beside a noisy predictor, with few rows a level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import minimize
from scipy.special import logsumexp

import osmee
from tests.simulate import curve, error, respond

SIGMA = 0.7


def subjects(count, rows, family, shared, f=lambda x: x, seed=0):
    """Random intercepts of SD 0.5. If `shared`, a subject has one true value and one reading."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(count), rows)
    x, noise = rng.normal(size=(2, len(ids)))[:, ids if shared else slice(None)]
    y = respond(family, f(x) + rng.normal(0, 0.5, count)[ids], rng)
    return pd.DataFrame({"y": y, "w": x + SIGMA * noise, "id": ids})


def fit(data, family, shared, method, options="bs='linear'"):
    group = ", group=id" if shared else ""
    return osmee.gam(f"y ~ me(w, {SIGMA}, {options}{group}) + re(id)", data, family).fit(method)


def variance_of_levels(results):
    return results.scale / results.lambdas["re(id)"]


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_gaussian_line_is_a_mixed_model_on_the_expected_true_value(method, shared):
    data = subjects(400, 3, "gaussian", shared)
    ours = fit(data, "gaussian", shared, method)
    latent = ours.latent("me(w)")
    theirs = smf.mixedlm("y ~ x", data.assign(x=latent["mean"]), groups="id").fit()
    assert ours.params["me(w)"] == pytest.approx(theirs.params["x"], abs=0.1 * theirs.bse["x"])
    # What is unknown of x joins the variance of the level at which x varies.
    unknown = (theirs.params["x"] * latent["sd"].iloc[0]) ** 2
    assert ours.scale == pytest.approx(theirs.scale - unknown * (not shared), abs=0.01)
    between = theirs.cov_re.iloc[0, 0] - unknown * shared
    assert variance_of_levels(ours) == pytest.approx(between, abs=0.01)
    # Ours also carries the uncertainty of the law of x.
    reliability, units = ours.reliability.iloc[0], 400 if shared else 1200
    law = theirs.params["x"] * (1 - reliability) / reliability * (2 / units) ** 0.5
    assert ours.bse["me(w)"] == pytest.approx(np.hypot(theirs.bse["x"], law), rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_counts_maximise_the_likelihood_integrated_by_brute_force(shared):
    data = subjects(300, 2, "poisson", shared)
    ours = fit(data, "poisson", shared, "likelihood")
    latent, (z, masses) = ours.latent("me(w)"), hermegauss(31)
    x = latent["mean"].to_numpy()[:, None] + latent["sd"].to_numpy()[:, None] * z
    x, y = x.reshape(300, 2, -1, 1), data.y.to_numpy().reshape(300, 2, 1, 1)

    def loss(theta):
        eta = theta[0] + theta[1] * x + theta[2] * z
        terms = y * eta - np.exp(eta)
        terms = terms.sum(axis=1, keepdims=True) if shared else terms
        given_level = logsumexp(terms, axis=2, b=masses[:, None]).sum(axis=1)
        return -logsumexp(given_level, axis=1, b=masses).sum()

    intercept, slope, sd = minimize(loss, [0, 1, 0.5]).x
    assert ours.params["Intercept"] == pytest.approx(intercept, abs=0.2 * ours.bse["Intercept"])
    assert ours.params["me(w)"] == pytest.approx(slope, abs=0.2 * ours.bse["me(w)"])
    assert variance_of_levels(ours) == pytest.approx(sd**2, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_curve_is_not_lost_in_its_subjects_own_effects(family, method):
    data = subjects(1500 if method == "pql" else 500, 3, family, True, lambda x: 1 + curve(x))
    results = fit(data, family, True, method, "k=10")
    assert error(results) < 0.5 * error(results.naive)
    # An earlier iterate leaves part of the curve in the effects, and overstates their variance.
    assert results.history["selected"].iloc[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "right",
    [
        "me(w, 0.7, bs='linear', group=id) + re(id) + re(id, slope=t)",
        "me(w, 0.7, bs='linear', group=id) + re(site)",
    ],
)
def test_the_engines_agree_on_slopes_and_on_sites_of_subjects(right):
    data, rng = subjects(300, 4, "gaussian", True), np.random.default_rng(1)
    data = data.assign(t=rng.normal(size=1200), site=data.id // 3)
    if "site" in right:
        x = rng.normal(size=300)
        data["w"] = rng.normal(x, SIGMA)[data.id]
        data["y"] = rng.normal(x[data.id] + rng.normal(0, 0.5, 100)[data.site], 0.4)
    else:
        data["y"] += rng.normal(0, 0.3, 300)[data.id] * data.t
    model = osmee.gam(f"y ~ {right}", data)
    pql, likelihood = model.fit(), model.fit("likelihood")
    for other in (1, pql.params["me(w)"]):
        assert likelihood.params["me(w)"] == pytest.approx(other, abs=2.5 * pql.bse["me(w)"])
    assert likelihood.scale == pytest.approx(0.16, abs=0.02)


def test_a_frequency_weight_repeats_a_row_within_its_level():
    data = subjects(100, 4, "poisson", False).assign(times=1 + (np.arange(400) % 9 == 0))
    formula = "y ~ me(w, 0.7, bs='linear') + re(id)"
    weighted = osmee.gam(formula, data, "poisson", freq_weights="times").fit("likelihood")
    repeated = osmee.gam(formula, data.loc[data.index.repeat(data.times)], "poisson")
    np.testing.assert_allclose(weighted.params, repeated.fit("likelihood").params, atol=1e-4)


@pytest.mark.slow
def test_a_second_crowded_grouping_draws_a_warning():
    data = subjects(300, 4, "gaussian", False)
    data["item"] = np.random.default_rng(1).integers(0, 200, 1200)
    data["y"] += np.random.default_rng(2).normal(size=200)[data["item"]]
    model = osmee.gam("y ~ me(w, 0.7, bs='linear') + re(id) + re(item)", data)
    with pytest.warns(osmee.OsmeeWarning, match=r're\(item\) has few rows.*method="pql"'):
        flat = model.fit("likelihood")
    assert flat.params["me(w)"] < model.fit().params["me(w)"] - flat.bse["me(w)"]


def test_a_reading_copied_onto_a_subjects_rows_draws_a_warning():
    with pytest.warns(osmee.OsmeeWarning, match="w is the same in all rows of each id.*group=id"):
        osmee.gam("y ~ me(w, 0.7) + re(id)", subjects(50, 3, "gaussian", True))


def test_a_response_copied_onto_a_subjects_rows_is_caught():
    data = subjects(50, 3, "gaussian", False)
    data["y"] = data.groupby("id").y.transform("first")
    message = "y is the same in all rows of each id.*Keep one row"
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("y ~ s(w) + re(id)", data)
    data["w"] += np.linspace(-2, 2, 50)[data.id]
    with pytest.warns(osmee.OsmeeWarning, match=message):
        osmee.gam("y ~ me(w, group=id)", data.assign(y=data.y > 0), "binomial")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_a_wild_count_leaves_the_integrated_fit_finite():
    data = subjects(40, 3, "poisson", False, lambda x: 1 + curve(x))
    data.loc[0, "y"] = 5000
    assert np.isfinite(fit(data, "poisson", False, "likelihood", "k=6").bse).all()


def test_true_values_that_cluster_draw_a_warning_whose_advice_works():
    rng, ids = np.random.default_rng(0), np.arange(8000) // 4
    x = rng.normal(rng.normal(0, 0.7, 2000)[ids], 0.7)
    y = rng.normal(x + rng.normal(0, 0.5, 2000)[ids], 0.4)
    data = pd.DataFrame({"y": y, "w": rng.normal(x, SIGMA), "id": ids})
    with pytest.warns(osmee.OsmeeWarning, match="cluster within id.*up to 2.% too flat"):
        unclustered = fit(data, "gaussian", False, "pql", "bs='linear', given='1'")
    assert 0.75 < unclustered.params["me(w)"] < 0.9
    assert fit(data, "gaussian", False, "pql").params["me(w)"] == pytest.approx(1, abs=0.04)
    data["others"] = (data.groupby("id").w.transform("sum") - data.w) / 3
    advised = fit(data, "gaussian", False, "pql", "bs='linear', given='others'")
    assert advised.params["me(w)"] == pytest.approx(1, abs=0.04)

"""Nested groups and random curves. The reference values are from golden/make_dependence.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee

GOLDEN = Path(__file__).parents[1] / "golden"
REFERENCE = json.loads((GOLDEN / "dependence.json").read_text())
CURVES = "s(t) + s(t, by=id, random=True)"


@pytest.fixture
def panel():
    return pd.read_csv(GOLDEN / "panel.csv")


@pytest.mark.parametrize("terms", ["re(site/plot)", "re(site) + re(site : plot)"])
def test_nested_numeric_codes_equal_lme4(terms, panel):
    results, wanted = osmee.gam(f"nested ~ z + {terms}", panel).fit(), REFERENCE["lmer"]
    variances = results.scale / results.lambdas[["re(site:plot)", "re(site)"]]
    assert_allclose(results.params, wanted["coef"], rtol=1e-4)
    assert_allclose(results.bse, wanted["se"], rtol=0.01)
    assert_allclose([*variances, results.scale], wanted["variances"], rtol=1e-3)
    assert_allclose(results.random_effects["re(site)"].effect, wanted["sites"], atol=1e-3)
    assert results.random_effects["re(site:plot)"].index.names == ["site", "plot"]


def test_a_new_plot_in_a_known_site_gets_the_sites_effect(panel):
    results = osmee.gam("nested ~ re(site/plot)", panel[panel.id != 24]).fit()
    site = results.params.iloc[0] + results.random_effects["re(site)"].effect[2]
    plot = results.random_effects["re(site:plot)"].effect[2, 3]
    new = {"site": [2, 2.0, 2], "plot": ["3", "4", "new"]}
    assert_allclose(results.predict(new), [site + plot, site, site])
    assert_allclose(results.predict({"site": [2]}), site)


def test_three_levels_slopes_and_quoted_names_nest(panel):
    data = panel.assign(**{"the half": panel.t > 10})
    model = osmee.gam("nested ~ re(site/plot/Q('the half'), slope=z) + re(t // 5)", data)
    groups = ["site", "site:plot", "site:plot:Q('the half')"]
    effects = model.fit().random_effects
    assert [len(effects[f"re({each}, slope=z)"]) for each in groups] == [6, 24, 48]
    assert len(effects["re(t // 5)"]) == 5


@pytest.mark.parametrize(("response", "family"), [("curves", "gaussian"), ("count", "poisson")])
def test_random_curves_are_close_to_mgcvs_fs(response, family, panel):
    results, wanted = osmee.gam(f"{response} ~ {CURVES}", panel, family).fit(), REFERENCE[response]
    found = results.get_prediction(panel[::7], which="linear")
    assert (np.abs(found.predicted_mean - wanted["fit"]) < 0.1 * found.se_mean).all()
    assert_allclose(found.se_mean, wanted["se"], rtol=0.02)


def test_curves_outside_the_block_equal_those_inside_it(panel):
    """A grouping with more effects takes the block, and a huge lambda takes it out again."""
    formula = "curves ~ s(t) + s(t, by=site, random=True, k=5)"
    lambdas = {"s(t)": 0.1, "s(t):site[constant]": 2, "s(t):site[line]": 5, "s(t):site[wiggles]": 9}
    inside = osmee.gam(formula, panel).fit(smoothing=lambdas)
    outside = osmee.gam(f"{formula} + re(id:t)", panel).fit(smoothing=lambdas | {"re(id:t)": 1e12})
    found, wanted = (each.smooth("s(t):site", n=9)[["fit", "se"]] for each in (outside, inside))
    assert_allclose(found, wanted, rtol=2e-3, atol=1e-6)


def test_a_levels_curve_is_its_departure_from_the_population(panel):
    results, t = osmee.gam(f"curves ~ {CURVES}", panel).fit(), np.arange(1, 21)
    departure = results.predict({"t": t, "id": 23}) - results.predict({"t": t})
    assert_allclose(results.smooth("s(t):id[23]", at=t)["fit"], departure, atol=1e-10)
    contrast = results.contrast({"t": t, "id": 23}, {"t": t}).summary_frame()
    assert_allclose(results.smooth("s(t):id[23]", at=t)["se"], contrast["mean_se"])
    assert results.smooth("s(t):id", n=5).curve.nunique() == 24
    assert [len(each.lines) > 24 for each in results.plot().axes] == [False, True]
    assert list(results.edf.index) == ["s(t)", "s(t):id"]


def test_a_new_levels_interval_holds_the_spread_of_the_curves(panel):
    results = osmee.gam(f"curves ~ {CURVES}", panel).fit()
    low, high = results.get_prediction(panel.assign(id=0)).conf_int(obs=True).T
    assert np.mean((low < panel.curves) & (panel.curves < high)) == pytest.approx(0.95, abs=0.025)


def test_a_level_has_one_constant(panel):
    lambdas = osmee.gam(f"curves ~ re(id) + {CURVES}", panel).fit().lambdas
    assert set(lambdas.index) == {"s(t)", "re(id)", "s(t):id[line]", "s(t):id[wiggles]"}


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", " + me(v, 0.3, bs='linear')"])
def test_noisy_random_curves_are_corrected(more):
    rng, site = np.random.default_rng(0), np.arange(4000) % 20
    x, other = rng.normal(size=(2, 4000))
    size, grid = rng.normal(0, 1, 20), np.linspace(-1.5, 1.5, 13)
    data = {"y": rng.normal(size[site] * np.sin(1.3 * x), 0.5), "site": site}
    data |= {"w": rng.normal(x, 0.6), "v": rng.normal(other, 0.3)}
    results = osmee.gam(f"y ~ me(w, 0.6, by=site, random=True, k=7){more}", data).fit()
    truth = np.outer(size, np.sin(1.3 * grid)).ravel()
    found, naive = (each.smooth("me(w):site", at=grid, ref=0) for each in (results, results.naive))
    assert np.mean((found["fit"] - truth) ** 2) < np.mean((naive["fit"] - truth) ** 2) / 2.5
    assert np.mean((found["lower"] <= truth) & (truth <= found["upper"])) > 0.9


def test_the_marginal_effect_includes_the_levels_own_slopes(panel):
    results = osmee.gam("curves ~ s(t, by=id, random=True)", panel).fit()
    up, down = (results.predict(panel.assign(t=panel.t + step)).mean() for step in (1e-3, -1e-3))
    assert results.get_margeff().margeff[0] == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("re(site * plot)", r"re\(site:plot\)"),
        ("me(z, 0.3, group=site/plot)", "would divide"),
        ("s(t, by=site/plot, random=True)", "would divide"),
        ("s(t, random=True)", "by=id"),
        ("s(t, by=id, random='id')", "True or False"),
        ("s(t, by=id, random=True, shape='convex')", "common curve"),
        ("s(t, by=id, random=True, bs='poly')", "spline or a line"),
        ("s(t, by=id, bs='fs')", "random=True"),
        ("me(z, 0.3, by=id, random=True) + me(z, 0.3, by=site, random=True)", "one by="),
    ],
)
def test_what_cannot_be_fitted_is_refused(right, message, panel):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"curves ~ {right}", panel)

"""What a change in everyone's true value would do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee
from benchmarks.true_values import fractions
from tests.simulate import noisy

LINE = "me(w, 0.6, bs='linear')"


def cap(x):
    return np.minimum(x, 0)


def test_a_shift_of_a_line_is_its_slope():
    results = osmee.gam(f"y ~ v + {LINE}", noisy(600, f=lambda x: 3 + x)).fit()
    table, slope = (
        results.scenario("me(w)", lambda x: x - 0.5),
        results.summary_frame().loc["me(w)"],
    )
    assert [*table.index] == ["observed", "scenario", "difference", "ratio", "attributable"]
    assert_allclose(
        table.loc["difference", ["estimate", "se", "naive"]],
        [-0.5, 0.5, -0.5] * slope[["estimate", "se", "naive"]],
        1e-4,
    )
    assert table.estimate["attributable"] == pytest.approx(1 - table.estimate["ratio"])


@pytest.mark.parametrize("family", ["binomial", "poisson", "ordinal"])
def test_it_is_the_integral_over_each_rows_true_values(family):
    data = noisy(150, family)
    results = osmee.gam("y ~ v + me(w, 0.6, k=6, x_dist='normal')", data, family).fit()
    latent, e = results.latent("me(w)"), np.linspace(-5, 5, 401)
    x = (latent["mean"].to_numpy()[:, None] + latent.sd.to_numpy()[:, None] * e).ravel()
    rows, weights = (
        pd.DataFrame({"v": data.v.repeat(401), "w": cap(x)}),
        np.tile(np.exp(-(e**2) / 2), 150),
    )
    with pytest.warns(osmee.OsmeeWarning, match="far outside"):
        expected = np.average(results.predict(rows), 0, weights)
    found = results.scenario("w", cap).estimate
    assert_allclose(found[found.index.get_level_values(-1) == "scenario"], expected, rtol=2e-3)


def test_an_exact_curve_gives_the_weighted_contrast():
    data = noisy(500, "binomial").assign(weight=lambda d: 1 + 3 * (d.x > 0))
    results = osmee.gam("y ~ v + s(x)", data, "binomial", survey=osmee.Survey("weight")).fit()
    table = results.scenario("s(x)", cap)
    contrast = results.contrast(data.assign(x=cap(data.x)), data, average=True).summary_frame()
    assert table.estimate["difference"] == pytest.approx(contrast["mean"].item())
    assert table.estimate["observed"] == pytest.approx(
        np.average(data.y, weights=data.weight), 1e-3
    )


def test_a_cox_models_is_the_average_risk():
    rng, data = np.random.default_rng(0), noisy(600)
    time = rng.exponential(np.exp(-0.7 * data.x))
    data = data.assign(t=np.minimum(time, 2), died=time < 2, g=data.index % 2)
    results = osmee.gam(f"Surv(t, died) ~ {LINE} + strata(g)", data).fit()
    table = results.scenario("me(w)", lambda x: 0, times=[0.5, 1])
    risks = results.get_risk(data.assign(w=0), [0.5, 1], average=True)
    assert_allclose(table.xs("scenario", level=1)[["estimate", "se"]], risks[["risk", "se"]], 0.01)
    assert table.estimate[1, "observed"] == pytest.approx((time < 1).mean(), abs=0.01)
    assert table.se[1, "observed"] == pytest.approx(np.std(time < 1) / 600**0.5, rel=0.15)
    with pytest.raises(osmee.OsmeeError, match="times=5"):
        results.scenario("me(w)", cap)


@pytest.mark.parametrize(
    "others", ["+ me(u, 0.3, k=5)", "+ re(g)", "+ mc(high, sensitivity=0.9, specificity=0.9)"]
)
def test_no_change_makes_no_difference_beside_other_terms(others):
    data = noisy(300, "poisson").eval("u = v").eval("g = index % 10").eval("high = v > 0.5")
    results = osmee.gam(
        f"y ~ me(w, 0.6, k=5) {others}", data.assign(high=np.arange(300) % 3 == 0), "poisson"
    ).fit()
    assert_allclose(results.scenario("w", lambda x: x).loc["difference"], 0, atol=1e-3)
    assert results.scenario("w", cap).upper["ratio"] < 1


def test_original_units_and_a_change_beyond_the_data():
    data = noisy(400).assign(dose=lambda d: np.exp(d.w))
    results = osmee.gam("y ~ me(np.log(dose), 0.6, k=5)", data).fit()
    halved = results.scenario("np.log(dose)", lambda dose: dose / 2, original=True)
    assert_allclose(halved, results.scenario("np.log(dose)", lambda x: x - np.log(2)))
    with pytest.warns(osmee.OsmeeWarning, match="beyond the data"):
        results.scenario("np.log(dose)", lambda x: x + 3)


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("v", cap, "use effect"),
        ("w", 3, "Write a function"),
        ("w", lambda x: min(x, 0), "np.minimum"),
        ("w", lambda x: x - x.mean(), "whatever the others are"),
        ("w", np.log, "no usable value"),
    ],
)
def test_refusals(term, change, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ v + {LINE}", noisy(200)).fit().scenario(term, change)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_attributable_fractions_with_a_skewed_x():
    found = pd.DataFrame(fractions("poisson", "line", "skewed", seed) for seed in range(20)).mean()
    assert (
        found.estimate == pytest.approx(1, abs=0.05) and found.covered >= 0.9 and found.naive < 0.9
    )

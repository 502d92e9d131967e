"""The designs of applied studies, from a noisy reference to a misclassified response."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit
from statsmodels.sandbox.regression.gmm import IV2SLS

import osmee
from benchmarks.applied_designs import DESIGNS, GRID, SLOPE, curve, fit, simulate

LINE = "bs='linear'"


def straight(family="gaussian", n=3000, shape="normal"):
    return simulate(shape, family, lambda x: SLOPE * x, np.random.default_rng(0), n)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_a_line_is_corrected(name):
    family = DESIGNS[name].families[0]
    data = straight(family, 8000).assign(q=lambda d: 3 * d.q)
    row = fit(name, data, family, LINE).summary_frame().iloc[-1]
    assert abs(row.estimate - SLOPE) < 3 * row.se < 0.25
    assert abs(row.naive - SLOPE) > 2 * abs(row.estimate - SLOPE)


CURVED = [name for name, design in DESIGNS.items() if design.has_curve]
#: In this sample their gain is 1.4 to 1.9.
SHORT = ("a cut", "sigma_w with an SE", "a reliability with an SE", "no intrinsic scatter")
UNDER_2 = pytest.mark.xfail(strict=True, reason="the gain in this sample is under 2")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[UNDER_2] * (name in SHORT)) for name in CURVED]
)
def test_a_curve_gains(name):
    family = DESIGNS[name].families[0]
    data = simulate("normal", family, curve, np.random.default_rng(0))
    results = fit(name, data, family, "k=8")
    label, truth = results.edf.index[0], curve(GRID) - curve(0)
    own, naive = (each.smooth(label, at=GRID, ref=0).fit for each in (results, results.naive))
    assert np.mean((own - truth) ** 2) < np.mean((naive - truth) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVED)
def test_a_curve_works_with_the_rest(name, tmp_path):
    family = DESIGNS[name].families[0]
    data = simulate("normal", family, curve, np.random.default_rng(0))
    results = fit(name, data, family, "k=8")
    label = results.edf.index[0]
    results.save(tmp_path / "model")
    loaded = osmee.load(tmp_path / "model")
    assert_allclose(
        loaded.predict(data[:9], at="observed"), results.predict(data[:9], at="observed")
    )
    assert "We corrected" in loaded.methods() and loaded.check().ok.all()
    assert len(loaded.categories(label)) == 4 and loaded.plot().axes and loaded.plot_diagnostics()
    assert loaded.get_margeff().margeff[-1] > 0 and np.isfinite(loaded.bootstrap(2).bse).all()
    text = str(loaded.summary())
    loaded.remove_data()
    assert str(loaded.summary()) == text


def test_an_instrument_gives_two_stage_least_squares():
    data = straight(n=1000)
    ones = np.ones(1000)
    peer = IV2SLS(data.y, np.c_[ones, data.z, data.w], np.c_[ones, data.z, data.t]).fit()
    model = osmee.gam(f"y ~ z + me(w, instrument=t, {LINE})", data)
    assert_allclose(model.fit().params, peer.params, atol=1e-5)
    assert_allclose(model.fit(cov_type="HC0").bse, peer.bse, rtol=0.1)
    assert model.fit().sigma_w.iloc[0] == pytest.approx(0.6, abs=0.08)


def test_one_reference_gives_regression_calibration():
    data = straight()
    known = data.dropna(subset="b1")
    wanted = np.polyfit(data.q, data.y, 1)[0] / np.polyfit(known.q, known.b1, 1)[0]
    results = osmee.gam(f"y ~ me(q, reference=b1, {LINE})", data).fit()
    assert results.params["me(q)"] == pytest.approx(wanted, rel=1e-4)


def test_a_weak_instrument_warns():
    data = straight(n=500).assign(weak=np.random.default_rng(1).normal(size=500))
    with pytest.warns(osmee.OsmeeWarning, match="weak instrument"):
        osmee.gam(f"y ~ me(w, instrument=weak, {LINE})", data)


@pytest.mark.slow
def test_a_ceiling_mirrors_a_detection_limit():
    data = straight(n=1000).assign(top=lambda d: np.minimum(d.w, 0.8), low=lambda d: -d.top)
    above = osmee.gam(f"y ~ me(top, 0.6, upper=0.8, {LINE})", data).fit()
    below = osmee.gam(f"y ~ me(low, 0.6, lod=-0.8, {LINE})", data).fit()
    assert_allclose(above.params * [1, -1], below.params, rtol=1e-3)
    assert_allclose(above.bse, below.bse, rtol=1e-2)


@pytest.mark.slow
def test_a_cut_sample_has_the_truncated_normals_reliability():
    data = straight().query("-1.5 < w < 2")

    def loss(p):
        return -stats.truncnorm.logpdf(data.w, *(np.array([-1.5, 2]) - p[0]) / p[1], *p).sum()

    variance = optimize.minimize(loss, [0, 1], method="Nelder-Mead").x[1] ** 2
    term = f"me(w, 0.6, selected=(-1.5, 2), x_dist='normal', {LINE})"
    wanted = np.polyfit(data.w, data.y, 1)[0] / (1 - 0.36 / variance)
    assert osmee.gam(f"y ~ {term}", data).fit().params["me(w)"] == pytest.approx(wanted, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("stated", ["reliability=0.7", "sigma_w=0.6"])
def test_a_stated_values_error_follows_the_delta_method(stated):
    data, name = straight(), stated.split("=")[0]
    known = osmee.gam(f"y ~ me(w, {stated}, {LINE})", data).fit()
    unsure = osmee.gam(f"y ~ me(w, {stated}, {name}_se=0.03, {LINE})", data).fit()
    slope, by_value = known.params["me(w)"], 1 / 0.7
    if name == "sigma_w":
        by_value = 2 * 0.6 / (data.w.var() - 0.36)
    assert_allclose(unsure.params, known.params)
    wanted = np.hypot(known.bse["me(w)"], slope * by_value * 0.03)
    assert unsure.bse["me(w)"] == pytest.approx(wanted, rel=0.03)
    assert unsure.bootstrap(40).bse["me(w)"] == pytest.approx(wanted, rel=0.3)


def test_a_misclassified_response_maximises_its_likelihood():
    data = straight("binomial", 1500)

    def loss(b):
        return -stats.bernoulli.logpmf(data.recorded, 0.1 + 0.7 * expit(b[0] + b[1] * data.x)).sum()

    wanted = optimize.minimize(loss, [0, 1]).x
    data["code"] = np.where(data.recorded, "yes", "no")
    results = osmee.gam("mc(code, sensitivity=0.8, specificity=0.9) ~ x", data).fit()
    assert_allclose(results.params, wanted, atol=1e-3)
    assert_allclose(results.predict(), expit(wanted[0] + wanted[1] * data.x), atol=1e-3)
    assert_allclose(results.naive.params, osmee.gam("code ~ x", data, "binomial").fit().params)


def test_differential_misclassification_gives_the_reweighted_table():
    """With everything binary, raking is Bayes' rule within each cell of response and record."""
    rng = np.random.default_rng(0)
    true = rng.binomial(1, 0.3, 4000)
    y = rng.binomial(1, expit(true - 0.5))
    said = rng.binomial(1, np.where(true, 0.6 + 0.3 * y, 0.05 + 0.15 * y))
    data = pd.DataFrame({"y": y, "said": said, "true": true})
    data["true"] = data.true.where(rng.random(4000) < 0.1 + 0.2 * said)
    exposed = data.groupby(["y", "said"]).true.transform("mean").groupby(data.y).mean()
    results = osmee.gam("y ~ mc(said, truth=true, differential=True)", data, "binomial").fit()
    assert results.params.iloc[1] == pytest.approx(np.diff(logit(exposed))[0], abs=1e-3)
    assert results.naive.params.iloc[1] > 1.25
    assert results.bse.iloc[1] < osmee.gam("y ~ true", data, "binomial").fit().bse.iloc[1]


@pytest.mark.slow
def test_asymmetric_bars_on_the_response():
    data, deviate = straight(), np.random.default_rng(1).normal(size=3000)
    data["seen"] = 0.7 * data.x - deviate * np.where(deviate > 0, 1.0, 0.2)
    results = osmee.gam("me(seen, (0.2, 1.0)) ~ x", data).fit()
    assert data.seen.mean() < -0.25 and abs(results.params["Intercept"]) < 0.04
    assert results.scale < 0.04
    equal, plain = (osmee.gam(f"y ~ me(w, {sd}, {LINE})", data).fit() for sd in ((0.6, 0.6), 0.6))
    assert_allclose(equal.params, plain.params, atol=1e-3)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_yorks_line(method):
    """Pearson's points with York's (1966) weights. The slope's SE is 0.058."""
    x = [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    sx = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
    sy = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
    model = osmee.gam(f"me(y, sy) ~ me(x, sx, {LINE})", {"x": x, "y": y, "sx": sx, "sy": sy})
    results = model.fit(method, scale=0)
    assert results.params["me(x)"] == pytest.approx(-0.4805, abs=0.01)
    assert results.scale == 0 and not results.intrinsic_scatter().to_numpy().any()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ me(q, reference=b1)", "identifies a line, but not a curve"),
        ("y ~ me(q, reference=b1, lod=0)", "reference= cannot be joined with lod="),
        ("y ~ t + me(w, instrument=t, bs='linear')", "must not be in the formula"),
        ("y ~ me(w, 0.6, reference_sd=1)", "describes reference="),
        ("y ~ me(w, 0.6, sigma_w_se=-1)", "one positive number"),
        ("y ~ me(w, 0.6, selected=(0, None))", "within selected="),
        ("y ~ me(w, 0.6, selected=0)", "must be the range"),
        ("y ~ me(w, reliability=0.7, upper=1)", "reliability= cannot be joined with upper="),
        ("y ~ me(w, 0.6, upper=-9)", "over its ceiling|constant"),
        ("y ~ me(w, 0.6, differential=True)", "needs truth="),
        ("y ~ me(w, (0.2, 0.3, 0.4))", "asymmetric error bar"),
        ("y ~ me(w, (-0.2, 0.3))", "not negative"),
        ("mc(recorded, sensitivity=0.4, specificity=0.5) ~ x", "no better than chance"),
        ("mc(recorded, sensitivity=0.3, specificity=0.99) ~ x", "whatever the truth"),
        ("mc(recorded, truth=x) ~ z", "is not one of"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, straight("binomial", 400))


@pytest.mark.slow
def test_a_large_cut_sample_of_a_normal_x_gets_the_textbook_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=50_000)
    data = pd.DataFrame({"w": rng.normal(x, 0.6), "y": rng.poisson(np.exp(0.5 * x))}).query("w > 0")
    default, textbook = (
        osmee.gam(f"y ~ me(w, 0.6, selected=(0, None), bs='linear'{own})", data, "poisson").fit()
        for own in ("", ", x_dist='normal'")
    )
    assert_allclose(default.params, textbook.params)
    assert default.params["me(w)"] == pytest.approx(0.5, abs=0.03)

"""A range of errors as a result, regression calibration, and robustness to the model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import osmee
from tests.simulate import noisy

LINE = "bs='linear'"


def confounded(n=1500):
    """A treatment with no effect, which those with high true scores are given."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    data = pd.DataFrame({"treated": 1 * (rng.normal(x) > 0), "y": rng.normal(x), "x": x})
    data["w"], data["w2"] = rng.normal(x, (1 / 0.7 - 1) ** 0.5, (2, n))
    return data


def test_a_treatments_effect_across_reliabilities():
    data, formula = confounded(), "y ~ treated + me(w, reliability={}, bs='linear')"
    varied = osmee.gam(formula.format(0.8), data).fit().sensitivity(reliability=[0.7, 0.9, 1, 0.1])
    table = varied.summary_frame("treated")
    for value in 0.7, 0.9:
        direct = osmee.gam(formula.format(value), data).fit().summary_frame().loc["treated"]
        assert_allclose(table.loc[value].iloc[:5], direct[table.columns[:5]], atol=1e-6)
    assert table.estimate[1] == pytest.approx(table.naive[1]) and table.loc[0.1].isna().all()
    said = varied.sentence("treated")
    assert (
        "includes 0 at 0.7, but is above 0 at 0.9 and 1" in said
        and "no fit at reliability=0.1" in said
    )
    assert "so the conclusion holds" in varied.sentence()
    (ax,) = varied.plot("treated").axes
    assert_allclose(ax.lines[0].get_xydata(), table.estimate[[0.7, 0.9, 1]].reset_index())


def test_a_reliability_keeps_the_ratios_of_stated_errors():
    data = noisy(400).assign(se=np.resize([0.3, 0.8], 400))
    varied = osmee.gam("y ~ me(w, se, k=5)", data).fit().sensitivity(reliability=[0.7])
    assert varied.results[0.7].reliability.item() == pytest.approx(0.7, abs=0.005)
    assert np.ptp(varied.results[0.7].latent("me(w)").sd) > 0.2
    assert "top and bottom quartiles" in varied.sentence()


def test_one_class_serves_rates():
    results = osmee.gam("y ~ w + mc(treated, sensitivity=0.9, specificity=0.9)", confounded()).fit()
    varied = results.sensitivity([(0.9, 0.9), (0.8, 0.95)])
    assert type(varied) is osmee.SensitivityResults and len(varied.plot("w").axes) == 1
    assert varied.summary_frame("w").estimate[0.9, 0.9] == pytest.approx(results.params["w"], 1e-3)
    assert "sensitivity and specificity of treated" in varied.sentence("w")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reliability": [80]}, "at most 1"),
        ({"reliability": [0.8], "sigma_w": [1]}, "Keep one"),
    ],
)
def test_bad_ranges(arguments, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("y ~ me(w, 0.6, k=5)", noisy(100)).fit().sensitivity(**arguments)


def best_linear_prediction(data):
    mean = data[["w", "w2"]].mean(axis=1)
    first = sm.OLS(mean, sm.add_constant(data.treated)).fit()
    kept = 1 - ((data.w - data.w2) ** 2).mean() / 4 / first.scale
    return first.fittedvalues + kept * first.resid


@pytest.mark.parametrize("basis", [LINE, "k=8"])
def test_calibration_is_the_ordinary_fit_to_the_best_linear_prediction(basis):
    data = confounded().eval("event = 1 * (y > 0.5)")
    model = osmee.gam(f"event ~ treated + me(w, replicates=[w2], {basis})", data, "binomial")
    results, data["w"] = model.fit("calibration"), best_linear_prediction(data)
    plain = osmee.gam(f"event ~ treated + s(w, {basis})", data, "binomial").fit()
    assert_allclose(results.fittedvalues, plain.fittedvalues, atol=1e-3)
    assert 1 < results.bse["treated"] / plain.bse["treated"] < 1.1
    assert "regression calibration" in results.methods()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("options", ["replicates=[w2]", "truth=x"])
def test_calibrations_standard_errors_have_both_stages(options):
    fits = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=800)
        data = pd.DataFrame({"y": rng.normal(2 * x, 0.3), "w": rng.normal(x, 0.7)})
        data = data.assign(x=pd.Series(x[:80]), w2=pd.Series(rng.normal(x, 0.7)[:80]))
        results = osmee.gam(f"y ~ me(w, {options}, {LINE})", data).fit("calibration")
        fits.append([results.params["me(w)"], results.bse["me(w)"]])
    slopes, ses = np.transpose(fits)
    assert slopes.mean() == pytest.approx(2, abs=0.05)
    assert np.mean(ses**2) ** 0.5 / slopes.std() == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_published_calibrations(real_data):
    """The figures are those of Keogh and Bartlett, R's survey, mecor, and STRATOS."""

    def slope(formula, data, family=None, **arguments):
        table = osmee.gam(formula, data, family, **arguments).fit("calibration").summary_frame()
        return table.filter(like="me(", axis=0).iloc[0, :2]

    data = real_data("nhanes3_sbp_survival").dropna(subset=["sbp1", "smoke"])
    formula = f"Surv(t, d) ~ sex + age + smoke + diabetes + me(sbp1, replicates=[sbp2], {LINE})"
    assert slope(formula, data).estimate == pytest.approx(0.1171, abs=0.003)
    data, design = (
        real_data("nhanes_diet_survey"),
        osmee.Survey("weight", strata="stratum", psu="psu"),
    )
    terms = f"age + male + me(np.log1p(sugar1), replicates=[np.log1p(sugar2)], {LINE})"
    assert_allclose(slope(f"hdl ~ {terms}", data, survey=design), [-0.1082, 0.0159], rtol=0.04)
    assert_allclose(
        slope(f"low_hdl ~ {terms}", data, "binomial", survey=design), [0.3749, 0.0796], rtol=0.04
    )
    data = real_data("vat_external_simulated")
    main, outside = data[data.ir_ln.notna()], data[data.ir_ln.isna()]
    formula = f"ir_ln ~ sex + age + tbf + me(wc, truth=vat, {LINE})"
    assert_allclose(slope(formula, main, validation=outside), [0.16976, 0.02975], rtol=0.05)
    formula = f"dlwage ~ me(deduc, instrument=deduct, {LINE})"
    assert slope(formula, real_data("twins").query("first == 1")).estimate == pytest.approx(
        0.107, abs=5e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ me(w, 0.6, k=6, by=C(treated)) + re(g)", "gaussian"),
        ("y ~ me(w, group=g, k=6)", "gaussian"),
        ("y ~ me(w, 0.6, k=6, error='berkson')", "t"),
        ("count ~ me(np.exp(w), 0.6, k=6, error='multiplicative')", "negative_binomial"),
        ("count ~ me(w, 0.6, k=6, lod=-1) + me(w2, 0.2, bs='linear')", "poisson"),
        ("rank ~ me(w, reference=[w2, x], k=6)", "ordinal"),
        ("Surv(np.exp(-y), count > 0) ~ me(w, replicates=[w2], k=6)", "cox"),
    ],
)
def test_calibration_and_robustness_work_with_the_rest(formula, family, tmp_path):
    data = (
        confounded(400)
        .sort_values("x")
        .reset_index(drop=True)
        .eval("g = index // 4")
        .eval("rank = 1 * (y > 0) + 1 * (y > 1)")
    )
    data["count"] = np.random.default_rng(0).poisson(np.exp(0.5 * data.x))
    model = osmee.gam(formula, data, family)
    results = model.fit("calibration")
    assert results.converged and "calibration" in str(results.summary())
    assert np.isfinite(results.bootstrap(3).bse).all() and len(results.check()) and results.plot()
    results.save(tmp_path / "model")
    assert_allclose(osmee.load(tmp_path / "model").fittedvalues, results.fittedvalues)
    found = model.fit().robustness()
    assert_allclose(found.results["calibration"].params, results.params, atol=0.02)
    assert np.isfinite(found.to_frame().iloc[:, 1:]).all(axis=None) and found.plot()


def test_robustness_is_each_models_own_fit(wages):
    def quartile(options, method="pql"):
        results = osmee.gam(f"union ~ me(wage, {options})", wages, "binomial").fit(method)
        return results.categories("me(wage)", exp=True).fit.iloc[-1]

    found = osmee.gam("union ~ me(wage, 2)", wages, "binomial").fit().robustness()
    table = found.to_frame(exp=True).set_index("model").estimate
    assert [*table.index] == [
        "naive",
        "calibration",
        "textbook",
        "flexible x",
        "growing error",
        "default",
    ]
    textbook = "2, x_dist='normal', spread='1', error_dist='normal'"
    expected = [quartile("2", "naive"), quartile("2", "calibration"), quartile(textbook)]
    assert_allclose(table[:3], expected, rtol=1e-3)
    assert table["growing error"] == pytest.approx(
        quartile("cv=0.196, error_dist='normal'"), rel=0.05
    )
    assert found.results["growing error"].sigma_w.item() == pytest.approx(2, rel=0.03)
    assert found.sentence(exp=True).endswith(
        "is above 1 under all of them, so the conclusion holds."
    )


def test_robustness_names_the_models_that_disagree():
    results = osmee.gam(f"y ~ treated + me(w, replicates=[w2], {LINE})", confounded()).fit()
    found = results.robustness("treated")
    assert (
        "above 0 under the naive fit, but includes 0 under regression calibration, the"
        in found.sentence()
    )
    with pytest.raises(osmee.OsmeeError, match="Did you mean 'treated'"):
        results.robustness("treat")


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_too_large_an_error_is_a_note_and_its_fit_can_be_saved(n_jobs, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = {"y": rng.normal(x, 0.1), "w": rng.normal(x, 0.2)}
    results = osmee.gam("y ~ me(w, 0.2, bs='linear')", data).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = results.sensitivity(sigma_w=[0.2, 0.6], n_jobs=n_jobs)
    found.results[0.6].save(tmp_path / "fit")
    assert "is too large" in " ".join(osmee.load(tmp_path / "fit").summary().as_text().split())

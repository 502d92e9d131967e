"""Cox models: against R's survival and mgcv without noise, and against the truth with it."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from tests.simulate import cohort

GOLDEN = Path(__file__).parents[2] / "golden"
R = json.loads((GOLDEN / "survival.json").read_text())
LINE = "Surv(t, d) ~ v + me(w, 0.6, bs='linear')"


@pytest.fixture
def fixed():
    data = pd.read_csv(GOLDEN / "cohort.csv")
    return data.assign(year=np.ceil(data.t), exit=data.age + data.t)


def periods(data, cut):
    early = data.assign(a=0.0, b=np.minimum(data.t, cut), d=data.d * (data.t <= cut))
    return pd.concat([early, data[data.t > cut].assign(a=cut, b=lambda late: late.t)])


@pytest.mark.parametrize("formula", [each for each in R if each.startswith("Surv")])
def test_without_noise_it_is_coxph(formula, fixed):
    results, wanted = osmee.gam(formula, fixed).fit(), R[formula]
    assert np.abs((results.params - wanted["params"]) / wanted["bse"]).max() < 0.05
    assert_allclose(results.bse, wanted["bse"], rtol=0.005)
    assert_allclose([results.llnull, results.llf], wanted["llf"], atol=0.3)


def test_curves_survival_and_residuals_are_rs(fixed):
    results = osmee.gam("Surv(t, d) ~ x + z + strata(g)", fixed).fit()
    survival = results.predict_survival({"x": [-1, 1], "z": 1, "g": [1, 2]}, [1, 3])
    assert list(survival.columns) == [1, 3]
    assert_allclose(survival.to_numpy().ravel(), R["survival"]["values"], atol=0.003)
    assert_allclose(results.resid_response[:20], R["martingale"]["values"], atol=0.02)
    curve = osmee.gam("Surv(t, d) ~ z + s(x)", fixed).fit().smooth("x", at=range(-2, 3))
    assert np.abs((curve["fit"] - R["smooth"]["fit"]) / R["smooth"]["se"]).max() < 0.3
    options = {"groups": np.floor(fixed.age), "use_correction": False}
    robust = osmee.gam("Surv(t, d) ~ x + z", fixed).fit(cov_type="cluster", cov_kwds=options)
    assert_allclose(robust.bse, R["robust"]["bse"], rtol=0.01)


@pytest.mark.slow
def test_a_covariate_that_jumps_for_everyone_at_once(fixed):
    data = periods(fixed, 2).assign(late=lambda each: each.age * (each.a > 0))
    results = osmee.gam("Surv(a, b, d) ~ x + age + late", data).fit()
    oracle = sm.PHReg(data.b, data[["x", "age", "late"]], data.d, data.a + 1e-6, ties="efron").fit()
    assert np.abs((results.params - oracle.params) / oracle.bse).max() < 0.05


@pytest.mark.slow
def test_a_strong_effect_is_recovered_where_calibration_fails():
    data = cohort(4000, lambda x: 1.5 * x)
    results = osmee.gam(LINE, data).fit()
    assert results.params["me(w)"] == pytest.approx(1.5, abs=2.5 * results.bse["me(w)"])
    assert results.params["v"] == pytest.approx(0.5, abs=0.08)
    calibrated = data.assign(m=results.latent("w")["mean"])
    assert osmee.gam("Surv(t, d) ~ v + m", calibrated).fit().params["m"] < 1.33
    assert "changes with time" in str(results.naive.summary())
    assert "changes with time" not in str(results.summary())


@pytest.mark.slow
def test_the_standard_error_is_the_bootstraps():
    results = osmee.gam(LINE, cohort(400, lambda x: 1.2 * x)).fit()
    assert_allclose(results.bse, results.bootstrap(120).bse, rtol=0.2)


@pytest.mark.slow
def test_a_j_shaped_curve():
    def truth(x):
        return 0.35 * (x + 0.5) ** 2

    results = osmee.gam("Surv(t, d) ~ v + me(w, 0.6)", cohort(4000, truth)).fit()
    x = np.linspace(-2, 2, 10)
    own, naive = (r.smooth("w", at=x, ref=0, exp=True) for r in (results, results.naive))
    errors = [np.mean((np.log(each["fit"]) - truth(x) + truth(0)) ** 2) for each in (own, naive)]
    assert errors[0] < errors[1] / 4
    assert results.smooth_tests().p_linear.iloc[0] < 1e-4
    assert results.plot(ref=0, exp=True).axes[0].get_ylabel().startswith("hazard ratio")


def test_survival_at_a_reading_averages_over_the_true_values():
    data = cohort(500, lambda x: x)
    results = osmee.gam("Surv(t, d) ~ me(w, 0.6, bs='linear', x_dist='normal')", data).fit()
    mean, sd = results.latent("w").iloc[0]
    x = stats.norm(mean, sd).ppf((np.arange(400) + 0.5) / 400)
    wanted = results.predict_survival({"w": x}, [0.3, 1]).mean()
    assert_allclose(
        results.predict_survival(data[:1], [0.3, 1], at="observed").iloc[0], wanted, 2e-3
    )
    assert results.predict_survival({"w": [np.nan, 0]}, 0).iloc[:, 0].fillna(9).tolist() == [9, 1]
    with pytest.warns(osmee.OsmeeWarning, match="follow-up ends"):
        results.predict_survival(data, 99)


@pytest.mark.slow
def test_splitting_rows_or_bending_time_changes_nothing():
    data = cohort(600, lambda x: x).assign(id=range(600))
    whole = osmee.gam(LINE, data).fit()
    split = osmee.gam("Surv(a, b, d) ~ v + me(w, 0.6, bs='linear', group=id)", periods(data, 0.4))
    assert_allclose(split.fit().params, whole.params, atol=0.002)
    assert_allclose(split.fit().bse, whole.bse, rtol=0.02)
    assert_allclose(osmee.gam(LINE, data.assign(t=np.expm1(data.t))).fit().params, whole.params)
    with pytest.warns(osmee.OsmeeWarning, match="add group="):
        osmee.gam("Surv(a, b, d) ~ me(w, 0.6)", periods(data, 0.4))


def test_a_frequency_weight_is_a_repeated_row():
    data = cohort(200, lambda x: x).assign(n=np.arange(200) % 3)
    weighted = osmee.gam(LINE, data, freq_weights="n").fit()
    repeated = osmee.gam(LINE, data.loc[data.index.repeat(data.n)]).fit()
    assert_allclose(weighted.params, repeated.params, atol=1e-4)


@pytest.mark.slow
def test_delayed_entry_lets_x_depend_on_the_age_at_entry():
    rng, n = np.random.default_rng(0), 5000
    age = rng.uniform(0, 2, n)
    x = rng.normal(age - 1, 0.7)
    exit_ = np.log(np.exp(age) + rng.exponential(size=n) * 8 * np.exp(-x))
    data = {
        "a": age,
        "b": np.minimum(exit_, age + 1),
        "d": exit_ < age + 1,
        "w": rng.normal(x, 0.6),
    }
    results = osmee.gam("Surv(a, b, d) ~ me(w, 0.6, bs='linear')", data).fit()
    assert results.params["me(w)"] == pytest.approx(1, abs=0.1)
    assert results.naive.params["me(w)"] < 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        "me(w, replicates=[w2], k=8, by=C(g)) + strata(g)",
        "me(w, truth=known, k=8) + s(v) + re(site)",
        "me(w, 0.6, lod=-1, k=8) + me(u, 0.3, bs='linear')",
        "me(w, 0.6, error='berkson', k=8) + offset(v / 2)",
    ],
)
def test_it_works_with_the_rest(terms, tmp_path):
    data, rng = cohort(400, np.sin), np.random.default_rng(1)
    data = data.assign(w2=rng.normal(data.x, 0.6), u=rng.normal(data.v, 0.3), g=data.index % 2)
    data = data.assign(known=data.x.where(data.index % 4 == 0), site=data.index % 10)
    results = osmee.gam(f"Surv(t, d == 1) ~ {terms}", data).fit()
    data = data[data.w.abs() < 2]
    text, survival = str(results.summary()), results.predict_survival(data, [0.5])
    assert results.converged and "Proportional hazards" in text
    assert abs(results.resid_response.mean()) < 0.03
    results.plot(which="mean"), results.plot_diagnostics(), results.bootstrap(2).summary()
    if "truth" not in terms:
        assert results.sensitivity([0.3], "w").to_frame().converged.all()
    results.remove_data()
    results.save(tmp_path / "model")
    for again in (osmee.load(tmp_path / "model"), pickle.loads(pickle.dumps(results))):
        assert str(again.summary()) == text
        assert_allclose(again.predict_survival(data, [0.5]), survival)


def test_a_term_that_the_strata_absorb_is_left_out(fixed):
    with pytest.warns(osmee.OsmeeWarning, match="'z'.*or of the strata"):
        results = osmee.gam("Surv(t, d) ~ x * z + strata(z)", fixed).fit()
    assert list(results.params.index) == ["x", "x:z"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t - 1, d) ~ x", {}, "t - 1 is negative"),
        ("Surv(exit, age, d) ~ x", {}, "exit must be after the entry"),
        ("Surv(t, 0 * d) ~ x", {}, "no events"),
        ("Surv(t, d + 1) ~ x", {}, r"coded 1, 2.*d \+ 1 == 2"),
        ("Surv(d, t) ~ x", {}, "The event comes last"),
        ("Surv(t) ~ x", {}, r"must be Surv\(time, event\)"),
        ("Surv(t, d) ~ me(x, 0.3, given='t')", {}, "part of the response"),
        ("Surv(t, d) ~ x + np.log(t)", {}, "part of the response"),
        ("Surv(age, exit, d) ~ me(x, 0.3, group=psu)", {}, "overlap"),
        ("Surv(t, d) ~ x", {"family": "poisson"}, "leave out family"),
        ("Surv(t, d) ~ x", {"var_weights": "weight"}, "survey="),
        ("Surv(t, d) ~ strata(g)", {}, "no terms"),
        ("Surv(t, d) ~ x:strata(g)", {}, "term of its own"),
        ("t ~ x", {"family": "cox"}, "needs the response Surv"),
        ("t ~ x + strata(g)", {}, "needs the response Surv"),
    ],
)
def test_bad_input(formula, options, message, fixed):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, fixed, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*differ systematically")
def test_nhanes_iii(real_data):
    data = real_data("nhanes3_sbp_survival").dropna(subset="sbp1")
    formula = "Surv(t, d) ~ me(sbp1, replicates=[sbp2], bs='linear') + sex + age + smoke + diabetes"
    results = osmee.gam(formula, data).fit()
    assert results.naive.params["me(sbp1)"] == pytest.approx(0.08795, abs=2e-4)
    assert 0.105 < results.params["me(sbp1)"] < 0.123
    curve = osmee.gam("Surv(t, d) ~ s(sbp1) + sex + age + diabetes", data).fit()
    ratios = curve.smooth("sbp1", at=[-1, 1, 2], ref=0, exp=True)["fit"]
    assert_allclose(ratios, [1.010, 1.099, 1.331], atol=0.005)


def test_the_diagnostic_plot_shows_martingale_residuals(fixed):
    results = osmee.gam("Surv(t, d) ~ x + z", fixed).fit()
    x, y = results.plot_diagnostics().axes[0].lines[0].get_data()
    assert_allclose(np.sort(y), np.sort(results.resid_response))
    assert_allclose(x, np.sort(results.predict(which="linear")))


@pytest.mark.parametrize(("slope", "offset"), [(6, 0), (1, 25), (-3, 4)])
def test_it_is_the_partial_likelihood_at_any_effect_or_offset(slope, offset):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(400, 2)), columns=["x", "o"]).assign(d=1, g=range(400))
    data["t"] = rng.exponential(np.exp(-slope * data.x - offset * data.o))
    data["o"], data["g"] = offset * data.o, data.g % 5
    oracle = sm.PHReg(data.t, data[["x"]], data.d, strata=data.g, offset=data.o.to_numpy()).fit()
    results = osmee.gam("Surv(t, d) ~ x + offset(o + 1000) + strata(g)", data).fit()
    assert abs(results.params["x"] - oracle.params[0]) < 0.002 * oracle.bse[0]
    assert_allclose([*results.bse, results.llf], [*oracle.bse, oracle.llf], rtol=1e-3)


def test_times_that_differ_by_rounding_are_tied():
    rng = np.random.default_rng(0)
    age, z = np.round(rng.uniform(50, 53, 500), 1), rng.normal(size=500)
    years = np.ceil(rng.exponential(0.6 * np.exp(-0.7 * z)) * 10) / 10
    data = {"entry": age, "exit": age + years, "z": z, "died": 1}
    results = osmee.gam("Surv(entry, exit, died) ~ z", data).fit()
    assert results.params["z"] == pytest.approx(0.7001, abs=1e-4)  # R's coxph


@pytest.mark.slow
def test_thousands_of_strata():
    data = cohort(8000, lambda x: 0.5 * x).assign(g=lambda each: each.index // 2)
    results = osmee.gam(LINE + " + strata(g)", data).fit()
    assert abs(results.params["me(w)"] - 0.5) < 2.5 * results.bse["me(w)"] < 0.13
    few = data.head(600)
    oracle = sm.PHReg(few.t, few[["x"]], few.d, strata=few.g).fit()
    assert_allclose(osmee.gam("Surv(t, d) ~ x + strata(g)", few).fit().params, oracle.params, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_a_frailty_for_each_small_cluster_is_integrated_out(shared):
    rng, ids = np.random.default_rng(0), np.arange(800) // 4
    x, error = rng.normal(size=(2, 800))[:, ids if shared else slice(None)]
    time = rng.exponential(np.exp(-x - rng.normal(0, 0.7, 200)[ids]))
    data = {"id": ids, "w": x + 0.6 * error, "t": time, "d": 1}
    term = f"me(w, 0.6, bs='linear'{', group=id' * shared})"
    results = osmee.gam(f"Surv(t, d) ~ {term} + re(id)", data).fit()
    assert results.converged
    assert abs(results.params["me(w)"] - 1) < 2.5 * results.bse["me(w)"] < 0.3

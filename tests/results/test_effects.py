"""Standardised effects and mediation, against R, statsmodels and simulated truth."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.stats.mediation import Mediation

import osmee

COHORT = pd.read_csv(Path(__file__).parents[1] / "golden" / "cohort.csv")
COHORT = COHORT.assign(early=1 * ((COHORT.t < 1) & (COHORT.d == 1)), cluster=COHORT.index % 40)
#: From tests/golden/make_effects.R: the estimates of riskRegression's ate(), and their SEs.
ATE = {
    "Surv(t, d) ~ z + x + age": (
        [0.41165995, 0.64084863, 0.22918868, 1.5567427],
        [0.023255112, 0.025971050, 0.027569434, 0.086788149],
    ),
    "Surv(t, d) ~ strata(z) + x + age": (
        [0.40535925, 0.64527790, 0.23991864, 1.5918667],
        [0.026191393, 0.028643179, 0.036783018, 0.11868337],
    ),
    "early ~ z * x + age": (
        [0.15155655, 0.29404887, 0.14249231, 1.9401924],
        [0.018003571, 0.028870464, 0.032933796, 0.28851608],
    ),
}
LINE = "me(w, 1, bs='linear')"


@pytest.mark.parametrize("formula", ATE)
def test_risk_regression(formula):
    is_cox = formula.startswith("Surv")
    results = osmee.gam(formula, COHORT, "cox" if is_cox else "binomial").fit()
    table = results.effect("z", times=2 if is_cox else None)
    assert table.index.tolist() == ["reference", "treated", "difference", "ratio"]
    assert_allclose(table["estimate"], ATE[formula][0], rtol=1e-5)
    assert_allclose(table["se"], ATE[formula][1], rtol=0.05)  # R's are a sandwich's


def test_the_jackknife_of_a_survey():
    survey = osmee.Survey(weights="weight", psu="cluster")
    results = osmee.gam("Surv(t, d) ~ z + x + age", COHORT, survey=survey).fit()
    means, risks = results.effect("z", times=3, which="rmst"), results.effect("z", times=2)
    assert_allclose(means["estimate"][:3], [2.11095, 1.63551, -0.47543], atol=1e-4)
    assert_allclose(risks["estimate"][:3], [0.42231, 0.64366, 0.22135], atol=1e-5)
    assert_allclose([means.se.difference, risks.se.difference], [0.0769, 0.0359], rtol=0.02)


def test_a_risk_under_clusters_does_not_count_copied_rows_twice():
    formula, rows = "Surv(t, d) ~ z + x", COHORT.assign(id=COHORT.index)
    once = osmee.gam(formula, rows).fit().get_risk(rows[:2], [1, 2])
    model = osmee.gam(formula, pd.concat([rows] * 3, ignore_index=True))
    thrice = model.fit(cov_type="cluster", cov_kwds={"groups": "id"}).get_risk(rows[:2], [1, 2])
    assert_allclose(thrice.se, once.se, rtol=0.1)


def confounded(n=20_000, seed=0, effect=0.7):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(1.2 * x))
    time = rng.exponential(10 * np.exp(-x))
    data = {"x": x, "a": a, "w": rng.normal(x, 1), "t": np.minimum(time, 5), "d": time < 5}
    data["y"] = rng.binomial(1, expit(-2.5 + effect * a + 1.5 * x))
    return pd.DataFrame(data).assign(site=rng.choice(["north", "south"], n))


def holds(row, truth):
    return abs(row.estimate - truth) < 3 * row.se < abs(row.naive - truth)


def test_a_risk_ratio_beside_a_noisy_confounder():
    data = confounded()
    results = osmee.gam(f"y ~ a + {LINE}", data, "binomial").fit()
    for among in None, data.a == 1:
        x = data.x if among is None else data.x[among]
        low, high = expit(-2.5 + 1.5 * x).mean(), expit(-1.8 + 1.5 * x).mean()
        table = results.effect("a", among=among)
        assert holds(table.loc["difference"], high - low)
        assert holds(table.loc["ratio"], high / low)
    pd.testing.assert_frame_equal(results.effect("a", among="a == 1"), table)
    by_site = results.effect("a", by="site")
    pd.testing.assert_frame_equal(
        by_site.loc["south"], results.effect("a", among="site == 'south'")
    )


def test_a_treatment_with_no_effect_on_survival():
    data = confounded(5000)
    results = osmee.gam(f"Surv(t, d) ~ a + {LINE}", data).fit()
    risks, means = results.effect("a", times=[1, 3]), results.effect("a", times=4, which="rmst")
    rates = 0.1 * np.exp(data.x)
    assert holds(risks.loc[1, "reference"], -np.expm1(-rates).mean())
    assert holds(risks.loc[3, "difference"], 0)
    assert holds(means.loc["treated"], (-np.expm1(-4 * rates) / rates).mean())
    curves = results.plot_risk("a", [0, 1, 3]).axes[0].lines
    assert [each.get_label() for each in curves] == ["a = 0", "a = 1"]
    assert_allclose(curves[1].get_ydata(), [0, *risks.estimate[:, "treated"]])


def test_a_noisy_dose():
    data = confounded(effect=0)
    table = osmee.gam(f"y ~ {LINE}", data, "binomial").fit().effect("me(w)", [0, 1])
    assert holds(table.loc["difference"], expit(-1) - expit(-2.5))


def test_a_misclassified_treatment():
    data = confounded()
    is_wrong = np.random.default_rng(1).random(len(data)) < 0.15
    data["said"] = np.where((data.a == 1) ^ is_wrong, "yes", "no")
    term = "mc(said, sensitivity=0.85, specificity=0.85)"
    table = osmee.gam(f"y ~ {term} + x", data, "binomial").fit().effect("mc(said)")
    truth = (expit(-1.8 + 1.5 * data.x) - expit(-2.5 + 1.5 * data.x)).mean()
    assert holds(table.loc["difference"], truth)


def test_a_column_changes_in_every_term():
    data = confounded(2000).assign(u=lambda d: d.x + d.a * (1 + d.x) + d.t / 5)
    results = osmee.gam("u ~ C(a) + s(x, by=C(a), k=4) + I(a * t)", data).fit()
    wanted = results.predict(data.assign(a=1)).mean() - results.predict(data.assign(a=0)).mean()
    assert results.effect("a").estimate.difference == pytest.approx(wanted)


def test_a_scenario_changes_a_column_in_every_term():
    data = confounded(2000).assign(u=lambda d: d.x * (1 + d.a) + d.t / 5)
    results = osmee.gam("u ~ s(x, k=4) + a + x:a", data).fit()
    wanted = results.predict(data.assign(x=np.minimum(data.x, 0))).mean()
    found = results.scenario("s(x)", lambda x: np.minimum(x, 0)).estimate.scenario
    assert found == pytest.approx(wanted)


def mediated(n, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    a, z, e = rng.integers(2, size=n), *rng.normal(size=(2, n))
    m = 0.8 * a + 0.5 * z + spread**a * e
    w, again = rng.normal(m, 0.8, (2, n))
    data = pd.DataFrame({"a": a, "z": z, "m": m, "w": w, "again": again})
    return data.assign(y=rng.normal(0.3 * a + m + 0.5 * a * m + z), e=rng.normal(size=n))


def test_statsmodels_mediation():
    data = mediated(400)
    term = "me(m, 0, bs='linear'"
    table = osmee.gam(f"y ~ a + z + {term}) + {term}, by=a)", data).fit().mediation("a", "me(m)")
    models = sm.OLS.from_formula("y ~ a * m + z", data), sm.OLS.from_formula("m ~ a + z", data)
    state = np.random.get_state()  # noqa: NPY002 (before 0.15, it draws from the global one)
    np.random.seed(0)  # noqa: NPY002
    seeded = {"rng": 0} if "rng" in inspect.signature(Mediation.fit).parameters else {}
    theirs = Mediation(*models, "a", "m").fit(n_rep=150, **seeded)
    np.random.set_state(state)  # noqa: NPY002
    draws = np.array([theirs.ADE_ctrl, theirs.ACME_tx, theirs.total_effect])
    assert_allclose(table.estimate[:3], draws.mean(axis=1), atol=0.04)
    # Its draws hold the noise of simulated mediators too, so a bootstrap gives the standard errors.
    columns = np.column_stack([np.ones(400), data.a, data.z, data.m, data.a * data.m])
    resampled = []
    for rows in np.random.default_rng(0).integers(400, size=(2000, 400)):
        x = columns[rows]
        b = np.linalg.lstsq(x, data.y.to_numpy()[rows], rcond=None)[0]
        g = np.linalg.lstsq(x[:, :3], x[:, 3], rcond=None)[0]
        direct, indirect = b[1] + b[4] * (g[0] + g[2] * x[:, 2].mean()), (b[3] + b[4]) * g[1]
        resampled.append([direct, indirect, direct + indirect])
    assert_allclose(table.se[:3], np.std(resampled, axis=0), rtol=0.05)
    outcome, mediator = (each.fit().params for each in models)
    product = mediator["a"] * (outcome["m"] + outcome["a:m"])
    assert table.estimate.indirect == pytest.approx(product, rel=1e-3)


def test_a_noisy_mediator_with_a_curve_and_a_spread_that_changes():
    data = mediated(6000, spread=1.4)
    data["u"] = 0.3 * data.a + data.m**2 / 2 + data.z + data.e
    results = osmee.gam("u ~ a + z + me(w, replicates=[again], k=8)", data).fit()
    table, indirect = results.mediation("a", "me(w)"), (0.8**2 + 1.4**2 - 1) / 2
    assert holds(table.loc["direct"], 0.3)
    assert holds(table.loc["indirect"], indirect)
    assert holds(table.loc["share"], indirect / (indirect + 0.3))


def test_a_mediator_beside_a_noisy_confounder():
    rng, n = np.random.default_rng(0), 8000
    u = rng.normal(size=n)
    a = rng.binomial(1, expit(u))
    m = rng.normal(0.5 * a + u)
    data = {"a": a, "w": rng.normal(m, 1), "v": rng.normal(u, 0.7), "y": rng.normal(m + u)}
    results = osmee.gam(f"y ~ a + {LINE} + me(v, 0.7, bs='linear')", data).fit()
    table = results.mediation("a", "w")
    assert holds(table.loc["direct"], 0)
    assert holds(table.loc["total"], 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("error", ["replicates=[again]", "truth=gold"])
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_the_standard_errors_of_mediation(error):
    found = []
    for seed in range(120):
        data = mediated(400, seed).assign(gold=lambda d: d.m[:100], u=lambda d: d.m + d.e)
        results = osmee.gam(f"u ~ a + z + me(w, {error}, bs='linear')", data).fit()
        found.append(results.mediation("a", "w")[["estimate", "se"]][:3])
    estimates, errors = np.transpose(found)
    assert_allclose(estimates.mean(axis=1), [0, 0.8, 0.8], atol=0.04)
    assert_allclose(errors.mean(axis=1), estimates.std(axis=1), rtol=0.17)


def test_pooling_sensitivity_and_the_bootstrap():
    data = confounded(1500)
    fits = [
        osmee.gam(f"y ~ a + {LINE}", data.assign(w=data.w + k * data.t), "binomial").fit()
        for k in (0, 0.1)
    ]
    each = [results.effect("a").loc["difference"] for results in fits]
    pooled = osmee.pool(fits).effect("a").loc["difference"]
    between = (each[0].estimate - each[1].estimate) ** 2 / 2
    assert pooled.estimate == pytest.approx((each[0].estimate + each[1].estimate) / 2)
    assert pooled.se**2 == pytest.approx((each[0].se ** 2 + each[1].se ** 2) / 2 + 1.5 * between)
    varied = fits[0].sensitivity([0, 1]).effect("a", by="site")
    pd.testing.assert_frame_equal(varied.loc[1.0], fits[0].effect("a", by="site"), atol=1e-4)
    assert_allclose(varied.loc[0.0].estimate, varied.loc[0.0].naive, rtol=1e-4)
    assert fits[0].bootstrap(60).effect("a").se.difference == pytest.approx(each[0].se, rel=0.25)


def test_arms_that_barely_overlap_warn():
    data = confounded(1000).assign(a=lambda d: 1 * (d.x + d.t / 10 > 0.4))
    results = osmee.gam("y ~ a + x", data, "binomial").fit()
    with pytest.warns(osmee.OsmeeWarning, match="arms of a barely overlap"):
        results.effect("a")
    results.effect("a", among="abs(x - 0.1) < 0.2")


def test_an_average_over_readings_warns():
    data = confounded(1000)
    results = osmee.gam(f"Surv(t, d) ~ a + {LINE}", data).fit()
    others = confounded(500, seed=1)
    for rows in data, others:
        with pytest.warns(osmee.OsmeeWarning, match=r"seem to hold readings.*effect\(\)"):
            results.contrast(rows.assign(a=1), rows.assign(a=0), average=True)
        with pytest.warns(osmee.OsmeeWarning, match=r"confounding back.*effect\(\)"):
            results.get_risk(rows.assign(a=1), 1, average=True, at="observed")
        results.get_risk(rows.assign(w=rows.x), 1, average=True)
        results.get_risk(rows, 1, average=True, at="observed")
    results.get_risk(data[data.a == 1], 1, average=True, at="observed")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.effect("sit"), r"not a column.*choices are: 'a', 'site', 'me\(w\)'"),
        (lambda r: r.effect("site", ["north", "east"]), "'east'.*levels are: 'north', 'south'"),
        (lambda r: r.effect("me(w)"), "needs two values"),
        (lambda r: r.effect("a", times=1), "for Cox models"),
        (lambda r: r.effect("a", which="rmst"), "needs a Cox model"),
        (lambda r: r.effect("a", among="a == 2"), "must be true for some rows"),
        (lambda r: r.effect("a", among="x"), "must be true for some rows"),
        (lambda r: r.mediation("a", "site"), r"not an me\(\) term"),
        (lambda r: r.mediation("w", "w", [0, 1]), "a noisy treatment"),
        (lambda r: r.mediation("site", "w"), "not modelled on site"),
    ],
)
def test_refusals(call, message):
    formula = "y ~ a + site + me(w, 1, bs='linear', given='a')"
    with pytest.raises(osmee.OsmeeError, match=message):
        call(osmee.gam(formula, confounded(300), "binomial").fit())

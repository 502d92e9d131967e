"""Ordinary mistakes and ordinary data give the right number, a warning or a refusal."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import osmee
from osmee.solver import constraints
from tests.simulate import cohort, noisy

LINE = "bs='linear'"


def repeats(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(70, 12, n)
    data = pd.DataFrame(rng.normal(x, 1, (3, n)).T, columns=["a", "b", "c"])
    return data.assign(x=x, y=rng.normal(x, 5))


@pytest.mark.parametrize(
    "options", ["replicates=[c, b]", "truth=b", "reference=[c, b]", "instrument=b"]
)
def test_a_typo_in_any_column_is_named_with_its_row(options):
    data = repeats()
    data.loc[7, "b"] = 712.0
    with pytest.warns(osmee.OsmeeWarning) as said:
        osmee.gam(f"y ~ me(a, {options}, {LINE})", data)
    assert "b has an outlier, 712 (row 7)" in str(said[0].message)


def test_a_typo_within_the_range_shows_against_the_other_reading():
    data = repeats()
    data.loc[7, ["a", "b"]] = 85.0, 58.0
    with pytest.warns(osmee.OsmeeWarning, match="a is 85 but b is 58 in row 7"):
        results = osmee.gam(f"y ~ me(a, replicates=[b], {LINE})", data).fit()
    assert not results.check().ok.all()


def test_a_typo_in_an_outside_study():
    outside = repeats(200, seed=1)[["a", "b"]]
    outside.loc[3, "b"] *= 10
    with pytest.warns(osmee.OsmeeWarning) as said:
        osmee.gam("y ~ me(a, replicates=[b])", repeats()[["y", "a"]], validation=outside)
    assert "b in validation= has an outlier" in str(said[0].message)


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_a_code_beside_differential_error_is_no_crash():
    data = noisy(300, "binomial").assign(gold=lambda d: d.x.head(90))
    formula, grid = "y ~ me(w, truth=gold, differential=True)", {"w": [-1, 0, 1]}
    clean = osmee.gam(formula, data, "binomial").fit().get_prediction(grid)
    data.loc[200, "w"] = 999
    spoiled = osmee.gam(formula, data, "binomial").fit().predict(grid)
    assert (np.abs(spoiled - clean.predicted_mean) < clean.se_mean).all()


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("(v - 1 | g)", "write re(g, slope=v)."),
        ("(0 + v | g)", "write re(g, slope=v)."),
        ("(1 + v || g)", "write re(g) + re(g, slope=v), which"),
        ("(1 | g/h)", "write re(g/h)."),
        ("(v | g:h)", "write re(g:h) + re(g:h, slope=v)"),
        ("I(g^2)", "Write I(g ** 2)"),
        ("top * me(w, 0.3) / (half + me(w, 0.3))", "nonlinear model"),
    ],
)
def test_other_packages_syntax_is_translated(term, advice):
    data = noisy(100).assign(g=np.arange(100) % 10, h=np.arange(100) // 50)
    with pytest.raises(osmee.OsmeeError) as caught:
        osmee.gam(f"y ~ v + {term}", data)
    assert advice in str(caught.value)


def test_pythons_own_bar_still_works():
    data = noisy(100).assign(a=lambda d: d.v > 0, b=lambda d: d.w > 1)
    assert len(osmee.gam("y ~ (a | b) + I(1 * (a | b) * x)", data).fit().params) == 3


def test_the_reliability_is_the_intraclass_correlation_in_either_order():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    data = pd.DataFrame({"y": rng.normal(x), "a": rng.normal(x, 0.5), "b": rng.normal(x, 1.3)})
    ratio = stats.f_oneway(*data[["a", "b"]].to_numpy()).statistic
    for terms in "a, replicates=[b]", "b, replicates=[a]":
        found = osmee.gam(f"y ~ me({terms}, {LINE})", data).fit().reliability.iloc[0]
        assert found == pytest.approx((ratio - 1) / (ratio + 1), abs=1e-6)


def matched(sets):
    rng, case = np.random.default_rng(0), np.tile([1, 0, 0, 0], sets)
    columns = {"w": rng.normal(0.7 * case, 1.1), "z": rng.normal(size=4 * sets)}
    return pd.DataFrame({"s": np.arange(4 * sets) // 4, "case": case, **columns})


def test_twenty_matched_sets():
    results = osmee.gam(f"case ~ me(w, 0.4, {LINE}) + strata(s)", matched(20), "binomial").fit()
    assert 1 < results.params["me(w)"] / results.naive.params["me(w)"] < 1.4


def test_matched_fits_can_be_compared():
    line, curve, adjusted = (
        osmee.gam(f"case ~ {terms} + strata(s)", matched(150), "binomial").fit()
        for terms in (f"me(w, 0.6, {LINE})", "me(w, 0.6, k=8)", f"z + me(w, 0.6, {LINE})")
    )
    assert_allclose(osmee.compare(line, curve).aic, [line.aic, curve.aic])
    table = osmee.compare(line, adjusted)
    assert 2 * table.llf.diff().iloc[1] == pytest.approx(adjusted.tvalues["z"] ** 2, abs=0.3)


def test_fifty_bins_of_a_normal_true_value_are_its_quantiles():
    results = osmee.gam("y ~ me(w, 0.6, k=8)", noisy(2000)).fit()
    mean, sd = results.latent("w").to_numpy().T
    cuts = results.categories("w", 50).high.to_numpy()[:-1]
    assert_allclose(
        stats.norm.cdf(cuts[:, None], mean, sd).mean(1), np.arange(1, 50) / 50, atol=1e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_an_isochron_with_nearly_perfectly_correlated_errors(seed):
    rng = np.random.default_rng(seed)
    x = 40 + rng.lognormal(4.7, 1, 18)
    sx, (a, b, scatter) = x * rng.uniform(0.002, 0.03, 18), rng.normal(size=(3, 18))
    y = 4 + 0.625 * x + 0.3 * scatter + 0.625 * sx * (0.9999 * a + 0.01414 * b)
    data = {"x": x + sx * a, "sx": sx, "y": y, "sy": 0.625 * sx}
    formula = f"me(y, sy) ~ me(x, sx, {LINE})"
    results = osmee.gam(formula, data, error_corr={("x", "y"): 0.9999}).fit()
    assert results.converged and 0.15 < results.scale**0.5 < 0.5
    assert abs(results.params["me(x)"] - 0.625) < 3 * results.bse["me(x)"]


def test_rightly_stated_correlated_error_bars_are_silent():
    rng = np.random.default_rng(0)
    x, (a, b) = rng.uniform(0, 3, 200), rng.normal(size=(2, 200))
    data = {"x": x + 0.2 * a, "y": x + 0.2 * (0.9 * a + 0.19**0.5 * b)}
    model = osmee.gam(f"me(y, 0.2) ~ me(x, 0.2, {LINE})", data, error_corr={("x", "y"): 0.9})
    assert model.fit().check().ok.all()


def test_a_shift_between_days_warns_though_a_few_second_days_are_missing():
    rng, data = np.random.default_rng(0), repeats(4000)
    data["b"] = (data.b - 0.3).where(rng.random(4000) > 0.1 * (data.a > 70))
    with pytest.warns(osmee.OsmeeWarning, match="differ systematically"):
        osmee.gam(f"y ~ me(a, replicates=[b], {LINE})", data)


def test_scatter_that_grows_fails_its_check_and_warns_of_prediction_intervals():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 1000)
    results = osmee.gam("y ~ s(x)", {"x": x, "y": rng.normal(np.sin(x), 0.1 + 0.25 * x)}).fit()
    row = results.check().filter(like="scatter", axis=0).iloc[0]
    assert not row.ok and row.statistic == pytest.approx(3.3, rel=0.15)
    with pytest.warns(osmee.OsmeeWarning, match="too narrow at one end"):
        results.get_prediction({"x": [1]}).summary_frame(obs=True)


@pytest.mark.parametrize("how", ["survey", "column", "array"])
def test_an_average_contrast_is_the_populations(how):
    rng = np.random.default_rng(0)
    old, x = rng.binomial(1, 0.5, 1000), rng.normal(size=1000)
    data = pd.DataFrame({"old": old, "w": rng.normal(x, 0.5), "wt": np.where(old, 1, 9)})
    data["y"] = rng.binomial(1, expit(3 * old + 0.7 * x - 3))
    weights = {
        "survey": {"survey": osmee.Survey(weights="wt")},
        "column": {"freq_weights": "wt"},
        "array": {"freq_weights": data.wt.to_numpy()},
    }
    results = osmee.gam(f"y ~ old + me(w, 0.5, {LINE})", data, "binomial", **weights[how]).fit()
    a, b = data.assign(w=1), data.assign(w=0)
    wanted = np.average(results.predict(a) - results.predict(b), weights=data.wt)
    assert_allclose(results.contrast(a, b, average=True).predicted_mean, wanted)
    with pytest.warns(osmee.OsmeeWarning, match="averaged equally"):
        results.contrast(a[["old", "w"]][:5], b[:5], average=True)


def test_an_average_risk_counts_repeated_rows():
    data = cohort(200, lambda x: x).assign(times=lambda d: 1 + 3 * (d.v > 0))
    results = osmee.gam("Surv(t, d) ~ v + x", data, freq_weights="times").fit()
    wanted = np.average(results.get_risk(data, [1]).risk, weights=data.times)
    assert results.get_risk(data, [1], average=True).risk[0] == pytest.approx(wanted)


def test_a_cox_contrast_is_a_plain_frame():
    data = cohort(100, lambda x: x)
    table = osmee.gam("Surv(t, d) ~ x", data).fit().contrast(data[:2], data[2:4]).summary_frame()
    assert type(table) is pd.DataFrame
    assert_allclose(table.loc[:, ["mean", "mean_se"]], table[["hr_difference", "hr_difference_se"]])


def test_a_prediction_says_that_it_ignores_repeats():
    data = repeats()
    results = osmee.gam(f"y ~ me(a, replicates=[b], {LINE})", data).fit()
    with pytest.warns(osmee.OsmeeWarning, match='pass at="observed"'):
        by_default = results.predict(data)
    assert by_default.equals(results.predict(data, at="true"))
    assert by_default.equals(results.predict(data[["a"]]))


def test_the_stratified_jackknife_equals_rs_survey():
    """svyglm on as.svrepdesign(svydesign(~psu, strata=~st, weights=~w), "JKn", mse=TRUE)."""
    i = np.arange(320)
    psu, z, w = i % 16, np.sin(3 * i), 20_000 + 9_000 * np.sin(i)
    data = pd.DataFrame({"y": np.cos(2 * i) + 0.3 * z * (psu % 3), "z": z, "w": w})
    stratum = np.searchsorted([2, 4, 7], np.arange(16), "right")
    sizes = np.bincount(stratum)[stratum]
    for r in range(16):
        others = np.where(stratum[psu] == stratum[r], sizes[r] / (sizes[r] - 1), 1)
        data[f"r{r}"] = (w * others * (psu != r)).round(2)
    names = [f"r{r}" for r in range(16)]
    design = osmee.Survey(weights="w", replicates=names, scale=(sizes - 1) / sizes)
    results = osmee.gam("y ~ z", data, survey=design).fit()
    assert_allclose(results.bse, [0.01411590377, 0.06783767597], rtol=1e-5)
    assert results.df_resid == 12
    with pytest.raises(osmee.OsmeeError, match="Fay"):
        osmee.Survey(weights="w", replicates=names, scale=[0.5, 0.5])


def test_pooling_equals_mice():
    """summary(pool(as.mira(fits))) of the same twenty lm fits."""
    i = np.arange(15)
    frames = [{"y": np.cos(2 * i) + i / 9, "z": i + np.sin(k * i) * (i < 3)} for k in range(20)]
    pooled = osmee.pool([osmee.gam("y ~ z", each).fit() for each in frames])
    assert_allclose(pooled.df, [11.37372990, 11.37013681], rtol=1e-6)
    assert_allclose(pooled.pvalues, [0.64118750798, 0.09037540259], rtol=1e-6)


@pytest.mark.parametrize("other", [{"survey": osmee.Survey(psu="g")}, {"var_weights": "g"}])
def test_pooling_refuses_fits_of_different_designs(other):
    data = noisy(60).assign(g=1 + np.arange(60) % 20 / 20)
    fits = [osmee.gam("y ~ x", data, **each).fit() for each in ({}, other)]
    with pytest.raises(osmee.OsmeeError, match="Fit the same model"):
        osmee.pool(fits)


def test_the_methods_count_rows_and_name_the_weights_and_the_subset():
    data = repeats(400).assign(wt=np.linspace(1, 4, 400), t=1.0)
    design = osmee.Survey(weights="wt")
    model = osmee.gam(
        "y ~ me(a, replicates=[b])", data, survey=design, offset="t", subset=data.wt > 2
    )
    text = model.fit().methods()
    for words in ("pooled from 266 rows", "left out 134 rows", "weights wt", "an offset (t)"):
        assert words in text
    assert " x" not in text


def test_the_methods_claim_no_estimate_of_what_was_stated():
    formula = "mc(y, sensitivity=0.85, specificity=0.9) ~ x"
    assert "error model" not in osmee.gam(formula, noisy(400, "binomial")).fit().methods()


def test_a_shape_is_found_where_the_fast_solver_gives_up(monkeypatch):
    def give_up(*arguments, **options):
        raise RuntimeError("Maximum number of iterations reached.")

    model = osmee.gam("y ~ s(x, shape='increasing')", noisy(200, f=np.tanh))
    wanted = model.fit().params
    monkeypatch.setattr(constraints, "nnls", give_up)
    assert_allclose(model.fit().params, wanted, atol=1e-3)


def test_a_period_in_calendar_years_is_refused():
    data = {"date": pd.date_range("2020", periods=800), "y": np.sin(np.arange(800) / 58)}
    with pytest.raises(osmee.OsmeeError, match="365.25D"):
        osmee.gam("y ~ s(date, bs='cc', period=np.timedelta64(1, 'Y'))", data)


def test_true_classes_in_an_outside_study_are_refused_with_a_way_out():
    data = noisy(200).assign(guess=lambda d: 1 * (d.w > 0), label=lambda d: 1 * (d.x > 0))
    with pytest.raises(osmee.OsmeeError, match="validation= cannot .* sensitivity="):
        osmee.gam("y ~ mc(guess, truth=label)", data.drop(columns="label"), validation=data)

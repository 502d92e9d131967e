"""Robust and design-based standard errors: against statsmodels, R's survey and the jackknife."""

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from tests.simulate import noisy

GOLDEN = Path(__file__).parents[1] / "golden"
R = json.loads((GOLDEN / "survival.json").read_text())
DESIGN = osmee.Survey(weights="weight", strata="g", psu="psu")


@pytest.fixture
def fixed():
    return pd.read_csv(GOLDEN / "cohort.csv")


def informative(n=12_000, seed=0):
    """High responses are oversampled. The population has intercept 0, slope 1 and scale 0.25."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = rng.normal(x, 0.5)
    chance = np.where(y > 0.8, 0.5, 0.05)
    data = pd.DataFrame({"y": y, "x": x, "w": rng.normal(x, 0.7), "w2": rng.normal(x, 0.7)})
    data = data.assign(weight=1 / chance, psu=np.arange(n) % 30, g=np.arange(n) % 3)
    return data[rng.random(n) < chance]


@pytest.mark.parametrize(
    "family", [sm.families.Poisson(), sm.families.Gaussian(), sm.families.NegativeBinomial(alpha=1)]
)
@pytest.mark.parametrize("options", [{}, {"groups": "id"}])
def test_without_noise_it_is_statsmodels(family, options):
    data = noisy(300, "negative_binomial").assign(id=np.arange(300) % 25)
    kind, complete = "cluster" if options else "HC0", data[5:]
    data = data.assign(v=data.v.where(data.index >= 5))
    own = osmee.gam("y ~ w + v", data, family).fit(cov_type=kind, cov_kwds=options)
    groups = {"groups": complete.id} if options else None
    oracle = smf.glm("y ~ w + v", complete, family=family).fit(cov_type=kind, cov_kwds=groups)
    assert_allclose(own.cov_params(), oracle.cov_params(), rtol=3e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("gaussian", "t ~ x + z", {}),
        ("binomial", "d ~ x + z", {"family": "binomial"}),
        ("gamma", "t ~ x + z", {"family": "gamma"}),
        ("domain", "t ~ x + z", {"subset": "domain"}),
        ("rows", "t ~ x + z", {"survey": osmee.Survey("weight")}),
        ("cox", "Surv(t, d) ~ x + z", {}),
    ],
)
def test_without_noise_it_is_svyglm(name, formula, options, fixed):
    data = fixed.assign(domain=(fixed.age > 50) & ~((fixed.g == 1) & (fixed.psu == 1)))
    results = osmee.gam(formula, data, **{"survey": DESIGN} | options).fit()
    assert_allclose(results.params, R[name]["params"], rtol=2e-3)
    assert_allclose(results.bse, R[name]["bse"], rtol=0.01 if name == "cox" else 1e-3)
    assert results.df_resid == np.squeeze(R[name]["df"])
    margin = stats.t.isf(0.025, results.df_resid) * results.bse
    assert_allclose(results.conf_int()[1], results.params + margin)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("error", ["0.7", "replicates=[w2]", "truth=some", "0.7, lod=-1"])
@pytest.mark.slow
def test_both_stages_agree_with_the_jackknife(error, method):
    data = informative(6000).assign(some=lambda each: each.x.where(each.index % 4 == 0))
    formula = f"y ~ me(w, {error}, bs='linear', x_dist='normal', error_dist='normal')"
    design = osmee.Survey("weight", psu="psu")
    results = osmee.gam(formula, data, survey=design).fit(method)
    assert abs(results.params["me(w)"] - 1) < 3 * results.bse["me(w)"]
    assert results.naive.params["me(w)"] < 0.8
    data["psu"] //= 2
    results = osmee.gam(formula, data, survey=design).fit(method)
    others = [data[data.psu != each] for each in range(15)]
    fits = [osmee.gam(formula, each, survey=design).fit(method).params for each in others]
    assert_allclose(results.bse, np.std(fits, axis=0) * 14**0.5, rtol=0.15)


@pytest.mark.slow
def test_the_scale_of_the_weights_changes_nothing(tmp_path):
    data = informative()
    small, large = (
        osmee.gam("y ~ me(w, 0.7)", data.assign(weight=data.weight * k), survey=DESIGN).fit()
        for k in (1e-3, 1e4)
    )
    assert_allclose(small.smooth("w"), large.smooth("w"), atol=1e-6)
    assert small.edf.iloc[0] < 4 and small.nobs == len(data)
    assert small.smooth_tests().p_linear.iloc[0] > 0.01
    assert small.sensitivity([0.7]).results[0.7].bse.equals(small.bse)
    small.save(tmp_path / "model")
    assert str(osmee.load(tmp_path / "model").summary()) == str(small.summary())
    assert "30 PSUs in 3 strata" in str(small.summary())


@pytest.mark.slow
def test_the_bootstrap_resamples_psus_within_strata(fixed):
    data = fixed.assign(t=fixed.t + fixed.psu + 10 * fixed.g)
    results = osmee.gam("t ~ x", data, survey=DESIGN).fit()
    assert_allclose(results.bootstrap(300).bse, results.bse, rtol=0.15)


def test_clusters_widen_a_smooths_band_and_its_test():
    data = noisy(60).assign(id=range(60), y=np.random.default_rng(3).normal(size=60))
    copies = data.loc[np.repeat(range(60), 10)]
    model = osmee.gam("y ~ s(x, k=4)", copies)
    plain, robust = model.fit(), model.fit(cov_type="cluster", cov_kwds={"groups": "id"})
    assert (robust.smooth("x").se > 1.3 * plain.smooth("x").se).all()
    once = osmee.gam("y ~ s(x, k=4)", data).fit()
    p_values = [each.smooth_tests().p_flat.iloc[0] for each in (plain, robust, once)]
    assert p_values[0] < p_values[1] - 0.2 and p_values[1] == pytest.approx(p_values[2], abs=0.1)


def test_a_loaded_model_gives_the_same_sandwich():
    model = osmee.gam("y ~ me(w, 0.6, lod=-1, bs='linear')", noisy(300))
    assert_allclose(copy.deepcopy(model).fit(cov_type="HC0").bse, model.fit(cov_type="HC0").bse)


def test_subset_is_statsmodels(fixed):
    fixed.index += 7
    for subset in (fixed.age > 50, fixed.index[::2], list(fixed.z == 1)):
        wanted = smf.glm("t ~ x", fixed, subset=subset).fit().params
        assert_allclose(osmee.gam("t ~ x", fixed, subset=subset).fit().params, wanted)


@pytest.mark.parametrize("kind", ["freq_weights", "var_weights"])
@pytest.mark.parametrize("scale", [10, 0.137])
def test_sampling_weights_in_the_wrong_place_warn(kind, scale):
    data = informative()
    with pytest.warns(osmee.OsmeeWarning, match="survey=osmee.Survey"):
        osmee.gam("y ~ me(w, 0.7, bs='linear')", data, **{kind: data.weight * scale}).fit()


@pytest.mark.parametrize(
    ("formula", "options", "fit", "message"),
    [
        ("t ~ x", {"survey": osmee.Survey(strata="g", psu="g")}, {}, "1, 2, 3 of g has a single"),
        ("t ~ x", {"survey": osmee.Survey("wieght")}, {}, "Did you mean 'weight'"),
        ("t ~ x", {"survey": osmee.Survey("x")}, {}, "weights=x is -.*never negative"),
        ("t ~ x", {"survey": "weight"}, {}, "must be a design"),
        ("t ~ x + re(g)", {"survey": DESIGN}, {}, "cannot be joined"),
        ("t ~ x", {"survey": DESIGN}, {"cov_type": "HC0"}, "design-based"),
        ("t ~ x", {}, {"cov_type": "cluster"}, "groups"),
        ("t ~ x", {}, {"cov_type": "HAC"}, "not known"),
        ("t ~ x + re(g)", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}, "cross"),
        ("t ~ x", {"subset": [9999]}, {}, "labels of the data's rows"),
    ],
)
def test_bad_input(formula, options, fit, message, fixed):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, fixed, **options).fit(**fit)


@pytest.mark.filterwarnings("ignore:.*differ systematically")
@pytest.mark.parametrize(
    ("response", "family", "naive", "corrected"),
    [
        ("hdl", "gaussian", (-0.06045, 0.00920), (-0.1082, 0.0159)),
        ("low_hdl", "binomial", (0.2159, 0.0460), (0.3749, 0.0796)),
    ],
)
def test_nhanes_diet(response, family, naive, corrected, real_data):
    options = "bs='linear', x_dist='normal', spread='1', error_dist='normal'"
    term = f"me(np.log1p(sugar1), replicates=[np.log1p(sugar2)], {options})"
    data, design = real_data("nhanes_diet_survey"), osmee.Survey("weight", "stratum", "psu")
    results = osmee.gam(f"{response} ~ age + male + {term}", data, family, survey=design).fit()
    assert_allclose([results.naive.params.iloc[-1], results.naive.bse.iloc[-1]], naive, rtol=1e-3)
    assert results.params.iloc[-1] == pytest.approx(corrected[0], abs=corrected[1] / 4)
    assert results.bse.iloc[-1] == pytest.approx(corrected[1], rel=0.05)

"""Tests and intervals when x is far from normal, and when nothing is there to find."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from benchmarks.shared.real_predictors import simulate
from osmee.inference.smooth_tests import chance_of_least
from tests.simulate import cohort, noisy

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")


@pytest.mark.parametrize(
    ("shape", "design"),
    [
        ("lognormal", "stated SD"),
        ("lognormal", "two repeats"),
        ("lognormal", "a fifth validated"),
        ("lognormal", "a detection limit"),
        ("never exposed", "stated SD"),
        ("never exposed", "a fifth validated"),
    ],
)
@pytest.mark.slow
def test_a_line_is_not_taken_for_a_curve(shape, design):
    trials = [simulate(shape, design, "gaussian", "line", replicate) for replicate in range(3)]
    fits = [trial.model(", k=12").fit() for trial in trials]
    assert stats.combine_pvalues([each.smooth_tests().p_linear.iloc[0] for each in fits])[1] > 0.005
    effects = pd.DataFrame([each.get_margeff().summary_frame().iloc[-1] for each in fits])
    assert abs(effects["dy/dx"].mean() - 1) < 3 * effects["Std. Err."].mean() / 3**0.5


@pytest.mark.slow
def test_a_bend_is_found():
    results = simulate("lognormal", "stated SD", "gaussian", "plateau", 0).model().fit()
    assert results.smooth_tests().p_linear.iloc[0] < 1e-6


@pytest.mark.slow
def test_a_covariate_that_bends_x_does_not_bend_the_curve():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=3000)
        x = rng.normal(np.abs(z) + 0.5 * z, 0.5)
        data = {"z": z, "w": rng.normal(x, 0.6), "y": rng.normal(x + z, 0.3)}
        results = osmee.gam("y ~ z + me(w, 0.6, k=10, x_dist='normal')", data).fit()
        found.append(results.smooth_tests().p_linear.iloc[0])
    assert stats.kstest(found, "uniform", alternative="greater").pvalue > 0.01


@pytest.mark.slow
def test_one_early_event_at_an_extreme_reading_is_no_evidence():
    data = cohort(1500, lambda x: 0 * x)
    data.loc[0, ["w", "t", "d"]] = 6, 1e-9, 1
    for term in ("s(w)", "me(w, 0.6)"):
        results = osmee.gam(f"Surv(t, d) ~ {term}", data).fit()
        # The likelihood ratio is about 1500, so the p-values may be small, but not absurd.
        assert results.smooth_tests()[["p_flat", "p_linear"]].min(axis=None) > 1e-6
    assert results.smooth("w", at=[-1, 1], ref=0)["se"].max() < 0.5


@pytest.mark.slow
def test_a_shuffled_cohort(real_data):
    data = real_data("nhanes3_sbp_survival").dropna(subset="smoke")
    data = data[data.sbp1.notna() | data.sbp2.notna()]
    order = np.random.default_rng(10).permutation(len(data))
    data = data.assign(t=data.t.values[order], d=data.d.values[order])
    formula = "Surv(t, d) ~ me(sbp1, replicates=[sbp2]) + sex + age + smoke + diabetes"
    results = osmee.gam(formula, data).fit()
    assert results.smooth_tests()[["p_flat", "p_linear"]].min(axis=None) > 1e-3
    assert results.smooth("sbp1", at=[-1, 1], ref=0)["se"].max() < 0.5


def test_the_p_values_are_continuous_as_the_noise_vanishes():
    data = cohort(500, lambda x: 0.5 * x + 0.2 * x**2)
    exact, tiny = (osmee.gam(f"Surv(t, d) ~ me(x, {sd}, k=10)", data).fit() for sd in (0, 1e-6))
    assert_allclose(np.log(tiny.smooth_tests()), np.log(exact.smooth_tests()), atol=0.1)


@pytest.mark.slow
def test_the_allowance_for_the_best_of_several_tests():
    ranks = np.array([1, 2, 4, 8, 16])
    squares = np.random.default_rng(0).chisquare(np.diff(ranks, prepend=0), (200_000, 5))
    least = stats.chi2.sf(squares.cumsum(axis=1), ranks).min(axis=1)
    for p in (0.5, 0.05, 0.002):
        assert chance_of_least(p, ranks) == pytest.approx(np.mean(least <= p), rel=0.06)
    adjusted = [chance_of_least(p, ranks) for p in 2 * stats.norm.sf(np.linspace(0.1, 12, 240))]
    assert (np.diff(adjusted) < 0).all()


@pytest.mark.parametrize("flag", ["", "exposed + "])
def test_exact_zeros_say_nothing_of_the_exposed(flag):
    rng = np.random.default_rng(0)
    exposed = 1 * (rng.random(4000) < 0.6)
    x = exposed * rng.gamma(4, 0.5, 4000)
    data = {"exposed": exposed, "se": 0.7 * exposed, "y": rng.normal(0.5 * x, 0.5)}
    data["w"] = rng.normal(x, data["se"])
    results = osmee.gam(f"y ~ {flag}me(w, se, bs='linear')", data).fit()
    assert abs(results.params["me(w)"] - 0.5) < 3 * results.bse["me(w)"] < 0.06
    assert (results.latent("w")[exposed == 0] == 0).all(axis=None)


def test_without_the_prior_lambda_is_plain_reml():
    data = noisy(400, f=lambda x: 2 * np.sin(3 * x))
    model = osmee.gam("y ~ me(w, 0.6, x_dist='normal')", data)
    with_prior, without = model.fit(), model.fit(prior=False)
    assert without.lambdas.iloc[0] < with_prior.lambdas.iloc[0] / 1.5
    exact = osmee.gam("y ~ s(x)", data)
    assert exact.fit(prior=False).params.equals(exact.fit().params)
    with pytest.raises(osmee.OsmeeError, match="prior='no' must be True or False"):
        model.fit(prior="no")


def test_a_domain_has_the_degrees_of_freedom_that_it_reaches():
    data = noisy(1200).assign(psu=lambda d: d.index // 20, stratum=lambda d: d.index // 40)
    design = osmee.Survey(strata="stratum", psu="psu")
    results = osmee.gam("y ~ x", data, survey=design, subset=data.stratum < 3).fit()
    assert results.df_resid == 6 - 3
    with pytest.raises(osmee.OsmeeError, match="no degrees of freedom"):
        osmee.gam("y ~ x", data, survey=design, subset=data.psu % 2 == 0)

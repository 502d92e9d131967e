"""Matched sets, absolute risks and replicate weights. R's values are from golden/make_risks.R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.discrete.conditional_models import ConditionalLogit

import osmee
from benchmarks.matched_sets import CONTROLS, simulate
from tests.simulate import noisy

NEW = {"z": [-0.5, 1]}


@pytest.fixture
def cohort():
    i = np.arange(1, 301)
    data = pd.DataFrame({"z": np.sin(i), "cause": i * 7 % 5 % 3, "weight": 1 + i % 4})
    data["t"] = np.ceil(100 * (1.05 + np.cos(1.7 * i)) * np.exp(-0.5 * data.z)) + i / 1000
    factors = {f"r{r}": 1 + 0.7 * np.sin(r * (1 + i // 10)) for r in range(1, 9)}
    return data.assign(**{name: data.weight * each for name, each in factors.items()})


def sets(kind, count):
    return simulate(kind, "normal", lambda x: 0.7 * x, np.random.default_rng(0), count)


def test_without_noise_it_is_statsmodels_conditional_logit():
    data = sets("uneven", 150)
    results = osmee.gam("case ~ z + x + strata(set)", data, "binomial").fit()
    peer = ConditionalLogit(data.case, data[["z", "x"]], groups=data.set).fit(method="newton")
    assert_allclose(results.params, peer.params, atol=1e-3)
    assert_allclose(results.bse, peer.bse, rtol=5e-3)
    assert "Odds ratios" in str(results.summary(exp=True))
    assert "conditional logistic regression" in results.methods()


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONTROLS)
def test_matched_sets_are_corrected(kind):
    data = sets(kind, 3000)
    exact = osmee.gam("case ~ z + x + strata(set)", data, "binomial").fit()
    right = "z + me(w, 0.7, bs='linear') + strata(set)"
    results = osmee.gam(f"case ~ {right}", data, "binomial").fit()
    assert_allclose(results.params, exact.params, atol=0.05)
    assert results.naive.params["me(w)"] < exact.params["x"] - 0.2
    assert_allclose(
        osmee.gam(f"Surv(t, case) ~ {right}", data.assign(t=1)).fit().params, results.params
    )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("case ~ x + strata(set // 2)", "binomial", "only one case"),
        ("x ~ z + strata(set)", "binomial", "1 for a case"),
        ("case ~ x + strata(set)", "poisson", "matched sets"),
    ],
)
def test_what_is_no_matched_set_is_refused(formula, family, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, sets("1:1", 40), family)


def test_risks_with_ties_are_those_of_survfit(cohort):
    results = osmee.gam("Surv(np.ceil(t / 5), cause == 1) ~ z", cohort).fit()
    table = results.get_risk(NEW, [8, 25])
    assert_allclose(table.risk, [0.064395794, 0.193726824, 0.246579800, 0.599860413], rtol=1e-4)
    assert_allclose(table.se, [0.014284958, 0.031772732, 0.042368596, 0.061723474], rtol=1e-3)
    assert list(table.row) == [0, 0, 1, 1] and list(table.time) == [8, 25, 8, 25]
    assert len(results.plot_risk(NEW).axes[0].lines) == 2
    assert results.get_risk({"z": [np.nan, 1]}, 8).risk.isna().tolist() == [True, False]


def test_cumulative_incidence_is_that_of_survfit(cohort):
    first, second = (osmee.gam(f"Surv(t, cause == {k}) ~ z", cohort).fit() for k in (1, 2))
    table = first.get_risk(NEW, [40, 125], competing=[second])
    assert_allclose(table.risk, [0.063756487, 0.185048330, 0.237147501, 0.499292026], rtol=1e-4)
    average = first.get_risk(NEW, [40, 125], competing=[second], average=True)
    assert_allclose(average.risk, table.groupby("time").risk.mean())
    twice = first.get_risk({"z": [1, 1]}, 40, competing=[second], average=True)
    assert twice.se[0] == pytest.approx(table.se[2])
    with pytest.raises(osmee.OsmeeError, match="each once"):
        first.get_risk(NEW, 40, competing=[first])


@pytest.mark.slow
def test_a_risk_is_that_of_the_true_value_in_its_own_stratum():
    data, rng = noisy(3000).assign(g=np.arange(3000) % 2), np.random.default_rng(1)
    data["t"] = rng.exponential(np.exp(-data.x - data.g))
    results = osmee.gam("Surv(t, t < 99) ~ me(w, 0.6, bs='linear') + strata(g)", data).fit()
    new = {"w": 1.5, "g": [0, 1]}
    table, truth = results.get_risk(new, 0.1), -np.expm1(-0.1 * np.exp([1.5, 2.5]))
    assert (abs(table.risk - truth) < 3 * table.se).all()
    assert (results.naive.get_risk(new, 0.1).upper < truth).all()
    observed = results.get_risk(new, 0.1, at="observed").risk
    assert_allclose(observed, 1 - results.predict_survival(new, 0.1, at="observed")[0.1], atol=1e-4)


def test_replicate_weights_are_those_of_svrepdesign(cohort):
    design = osmee.Survey("weight", replicates=[f"r{r}" for r in range(1, 9)], scale=0.5)
    results = osmee.gam("I(cause == 1) ~ z", cohort, "binomial", survey=design).fit()
    assert_allclose(results.bse, [0.077723709, 0.096782976], rtol=1e-3)
    assert results.df_resid == 7
    with pytest.raises(osmee.OsmeeError, match="scale= above 0"):
        osmee.Survey("weight", replicates=["r1", "r2"])


@pytest.mark.slow
def test_the_jackknife_agrees_with_the_sandwich_through_both_stages():
    data = noisy(600, f=lambda x: 2 * x).assign(psu=np.arange(600) % 20, weight=2.0)
    data["again"] = np.random.default_rng(1).normal(data.x, 0.6)
    data = data.assign(**{f"r{r}": data.weight * (data.psu != r) * 20 / 19 for r in range(20)})
    formula = "y ~ me(w, replicates=[again], bs='linear')"
    jackknife = osmee.Survey("weight", replicates=[f"r{r}" for r in range(20)], scale=19 / 20)
    designs = jackknife, osmee.Survey("weight", psu="psu")
    assert_allclose(
        *(osmee.gam(formula, data, survey=each).fit().bse for each in designs), rtol=0.1
    )


def test_a_misclassified_exposure_in_matched_sets():
    rng, pair, case = np.random.default_rng(0), np.arange(8000) // 2, np.arange(8000) % 2
    true = rng.random(8000) < expit(rng.normal(-0.5, 1.2, 4000)[pair] + case)
    said = 1 * (rng.random(8000) < np.where(true, 0.8, 0.1))
    formula = "case ~ mc(said, sensitivity=0.8, specificity=0.9) + strata(pair)"
    results = osmee.gam(formula, {"pair": pair, "case": case, "said": said}, "binomial").fit()
    assert abs(results.params.iloc[0] - 1) < 2 * results.bse.iloc[0] < 0.25
    assert results.naive.params.iloc[0] < 0.7


def two_causes(n):
    rng = np.random.default_rng(5)
    x = rng.normal(size=n)
    waits = np.vstack([rng.exponential(np.exp([-0.7 * x, 0.3 * x])), np.full(n, 1.5)])
    data = pd.DataFrame({"t": waits.min(0), "cause": waits.argmin(0), "w": rng.normal(x, 0.5)})
    formula = "Surv(t, cause == {}) ~ me(w, 0.5, bs='linear')"
    return data, *(osmee.gam(formula.format(cause), data).fit() for cause in (0, 1))


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.filterwarnings("ignore:.*seem to hold readings")
def test_a_risk_does_not_depend_on_the_other_times_that_are_asked_for(average):
    """Asking for every event time leaves no two in one period, so that answer is the exact one."""
    data, first, second = two_causes(1500)
    for competing, tolerance in ([], 1e-9), ([second], 1e-3):
        few, every = (
            first.get_risk(data[:20], times, average=average, competing=competing)
            for times in ([0.3, 1], np.union1d(data.t[data.t < 1], [0.3, 1]))
        )
        same = every[every.time.isin([0.3, 1])]
        assert_allclose(few[["risk", "se"]], same[["risk", "se"]], rtol=tolerance)


def test_a_risk_at_readings_uses_all_of_a_subjects_rows():
    data = two_causes(3000)[0].assign(id=lambda frame: frame.index // 3)
    data["w"] += np.random.default_rng(0).normal(size=1000)[data.id]
    res = osmee.gam("Surv(t, cause == 0) ~ me(w, group=id, bs='linear')", data).fit()
    risks = res.get_risk(data, [1], at="observed").risk
    assert_allclose(risks, 1 - res.predict_survival(data, [1], at="observed")[1], rtol=1e-4)

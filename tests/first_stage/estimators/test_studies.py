"""Each way of running a study gives the true slope, where the textbook model or none would not."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import osmee
from benchmarks.shared import simulated_readings
from benchmarks.shared.simulated_readings import STUDIES, TEXTBOOK
from tests.simulate import noisy

TOLD = ", x_dist='normal', spread='1', error_dist='normal', cv=0"
FOUND = {
    "faint rows are noisier": "true values differ with the size of se",
    "se is a share of the reading": "se is computed from the reading",
    "binomial se": "the binomial SE of the reading",
    "delta method se": "by the delta method",
    "spread differs by group": "the spread of x depends on men",
    "error grows with x": r"is about [23](\.\d)? times as large at high true values as at low",
    "heavy tailed error": "the error has heavy tails",
    "only extremes repeated": "which rows were repeated depends on their reading",
    "second reading noisier": r"has (1\.[89]|2(\.[12])?) times the SD in column again that",
    "only high readings validated": "which rows were validated depends on their reading",
    "groups misreport differently": "the calibration includes the covariates",
    "outside validation": "an outside study of 400 rows",
    "outside repeats": "an outside study of 400 rows",
    "detection limit": "rows are known only to be below the detection limit",
    "some rows unread": "rows with no reading are kept",
    "a third never exposed": "a flexible distribution was chosen",
}


def words(results):
    return " ".join(str(results.summary()).split())


def fit(design, n=4000, curved=False, more="", method="pql", seed=0):
    rng = np.random.default_rng(seed)
    recorded = (STUDIES | TEXTBOOK)[design](rng, n)
    return simulated_readings.model(recorded, curved, rng, more).fit(method), recorded


@pytest.mark.slow
@pytest.mark.parametrize("design", STUDIES)
def test_slopes_and_what_the_summary_says(design):
    results, recorded = fit(design)
    for name in ("me(w)", *recorded.others):
        assert abs(results.params[name] - 1) < 3 * results.bse[name]
    assert results.bse["me(w)"] < 0.07
    assert re.search(FOUND[design], words(results))
    # The posterior is calibrated: x scatters around its mean as much as it says.
    latent = results.latent("me(w)")
    assert np.mean((latent["mean"] - recorded.x) ** 2) == pytest.approx(
        np.mean(latent.sd**2), rel=0.25
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", STUDIES)
def test_curves_survive_saving_and_refitting(design, tmp_path):
    results, recorded = fit(design, 1500, curved=True, seed=1)
    grid = {"w": np.linspace(*recorded.span, 30)} | dict.fromkeys(recorded.others, 0)
    truth = simulated_readings.wave(grid["w"], recorded.span)
    ours, naive = (np.mean((r.predict(grid) - truth) ** 2) for r in (results, results.naive))
    assert ours < naive / 2
    results.save(tmp_path / "model")
    loaded = osmee.load(tmp_path / "model")
    assert words(loaded) == words(results)
    assert_allclose(loaded.predict(recorded.columns, at="observed"), results.fittedvalues)
    assert len(loaded.plot_diagnostics().axes) >= 3
    assert loaded.plot().axes


@pytest.mark.parametrize("design", ["outside validation", "detection limit", "some rows unread"])
@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_standard_error(design, method):
    results = fit(design, 800, more=", x_dist='normal'", method=method)[0]
    assert results.bootstrap(30).bse["me(w)"] == pytest.approx(results.bse["me(w)"], rel=0.4)


@pytest.mark.parametrize("design", TEXTBOOK)
@pytest.mark.slow
def test_textbook_data_nearly_always_get_the_textbook_fit(design):
    pairs = (
        [fit(design, 400, more=more, seed=seed)[0] for more in ("", TOLD)] for seed in range(30)
    )
    assert np.mean([first.params.equals(second.params) for first, second in pairs]) >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["follow-up time", "person-periods"])
def test_the_model_of_x_never_sees_the_follow_up(layout):
    results = simulated_readings.event_history(layout, np.random.default_rng(0), 10_000).fit()
    assert abs(results.params["me(w)"] - 0.7) < 3 * results.bse["me(w)"] < 0.07
    assert "followed until an event" in words(results)


def test_the_offset_of_a_count_still_informs_x():
    data = noisy(5000).assign(size=lambda d: np.exp(0.5 * d.x + 0.5 * d.v))
    data["y"] = np.random.default_rng(1).poisson(data["size"] * np.exp(0.5 * data.x))
    results = osmee.gam("y ~ me(w, 0.6, bs='linear')", data, "poisson", exposure="size").fit()
    assert abs(results.params["me(w)"] - 0.5) < 3 * results.bse["me(w)"]


@pytest.mark.parametrize(
    ("option", "density"),
    [
        ("0.2, cv=0.15", lambda w, x: stats.norm.pdf(w, x, np.hypot(0.2, 0.15 * x))),
        ("cv=0.15", lambda w, x: stats.norm.pdf(w, x, 0.15 * x)),
        ("0.6, error_dist='t'", lambda w, x: stats.t.pdf(w, 4, x, 0.6 / 2**0.5)),
        ("0.6, error_dist='laplace'", lambda w, x: stats.laplace.pdf(w, x, 0.6 / 2**0.5)),
        (
            "0.6, lod=4",
            lambda w, x: np.where(w <= 4, stats.norm.cdf(4, x, 0.6), stats.norm.pdf(w, x, 0.6)),
        ),
        ("0, lod=4", lambda w, x: np.where(w <= 4, x < 4, stats.norm.pdf(w, x, 0.003))),
    ],
)
def test_a_stated_error_gives_bayes_rule(option, density):
    data, law = noisy(150, x=stats.norm(5).rvs(150, 0)), stats.norm(5)
    latent = osmee.gam(f"y ~ me(w, {option}, x_dist=law)", data).fit("naive").latent("me(w)")
    x = np.linspace(0.01, 12, 24_000)
    weights = law.pdf(x) * density(data.w.to_numpy()[:, None], x)
    mean, square = (weights @ x**power / weights.sum(axis=1) for power in (1, 2))
    assert_allclose(latent, np.column_stack([mean, np.sqrt(square - mean**2)]), atol=0.01)


@pytest.mark.slow
def test_a_laplace_error_is_learned_as_well_as_if_it_were_stated():
    rng = np.random.default_rng(0)
    data = noisy(4000)
    data["w"], data["w2"] = rng.laplace(data.x, 0.5, (2, 4000))
    learned, stated, normal = (
        osmee.gam(f"y ~ me(w, replicates=[w2], k=8, error_dist='{name}')", data).fit()
        for name in ("auto", "laplace", "normal")
    )
    assert "the error has heavy tails" in words(learned)
    gaps = [(r.latent("me(w)") - stated.latent("me(w)")).std() for r in (learned, normal)]
    assert (gaps[0] < 0.7 * gaps[1]).all()


def test_a_stated_spread_removes_a_false_difference_between_groups():
    rng = np.random.default_rng(0)
    recorded = STUDIES["spread differs by group"](rng, 4000)
    data = recorded.columns | {"y": rng.normal(recorded.x, 0.5)}
    for spread, same in (("C(men)", True), ("1", False)):
        term = f"me(w, 0.6, by=C(men), bs='linear', spread='{spread}', x_dist='normal')"
        slopes = osmee.gam(f"y ~ {term}", data).fit().params.iloc[-2:]
        assert (np.ptp(slopes) < 0.1) == same


@pytest.mark.slow
def test_gaps_that_depend_on_the_response_need_the_likelihood():
    data = noisy(6000, f=lambda x: x)
    data["w"] = data.w.where(np.random.default_rng(1).random(6000) < expit(1 - 1.5 * data.y))
    model = osmee.gam("y ~ me(w, 0.6, bs='linear', missing='keep')", data)
    with pytest.warns(osmee.OsmeeWarning, match='depends on the response.*method="likelihood"'):
        model.fit()
    results = model.fit("likelihood")
    assert (np.abs(results.params - [0, 1]) < 3 * results.bse).all()
    assert (results.nobs, results.naive.nobs) == (6000, data.w.count())
    assert_allclose(results.naive.params, osmee.gam("y ~ w", data).fit().params)
    assert results.predict().isna().equals(data.w.isna())


@pytest.mark.slow
def test_a_censored_predictor_beside_a_correlated_noisy_one():
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 3000).T
    a, b = rng.normal(x, 0.5)
    data = {"a": np.maximum(a, -0.5), "b": np.where(rng.random(3000) < 0.8, b, np.nan)}
    data["y"] = rng.normal(x[0] - x[1], 0.5)
    formula = "y ~ me(a, 0.5, lod=-0.5, bs='linear') + me(b, 0.5, missing='keep', bs='linear')"
    results = osmee.gam(formula, data).fit()
    assert (np.abs(results.params - [0, 1, -1]) < 3 * results.bse).all()


def test_one_huge_standard_error_leaves_the_reliability_alone():
    data = noisy(500).assign(se=0.6)
    data.loc[0, "se"] = 1e3
    assert osmee.gam("y ~ me(w, se, k=8)", data).fit().reliability.iloc[0] == pytest.approx(
        1 / 1.36, abs=0.04
    )


@pytest.mark.slow
def test_a_detection_limit_equals_censored_maximum_likelihood(real_data):
    term = "me(np.log(pcb153), lod=np.log(lod), bs='linear', x_dist='normal', spread='1')"
    results = osmee.gam(f"dbp ~ age + male + bmi + {term}", real_data("nhanes_pcb_lod")).fit(
        "likelihood", cov_type="nonrobust"
    )
    assert_allclose([results.params.iloc[-1], results.bse.iloc[-1]], [2.6155, 0.2325], atol=0.01)


def test_an_outside_study_equals_mecor(real_data):
    data = real_data("vat_external_simulated")
    formula, main = "ir_ln ~ sex + age + tbf + me(wc, truth=vat, bs='linear')", data.study == "main"
    results = osmee.gam(formula, data[main].drop(columns="vat"), validation=data[~main]).fit()
    assert results.params.iloc[-1] == pytest.approx(0.16976, abs=5e-4)
    assert results.bse.iloc[-1] == pytest.approx(0.02975, rel=0.05)  # ours is a sandwich
    with pytest.raises(osmee.OsmeeError, match="known for 0 validated rows.*validation="):
        osmee.gam(formula, data)


def test_copies_of_a_reading_never_pass_for_an_outside_studys_repeats():
    rng = np.random.default_rng(0)
    x, ids = rng.normal(size=1000), np.arange(3000) // 3
    main = {"id": ids, "w": rng.normal(x, 0.7)[ids], "y": rng.normal(x[ids], 0.5)}
    repeats = rng.normal(rng.normal(size=400), 0.7, (2, 400))
    long = {"id": np.tile(np.arange(400), 2), "w": repeats.ravel()}
    with pytest.raises(osmee.OsmeeError, match="copies in one and repeats.*replicates="):
        osmee.gam("y ~ me(w, group=id, bs='linear')", main, validation=long)
    wide = {"id": np.arange(400), "w": repeats[0], "again": repeats[1]}
    formula = "y ~ me(w, replicates=[again], group=id, bs='linear')"
    results = osmee.gam(formula, main, validation=wide).fit()
    assert results.params["me(w)"] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("me(w, cv=20)", "cv=20 .* For 20%, write cv=0.2"),
        ("me(w, reliability=0.8, lod=0)", "State sigma_w instead"),
        ("me(w, 0.6, error_dist='cauchy')", "error_dist='cauchy' is not known"),
        ("me(w, 0.6, error='berkson', lod=0)", "cannot be joined with lod="),
        ("me(w, 0.6, spread=v)", "spread=v cannot be evaluated"),
        ("me(w, 0.6, spread='y')", "which is the response"),
        ("me(w, 0.6, lod=0, x_dist='deconv')", 'Use x_dist="flexible"'),
        ("me(w, 0.6, lod=99)", "under its detection limit"),
    ],
)
def test_bad_options(term, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ {term}", noisy(100))


@pytest.mark.parametrize(
    ("term", "outside", "message"),
    [
        ("me(w, 0.6)", noisy(50), "Write truth= or replicates="),
        ("me(w, truth=x)", noisy(50)[["w"]], "It needs the columns 'w', 'x'"),
        ("me(w, truth=x)", [1, 2], "validation is a list"),
    ],
)
def test_bad_outside_studies(term, outside, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ {term}", noisy(100), validation=outside)


@pytest.mark.filterwarnings("ignore:.*in the outside study")
def test_an_outside_study_drops_out_when_the_reading_is_taken_as_exact():
    rng = np.random.default_rng(0)
    x, other, far = rng.normal(size=400), rng.normal(size=400), rng.normal(5, 1, 100)
    data = {"w": rng.normal(x, 0.5), "v": rng.normal(other + 0.5 * x, 0.5)}
    data["y"] = rng.normal(x + other)
    outside = {"w": rng.normal(far, 0.5), "again": rng.normal(far, 0.5)}
    formula = "y ~ me(w, {}, bs='linear') + me(v, 0.5, bs='linear')"
    results = osmee.gam(formula.format("replicates=[again]"), data, validation=outside).fit()
    refit = results.sensitivity([0], term="me(w)").results[0]
    direct = osmee.gam(formula.format(0), data).fit()
    np.testing.assert_allclose(refit.params, direct.params, atol=1e-4)

"""Variables that a model predicted, with true labels on a few rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import osmee


def classified(seed=0, n=6000, labels=600):
    """The classifier uses the covariate z, so its errors depend on it."""
    rng = np.random.default_rng(seed)
    z, text = rng.normal(size=(2, n))
    score = expit(0.8 * z + 2.5 * text)
    true = rng.binomial(1, score)
    data = pd.DataFrame({"z": z, "score": score, "label": 1 * (score > 0.5), "true": true})
    data["y"], data["noise"] = rng.normal(true + 0.5 * z), rng.random(n)
    data["chance"] = 0.02 + 0.8 * (4 * score * (1 - score)) ** 3 * (z > 0)
    data["unsure"] = data.true.where(rng.random(n) < data.chance)
    return data.assign(checked=data.true.where(data.index < labels))


def holds(results, name, truth):
    row = results.summary_frame().loc[name]
    return abs(row.estimate - truth) < 2.5 * row.se < abs(row.naive - truth)


@pytest.mark.parametrize(
    "response", ["mc(label, truth=checked, differential=True)", "me(score, truth=checked)"]
)
def test_a_guessed_response(response):
    data = classified()
    results = osmee.gam(f"{response} ~ z", data, "binomial").fit()
    row, truth = results.summary_frame().loc["z"], smf.logit("true ~ z", data).fit(disp=0).params.z
    alone = smf.logit("checked ~ z", data).fit(disp=0)
    assert abs(row.estimate - truth) < 2.5 * row.se < 2.5 * 0.85 * alone.bse.z
    text = " ".join(results.summary().as_text().split())
    assert "Labelled rows alone" in text
    assert f"z {alone.params.z:.4f}" in text
    assert "600 labelled rows have checked" in text
    assert results.fittedvalues.notna().all()
    assert results.resid.notna().sum() == 600


def test_a_line_is_the_regression_estimator_of_survey_sampling():
    rng, n = np.random.default_rng(0), 2000
    data = pd.DataFrame({"arm": rng.integers(2, size=n)})
    exact = rng.normal(120 + 7 * data.arm, 10)
    data = data.assign(cheap=rng.normal(40 + 0.7 * exact, 4), exact=pd.Series(exact[:500]))
    results = osmee.gam("me(cheap, truth=exact) ~ arm", data).fit()
    imputed = smf.ols("exact ~ arm + cheap", data).fit().predict(data)
    wanted = smf.ols("imputed ~ arm", data.assign(imputed=imputed)).fit().params
    assert_allclose(results.params, wanted, atol=0.02 * results.bse.min())
    assert holds(results, "arm", 7)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_perfect_guess_gives_the_fit_to_all_the_labels(family):
    data = classified(n=2000, labels=100)
    results = osmee.gam("me(true, truth=checked) ~ z", data, family).fit()
    wanted = osmee.gam("true ~ z", data, family).fit(cov_type="HC0")
    assert_allclose(results.params, wanted.params, atol=0.01 * wanted.bse.min())
    assert_allclose(results.bse, wanted.bse, rtol=0.01)


def test_a_useless_guess_costs_next_to_nothing():
    data = classified()
    results = osmee.gam("me(noise, truth=checked) ~ z", data, "binomial").fit()
    alone = smf.logit("checked ~ z", data).fit(disp=0, cov_type="HC0")
    assert_allclose(results.params, alone.params, atol=0.2 * alone.bse.min())
    assert_allclose(results.bse, alone.bse, rtol=0.02)


@pytest.mark.parametrize(
    "term", ["mc(I(noise > 0.5), truth=I(checked > 0)", "me(noise, truth=checked, bs='linear'"]
)
def test_a_useless_guess_of_a_predictor_is_not_refused(term):
    results = osmee.gam(f"y ~ z + {term}, differential=True)", classified()).fit()
    name = results.params.filter(like="noise").index[0]
    assert holds(results, name, 1)


def test_a_score_beyond_the_familys_range():
    data = classified().assign(logit=lambda d: np.log(d.score / (1 - d.score)))
    results = osmee.gam("me(logit, truth=checked) ~ z", data, "binomial").fit()
    truth = smf.logit("true ~ z", data).fit(disp=0).params.z
    assert abs(results.params.z - truth) < 2.5 * results.bse.z


def test_three_classes():
    rng, n = np.random.default_rng(0), 5000
    z = rng.normal(size=n)
    utility = np.outer(z, [0, 0.5, 1]) + rng.gumbel(size=(n, 3))
    names = np.array(["a", "b", "c"])
    data = pd.DataFrame({"z": z, "said": names[(utility + np.outer(z, [0, 1, 2])).argmax(axis=1)]})
    data["true"] = pd.Series(names[utility.argmax(axis=1)][:600])
    results = osmee.gam("mc(said, truth=true, differential=True) ~ z", data, "multinomial").fit()
    table = results.summary_frame().loc[["b:z", "c:z"]]
    assert (np.abs(table.estimate - [0.5, 1]) < 3 * table.se).all()
    assert (table.naive > table.upper + 3 * table.se).all()


def test_a_curve_gains_from_the_guesses():
    rng, n = np.random.default_rng(0), 5000
    z = rng.uniform(-3, 3, n)
    y = rng.normal(np.sin(2 * z))
    data = pd.DataFrame(
        {
            "z": z,
            "guess": rng.normal(0.6 * y + 0.2 * z, 0.2),
            "y": np.where(np.arange(n) < 300, y, np.nan),
        }
    )
    grid = pd.DataFrame({"z": np.linspace(-2.8, 2.8, 30)})
    ours, alone = (
        osmee.gam(f"{left} ~ s(z, k=15)", data).fit().get_prediction(grid).summary_frame()
        for left in ("me(guess, truth=y)", "y")
    )
    errors = [((each["mean"] - np.sin(2 * grid.z)) ** 2).mean() for each in (ours, alone)]
    assert errors[0] < errors[1] / 2
    assert np.sin(2 * grid.z).between(ours.mean_ci_lower, ours.mean_ci_upper).mean() > 0.85


def test_labels_chosen_where_the_classifier_was_unsure():
    data = classified(n=30_000)
    predictor = osmee.gam("y ~ z + mc(label, truth=unsure, truth_prob=chance)", data).fit()
    assert holds(predictor, "mc(label)[T.1]", 1)
    response = osmee.gam("mc(label, truth=unsure, truth_prob=chance) ~ z", data).fit()
    truth = smf.logit("true ~ z", data).fit(disp=0).params.z
    assert abs(response.params.z - truth) < 2.5 * response.bse.z < 0.15
    with pytest.warns(osmee.OsmeeWarning, match="not a fair sample.*truth_prob="):
        osmee.gam("mc(label, truth=unsure, differential=True) ~ z", data)


def several(seed, n=4000):
    data, rng = classified(seed, n, 400), np.random.default_rng([seed, 1])
    x = rng.normal(0.5 * data.z)
    y = data.y + x
    data = data.assign(
        w=rng.normal(0.7 * x + 0.2 * y, 0.4), guess=rng.normal(0.8 * y + 0.3 * data.z, 0.5)
    )
    return data.assign(x=pd.Series(x[:400]), y=y[:400])


SEVERAL = "me(guess, truth=y) ~ z + mc(label, truth=checked) + me(w, truth=x, bs='linear')"


def test_several_guesses_at_once():
    data = several(0)
    results = osmee.gam(SEVERAL, data).fit()
    assert holds(results, "mc(label)[T.1]", 1)
    assert holds(results, "me(w)", 1)
    assert results.bse["me(w)"] < smf.ols("y ~ z + checked + x", data).fit().bse.x
    effect = results.effect("mc(label)").loc["difference"]
    assert effect.estimate == pytest.approx(results.params["mc(label)[T.1]"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_the_standard_errors_of_several_guesses():
    fits = [osmee.gam(SEVERAL, several(seed)).fit() for seed in range(80)]
    estimates, errors = np.array([(each.params, each.bse) for each in fits]).transpose(1, 0, 2)
    assert_allclose(estimates.mean(axis=0), [0, 1, 0.5, 1], atol=0.03)
    assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.2)


def test_a_guess_in_a_cox_model():
    data, rng = classified(), np.random.default_rng(1)
    time = rng.exponential(np.exp(-data.true - 0.5 * data.z))
    data = data.assign(time=np.minimum(time, 1), died=time < 1)
    results = osmee.gam(
        "Surv(time, died) ~ z + mc(label, truth=checked, differential=True)", data
    ).fit()
    assert holds(results, "mc(label)[T.1]", 1)
    assert results.bse.z < 0.7 * osmee.gam("Surv(time, died) ~ z + checked", data).fit().bse.z


@pytest.mark.parametrize(
    "formula", ["mc(label, truth=checked) ~ z", "y ~ z + mc(label, truth=checked)"]
)
def test_rates_that_depend_on_a_covariate_warn(formula):
    with pytest.warns(osmee.OsmeeWarning, match="depends on the covariates.*differential=True"):
        osmee.gam(formula, classified())


def test_a_choice_by_uncertainty_shows_in_the_response():
    rng, n = np.random.default_rng(0), 20_000
    true = rng.binomial(1, 0.4, n)
    p = expit(np.log(0.4 / 0.6) + 2 * (rng.normal(2 * true) - 1))
    label = np.where(rng.random(n) < 0.75 * (0.02 + p * (1 - p)), true, np.nan)
    data = {"y": rng.normal(true), "guess": 1 * (p > 0.5), "label": label}
    with pytest.warns(osmee.OsmeeWarning, match="truth_prob="):
        osmee.gam("y ~ mc(guess, truth=label)", data)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_the_checks_are_quiet_on_sound_labels():
    """The rates are constant, z is skewed, and rows are chosen by their record and response."""
    p_values = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        z = rng.lognormal(0, 0.8, 1500)
        true = rng.binomial(1, expit(z - 1.5))
        said, y = true ^ (rng.random(1500) < 0.1), rng.binomial(1, expit(true - 1))
        checked = np.where(rng.random(1500) < expit(said + y - 2.7), true, np.nan)
        data = {"z": z, "said": said, "y": y, "checked": checked}
        table = osmee.gam("y ~ z + mc(said, truth=checked)", data, "binomial").fit().check()
        p_values.append(table.p[table.index.str.contains("rates do not|the rest")].to_numpy())
    assert np.shape(p_values) == (100, 3)
    assert np.sum(np.array(p_values) < 0.005) <= 4


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("me(score, truth=checked) ~ z", lambda d: {"checked": d.checked[:6]}, "only 6 labelled"),
        ("me(score, truth=checked, truth_prob=z) ~ z", lambda d: {}, "above 0 and at most 1"),
        ("me(score, truth=checked, truth_prob=0) ~ z", lambda d: {}, "above 0 and at most 1"),
        (
            "me(score, truth=checked) ~ z",
            lambda d: {"checked": d.checked[d.true == 0]},
            "is never 1",
        ),
        (
            "y ~ mc(label, truth=checked, differential=True)",
            lambda d: {"checked": d.checked[d.true == 1]},
            "is never 0",
        ),
        ("me(score, truth=checked) ~ C(g)", lambda d: {"g": d.index // 400}, r"nothing of C\(g\)"),
        ("me(score, truth=checked) ~ mc(label, truth=unsure)", lambda d: {}, "the same rows"),
        ("me(score, truth=checked) ~ me(z, 0.3)", lambda d: {}, r"cannot be joined with me\(z\)"),
        ("me(score, truth=checked) ~ re(g)", lambda d: {"g": d.index % 9}, r"joined with re\(g\)"),
        ("me(score, 0.1, truth=checked) ~ z", lambda d: {}, "takes no sigma_w="),
        ("y ~ me(z, 0.3, truth_prob=chance)", lambda d: {}, "needs truth="),
    ],
)
def test_refusals(formula, change, message):
    data = classified(n=1000, labels=200)
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, data.assign(**change(data)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "family"), [("x", "poisson"), ("x", "binomial"), ("y", "binomial")]
)
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_curves_are_closer_than_those_of_the_labelled_rows(side, family):
    grid, errors = np.linspace(-1.5, 1.5, 15), []
    mean = expit if family == "binomial" else np.exp
    for seed in range(100, 110):
        rng, is_labelled = np.random.default_rng(seed), np.arange(2000) < 150
        x = rng.normal(size=2000)
        y = (
            rng.poisson(np.exp(np.sin(2 * x)))
            if family == "poisson"
            else rng.binomial(1, expit(np.sin(2 * x)))
        )
        data = pd.DataFrame({"x": x, "y": y, "w": rng.normal(x, 0.4), "guess": rng.normal(y, 0.3)})
        data = data.assign(gold=data.x[is_labelled], checked=data.y[is_labelled])
        ours = {
            "x": "y ~ me(w, truth=gold, differential=True)",
            "y": "me(guess, truth=checked) ~ s(x)",
        }
        fits = [osmee.gam(each, data, family).fit() for each in (ours[side], "y ~ s(gold)")]
        assert fits[0].converged
        rows = dict.fromkeys(["x", "w", "gold"], grid)
        errors.append(
            [((each.predict(rows) - mean(np.sin(2 * grid))) ** 2).mean() for each in fits]
        )
    ours, alone = np.mean(errors, axis=0)
    assert ours < 0.9 * alone

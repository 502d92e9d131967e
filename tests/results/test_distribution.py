"""The distribution of the true value, episodic readings, and original units."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import osmee
from benchmarks.true_values import recalls
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.measurement.episodic import EpisodicError
from osmee.first_stage.measurement.unit_readings import UnitReadings

REPEATS = "me(w, replicates=[w2])"
EPISODIC = "me(w, replicates=[w2], error='episodic')"


def people(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    male = rng.integers(2, size=n)
    x = rng.normal(10 + 2 * male, 2)
    w, w2 = rng.normal(x, 2.5, (2, n))
    data = pd.DataFrame({"male": male, "x": x, "w": w, "w2": w2, "y": rng.normal(x)})
    return data.assign(psu=np.arange(n) % 30, weight=1 + 2 * male)


def test_normal_readings_give_the_closed_form():
    data = people().query("male == 0")
    found, n = osmee.distribution("me(w, 2.5, x_dist='normal')", data), len(data)
    mean, sd = data.w.mean(), (data.w.var() - 2.5**2) ** 0.5
    assert_allclose(found.mean().iloc[0, :2], [mean, data.w.std() / n**0.5], rtol=0.01)
    # Var(s^2) = 2 sigma^4 / n, so SE(SD of x) = Var(w) / (SD of x * sqrt(2 n)).
    assert_allclose(found.std().iloc[0, :2], [sd, data.w.var() / sd / (2 * n) ** 0.5], rtol=0.08)
    table = found.quantiles([0.1, 0.5, 0.9])
    assert_allclose(table.estimate, stats.norm.ppf(table.index, mean, sd), atol=0.05)
    assert_allclose(table.naive, np.quantile(data.w, table.index, method="inverted_cdf"))
    shares = [found.share(above=13), found.share(below=13), found.share(9, 13)]
    above, below, between = (each.estimate.item() for each in shares)
    assert above == pytest.approx(stats.norm.sf(13, mean, sd), abs=0.004)
    assert above + below == pytest.approx(1) and between < below
    assert shares[0].naive.item() == pytest.approx((data.w > 13).mean())


def test_groups_are_not_shrunk_towards_each_other():
    data = people()
    means = data[["w", "w2"]].mean(axis=1).groupby(data.male).mean()
    alone = osmee.distribution(REPEATS, data).mean(by="male")
    assert_allclose(alone.estimate, means, atol=0.01)
    results = osmee.gam(f"y ~ {REPEATS}", data).fit()
    fit = results.distribution("me(w)")
    assert_allclose(fit.mean(by=data.male), alone)
    assert_allclose(fit.mean(by="male"), alone)
    assert fit.quantiles([0.1, 0.9], by=data.male).index.tolist()[1] == (0, 0.9)
    with pytest.raises(osmee.OsmeeError, match="pass the column itself"):
        pickle.loads(pickle.dumps(results)).distribution().mean(by="male")


@pytest.mark.parametrize("is_replicated", [False, True])
def test_a_surveys_mean_is_the_weighted_one_with_its_design(is_replicated):
    data = people().eval("w = w + psu / 10").eval("w2 = w2 + psu / 10")
    design = osmee.Survey("weight", psu="psu")
    if is_replicated:
        columns = {f"r{psu}": data.weight * (data.psu != psu) * 30 / 29 for psu in range(30)}
        data, design = (
            data.assign(**columns),
            osmee.Survey("weight", replicates=[*columns], scale=29 / 30),
        )
    found, means = osmee.distribution(REPEATS, data, survey=design).mean(), (data.w + data.w2) / 2
    mean = np.average(means, weights=data.weight)
    totals = (data.weight * (means - mean)).groupby(data.psu).sum() / data.weight.sum()
    assert_allclose(found.iloc[0, :2], [mean, (30 * totals.var()) ** 0.5], rtol=0.01)


@pytest.mark.parametrize(
    ("term", "arguments"),
    [
        ("me(w, truth=gold)", {}),
        ("me(w, reliability=0.44, given='male')", {}),
        ("me(w, reference=[b, b2])", {}),
        (
            "me(w, replicates=[again])",
            {"validation": people(400, 1).rename(columns={"w2": "again"})},
        ),
        (
            "me(v, group=id)",
            {
                "readings": people()[["w", "w2"]]
                .stack()
                .droplevel(1)
                .rename("v")
                .rename_axis("id")
                .reset_index()
            },
        ),
    ],
)
def test_every_design_finds_the_spread(term, arguments):
    data = people().eval("id = index").assign(gold=lambda d: d.x.head(300), b=lambda d: d.w2)
    data["b2"] = np.random.default_rng(1).normal(data.x, 2.5)
    found = osmee.distribution(term, data, **arguments)
    assert (
        found.std().lower.item()
        < data.x.std()
        < found.std().upper.item()
        < found.std().naive.item()
    )
    assert_allclose(
        found.quantiles([0.1, 0.9], by="male").estimate,
        data.groupby("male").x.quantile([0.1, 0.9]),
        atol=0.7,
    )
    assert len(found.plot(by="male").axes) == 2 and "Woodruff" in found.methods()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_standard_errors_are_the_spread_of_the_estimates():
    tables = []
    for seed in range(100):
        found = osmee.distribution(REPEATS, people(500, seed).query("male == 0"))
        tables.append(pd.concat([found.quantiles([0.1, 0.5]), found.share(above=12), found.std()]))
    estimates, ses = (np.array([each[name] for each in tables]) for name in ("estimate", "se"))
    assert_allclose(ses.mean(axis=0), estimates.std(axis=0), rtol=0.2)


def test_usual_sugar_intake_in_three_lines(real_data):
    nhanes = real_data("nhanes_diet_survey")
    design = osmee.Survey("weight", strata="stratum", psu="psu")
    usual = osmee.distribution(
        "me(sugar1, replicates=[sugar2], occasion=True)", nhanes, survey=design
    )
    table = usual.quantiles([0.05, 0.95], by="male")
    assert (np.sign(table.naive_mean - table.estimate) == [-1, 1, -1, 1]).all()
    assert_allclose(usual.mean(by="male").estimate, usual.mean(by="male").naive, rtol=0.03)


def test_the_two_part_density_is_the_integral_over_the_chance():
    error = EpisodicError(
        sigma=1.0,
        repeats=False,
        source="",
        cell_edges=np.array([0.5, 1.5]),
        log_odds=np.array([0.3]),
        covariate_coef=np.array([-0.5]),
        log_scatter=np.log([0.6]),
        amounts=np.array([np.log(0.7), 0.0]),
    )
    values = np.array([[0.0], [1.2], [3.0]])
    data = UnitReadings.of(Readings(values, np.zeros((0, 1)), None), Units(np.ones(1)), False)
    amount = stats.gengamma((0.5 * 0.7) ** -2, 0.5)

    def integrand(e):
        chance = expit(-0.2 + 0.6 * e)
        scale, w = 1 / chance / amount.mean(), values[1:, 0]
        return (
            stats.norm.pdf(e) * (1 - chance) * np.prod(chance * amount.pdf(w / scale) * w / scale)
        )

    found = error.terms(data, np.ones((1, 1)))
    assert np.exp(found.log_density.item()) == pytest.approx(
        integrate.quad(integrand, -8, 8)[0], 1e-3
    )
    steps = 1e-5 * np.eye(error.n_parameters)
    slopes = [
        (error.moved(s).terms(data, np.ones((1, 1))).log_density - found.log_density).item() / 1e-5
        for s in steps
    ]
    assert_allclose(found.scores(np.ones((1, 1)), np.eye(len(steps))).ravel(), slopes, atol=1e-3)


def test_an_episodic_food(tmp_path):
    data = recalls(np.random.default_rng(108), 4000)
    results = osmee.gam(f"y ~ {EPISODIC}", data).fit()
    truth = np.quantile(data.x, [0.25, 0.5, 0.75])
    assert_allclose(results.distribution().quantiles([0.25, 0.5, 0.75]).estimate, truth, atol=0.05)
    assert_allclose(results.predict({"w": truth}), truth, atol=0.06)
    assert results.smooth_tests().p_linear.item() > 0.05 and "Tooze" in results.methods()
    results.save(tmp_path / "model")
    assert_allclose(osmee.load(tmp_path / "model").latent("me(w)"), results.latent("me(w)"))
    with pytest.warns(osmee.OsmeeWarning, match='60% of the readings are 0.*error="episodic"'):
        osmee.gam(f"y ~ {REPEATS}", data)


def test_portions_and_chances_may_each_follow_a_covariate():
    """Men eat it as often, but twice as much."""
    data = recalls(np.random.default_rng(0), 3000).eval("male = index % 2")
    data[["x", "w", "w2"]] *= 1 + data[["male"]].to_numpy()
    found = osmee.distribution(EPISODIC, data).quantiles(0.5, by="male")
    assert_allclose(found.estimate, data.groupby("male").x.median(), rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_an_episodic_food_works_with_the_rest(method):
    data = recalls(np.random.default_rng(1), 1200).eval("g = index % 2").eval("weight = 1 + g")
    data["v"] = np.random.default_rng(2).normal(size=1200)
    formula = f"I(1 * (y > 0.5)) ~ {EPISODIC[:-1]}, bs='linear', by=C(g)) + me(v, 0.3, bs='linear')"
    results = osmee.gam(formula, data, "binomial", survey=osmee.Survey("weight")).fit(method)
    slopes = results.summary_frame().filter(like="me(w)", axis=0)
    assert (slopes.estimate > 2 * slopes.naive).all() and np.isfinite(
        results.bootstrap(3).bse
    ).all()
    results.plot_diagnostics()
    with pytest.raises(osmee.OsmeeError, match='cannot be joined with error="episodic"'):
        results.sensitivity(term="me(w)")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: osmee.distribution(f"y ~ {REPEATS}", d), "takes no response"),
        (lambda d: osmee.distribution(f"male + {REPEATS}", d), "given="),
        (lambda d: osmee.distribution(REPEATS, d).quantiles(95), "95th percentile is 0.95"),
        (lambda d: osmee.distribution(REPEATS, d).share(), "needs a limit"),
        (lambda d: osmee.distribution(REPEATS, d).share(12, 8), "above the smaller"),
        (lambda d: osmee.distribution(REPEATS, d).mean(by="x"), "pd.cut"),
        (lambda d: osmee.distribution(REPEATS, d, original=True), "the term is of w"),
        (lambda d: osmee.distribution(EPISODIC, d), "0 on some occasions"),
        (lambda d: osmee.distribution("me(w, 1, error='episodic')", d), "plain repeats"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        call(people(300))


def test_original_units():
    data = people().assign(sugar=lambda d: np.exp(d.w / 4))
    results = osmee.gam("y ~ me(np.log(sugar), 0.6, k=6)", data).fit()
    term = "me(np.log(sugar))"
    plain = results.smooth(term, at=np.log([10, 30]), ref=np.log(15))
    pd.testing.assert_frame_equal(
        results.smooth(term, at=[10, 30], ref=15, original=True), plain.assign(x=[10.0, 30])
    )
    table = results.categories(term, [10, 20], original=True)
    assert_allclose(table.high[:2], [10, 20])
    assert_allclose(table.fit, results.categories(term, np.log([10, 20])).fit)
    logs, grams = (results.distribution(original=each) for each in (False, True))
    assert_allclose(grams.quantiles().estimate, np.exp(logs.quantiles().estimate))
    assert_allclose(grams.share(above=20).iloc[0], logs.share(above=np.log(20)).iloc[0])
    (ax,) = results.plot(ref=15, original=True).axes
    assert ax.get_ylabel() == "difference, against sugar = 15"
    assert_allclose(
        [float(each.get_text()) for each in ax.get_xticklabels()], np.exp(ax.get_xticks())
    )
    assert results.plot(original=True, xlabel="Sugar (g)").axes[0].get_xlabel() == "Sugar (g)"


def test_groups_may_be_given_in_any_form_after_a_row_is_dropped():
    rng = np.random.default_rng(0)
    sex, old = rng.integers(0, 2, (2, 200))
    data = pd.DataFrame({"w": rng.normal(5 + sex + 2 * old), "sex": sex, "old": old})
    data.loc[0, "w"], data["cell"] = np.nan, [*zip(sex, old, strict=True)]
    found = osmee.distribution("me(w, sigma_w=0.5)", data)
    for by in sex, sex.tolist(), sex[1:], pl.Series(sex), data.sex[::-1]:
        assert_allclose(found.mean(by=by).estimate, data.groupby("sex").w.mean(), rtol=1e-6)
    expected = data.groupby(["sex", "old"]).w.mean()
    for by in "cell", data.cell.tolist(), ["sex", "old"], ("sex", "old"):
        table = found.mean(by=by)
        assert table.index.tolist() == expected.index.tolist()
        assert_allclose(table.estimate, expected, rtol=1e-6)
        assert len(found.quantiles([0.2, 0.8], by=by)) == 8

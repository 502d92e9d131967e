"""Ratios, differences, tests and effects, against closed forms, statsmodels and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from tests.simulate import FAMILIES, noisy


def valley(x):
    return 0.6 * (x - 0.3) ** 2


@pytest.fixture(scope="module")
def data():
    frame = noisy(4000, f=valley).assign(
        g=np.resize(["a", "b", "c"], 4000), id=np.arange(4000) // 20
    )
    frame["shifted"] = (
        frame.y + (frame.g == "b") * (1 + 0.5 * frame.x + 2 * (frame.v + 1)) + frame.v
    )
    return frame


@pytest.mark.slow
def test_a_ratio_of_a_line_is_its_exponentiated_slope(wages):
    results = osmee.gam("union ~ me(wage, 2, bs='linear')", wages, "binomial").fit()
    frame = results.smooth("me(wage)", at=[10, 11], ref=10, exp=True)
    assert list(frame) == ["x", "fit", "se", "lower", "upper"]
    assert_allclose(frame.iloc[0, 1:], [1, 0, 1, 1])
    assert_allclose(frame.loc[1, ["lower", "upper"]], np.exp(results.conf_int().loc["me(wage)"]))
    resampled = results.bootstrap(40)
    ends = resampled.smooth("me(wage)", at=11, ref=10).loc[0, ["lower", "upper"]]
    assert_allclose(ends, resampled.conf_int().loc["me(wage)"])


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_nadir_and_the_tests_of_shape(method, data):
    results = osmee.gam("y ~ me(w, 0.6, k=15) + s(v)", data).fit(method)
    point, tests = results.turning_point("me(w)"), results.smooth_tests()
    assert list(point.index) == ["x", "lower", "upper", "interior"]
    assert -0.1 < point["lower"] < 0.3 < point["upper"] < 0.8 < point["interior"]
    assert results.turning_point("me(w)", "max")["interior"] < 0.5
    assert list(tests) == ["edf", "p_flat", "p_linear"]
    assert tests.loc["me(w)", "p_linear"] < 1e-6 < 0.01 < tests.loc["s(v)", "p_linear"]
    assert "p (linear)" in str(results.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [stats.norm(), stats.uniform(-1.7, 3.4), stats.gamma(2, -1.4, 0.7)]
)
def test_a_line_is_seldom_called_curved(shape):
    frames = (noisy(1000, seed=s, x=shape.rvs(1000, s), f=lambda x: x) for s in range(40))
    tests = pd.concat(osmee.gam("y ~ me(w, 0.6, k=12)", d).fit().smooth_tests() for d in frames)
    assert (tests.p_linear < 0.05).mean() <= 0.125
    assert (tests.p_flat < 0.05).all()


@pytest.mark.parametrize("main", ["", " + C(g, Sum)"])
@pytest.mark.filterwarnings("ignore:Collinear")
def test_a_difference_between_levels_includes_their_main_effects(main, data):
    results = osmee.gam(f"shifted ~ g * v{main} + me(w, 0.6, by=g, k=10)", data).fit()
    at = np.array([-1.0, 0, 1])
    frame = results.smooth("me(w):g[b]", at=at, minus="a")
    rows = {"w": at, "v": data.v.mean()}
    expected = results.contrast(rows | {"g": "b"}, rows | {"g": "a"}).summary_frame()
    assert_allclose(frame.iloc[:, 1:], expected)
    assert (np.abs(frame.fit - (3 + 2 * data.v.mean() + 0.5 * at)) < 3 * frame.se).all()
    assert frame.equals(results.smooth("me(w):g[b]", at=at, minus="me(w):g[a]"))
    assert list(results.smooth("me(w)", minus="a").curve.unique()) == ["me(w):g[b]", "me(w):g[c]"]
    assert len(results.plot(minus="a").axes[0].collections) == 2


def test_contrasts_equal_a_t_test_and_keep_their_rows(data):
    results = osmee.gam("shifted ~ g + v + me(w, 0.6, k=8) + re(id)", data).fit()
    a = pd.DataFrame({"g": "b", "v": [1, np.nan, 3], "w": 0.0, "id": 3}, list("pqr"))
    frame, test = results.contrast(a, a.assign(g="a")).summary_frame(), results.t_test("g[T.b]")
    assert list(frame.index) == list("pqr")
    assert frame.loc["q"].isna().all()
    assert_allclose(frame.loc["p"], [test.effect.item(), test.sd.item(), *test.conf_int()[0]])
    average = results.contrast(a, {"g": "b", "v": 0, "w": 0, "id": 3}, average=True).summary_frame()
    assert_allclose(average.iloc[0, :2], [2 * results.params["v"], 2 * results.bse["v"]])
    effects = results.random_effects["re(id)"]
    own = results.contrast(a[:1], a[:1].drop(columns="id")).summary_frame()
    assert_allclose(own.iloc[0, :2], effects.loc[3])


def test_random_effects_equal_mixedlm():
    data = noisy(400).assign(id=np.arange(400) // 8, site=np.arange(400) % 7)
    data["y"] = data.v + np.sin(data.id) + 0.5 * data.w
    ours = osmee.gam("y ~ v + re(id)", data).fit().random_effects["re(id)"]
    theirs = smf.mixedlm("y ~ v", data, groups="id").fit()
    assert_allclose(
        ours["effect"], [each.iloc[0] for each in theirs.random_effects.values()], atol=2e-3
    )
    crossed = osmee.gam("y ~ v + re(id) + re(site)", data).fit().random_effects
    assert [len(each) for each in crossed.values()] == [50, 7]


def test_marginal_effects_equal_statsmodels(wages):
    formula = "union ~ age + np.log(wage) + gender"
    ours = osmee.gam(formula, wages, "binomial").fit().get_margeff()
    theirs = smf.logit(formula, wages).fit(disp=0).get_margeff().summary_frame()
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs, rtol=1e-4, check_index_type=False)
    assert "gender[T.male]" in str(ours.summary())
    classes = wages.assign(job=wages.sector.astype("category").cat.codes)
    ours = osmee.gam("job ~ age + wage", classes, "multinomial").fit().get_margeff()
    theirs = smf.mnlogit("job ~ age + wage", classes).fit(disp=0).get_margeff()
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-3)


def test_marginal_effects_average_over_the_true_values():
    data = noisy(20_000, "poisson", f=lambda x: 0.8 * x)
    results = osmee.gam("y ~ me(w, 0.6, k=10)", data, "poisson").fit()
    effect, truth = (
        results.get_margeff().summary_frame().loc["me(w)"],
        0.8 * np.exp(0.8 * data.x).mean(),
    )
    assert abs(effect["dy/dx"] - truth) < 3 * effect["Std. Err."] < 0.15 * truth
    assert results.naive.get_margeff().margeff[0] < 0.8 * truth


def test_a_prediction_interval_equals_least_squares(wages):
    ours, theirs = (m.fit() for m in (osmee.gam("wage ~ age", wages), smf.ols("wage ~ age", wages)))
    new = pd.DataFrame({"age": [20, 60]})
    expected = theirs.get_prediction(new).summary_frame()
    assert_allclose(ours.get_prediction(new).summary_frame(obs=True), expected, atol=0.03)
    assert ours.get_prediction(new).summary_frame().shape == (2, 4)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_every_estimand(family):
    data = noisy(1500, family)
    results = osmee.gam("y ~ v + me(w, 0.6, k=8)", data[:1000], family).fit()
    label = results.edf.index[0]
    assert results.smooth(label, at=[0, 0.8], ref=0, exp=True).lower[1] > 1
    assert np.isfinite(results.turning_point(label, "max")).all()
    assert np.isfinite(results.get_margeff().summary_frame()).all(axis=None)
    difference = results.contrast({"w": [0.5], "v": 0}, {"w": [0], "v": 0}).predicted_mean
    assert_allclose(
        difference, results.predict({"w": [0.5], "v": 0}) - results.predict({"w": [0], "v": 0})
    )
    new = data[1000:]
    if family in ("ordinal", "multinomial"):
        with pytest.raises(osmee.OsmeeError, match="not a class"):
            results.get_prediction(new).conf_int(obs=True)
        return
    for rows, at in ((new, "observed"), (new.assign(w=new.x), "true")):
        low, high = results.get_prediction(rows, at=at).conf_int(obs=True, alpha=0.2).T
        inside, strictly = (
            (low - 1e-6 <= new.y) & (new.y <= high + 1e-6),
            (low < new.y) & (new.y < high),
        )
        assert strictly.mean() < 0.9
        assert inside.mean() > 0.72


def test_a_new_subject_widens_the_prediction_interval():
    data = noisy(600).assign(id=np.arange(600) // 10)
    results = osmee.gam("y ~ re(id)", data.assign(y=data.v + 3 * np.sin(data.id))).fit()
    seen, unseen = np.ptp(results.get_prediction({"id": [0, -1]}).conf_int(obs=True), axis=1)
    assert_allclose([seen, unseen], 2 * 1.96 * np.sqrt([1.1, 5.5]), rtol=0.08)


def test_a_ratio_plot_has_a_log_axis_and_shows_where_the_true_values_lie(wages):
    ax = osmee.gam("union ~ me(wage, 2)", wages, "binomial").fit().plot(ref=8, exp=True).axes[0]
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "odds ratio, against wage = 8")
    assert any(list(line.get_ydata()) == [1, 1] for line in ax.lines)
    assert 20 < ax.get_xlim()[1] < 32 < wages.wage.max()


def test_dates_as_a_reference(data):
    days = data.assign(day=pd.Timestamp("2020-06-01") + pd.to_timedelta(100 * data.x, "D"))
    results = osmee.gam("y ~ s(day)", days).fit()
    assert results.smooth("day", at=["2020-07-01"], ref="2020-07-01").fit[0] == 0
    assert abs(results.turning_point("day")["x"] - pd.Timestamp("2020-07-01")) < pd.Timedelta(
        days=8
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.smooth("w", ref=[0, 1]), "must be one value of w"),
        (lambda r: r.smooth("w", at=[np.nan]), "with nothing missing"),
        (lambda r: r.smooth("w", minus="z"), "not a level.*'a', 'b', 'c'"),
        (lambda r: r.smooth("v", minus="a"), "needs a term with by="),
        (lambda r: r.smooth("v", derivative=True, exp=True), "no reference value or ratio"),
        (lambda r: r.plot(ref=0), "Name one term"),
        (lambda r: r.plot("v", which="mean", exp=True), "act on the link scale"),
        (lambda r: r.turning_point("w"), "several curves"),
        (lambda r: r.turning_point("v", "nadir"), "kind='nadir'"),
    ],
)
def test_bad_requests(call, message, data):
    with pytest.raises(osmee.OsmeeError, match=message):
        call(osmee.gam("y ~ me(w, 0.6, by=g, k=5) + s(v, k=4)", data[:300]).fit())

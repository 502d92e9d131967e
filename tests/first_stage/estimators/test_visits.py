"""Shifts between occasions, and true values that change."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import expm

import osmee
from benchmarks import visits
from osmee.first_stage.measurement.paths import Process, Timeline, filtered, smoothed

PATH = "me(w, group=id, time=t, bs='linear')"


def recalls(n=600, seed=0):
    """Three in four people have a second recall, which runs 0.6 lower. Weekends add 0.4."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z)
    people = pd.DataFrame({"id": range(n), "z": z, "x": x, "y": rng.normal(x + z, 0.5)})
    days = pd.concat([people.assign(visit=1), people.head(3 * n // 4).assign(visit=2)])
    days["weekend"] = 1 * (rng.random(len(days)) < 0.3)
    days["w"] = rng.normal(days.x - 0.6 * (days.visit == 2) + 0.4 * days.weekend, 0.7)
    return people, days.reset_index(drop=True)


def shifts(results):
    found = results._state.setup.error_model.predictors[0].visits
    return found.shifts, found.shift_ses


def test_shifts_are_those_of_statsmodels_mixed_model():
    people, days = recalls()
    formula = "y ~ z + me(w, group=id, occasion='C(visit) + weekend', bs='linear')"
    results = osmee.gam(formula, people, readings=days[["id", "w", "visit", "weekend"]]).fit()
    mixed = smf.mixedlm("w ~ z + C(visit) + weekend", days, groups="id").fit(reml=False)
    names = ["C(visit)[T.2]", "weekend"]
    assert_allclose(shifts(results)[0], mixed.params[names], atol=1e-3)
    assert_allclose(shifts(results)[1], mixed.bse[names], rtol=0.08)
    assert results.sigma_w.iloc[0] == pytest.approx(0.7, abs=0.05)
    assert results.params["me(w)"] == pytest.approx(1, abs=0.08)
    assert "Occasions: me(w)" in str(results.summary()) and "weekend" in results.methods()
    with pytest.raises(osmee.OsmeeError, match="needs its occasion"):
        results.predict(people.assign(w=0), at="observed")


@pytest.mark.parametrize("error", ["classical", "multiplicative"])
def test_a_shifted_column_changes_nothing_under_occasion(error):
    people, days = recalls()
    wide = people.join(days.pivot(index="id", columns="visit", values="w").add_prefix("w"))
    moved = wide.assign(w2=wide.w2 + 5)
    if error == "multiplicative":
        wide, moved = (
            each.assign(w1=np.exp(each.w1), w2=np.exp(each.w2)) for each in (wide, moved)
        )
    formula = f"y ~ z + me(w1, replicates=[w2], occasion=True, error='{error}', k=6)"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(far outside|outlier)")
        first, second = (osmee.gam(formula, each).fit() for each in (wide, moved))
    assert_allclose(first.latent("me(w1)"), second.latent("me(w1)"), rtol=2e-3, atol=2e-3)
    assert shifts(second)[0] - shifts(first)[0] == pytest.approx(5, abs=1e-3)
    with pytest.warns(osmee.OsmeeWarning, match="add occasion=True"):
        osmee.gam(formula.replace("occasion=True,", ""), wide)


def test_many_batches_do_not_shrink_the_error():
    rng, found = np.random.default_rng(0), []
    for _ in range(5):
        x, owner, batch = rng.normal(size=300), np.arange(600) % 300, rng.permutation(600) % 100
        long = {"id": owner, "batch": batch, "w": rng.normal(x[owner] + np.sin(batch), 0.7)}
        people, term = {"id": range(300), "y": rng.normal(x)}, "me(w, group=id, occasion='C(batch)'"
        found.append(osmee.gam(f"y ~ {term}, bs='linear')", people, readings=long).fit().sigma_w)
    assert np.mean(found) == pytest.approx(0.7, rel=0.06)


def test_an_occasion_that_is_a_covariate_is_refused():
    people, days = recalls()
    with pytest.raises(osmee.OsmeeError, match="occasion z cannot be estimated"):
        osmee.gam("y ~ z + me(w, group=id, occasion='z')", people, readings=days[["id", "w"]])


@pytest.mark.slow
def test_a_shifts_uncertainty_reaches_the_fit():
    """x is on the scale of an instrument that took one reading in ten."""
    fits = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x, owner, is_new = rng.normal(size=300), np.arange(600) % 300, np.arange(600) >= 60
        long = {"id": owner, "new": 1 * is_new, "w": rng.normal(x[owner] + is_new, 0.5)}
        people, term = {"id": range(300), "y": rng.normal(x, 0.2)}, "me(w, group=id, occasion='new'"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", osmee.OsmeeWarning)
            results = osmee.gam(f"y ~ {term}, bs='linear')", people, readings=long).fit()
        fits.append([results.params["Intercept"], results.bse["Intercept"]])
    estimates, ses = np.transpose(fits)
    assert ses.mean() / estimates.std() == pytest.approx(1, abs=0.17)


def test_the_filter_and_smoother_are_normal_conditioning():
    """The path's covariance is built up in small steps, straight from its equations."""
    process = Process(0.9, 0.4, 0.5, 0.7, 0.3, 0.6, 0.8, 0.5, 2.0)
    drift = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, -0.5, 1], [0, 0, -4.0, -0.5]])
    time, seen = np.array([0.2, 0.5, 0.5, 0.9, 1.4, 2.0]), np.array([1, 0, 1, 0])
    step, states, state = expm(drift / 1000), [], process.initial
    for _ in range(2001):
        states.append(state)
        half = np.diag([0, 0, 0.6**2, 0.8**2]) / 2000
        state = step @ (state + half) @ step.T + half
    kernel = np.array(
        [
            [seen @ expm(drift * abs(a - b)) @ states[round(1000 * min(a, b))] @ seen for a in time]
            for b in time
        ]
    )
    values, errors = (
        np.array([1, -0.5, 0, 0.7, 0, 2.0]),
        np.array([0.3, 0.1, np.inf, 0.3, np.inf, 0.2]),
    )
    line = Timeline.of(np.zeros(6, int), time)
    found = filtered(process, line, values[None], errors)
    mean, variance = smoothed(process, line, values, errors, found)

    def given(used, at):
        gain = np.linalg.solve(kernel[np.ix_(used, used)] + np.diag(errors[used]), kernel[used, at])
        return gain @ values[used], kernel[at, at] - gain @ kernel[used, at]

    for at, earlier in (2, [0, 1]), (4, [0, 1, 3]):
        assert_allclose([found.mean[0, at], found.variance[at]], given(earlier, at), 1e-4)
        assert_allclose([mean[at], variance[at]], given([0, 1, 3, 5], at), 1e-4)


@pytest.mark.parametrize("error", [0.3, 1e-6])
def test_a_long_series_cut_into_stretches_gives_what_it_does_whole(monkeypatch, error):
    rng, process = np.random.default_rng(0), Process(1, 0.3, 0.5, 0.4, 0.2, 0.6, 0.8, 0.7, 1.5)
    subject = rng.permutation(np.repeat(range(4), [300, 3, 65, 140]))
    time, values = rng.uniform(0, 9, len(subject)), rng.normal(size=(2, len(subject)))
    errors = np.where(rng.random(len(subject)) < 0.2, np.inf, error)

    def run(is_cut):
        line = Timeline.of(subject, time)
        assert bool(line.links) == is_cut
        own, variances = values[:, line.order], errors[line.order]
        found = filtered(process, line, own, variances)
        both = np.vstack([*found, *smoothed(process, line, own[0], variances, found)])
        return both[:, np.argsort(line.order)]

    cut = run(True)
    monkeypatch.setattr("osmee.first_stage.measurement.paths._SHORT", 1000)
    assert_allclose(cut, run(False), 1e-6, 1e-7)


def cohort(kind="straight", family="gaussian", seed=0):
    return visits.cohort(kind, family, np.random.default_rng(seed))


@pytest.mark.parametrize("kind", ["straight", "waves", "random walk"])
def test_change_is_told_from_error(kind):
    data = cohort(kind)
    results = osmee.gam(f"y ~ z + {PATH}", data).fit()
    assert results.sigma_w.iloc[0] == pytest.approx(0.5, rel=0.1)
    assert results.params["me(w)"] == pytest.approx(0.8, abs=0.05)
    assert results.naive.params["me(w)"] < 0.72
    latent = results.latent("me(w)")
    assert np.std((data.x - latent["mean"]) / latent.sd) == pytest.approx(1, abs=0.12)
    with pytest.warns(osmee.OsmeeWarning, match="drift.*add time="):
        osmee.gam("y ~ z + me(w, group=id, bs='linear')", data)


def test_a_row_of_a_survival_model_knows_nothing_of_its_future():
    data = cohort(family="cox")
    results = osmee.gam(f"Surv(t, stop, y) ~ z + {PATH}", data).fit()
    later = data.assign(w=data.w + 0.3 * (data.t > 2.5))
    before, after = (results.predict(each, at="observed") for each in (data, later))
    assert_allclose(before[data.t < 2.5], after[data.t < 2.5])
    assert (after > before)[data.t > 2.5].all()
    with pytest.raises(osmee.OsmeeError, match="known only afterwards"):
        osmee.gam("Surv(t, stop, y) ~ me(w, group=id, time=stop)", data)


def test_a_table_of_dated_readings_gives_the_same_fit_in_any_order():
    data = cohort(family="cox")
    rows = osmee.gam(f"Surv(t, stop, y) ~ z + {PATH}", data).fit()
    dated = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(365 * data.t, "D"))
    formula = "Surv(t, stop, y) ~ z + me(w, group=id, time=day, bs='linear')"
    table = dated[["id", "day", "w"]].sample(frac=1, random_state=0)
    ours = osmee.gam(formula, dated.drop(columns="w")[::-1], readings=table).fit()
    assert_allclose(ours.params, rows.params, 1e-3)
    assert_allclose(ours.naive.params, rows.naive.params, 1e-6)


@pytest.mark.parametrize(
    ("terms", "arguments"),
    [
        ("me(w, group=id, time=t, k=6, by=C(z)) + s(t)", {}),
        ("me(w, group=id, time=t, k=6, occasion='I(id % 2)') + re(id)", {}),
        ("me(w, 0.5, group=id, time=t, k=6)", {"survey": osmee.Survey("weight")}),
        ("me(w, reliability=0.85, group=id, time=t, k=6)", {"var_weights": "weight"}),
    ],
)
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_paths_work_with_the_rest(terms, arguments, method, tmp_path):
    data = cohort().query("id < 150").eval("weight = 1 + id % 3 / 10")
    results = osmee.gam(f"y ~ {terms}", data, **arguments).fit(method)
    ends = data.head(2).assign(w=[-1, 1], t=1.0)
    assert np.diff(results.predict(ends)) == pytest.approx(1.6, abs=0.35)
    assert results.check().ok.iloc[-1] and "own time" in results.methods()
    assert np.isfinite(results.bootstrap(3).bse).all()
    assert results.sensitivity([0, 0.4]).to_frame() is not None
    results.plot()
    results.plot_diagnostics()
    expected = results.predict(data.head(9), at="observed")
    results.remove_data()
    results.save(tmp_path / "model")
    assert_allclose(osmee.load(tmp_path / "model").predict(data.head(9), at="observed"), expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("me(w, 0.5, time=t)", "name them in group="),
        ("me(w, group=id, time=z)", "no change can be seen"),
        ("me(w, group=id, time=t, lod=0)", "time= cannot be joined with lod="),
        ("me(w, group=id, time=t) + me(x, 0.1)", "a second noisy term"),
        ("me(w, group=id, time=t)", "need a third reading"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ {terms}", cohort().query("t < 1.5"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "family"),
    [
        ("waves", "cox"),
        ("bent", "binomial"),
        pytest.param("skewed", "cox", marks=pytest.mark.xfail(reason="paths are taken as normal")),
    ],
)
def test_slopes_are_right_and_cover(kind, family):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", osmee.OsmeeWarning)
        found = pd.DataFrame(visits.slopes(kind, family, seed) for seed in range(30)).mean()
    assert found.slope == pytest.approx(1, abs=0.05) and found.covered > 0.85
    assert found.error_sd == pytest.approx(1, abs=0.1) and found.carried_forward < 0.9


@pytest.mark.parametrize("seed", range(3))
def test_occasions_with_no_shift_leave_a_curve_of_ratings_where_it_was(seed):
    """A tiny estimated shift parts each rating from the same rating on the other occasion."""
    rng = np.random.default_rng(seed)
    x = rng.normal(3.6, 0.6, 1500)
    a, b = np.clip(np.round(rng.normal(x, 0.9, (2, 1500))), 1, 5)
    data, at = {"a": a, "b": b, "y": rng.normal(np.sin(x), 0.3)}, np.linspace(2.7, 4.4, 9)
    plain, shifted = (
        osmee.gam(f"y ~ me(a, replicates=[b]{option})", data).fit().smooth("a", at=at)
        for option in ("", ", occasion=True")
    )
    assert (np.abs(shifted.fit - plain.fit) < 0.2 * plain.se).all()

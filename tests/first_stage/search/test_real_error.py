"""Errors as they really come: skewed, bounded, whole-numbered, heaped, or on another scale."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import osmee
from benchmarks.shared import simulated_readings
from benchmarks.shared.simulated_readings import STUDIES, TEXTBOOK
from osmee.first_stage.search import choice


def lognormal(rng, z):
    x = rng.lognormal(0.15 * z, 0.35)
    return x, x * rng.lognormal(-0.125, 0.5, (2, len(z)))


def counts(rng, z):
    x = rng.gamma(2, np.exp(0.4 * z))
    return x, rng.poisson(2 * x, (2, len(z))) / 2


def ratings(rng, z):
    level = rng.normal(3.25 + 0.3 * z, 0.8)
    x = 1 + stats.norm.sf(np.arange(1.5, 5)[:, None], level, 1.5).sum(axis=0)
    return x, np.clip(rng.normal(level, 1.5, (2, len(z))).round(), 1, 5)


def heaped(rng, z):
    x = rng.normal(4 + 0.4 * z)
    w = rng.normal(x, 0.8, (2, len(z)))
    return x, np.where(rng.random(w.shape) < 0.5, w.round(), w.round(1))


def repeated(kind, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x, (w, again) = kind(rng, z)
    return pd.DataFrame({"x": x, "z": z, "w": w, "again": again, "y": rng.normal(x, x.std() / 2)})


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lognormal, counts, ratings, heaped])
def test_repeats_of_any_shape_give_the_slope_and_the_spread_of_x(kind):
    data = repeated(kind)
    results = osmee.gam("y ~ z + me(w, replicates=[again], bs='linear')", data).fit()
    assert (np.abs(results.params - [0, 0, 1]) < 3 * results.bse).all()
    assert results.naive.params["me(w)"] < 1 - 4 * results.bse["me(w)"]
    latent = results.latent("me(w)")
    assert np.mean((latent["mean"] - data.x) ** 2) == pytest.approx(np.mean(latent.sd**2), rel=0.2)
    assert results.sigma_w.iloc[0] == pytest.approx((data.w - data.x).std(), rel=0.06)
    assert results.reliability.iloc[0] == pytest.approx(data.x.var() / data.w.var(), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lognormal, counts])
def test_the_true_values_are_guessed_better_than_by_the_textbook(kind):
    data = repeated(kind)
    ours, textbook = (
        osmee.gam(f"y ~ z + me(w, replicates=[again], bs='linear'{more})", data).fit("naive")
        for more in ("", ", x_dist='normal', spread='1', error_dist='normal'")
    )
    errors = [np.mean((each.latent("me(w)")["mean"] - data.x) ** 2) for each in (ours, textbook)]
    assert errors[0] < 0.98 * errors[1]
    assert "is skewed to the right" in ours.model.fit().summary().extra_txt


@pytest.mark.slow
def test_two_skewed_predictors_that_are_correlated():
    rng = np.random.default_rng(0)
    x = np.exp(rng.multivariate_normal([0, 0], [[0.16, 0.08], [0.08, 0.16]], 3000).T)
    (a, b), (a2, b2) = x * rng.lognormal(-0.045, 0.3, (2, 2, 3000))
    data = {"a": a, "a2": a2, "b": b, "b2": b2, "y": rng.normal(x[0] - x[1], 0.3)}
    formula = "y ~ me(a, replicates=[a2], bs='linear') + me(b, replicates=[b2], bs='linear')"
    results = osmee.gam(formula, data).fit()
    assert_allclose(results.params.iloc[1:], [1, -1], atol=0.1)
    assert (np.abs(results.naive.params.iloc[1:]) < 0.6).all()


@pytest.mark.slow
def test_skewed_repeats_under_a_detection_limit():
    data = repeated(lognormal).assign(limit=0.5)
    data[["w", "again"]] = data[["w", "again"]].clip(lower=0.5)
    results = osmee.gam("y ~ z + me(w, replicates=[again], lod=limit, bs='linear')", data).fit()
    assert abs(results.params["me(w)"] - 1) < 3 * results.bse["me(w)"] < 0.25


def saturating(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(5.2, 0.8, 2000)
    data = pd.DataFrame({"x": x, "w": 3500 * x**-0.29 * rng.lognormal(0, 0.1, 2000)})
    return data.assign(y=rng.normal(x, 40), gold=data.x.head(300))


def test_a_curved_calibration():
    data = saturating()
    results = osmee.gam("y ~ me(w, truth=gold)", data).fit()
    low, high = data.x.quantile([0.1, 0.9])
    rise = results.smooth("me(w)", at=[high], ref=low).iloc[0]
    assert abs(rise["fit"] - (high - low)) < 3 * rise["se"] < 0.15 * (high - low)
    assert "around a curved calibration" in results.summary().extra_txt


def test_the_summary_gives_a_sensors_error_in_the_units_of_x():
    rng = np.random.default_rng(0)
    x = rng.normal(5, 1, 2000)
    data = {"y": rng.normal(x), "w": rng.normal(700 + 135 * x, 67.5), "gold": x.copy()}
    data["gold"][1000:] = np.nan
    text = str(osmee.gam("y ~ me(w, truth=gold, bs='linear')", data).fit().summary())
    error_sd, reliability = map(float, re.search(r"calibrated +(\S+) +(\S+)", text).groups())
    assert_allclose([error_sd, reliability], [0.5, 0.8], rtol=0.06)


def misreported():
    """A covariate moves both the reading's mean and the size of its error."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 1000))
    data = pd.DataFrame({"z": z, "w": rng.normal(x + 0.5 * z, 0.6 * np.exp(0.4 * z))})
    return data.assign(y=rng.normal(x), gold=pd.Series(x[:400]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [lognormal, counts, saturating, misreported])
def test_the_scores_are_the_derivatives_of_the_criterion(kind, monkeypatch):
    found, general_maximum = [], choice.general_maximum

    def keep(*arguments):
        found.append(general_maximum(*arguments))
        return found[-1]

    monkeypatch.setattr(choice, "general_maximum", keep)
    if kind is saturating:
        osmee.gam("y ~ z + me(w, truth=gold)", saturating().assign(z=np.arange(2000) % 3))
    elif kind is misreported:
        osmee.gam("y ~ z + me(w, truth=gold)", misreported())
        assert len(found[0].model.error.sd_levels) > 1
    else:
        osmee.gam("y ~ z + me(w, replicates=[again], k=5)", repeated(kind, 600))
    search, point = found[0].search, found[0].point
    for step in np.random.default_rng(0).normal(0, 0.01, (4, len(point.theta))) @ point.root.T:
        up, down = (search.derivatives(point.theta + side).value for side in (step, -step))
        assert (up - down) / 2 == pytest.approx(point.likelihood.gradient @ step, abs=2e-3)


#: These name the origin of the reading, as a share of it or a binomial SE does.
TIED_TO_ZERO = ("se is a share of the reading", "binomial se", "delta method se")


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("design", STUDIES | TEXTBOOK)
@pytest.mark.parametrize(("scale", "shift"), [(1e4, 3e5), (1e-3, -0.2)])
def test_no_design_depends_on_origin_or_units(design, scale, shift):
    rng = np.random.default_rng(0)
    recorded = (STUDIES | TEXTBOOK)[design](rng, 700)
    z = 0.4 * recorded.x / recorded.x.std() + rng.normal(size=len(recorded.x))
    data = pd.DataFrame(recorded.columns).assign(z=z, y=rng.normal(recorded.x + z))
    outside = None
    if recorded.outside is not None:
        outside = pd.DataFrame(recorded.outside).assign(z=lambda d: rng.normal(0.4 * d.w))

    def fit(scale, shift):
        own_scale, own_shift = (1, 0) if design in TIED_TO_ZERO else (scale, shift)

        def moved(frame):
            frame = frame.copy()
            frame[frame.columns.intersection(["z", *recorded.others])] *= scale
            frame[frame.columns.intersection(["z", *recorded.others])] += shift
            frame[frame.columns.intersection(["w", "again", "gold", "se"])] *= own_scale
            frame[frame.columns.intersection(["w", "again", "gold"])] += own_shift
            if "truth" in recorded.options:  # a stand-in has units of its own
                frame["w"] = 7 * scale * frame["w"] + 3 * shift * scale
            return frame

        options = re.sub(r"^[\d.]+", lambda sd: repr(float(sd[0]) * own_scale), recorded.options)
        options = options.replace("lod=-0.75", f"lod={-0.75 * own_scale + own_shift!r}")
        formula = " + ".join([f"y ~ me(w, {options}, bs='linear')", "z", *recorded.others])
        validation = None if outside is None else moved(outside)
        results = osmee.gam(formula, moved(data), validation=validation).fit()
        units = pd.Series({"me(w)": own_scale, "z": scale})
        return results.params[units.index] * units, results.bse[units.index] * units

    (slopes, ses), (moved_slopes, moved_ses) = fit(1, 0), fit(scale, shift)
    assert_allclose((moved_slopes - slopes) / ses, 0, atol=0.02)
    assert_allclose(moved_ses, ses, rtol=0.01)


def differential(size, seed):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 0.5, 1500)
    y = rng.normal(np.sqrt(x), 0.5)
    w = np.log(x) + size * (y - np.sqrt(x)) + 0.3 * rng.standard_t(4, 1500)
    return {"y": y, "w": w, "gold": np.where(np.arange(1500) < 250, x, np.nan)}


def test_a_reading_that_depends_on_the_response_warns():
    with pytest.warns(osmee.OsmeeWarning, match="related to the response even at the same gold"):
        osmee.gam("y ~ me(w, truth=gold)", differential(0.3, 0))


@pytest.mark.slow
def test_a_sound_stand_in_seldom_warns():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(60):
            osmee.gam("y ~ me(w, truth=gold, error_dist='normal', k=5)", differential(0, seed))
    assert len(caught) <= 3


def test_true_zeros_among_repeats_are_no_detection_limit():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, 0.5, 800)
    w, again = x * rng.exponential(2.5, (2, 800)) * (rng.random((2, 800)) < 0.4)
    data = {"y": rng.normal(x), "w": w, "again": again}
    with pytest.warns(osmee.OsmeeWarning) as said:
        osmee.gam("y ~ me(w, replicates=[again])", data)
    assert ["episodic" in str(each.message) for each in said] == [True]
    osmee.gam("y ~ me(w, replicates=[again], error='episodic')", data)


def test_a_stated_error_is_obeyed():
    recorded = STUDIES["heavy tailed error"](np.random.default_rng(0), 1500)
    told = ", error_dist='normal', x_dist='normal'"
    results = simulated_readings.model(recorded, False, np.random.default_rng(1), told).fit()
    mean = (recorded.columns["w"] + recorded.columns["again"]) / 2
    assert np.corrcoef(results.latent("me(w)")["mean"], mean)[0, 1] == pytest.approx(1)


@pytest.mark.slow
def test_a_small_validation_study_of_a_skewed_x_has_honest_intervals():
    scores = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 0.6, 1500)
        data = {"w": x * rng.lognormal(-0.045, 0.3, 1500), "y": rng.normal(x, 0.5)}
        data["gold"] = np.where(np.arange(1500) < 60, x, np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", osmee.OsmeeWarning)
            results = osmee.gam("y ~ me(w, truth=gold, bs='linear')", data).fit()
        scores.append((results.params["me(w)"] - 1) / results.bse["me(w)"])
    assert np.sum(np.square(scores)) < stats.chi2.ppf(0.95, 8)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["me(w, replicates=[w2])", "me(w, truth=gold)"])
def test_a_pilot_sample_leads_to_the_fit_that_all_units_give(term, monkeypatch):
    rng = np.random.default_rng(3)
    x = rng.gamma(6, 0.5, 6000)
    w, w2 = x * rng.lognormal(-0.045, 0.3, (2, 6000))
    data = {"y": rng.normal(np.sin(x), 0.5), "w": w, "w2": w2}
    data["gold"] = np.where(np.arange(6000) < 600, x, np.nan)

    def curve():
        return osmee.gam(f"y ~ {term}", data).fit().smooth("me(w)", at=[1.5, 2, 3, 4, 5])

    piloted = curve()
    monkeypatch.setattr("osmee.first_stage.likelihood.study._PILOT_UNITS", 10**9)
    whole = curve()
    assert not piloted.equals(whole)
    assert (abs(piloted.fit - whole.fit) < 0.25 * whole.se).all()
    np.testing.assert_allclose(piloted.se, whole.se, rtol=0.1)

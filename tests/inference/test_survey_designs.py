"""Surveys beside subjects with several rows, and beside differential error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import osmee

DESIGN = osmee.Survey(weights="weight", strata="stratum", psu="psu")


def subjects(seed=0, n=1200):
    """Those with a large response are oversampled, and weighted down. The slope is 1."""
    rng = np.random.default_rng(seed)
    x, psu = rng.normal(size=4 * n), rng.integers(40, size=4 * n)
    y = x + rng.normal(size=4 * n) + 0.3 * rng.normal(size=40)[psu]
    weight = np.where(np.abs(y) > 1, 2, 8)
    data = pd.DataFrame({"x": x, "y": y, "weight": weight, "psu": psu, "stratum": psu // 4})
    data = data[rng.random(4 * n) < 1 / weight].reset_index(drop=True)
    w, w2 = rng.normal(data.x, 0.8, (2, len(data)))
    validated = rng.random(len(data)) < 0.3
    return data.assign(id=data.index, w=w, w2=w2, q=w + 0.5 * data.y, gold=data.x.where(validated))


def long_form(data):
    return pd.concat([data, data.assign(w=data.w2)], ignore_index=True)


@pytest.mark.parametrize(
    ("response", "family", "method"),
    [
        ("y", "gaussian", "pql"),
        ("event", "binomial", "likelihood"),
        ("Surv(t, event)", None, "pql"),
    ],
)
def test_a_subjects_weight_is_that_many_subjects(response, family, method):
    data, rng = long_form(subjects(n=300)), np.random.default_rng(1)
    data = data.assign(event=1 * (rng.random(len(data)) < expit(data.x)), t=rng.random(len(data)))
    data["y"] += rng.normal(size=len(data))
    copies = data.loc[data.index.repeat(data.weight // 2)]
    copies["id"] = copies.id * 4 + copies.groupby(level=0).cumcount()
    options = "group=id, bs='linear', x_dist='normal', error_dist='normal'"
    formula = f"{response} ~ me(w, {options})"
    if family is None:  # a subject's periods may not overlap
        data, copies = (each.drop_duplicates("id") for each in (data, copies))
        formula = formula.replace("group=", "0.8, group=")
    weighted = osmee.gam(formula, data, family, survey=DESIGN).fit(method)
    assert_allclose(
        weighted.params, osmee.gam(formula, copies, family).fit(method).params, atol=0.01
    )


@pytest.mark.filterwarnings("ignore:The response y is the same")
def test_subjects_are_the_sampling_units_by_default():
    data, formula = long_form(subjects()), "y ~ me(w, group=id, bs='linear')"
    by_default, stated = (
        osmee.gam(formula, data, survey=osmee.Survey(weights="weight", psu=psu)).fit()
        for psu in (None, "id")
    )
    assert by_default.bse.equals(stated.bse)
    with pytest.raises(osmee.OsmeeError, match="the weight differs within a subject of id"):
        osmee.gam(formula, data.assign(weight=1 + data.index), survey=DESIGN)


FITS = {
    "subjects": lambda data, **k: osmee.gam(
        "y ~ me(w, group=id, bs='linear')", long_form(data), **k
    ),
    "differential": lambda data, **k: osmee.gam(
        "y ~ me(q, truth=gold, differential=True, bs='linear')", data, **k
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("name", FITS)
def test_intervals_cover_the_populations_slope(name):
    fits = [FITS[name](subjects(seed), survey=DESIGN).fit() for seed in range(100)]
    slopes, ses = np.array([(each.params.iloc[1], each.bse.iloc[1]) for each in fits]).T
    assert slopes.mean() == pytest.approx(1, abs=0.03)
    assert ses.mean() == pytest.approx(slopes.std(), rel=0.2)
    assert FITS[name](subjects()).fit().params.iloc[1] > 1.15


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("name", FITS)
def test_the_jackknife_agrees_with_the_stacked_scores(name):
    data = subjects()
    columns = {f"r{at}": data.weight * (data.psu != at) * 40 / 39 for at in range(40)}
    jackknife = osmee.Survey(weights="weight", replicates=list(columns), scale=39 / 40)
    refitted = FITS[name](data.assign(**columns), survey=jackknife).fit()
    stacked = FITS[name](data, survey=osmee.Survey(weights="weight", psu="psu")).fit()
    assert_allclose(refitted.params, stacked.params)
    assert_allclose(refitted.bse, stacked.bse, rtol=0.15)


@pytest.mark.parametrize(
    ("domain", "degf"),
    [
        ("st >= 0", 62),
        ("st >= 49 and i % 5 == 0", 13),
        ("st >= 49 and i % 7 == 0", 13),
        ("st % 9 == 4 and i % 3 == 0", 7),
    ],
)
def test_the_degrees_of_freedom_of_a_domain_are_those_of_rs_survey(domain, degf):
    """From survey 4.1-1: degf(subset(svrepdesign(repweights = these, type = "JKn"), domain))."""
    i = np.arange(2480)
    data = pd.DataFrame({"i": i, "st": i // 40, "wt": 1 + i % 7 / 2, "y": np.sin(i)})
    halves = {
        f"r{stratum}_{psu}": data.wt * np.where(data.st == stratum, 2 * (i % 2 == psu), 1)
        for stratum in range(62)
        for psu in (0, 1)
    }
    design = osmee.Survey("wt", replicates=list(halves), scale=0.5)
    data = pd.concat([data, pd.DataFrame(halves)], axis=1)
    assert osmee.gam("y ~ 1", data, survey=design, subset=data.eval(domain)).fit().df_resid == degf

"""An expression sees a column as the user holds it, and a row's prediction is its own."""

import pickle
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import osmee

GRADES = ["low", "mid", "high"]
#: An expression, and the column that it should equal.
EXPRESSIONS = {
    "grade.cat.codes": lambda d: d.grade.map({"low": 0, "mid": 1, "high": 2}).astype(float),
    "I(grade >= 'mid')": lambda d: d.grade != "low",
    "C(fips.astype(str).str.zfill(5).str[:2])": lambda d: (d.fips // 1000).astype(str),
    "I(a & b)": lambda d: d.a * d.b,
    "I(big**3)": lambda d: d.big.astype(float) ** 3,
    "stay.dt.days": lambda d: d.days,
    "stay": lambda d: d.days,
    "np.log(stay)": lambda d: np.log(d.days),
}


def frame(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (n, 2)), columns=["a", "b"])
    data["grade"] = pd.Categorical(rng.choice(GRADES, n), GRADES, ordered=True)
    data["fips"], data["big"] = rng.choice([1001, 10001, 6037], n), rng.integers(1e6, 9e6, n)
    data["days"] = rng.integers(1, 220_000, n)  # past the 292 years that nanoseconds hold
    data["stay"] = data.days.to_numpy().astype("timedelta64[D]")
    return data.assign(y=rng.normal(size=n))


@pytest.mark.parametrize("code", EXPRESSIONS)
def test_an_expression_equals_its_column(code):
    data = frame()
    results = osmee.gam(f"y ~ {code}", data).fit()
    wanted = osmee.gam("y ~ made", data.assign(made=EXPRESSIONS[code])).fit().fittedvalues
    assert_allclose(results.fittedvalues, wanted, atol=1e-8)
    results.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(data), wanted, atol=1e-8)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.sampled_from(list(EXPRESSIONS)), st.sets(st.integers(0, 119), min_size=1, max_size=3))
def test_any_subset_predicts_the_same(code, rows):
    data = frame()
    results, few = osmee.gam(f"y ~ {code}", data).fit(), data.loc[sorted(rows)]
    retyped = few.assign(grade=few.grade.astype(str), fips=1.0 * few.fips)
    for new in (few, retyped, few.assign(grade=few.grade.cat.remove_unused_categories())):
        assert_allclose(results.predict(new), results.predict(data)[few.index])


def limited(n=400):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=n)
    return pd.DataFrame({"x": np.maximum(x, 0.3), "y": rng.normal(np.log(x)), "below": x <= 0.3})


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ me(x, lod=0.3, bs='linear')",
        "y ~ me(np.log(x), lod=np.log(0.3), bs='linear')",
        "me(np.log(x), lod=np.log(0.3)) ~ y",
    ],
)
def test_every_way_of_recording_a_non_detect_gives_one_fit(formula):
    data = limited()
    wanted = osmee.gam(formula, data).fit().params
    for same in (data.astype({"x": "float32"}), data.assign(x=data.x * ~data.below)):
        assert_allclose(osmee.gam(formula, same).fit().params, wanted, atol=1e-3)


@pytest.mark.slow
def test_a_flag_is_no_detection_limit():
    data = limited()
    with pytest.raises(osmee.OsmeeError, match=r"lod=x.where\(below == 1\)"):
        osmee.gam("me(x, lod=below) ~ y", data)
    advised, plain = (f"me(x, lod={each}) ~ y" for each in ("x.where(below == 1)", 0.3))
    assert_allclose(*(osmee.gam(each, data).fit().params for each in (advised, plain)))


def test_a_blank_inside_a_comparison_stays_blank():
    rng = np.random.default_rng(0)
    true = rng.random(600) < 0.4
    said = rng.random(600) < np.where(true, 0.8, 0.1)
    data = {"y": rng.normal(1.0 * true), "said": 1 + said}
    data["lab"] = np.where(np.arange(600) < 150, 1 + true, np.nan)
    inline, plain = ("mc(said == 2, truth=lab == 2)", "mc(said, truth=lab)")
    assert_allclose(*(osmee.gam(f"y ~ {each}", data).fit().params for each in (inline, plain)))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ me(x, 0.1, bs='linear') * me(x,0.1,bs='linear')", "multiplied by itself"),
        ("y ~ me(x, 0.1, bs='linear') ** 2", "multiplied by itself"),
        ("y ~ re(x*below)", "would multiply x by below"),
        ("y ~ x.shift(1)", "Make it a column of the data first"),
        ("y ~ me(lab, 0.1)", "'<0.3'.*under a detection limit.*lod="),
        ("Surv(x, fate) ~ y", "fate == 'deceased'.* or .*fate == 'living'"),
        ("y ~ te(cr(x, df=60), cr(x + 1, df=60))", "3,600 coefficients"),
    ],
)
def test_messages_lead_the_right_way(formula, message):
    data = limited()
    data["lab"] = data.x.astype(str).mask(data.below, "<0.3")
    data["fate"] = np.where(data.below, "deceased", "living")
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, data)


def test_dropped_rows_are_counted_by_column_and_a_blank_one_spares_a_survey():
    data = limited().assign(psu=np.arange(400) % 20, weight=2.0).drop(columns="below")
    design = osmee.Survey("weight", psu="psu")
    data.loc[:2, "x"] = np.nan
    whole, padded = (
        osmee.gam("y ~ x", d, survey=design).fit() for d in (data, data.reindex(range(401)))
    )
    assert_allclose(padded.bse, whole.bse)
    assert "Of those, 1 lack y, 4 lack x" in padded.summary().extra_txt


def test_an_arrow_string_view_is_text():
    data = frame()
    table = pa.table({"y": data.y, "g": pa.array(list(data.grade), pa.string_view())})
    wanted = osmee.gam("y ~ grade", data).fit().fittedvalues
    assert_allclose(osmee.gam("y ~ g", table).fit().fittedvalues, wanted)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the local zone cannot be set here")
def test_the_local_zone_survives_saving(monkeypatch):
    try:
        monkeypatch.setenv("TZ", "America/New_York")
        time.tzset()
        data = frame().assign(t=pd.date_range("2020", periods=120, freq="7h", tz=tz.tzlocal()))
        results = osmee.gam("y ~ t.dt.hour", data).fit()
        assert pickle.loads(pickle.dumps(results)).predict(data).equals(results.predict(data))
    finally:
        monkeypatch.undo()
        time.tzset()

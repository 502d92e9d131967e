"""Real data frames give the clean frame's answer."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import osmee

FORMULA = "union ~ center(education) + bs(age, df=3) + sector + married + me(wage, 2, k=10)"


def fit(data, formula=FORMULA, **arguments):
    return osmee.gam(formula, data, "binomial", **arguments).fit()


@pytest.fixture
def gappy(wages):
    data = wages.assign(married=wages.married == "yes")
    for row, name in enumerate(["union", "education", "age", "sector", "married", "wage"]):
        data[name] = (
            data[name]
            .astype(object if name in ("sector", "married") else float)
            .mask(data.index == 9 * row)
        )
    return data


def decimals(data):
    return data.assign(wage=[Decimal(str(value)) for value in data.wage])


CHANGES = {
    "plain": lambda d: d,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "decimal": decimals,
    "numbers as text": lambda d: d.assign(age=d.age.map("{:g} ".format, na_action="ignore")),
    "float32": lambda d: d.astype({"wage": "float32", "age": "float32"}),
    "big-endian": lambda d: {**d, "wage": d.wage.to_numpy().astype(">f8")},
    "unused levels": lambda d: d.assign(
        sector=pd.Categorical(d.sector, ["a", *sorted(d.sector.dropna().unique())])
    ),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "multi-level index": lambda d: d.set_index(["region", "gender"]),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "polars": pl.from_pandas,
    "unused columns": lambda d: d.assign(junk=np.inf, gaps=None, lists=[[1]] * len(d)),
    "function names": lambda d: d.assign(
        **dict.fromkeys(["C", "I", "s", "re", "me", "center", "bs", "np", "Q"], 1)
    ),
    "bool response": lambda d: d.assign(union=d.union.astype("boolean")),
    "yes/no response": lambda d: d.assign(
        union=d.union.map({0: "No", 1: "YES"}).mask((d.age > 40) & (d.union == 1), "yes ")
    ),
    "true/false response": lambda d: d.assign(
        union=pd.Categorical(d.union.map({0: "FALSE", 1: "True"}), ["True", "FALSE"])
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_same_fit_and_prediction(name, gappy):
    clean = fit(gappy.dropna().astype({"married": bool}))
    changed = CHANGES[name](gappy.copy())
    results = fit(changed)
    assert list(results.params.index) == list(clean.params.index)
    assert_allclose(results.params, clean.params, atol=1e-4 if name == "float32" else 1e-8)
    assert results.nobs == 528
    assert "6 rows with missing values" in str(results.summary())
    predicted = results.predict(changed)
    assert predicted.isna().sum() == 5  # a missing response is no obstacle
    assert_allclose(np.sort(predicted), np.sort(clean.predict(gappy)), atol=1e-5)
    if isinstance(changed, pd.DataFrame):
        assert predicted.index.equals(changed.index)


def test_the_callers_data_are_neither_changed_nor_watched(wages):
    before = wages.copy()
    model = osmee.gam(FORMULA, wages, "binomial")
    first = model.fit()
    first.summary(), first.predict(wages)
    pd.testing.assert_frame_equal(wages, before)
    wages.loc[:, "wage"] = 0.0
    for handed_out in (first.params, first.fittedvalues):
        handed_out.iloc[0] = 99
    assert model.fit().params.equals(first.params)
    assert first.fittedvalues.max() < 1


def test_missing_raise_names_the_columns(gappy):
    with pytest.raises(
        osmee.OsmeeError, match="union in row 0; education in row 9;.* wage in row 45"
    ):
        fit(gappy, missing="raise")


def test_missing_weights_drop_their_rows(wages):
    weights = np.where(wages.index < 10, np.nan, np.where(wages.index < 20, 0, 1))
    assert_allclose(fit(wages, freq_weights=weights).params, fit(wages[20:]).params, atol=1e-9)


def test_a_shuffled_series_is_matched_by_label(wages):
    offset = wages.experience / 50
    assert_allclose(
        fit(wages, offset=offset.sample(frac=1, random_state=0)).params,
        fit(wages, offset=offset).params,
    )


def test_awkward_column_names(wages):
    renamed = wages.rename(
        columns={
            "wage": "salaire réel.h",
            "education": "C",
            "age": "I",
            "sector": "me",
            "experience": "s",
            "occupation": "re",
        }
    )
    ours = fit(renamed, 'union ~ I(C**2) + C(me) + I + s(s) + re(re) + me(Q("salaire réel.h"), 2)')
    plain = fit(
        wages,
        "union ~ I(education**2) + C(sector) + age + s(experience) + re(occupation) + me(wage, 2)",
    )
    assert_allclose(ours.params, plain.params)
    assert ours.smooth("me(Q('salaire réel.h'))").equals(ours.smooth('me(Q("salaire réel.h"))'))


def test_other_labels_state_the_event(wages):
    results = fit(wages.assign(union=wages.union.map({0: "outside", 1: "member"})))
    assert "The event is union = outside (against member)" in str(results.summary())
    assert_allclose(results.params, -fit(wages).params, atol=1e-8)


def test_an_ordered_categorical_gives_the_order(wages):
    bands = pd.cut(wages.wage, [0, 5, 10, 50], labels=["low", "mid", "high"])
    results = osmee.gam("band ~ education", wages.assign(band=bands), "ordinal").fit()
    assert list(results.predict().columns) == ["low", "mid", "high"]
    assert results.params["education"] > 0


def test_integers_do_not_overflow(wages):
    small = wages.astype({"age": "int8"})
    assert_allclose(
        fit(small, "union ~ I(age**12)").params,
        fit(wages.astype({"age": float}), "union ~ I(age**12)").params,
    )


def test_large_identifiers_stay_distinct(wages):
    data = wages.assign(id=pd.array(2**60 + wages.age, "Int64"))
    assert_allclose(
        fit(data, "union ~ re(id)").fittedvalues, fit(data, "union ~ re(age)").fittedvalues
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.dt.date,
        lambda d: d.dt.tz_localize("UTC"),
        lambda d: d.dt.to_period("D"),
    ],
)
def test_dates(convert, wages):
    days = pd.Timestamp("2001-01-01") + pd.to_timedelta(wages.age * 30, "D")
    results, plain = (
        fit(wages.assign(day=convert(days)), "union ~ s(day)"),
        fit(wages, "union ~ s(age)"),
    )
    assert_allclose(results.fittedvalues, plain.fittedvalues)
    assert results.predict({"day": [str(days[0].date())]})[0] == pytest.approx(
        plain.fittedvalues[0]
    )
    assert results.smooth("s(day)").x[0] == days.min()
    assert results.plot().axes[0].get_xlabel() == "day"


def test_the_callers_variables(wages):
    sigma, size, knots, schooling = 2, 10, [30, 40], wages.education.to_numpy()  # noqa: F841

    def half(values):
        return values / 2

    ours = osmee.gam(
        "union ~ half(schooling) + bs(age, knots=knots) + me(wage, sigma, k=size)",
        wages,
        "binomial",
    ).fit()
    plain = fit(wages, "union ~ I(education / 2) + bs(age, knots=[30, 40]) + me(wage, 2, k=10)")
    assert_allclose(ours.params, plain.params)
    with pytest.raises(osmee.OsmeeError, match="no column 'schooling'"):
        ours.predict(wages)


@pytest.mark.parametrize(
    "labels", [["1", "2", "3"], ["2009_10", "2011_12", "2013_14"], ["5-10", "<5", ">10"]]
)
def test_a_few_labels_that_look_like_numbers_are_a_factor(labels, wages):
    codes = wages.sector.map(
        dict(zip(["construction", "manufacturing", "other"], labels, strict=True))
    )
    assert_allclose(fit(wages.assign(sector=codes)).params, fit(wages).params)


def test_a_long_formula(wages):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(534, 300))).add_prefix("column_")
    assert len(osmee.gam("wage ~ " + " + ".join(noise), wages.join(noise)).fit().params) == 301

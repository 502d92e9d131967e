"""Frames as Stata, Excel, parquet and CSV deliver them: the clean result, or a message."""

import io
import re
import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import osmee
from tests.simulate import noisy

ROLES = {
    "factor": ("y ~ w + g", "gaussian"),
    "by": ("y ~ s(w, by=g, k=4)", "gaussian"),
    "re": ("y ~ w + re(g)", "gaussian"),
    "group": ("y ~ me(w, 1.2, group=g, bs='linear')", "gaussian"),
    "given": ("y ~ me(w, 0.6, given='g', bs='linear')", "gaussian"),
    "response": ("g ~ w", "multinomial"),
}


@pytest.fixture
def data():
    frame = noisy(300).assign(g=np.resize(["north", "south", "west"], 300), id=np.arange(300) // 5)
    frame["g"] = frame.g.astype(object)
    shift = frame.g.map({"north": -2.0, "south": 0.0, "west": 2.0})
    return frame.assign(w=frame.w + shift, y=frame.y + np.sin(frame.id), size=1 + frame.id % 3)


def fit(formula, data, family="gaussian", **arguments):
    return osmee.gam(formula, data, family, **arguments).fit()


@pytest.mark.parametrize("fitted_as", [int, float, str])
@pytest.mark.parametrize("ids", [[0, 7], [0.0, 7.0], ["0", "7"], ["0.0", " 7"], [0, "7"]])
def test_identifiers_match_across_types(fitted_as, ids, data):
    for formula in ("y ~ re(id)", "y ~ C(id)"):
        results = fit(formula, data.assign(id=data.id.map(fitted_as)))
        assert_allclose(results.predict({"id": ids}), results.fittedvalues[[0, 35]])


def test_one_new_text_id_leaves_the_known_ones_alone(data):
    results = fit("y ~ re(id)", data)
    predicted = results.predict(pd.read_csv(io.StringIO("id\n0\n7\nnew1\n")))
    assert_allclose(predicted, [*results.fittedvalues[[0, 35]], results.params["Intercept"]])
    mixed = data.assign(id=data.id.astype(object).where(data.index % 2 == 0, data.id.astype(str)))
    assert_allclose(fit("y ~ re(id)", mixed).fittedvalues, results.fittedvalues)


def test_a_new_id_in_another_case_draws_a_warning(data):
    with pytest.warns(osmee.OsmeeWarning, match="'North', which differs only in case"):
        fit("y ~ re(g)", data).predict({"g": ["North"]})


@pytest.mark.parametrize("code", [-999, -99, 9999, 999.9])
@pytest.mark.parametrize("rows", [1, 4, 60])
@pytest.mark.parametrize("column", ["y", "w", "x", "v", "id"])
def test_missing_value_codes_in_any_role(code, rows, column, data):
    data = data.astype({column: float}).assign(x=lambda d: d.w + d.v)
    data.loc[: rows - 1, column] = code
    with warnings.catch_warnings(record=True) as caught, suppress(osmee.OsmeeError):
        warnings.simplefilter("always")
        osmee.gam("y ~ me(w, replicates=[x], k=5) + np.abs(v) + re(id)", data)
    assert any(re.match(f"{column} is {code} in row.*NaN", str(each.message)) for each in caught)


def test_codes_in_weights_and_new_data(data):
    with pytest.warns(osmee.OsmeeWarning, match="size is 999 in rows 0, 1"):
        fit("y ~ w", data.assign(size=data["size"].mask(data.index < 2, 999)), var_weights="size")
    with pytest.warns(osmee.OsmeeWarning, match="v is -999 in row 1"):
        fit("y ~ v", data).predict({"v": [0, -999]})


@pytest.mark.parametrize(
    "values",
    [
        np.where(np.arange(300) % 3, np.linspace(100, 110, 300), 0),  # real zeros
        np.resize([0, 1, 10, 100], 300),  # doses
        np.resize(np.arange(100), 300),  # ages up to 99
        np.resize([-1, 0, 1], 300),
    ],
)
def test_real_values_are_not_taken_for_codes(values, data):
    assert fit("y ~ z", data.assign(z=values)).nobs == 300


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("blank", ["", " ", ".", ".a"])
@pytest.mark.parametrize("dtype", [object, "category", "string[pyarrow]"])
def test_blank_levels_are_missing(role, blank, dtype, data):
    (formula, family), gap = ROLES[role], data.index < 15
    spoilt = data.assign(g=data.g.mask(gap, blank).astype(dtype))
    results = fit(formula, spoilt, family)
    assert_allclose(results.params, fit(formula, data[~gap], family).params)
    if role == "factor":
        assert results.predict(spoilt).isna().sum() == 15


def test_missing_words_among_numbers_are_missing(data):
    text = data.v.map(repr).astype(object).mask(data.index < 5, "NA ")
    assert_allclose(fit("y ~ v", data.assign(v=text)).params, fit("y ~ v", data[5:]).params)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("label", "message"), [("North ", "differ only in case"), ("NA ", "looks like a missing value")]
)
def test_suspect_labels_in_any_role(role, dtype, label, message, data):
    spoilt = data.assign(g=data.g.mask(data.index % 21 == 0, label).astype(dtype))
    with pytest.warns(
        osmee.OsmeeWarning, match=f"g has .*({label!r}.*{message}|{message}.*{label!r})"
    ):
        osmee.gam(ROLES[role][0], spoilt, ROLES[role][1])


def test_c_says_that_the_labels_are_meant(data):
    spoilt = data.assign(g=data.g.mask(data.index < 9, "NA").mask(data.index > 290, "North"))
    for formula, family in (
        ("y ~ C(g)", "gaussian"),
        ("y ~ re(C(g))", "gaussian"),
        ("C(g) ~ v", "multinomial"),
    ):
        assert fit(formula, spoilt, family).nobs == 300


@pytest.mark.parametrize(
    "values", [["0,25", "0,75", "1"], ["1,000", "2,500", "500"], ["1 000", "2 500"]]
)
def test_a_few_numbers_with_separators_are_no_factor(values, data):
    with pytest.raises(osmee.OsmeeError, match=rf"dose must hold numbers.*{values[0]!r}.*decimal="):
        fit("y ~ dose", data.assign(dose=np.resize(values, 300)))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%b %d, %Y", "%Y-%m-%d %H:%M"]
)
def test_text_dates_draw_a_warning(form, data):
    days = pd.date_range("2021-01-04", periods=10, freq="17D").strftime(form)
    with pytest.warns(osmee.OsmeeWarning, match="day holds dates as text.*pd.to_datetime"):
        fit("y ~ day", data.assign(day=np.resize(days, 300)))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.astype(object),
        lambda t: t.astype(pd.ArrowDtype(pa.timestamp("us", "America/Los_Angeles"))),
    ],
)
def test_a_formula_sees_clock_time(convert, data, tmp_path):
    times = pd.Series(pd.date_range("2021", periods=300, freq="29h", tz="America/Los_Angeles"))
    data, formula = data.assign(t=times), "y ~ I(t.dt.hour >= 12)"
    fit(formula, data.assign(t=convert(times))).save(tmp_path / "model")
    results = osmee.load(tmp_path / "model")
    assert_allclose(results.params, smf.glm(formula, data).fit().params)
    for same in (times.dt.tz_convert("Asia/Tokyo"), times.dt.tz_localize(None), times.astype(str)):
        assert_allclose(results.predict({"t": same}), results.fittedvalues)
    clock = fit(formula, data.assign(t=times.dt.tz_localize(None)))
    with pytest.warns(osmee.OsmeeWarning, match="t is in the time zone America/Los_Angeles"):
        clock.predict(data)


def test_arrow_keeps_the_order_of_categories(data):
    status = pd.Categorical(
        np.where(data.y > 0, "case", "control"), ["control", "case"], ordered=True
    )
    data, formula = (
        data.assign(s=status, g=pd.Categorical(data.g, ["west", "south", "north"])),
        "s ~ x + g",
    )
    table, clean = pa.table(data), fit(formula, data, "binomial")
    assert clean.params["x"] > 0
    for other in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        results = fit(formula, other, "binomial")
        pd.testing.assert_series_equal(results.params, clean.params)
        assert_allclose(results.predict(other), clean.fittedvalues)


def test_a_replaced_variance_is_refused(data):
    family = sm.families.Poisson()
    family.variance = sm.families.varfuncs.Power(2.0)
    with pytest.raises(osmee.OsmeeError, match=r"\.variance has been replaced.*Tweedie"):
        fit("size ~ x", data, family)


def test_a_zero_one_by_variable_gets_a_note(data):
    data["male"] = data.id % 2
    for by, noted in (("male", True), ("C(male)", False), ("v", False)):
        text = " ".join(str(fit(f"y ~ s(x, by={by})", data).summary()).split())
        assert ("write by=C(" in text) == noted


@pytest.mark.parametrize(
    ("formula", "levels"),
    [("y ~ bs(x, 501)", 2), ("y ~ cr(x, 501)", 2), ("y ~ C(a) + s(x, k=40)", 2990)],
)
def test_size_limits_come_before_allocation(formula, levels):
    data = noisy(30_000).assign(a=np.arange(30_000) % levels)
    tracemalloc.start()
    with pytest.raises(osmee.OsmeeError, match="over the limit"):
        osmee.gam(formula, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000 * max(levels, 501) * 8 / 2

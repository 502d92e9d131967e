"""Keys, clocks and pasted rows, where the readings are in rows of their own."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import osmee

STEADY = "y ~ me(w, group=id, bs='linear')"
MOVING = "y ~ me(w, group=id, time=t, bs='linear')"


def steady(seed=0, n=150):
    rng = np.random.default_rng(seed)
    x = rng.normal(8, 1.5, n)
    visits = pd.DataFrame({"id": np.repeat(range(n), 3), "visit": np.tile(range(3), n)})
    visits["w"] = rng.normal(x[visits.id], 1)
    return pd.DataFrame({"id": range(n), "y": rng.normal(2 * x)}), visits


def moving(n=100):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(n), 4), "t": np.tile(np.arange(4.0), n)})
    x = rng.normal(size=n)[rows.id] + rng.normal(0, 0.3, n)[rows.id] * rows.t
    return rows.assign(y=rng.normal(x, 0.5)), rows.assign(w=rng.normal(x, 0.7))


def fit(formula, data, visits, **options):
    return osmee.gam(formula, data, readings=visits, **options).fit()


CONTAINERS = {
    "nullable": lambda ids, rest: pd.DataFrame({"id": pd.array(ids, "Int64"), **rest}),
    "objects": lambda ids, rest: pd.DataFrame({"id": np.array(ids, object), **rest}),
    "polars": lambda ids, rest: pl.DataFrame({"id": ids, **rest}),
    "arrow": lambda ids, rest: pa.table({"id": ids, **rest}),
    "lists": lambda ids, rest: {"id": ids, **rest},
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_long_ids_stay_apart_beside_a_blank(container, tmp_path):
    people, visits = steady()

    def respelt(table):
        ids = [None if each == 7 else 2**60 + each for each in table.id.tolist()]
        return CONTAINERS[container](ids, {n: table[n].to_numpy() for n in table if n != "id"})

    with pytest.warns(osmee.OsmeeWarning, match="3 of its rows have no subject"):
        results = fit(STEADY, respelt(people), respelt(visits))
    assert_allclose(
        results.params, fit(STEADY, people.query("id != 7"), visits[visits.id != 7]).params
    )
    results.save(tmp_path / "model")
    assert osmee.load(tmp_path / "model").fittedvalues.equals(results.fittedvalues)


def test_long_ids_stay_apart_in_an_outside_study():
    people, visits = steady()
    main = people.assign(w=visits.w[::3].to_numpy())
    long = visits.assign(id=(2**60 + visits.id).astype("Int64").mask(visits.id == 7))
    fits = [osmee.gam(STEADY, main, validation=own).fit() for own in (long, visits[visits.id != 7])]
    assert_allclose(*(each.params for each in fits))


@pytest.mark.parametrize(("dtype", "first"), [(np.float64, 2**54), (np.float32, 2**25)])
def test_ids_that_floats_have_rounded_warn(dtype, first):
    rows = steady()[1].assign(y=np.random.default_rng(0).normal(size=450))
    with pytest.warns(osmee.OsmeeWarning, match="different ones may have become one"):
        osmee.gam("y ~ w + re(id)", rows.assign(id=(first + rows.id).astype(dtype)))
    osmee.gam("y ~ w + re(id)", rows.assign(id=(first + rows.id).astype("Int64")))


@pytest.mark.parametrize("zoned", [0, 1], ids=["data", "readings"])
def test_a_zone_in_one_table_is_that_of_the_other(zoned):
    start = pd.Timestamp("2020-01-06 09:00")
    tables = [each.assign(t=start + pd.to_timedelta(each.t, "h")) for each in moving()]
    expected = fit(MOVING, *tables)
    tables[zoned] = tables[zoned].assign(t=tables[zoned].t.dt.tz_localize("Asia/Tokyo"))
    with pytest.warns(osmee.OsmeeWarning, match="has the time zone Asia/Tokyo in"):
        assert_allclose(fit(MOVING, *tables).params, expected.params, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("factor", [365.25, 12, 7])
@pytest.mark.parametrize("which", [0, 1], ids=["data", "readings"])
def test_two_units_of_time_warn(which, factor):
    tables = [*moving()]
    tables[which] = tables[which].assign(t=factor * tables[which].t)
    with pytest.warns(osmee.OsmeeWarning, match="same units and origin") as caught:
        osmee.gam(MOVING, tables[0], readings=tables[1])
    assert len(caught) == 1


def test_rows_at_the_baseline_are_not_in_other_units():
    rows, visits = moving()
    assert fit(MOVING, rows[rows.t == 0], visits).check().ok.filter(like="time").all()


@pytest.mark.parametrize("occasion", ["weekend", "C(weekend)"])
def test_a_reading_with_a_blank_occasion_is_dropped(occasion):
    people, visits = steady()
    visits["weekend"] = np.random.default_rng(1).integers(0, 2, 450) * 1.0
    visits.loc[[5, 6, 7, 8], "weekend"] = np.nan  # among them, all three of one subject's
    formula = STEADY.replace("id,", f"id, occasion='{occasion}',")
    results = fit(formula, people, visits)
    assert results.nobs == 149
    assert_allclose(results.params, fit(formula, people, visits.dropna()).params)
    with pytest.raises(osmee.OsmeeError, match="occasion of w in readings=, in rows 5, 6, 7, 8"):
        fit(formula, people, visits, missing="raise")


def test_a_kept_row_with_a_blank_occasion_has_no_reading():
    people, visits = steady()
    rows = visits.assign(y=np.random.default_rng(1).normal(people.y[visits.id]))
    formula = STEADY.replace("id,", "id, occasion='visit', missing='keep',")
    blank = rows.assign(visit=rows.visit.mask(rows.index == 4))
    fits = [osmee.gam(formula, d).fit() for d in (blank, blank.assign(w=rows.w.drop(4)))]
    assert_allclose(*(each.params for each in fits))


@pytest.mark.parametrize("step", [1e-9, 1.0])
@pytest.mark.parametrize("columns", [["id", "w"], ["id", "visit", "w"]])
def test_a_doubled_table_warns(step, columns):
    people, visits = steady()
    visits = visits.assign(w=(visits.w / step).round() * step)[columns]
    osmee.gam(STEADY, people, readings=visits)
    with pytest.warns(osmee.OsmeeWarning, match="identical to an earlier one in every column"):
        osmee.gam(STEADY, people, readings=pd.concat([visits, visits]))


@pytest.mark.parametrize("in_a_table", [False, True])
def test_a_few_pasted_rows_warn_under_time(in_a_table):
    rows, visits = moving()
    visits = visits.assign(y=rows.y, w=visits.w.round(1))
    pasted = pd.concat([visits, visits[:3]])
    with pytest.warns(osmee.OsmeeWarning, match=r"3 rows are identical .*\(rows 0, 1, 2\)"):
        osmee.gam(MOVING, rows if in_a_table else pasted, readings=pasted if in_a_table else None)


@pytest.mark.filterwarnings("ignore:me.w.:")
@pytest.mark.parametrize("step", [0.01, 0.1, 0.5, 2, 4])
def test_chance_ties_of_rounded_readings_are_quiet(step):
    for seed in range(4):
        people, visits = steady(seed)
        rounded = visits.assign(w=(visits.w / step).round() * step, sex=visits.id % 2)
        osmee.gam(STEADY, people, readings=rounded.drop(columns="visit"))

"""A table of readings gives what the same readings give in columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee

N = 400


def study(skewed=False, seed=0):
    """The wide frame, its subjects, and the long table. Subjects have from 0 to 4 readings."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=N)
    x, u = 0.5 * z + rng.normal(size=(2, N))
    x = np.exp(x / 2) if skewed else x
    errors = rng.normal(0, 0.7, (4, N))
    taken = np.arange(4)[:, None] < np.resize([3, 1, 4, 2, 2, 3, 0, 4], N)
    w = np.where(taken, x * rng.gamma(5, 0.2, (4, N)) if skewed else x + errors, np.nan)
    v = np.where(taken, u + 0.6 * errors + rng.normal(0, 0.5, (4, N)), np.nan)
    death = rng.exponential(np.exp(-0.5 * x))
    people = pd.DataFrame({"id": [f"P{i}" for i in rng.permutation(N)], "z": z})
    people = people.assign(y=rng.normal(x + z, 0.5), t=np.minimum(death, 1), died=death < 1)
    people = people.assign(weight=rng.uniform(1, 3, N), psu=np.arange(N) % 20)
    wide = people.assign(
        **{
            f"{name}{k or ''}": own[k]
            for name, own in zip("wv", (w, v), strict=True)
            for k in range(4)
        }
    )
    long = pd.DataFrame({"id": np.tile(people.id, 4), "w": w.ravel(), "v": v.ravel()}).dropna()
    return wide, people, long


def both(formula, skewed=False, **arguments):
    wide, people, long = study(skewed)
    columns = {name: f"replicates=[{name}1, {name}2, {name}3]" for name in "wv"}
    return (
        osmee.gam(formula.format(w="group=id", v="group=id"), people, readings=long, **arguments),
        osmee.gam(formula.format(**columns), wide, **arguments),
    )


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("y ~ z + me(w, {w}, k=8)", {}),
        ("y ~ z + me(w, {w}, k=8)", {"skewed": True}),
        ("y ~ z + me(w, {w}, k=8, error='multiplicative')", {"skewed": True}),
        ("y ~ z + me(w, {w}, bs='linear', missing='keep')", {}),
        ("y ~ me(w, {w}, bs='linear') + me(v, {v}, bs='linear')", {}),
        ("y ~ z + me(w, {w}, bs='linear')", {"survey": osmee.Survey("weight", psu="psu")}),
        ("y ~ me(w, {w}, bs='linear', by=z > 0) + re(psu)", {}),
        ("Surv(t, died) ~ z + me(w, {w}, bs='linear')", {}),
    ],
)
def test_it_gives_the_wide_fit(formula, arguments):
    long, wide = (model.fit() for model in both(formula, **arguments))
    assert_allclose(long.params, wide.params, atol=1e-8)
    assert_allclose(long.bse, wide.bse, atol=1e-8)
    assert long.nobs == wide.nobs and not np.allclose(long.params, long.naive.params, rtol=0.02)


def test_predictions_risks_and_resamples_are_the_wide_ones(tmp_path):
    wide_frame, people, visits = study()
    long, wide = (model.fit() for model in both("Surv(t, died) ~ z + me(w, {w}, bs='linear')"))
    assert_allclose(long.bootstrap(5).bse, wide.bootstrap(5).bse)
    assert_allclose(
        long.sensitivity([0.5]).results[0.5].params, wide.sensitivity([0.5]).results[0.5].params
    )
    few, columns = people.head(8), wide_frame.head(8)
    risks = long.get_risk(few, 0.5, readings=visits)
    pd.testing.assert_frame_equal(risks, wide.get_risk(columns, 0.5, at="observed"))
    assert_allclose(long.predict_survival(few, 0.5, readings=visits)[0.5], 1 - risks.risk, 1e-3)
    assert "from a table of readings" in long.methods()
    long.remove_data()
    long.save(tmp_path / "model")
    found = osmee.load(tmp_path / "model").predict(few, readings=visits)
    assert_allclose(found, wide.predict(columns, at="observed"))
    assert found.isna().tolist() == columns.w.isna().tolist()


def test_hundreds_of_readings_leave_the_closed_form():
    _, people, long = study()
    many = pd.DataFrame({"id": people.id[0], "w": np.random.default_rng(1).normal(2, 0.7, 300)})
    long = pd.concat([long.query("id != @people.id[0]"), many])
    results = osmee.gam("y ~ me(w, group=id, bs='linear')", people, readings=long).fit()
    by_subject = long.groupby("id").w
    pooled = (by_subject.var(ddof=0) * by_subject.size()).sum() / (by_subject.size() - 1).sum()
    assert results.sigma_w.iloc[0] == pytest.approx(pooled**0.5)
    expected = [many.w.mean(), (pooled / 300) ** 0.5]
    assert_allclose(results.latent("me(w)").iloc[0], expected, rtol=0.005)


def test_rows_of_one_subject_share_its_readings():
    wide, people, long = study()
    twice = [pd.concat([each, each.assign(y=each.y + each.z**2)]) for each in (people, wide)]
    ours = osmee.gam("y ~ me(w, group=id, bs='linear')", twice[0], readings=long).fit()
    formula = "y ~ me(w, group=id, replicates=[w1, w2, w3], bs='linear')"
    assert_allclose(ours.bse, osmee.gam(formula, twice[1]).fit().bse)


def test_readings_with_their_own_errors_are_weighed_by_them():
    rng = np.random.default_rng(0)
    x, owner, se = rng.normal(size=N), np.arange(3 * N) % N, rng.uniform(0.3, 2, 3 * N)
    long = {"id": owner, "w": rng.normal(x[owner], se), "se": se}
    people, precision = (
        pd.DataFrame({"id": range(N), "y": rng.normal(x)}),
        np.bincount(owner, se**-2),
    )
    means = people.assign(w=np.bincount(owner, long["w"] / se**2) / precision, se=precision**-0.5)
    ours = osmee.gam("y ~ me(w, se, group=id, bs='linear')", people, readings=long).fit()
    assert_allclose(ours.params, osmee.gam("y ~ me(w, se, bs='linear')", means).fit().params)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ids: ids.str.lower(), "'p\\d+' in readings= but 'P\\d+' in the data.*case, spaces"),
        (lambda ids: ids.where(ids != "P7", "P7 "), "'P7 ' in readings= but 'P7'"),
        (lambda ids: "other " + ids, "No id in readings="),
    ],
)
def test_identifiers_that_nearly_match(spoil, message):
    _, people, long = study()
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("y ~ me(w, group=id)", people, readings=long.assign(id=spoil(long.id)))


def test_identifiers_of_other_types():
    _, people, long = study()
    people, text = people.assign(id=people.id.str[1:].astype(int)), long.id.str[1:]
    with pytest.raises(osmee.OsmeeError, match="differ only in type"):
        osmee.gam("y ~ me(w, group=id)", people, readings=long.assign(id=text))
    fits = [
        osmee.gam("y ~ me(w, group=id, k=5)", people, readings=long.assign(id=ids)).fit().params
        for ids in (text.astype(int), text.astype(float), text.astype(int).astype("category"))
    ]
    assert np.ptp(fits, axis=0).max() == 0


def test_readings_with_no_subject_warn_but_a_subset_does_not():
    _, people, long = study()
    with pytest.warns(osmee.OsmeeWarning, match="3 of its rows have no subject"):
        lost = osmee.gam("y ~ me(w, group=id, k=5)", people[1:], readings=long).fit()
    chosen = osmee.gam("y ~ me(w, group=id, k=5)", people, readings=long, subset=people.index > 0)
    assert_allclose(lost.params, chosen.fit().params)


def test_a_mistyped_reading_is_named_in_its_own_table():
    _, people, long = study()
    long.loc[long.index[-1], "w"] = 400
    with pytest.warns(osmee.OsmeeWarning) as said, pytest.raises(osmee.OsmeeError):
        osmee.gam("y ~ me(w, group=id, error_dist='normal')", people, readings=long)
    assert f"w in readings= has an outlier, 400 (row {long.index[-1]})" in str(said[0].message)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ me(w, 0.7)", "name the column that links both"),
        ("y ~ z", "readings= needs a term"),
        ("y ~ me(w, group=psu)", "readings= has no column 'psu'"),
        ("y ~ me(w, group=id, time=v)", "must also be a column of the data"),
        ("y ~ me(w, group=id, occasion=True)", 'occasion="C\\(visit\\)"'),
    ],
)
def test_refusals(formula, message):
    _, people, long = study()
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, people, readings=long)


def dated():
    """Readings in years 0 to 3, and a response in year 2."""
    _, people, long = study()
    return people.assign(year=2.0), long.assign(year=1.0 * long.groupby("id").cumcount())


def test_dates_in_only_one_table_are_refused():
    people, long = dated()
    long["year"] = pd.Timestamp("2020") + pd.to_timedelta(365 * long.year, "D")
    with pytest.raises(osmee.OsmeeError, match="2020-01-01.* but 2.0 in the data.*is a date"):
        osmee.gam("y ~ me(w, group=id, time=year)", people, readings=long)


def test_times_in_other_units_warn():
    (people, long), formula = dated(), "y ~ z + me(w, group=id, time=year, bs='linear')"
    assert osmee.gam(formula, people, readings=long).fit().check().ok.all()
    with pytest.warns(osmee.OsmeeWarning, match="from 0 to 3, but half of the rows are at 730"):
        osmee.gam(formula, people.assign(year=730), readings=long)

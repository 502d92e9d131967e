import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee
from tests.simulate import FAMILIES, GRID, assert_halves_error, curve, noisy, respond

DESIGNS = {
    "per row": "me(w, sigma_w=se",
    "reliability": "me(w, reliability=1 / 1.36",
    "replicates": "me(w, replicates=[w2, w3]",
    "validation": "me(w, truth=known",
    "berkson": "me(w, 0.6, error='berkson'",
    "multiplicative": "me(w, 0.3, error='multiplicative'",
    "one reading a subject": "me(w, 0.6, group=id",
    "long form": "me(w, group=id",
}


def recorded(design, n, family="gaussian", seed=0):
    """Data in one design, and the arguments with which to score its curve."""
    rng = np.random.default_rng([seed, 1])
    data, scoring = noisy(n, seed=seed).assign(id=np.arange(n) // 2), {}
    noise, signal = rng.normal(size=(3, n)), None
    if design == "per row":
        data["se"] = rng.choice([0, 0.001, 0.5, 1], n, p=[0.1, 0.1, 0.4, 0.4])
        data["w"] = data.x + data.se * noise[0]
    elif design == "replicates":
        data["w2"] = (data.x + 0.6 * noise[1]).where(rng.random(n) < 0.4)
        data["w3"] = (data.x + 0.6 * noise[2]).where(rng.random(n) < 0.2)
    elif design == "validation":
        data["w"], data["known"] = 0.3 + 0.8 * data.w, data.x.where(rng.random(n) < 0.15)
    elif design == "berkson":
        data["x"] = data.w + 0.6 * noise[0]
    elif design == "multiplicative":
        data["x"] = np.exp(0.5 * data.x)
        data["w"], signal = data.x * np.exp(0.3 * noise[0]), curve(2 * np.log(data.x))
        scoring = {"grid": np.exp(GRID / 2), "f": lambda x: curve(2 * np.log(x))}
    elif design == "one reading a subject":
        data[["x", "w"]] = data[["x", "w"]].to_numpy()[data.id]
    elif design == "long form":
        data["x"] = data.x.to_numpy()[data.id]
        data["w"] = data.x + 0.6 * noise[0]
    return data.assign(
        y=respond(family, (curve(data.x) if signal is None else signal).to_numpy(), rng)
    ), scoring


@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize("design", DESIGNS)
def test_each_design_halves_the_error(design, method):
    data, scoring = recorded(design, 10_000 if method == "pql" else 3000)
    results = osmee.gam(f"y ~ {DESIGNS[design]}, k=20)", data).fit(method)
    assert_halves_error(results, **scoring)  # which predicts from the first column alone
    latent = results.latent("me(w)")
    assert np.mean((latent["mean"] - data.x) ** 2) == pytest.approx(np.mean(latent.sd**2), rel=0.12)
    assert_allclose(results.predict(data, at="observed"), results.fittedvalues)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "design"), list(enumerate(DESIGNS)))
@pytest.mark.parametrize("turn", range(3))
@pytest.mark.filterwarnings("ignore:The response is overdispersed")  # 1 sound sample in 20
def test_designs_combine_with_families_laws_and_other_terms(number, design, turn):
    family = FAMILIES[(3 * number + turn + 4 * (number // 4)) % len(FAMILIES)]
    data = recorded(design, 400, family)[0].assign(g=np.resize(["a", "b", "b"], 400))
    data["u"] = data.v + np.random.default_rng(9).normal(0, 0.4, 400)
    law = (
        ""
        if design == "berkson"
        else [", x_dist='flexible'", ", x_dist='deconv'", ", given='g'"][turn]
    )
    right = [", by=g) + s(v)", ") + me(u, 0.4, bs='linear')", ") + re(id)"][turn]
    method = "pql" if family.startswith("quasi") or (number + turn) % 2 else "likelihood"
    results = osmee.gam(f"y ~ {DESIGNS[design]}, k=8{law}{right}", data, family).fit(method)
    assert results.converged
    assert np.isfinite(results.bse).all()
    # The truth rises through its middle, and the correction must steepen that.
    ends = data.iloc[[0, 0]].assign(
        w=[0.7, 1.4] if design == "multiplicative" else [-0.7, 0.7], id=-1
    )
    ours, naive = (
        np.diff(r.predict(ends, which="linear", at="true").to_numpy().reshape(2, -1)[:, 0])
        for r in (results, results.naive)
    )
    assert ours > 0
    assert ours != naive


def test_pooled_variance_and_each_rows_precision():
    data = recorded("replicates", 600)[0]
    results = osmee.gam("y ~ me(w, replicates=[w2, w3])", data).fit()
    readings = data[["w", "w2", "w3"]]
    number = readings.count(axis=1)
    pooled = (readings.var(axis=1) * (number - 1)).sum() / (number - 1).sum()
    assert results.sigma_w["me(w)"] == pytest.approx(pooled**0.5)
    precision = (results.latent("me(w)").sd ** -2).groupby(number).mean()
    assert_allclose(np.diff(precision), 1 / pooled, rtol=1e-6)
    assert f"pooled from {(number > 1).sum()} rows" in str(results.summary())
    # A new row is sharpened by the readings that it brings.
    one, three = (
        results.predict({"w": [1.0], **more}, at="observed")[0]
        for more in ({}, {"w2": [1], "w3": [1]})
    )
    assert one < three < results.predict({"w": [1.0]})[0]


def test_long_form_equals_wide_form():
    wide = recorded("replicates", 300)[0].drop(columns="id").rename_axis("id").reset_index()
    long = wide.melt(["id", "y"], ["w", "w2", "w3"], value_name="reading").dropna()
    first = osmee.gam("y ~ me(w, replicates=[w2, w3])", wide).fit()
    with pytest.warns(osmee.OsmeeWarning, match="y is the same in all rows of each id"):
        second = osmee.gam("y ~ me(reading, group=id, bs='linear')", long).fit()
    assert_allclose(second.latent("me(reading)").iloc[:300], first.latent("me(w)"), rtol=1e-6)


def test_reliability_is_a_way_to_state_sigma():
    data = noisy(300)
    results = osmee.gam("y ~ me(w, reliability=0.8)", data).fit()
    sigma = (0.2 * data.w.var()) ** 0.5
    assert_allclose(results.params, osmee.gam(f"y ~ me(w, {sigma})", data).fit().params, atol=1e-8)
    assert_allclose([results.sigma_w["me(w)"], results.reliability["me(w)"]], [sigma, 0.8])


def test_validated_rows_keep_their_value_and_the_bias_is_found():
    data = recorded("validation", 2000)[0]
    data["w"] = 100 - 20 * data.w
    results = osmee.gam("y ~ me(w, truth=known)", data).fit()
    latent, known = results.latent("me(w)"), data.known.notna()
    assert_allclose(latent[known], data.loc[known, ["x"]].assign(sd=0), atol=1e-12)
    slope, intercept = np.polyfit(data.known[known], data.w[known], 1)
    assert f"w = {intercept:.4g} - {-slope:.4g} known" in " ".join(str(results.summary()).split())
    assert_allclose(results.predict({"w": GRID}), curve(GRID), atol=0.15)


def test_rows_with_no_error_are_exact():
    data = recorded("per row", 500)[0]
    results = osmee.gam("y ~ me(w, se)", data).fit()
    exact = data.se == 0
    assert_allclose(results.fittedvalues[exact], results.predict(data)[exact])
    new = results.predict({"w": [1.0] * 3, "se": [0, 1, np.nan]}, at="observed")
    assert new[0] == pytest.approx(results.predict({"w": [1.0]})[0])
    assert new[1] < new[0]
    assert np.isnan(new[2])


def test_readings_that_differ_systematically_are_flagged():
    data = recorded("replicates", 600)[0]
    with pytest.warns(osmee.OsmeeWarning, match="differ systematically: w2 minus w"):
        osmee.gam("y ~ me(w, replicates=[w2])", data.assign(w2=data.w2 + 0.4))


def spoil(column, rows, value):
    return lambda data: data.assign(**{column: data[column].mask(data.index.isin(rows), value)})


@pytest.mark.parametrize(
    ("design", "term", "change", "message"),
    [
        ("per row", "me(w, se)", spoil("se", [3, 7], -1), "sigma_w=se is -1 in rows 3, 7"),
        ("per row", "me(w, se)", spoil("se", [5], np.nan), "sigma_w=se is nan in row 5.*missing"),
        (
            "replicates",
            "me(w, replicates=[w2])",
            spoil("w2", range(100), np.nan),
            "no row has two readings among w, w2",
        ),
        ("replicates", "me(w, 0.5, replicates=[w2])", None, "sigma_w=0.5 and replicates"),
        ("replicates", "me(w, replicates=[w])", None, "repeated"),
        ("replicates", "me(w, replicates=[w2], error='berkson')", None, "is no measurement"),
        (
            "validation",
            "me(w, truth=known)",
            spoil("known", range(10, 100), np.nan),
            r"known is known for \d validated rows",
        ),
        ("validation", "me(v, truth=x)", None, "no clear relation"),
        ("validation", "me(w, truth=x, group=id)", None, "differs within a subject"),
        (
            "multiplicative",
            "me(w, 0.3, error='multiplicative')",
            spoil("w", [4], 0),
            "w is 0 in row 4",
        ),
        (
            "berkson",
            "me(w, 0.6, error='berkson', x_dist='deconv')",
            None,
            "cannot be joined with x_dist=",
        ),
        (
            "long form",
            "me(w, 0.6, error='berkson', group=id)",
            None,
            "repeat readings have no meaning",
        ),
        ("one reading a subject", "me(w, group=id)", None, "w never varies within a subject of id"),
        (
            "long form",
            "me(w, group=id) + me(v, 0.1, group=y)",
            None,
            "group=id cannot be joined with group=y",
        ),
    ],
)
def test_bad_designs(design, term, change, message):
    data = recorded(design, 100)[0]
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ {term}", change(data) if change else data)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ({("w", "q"): 0.3}, "must name two"),
        ({("w", "v"): 1.2}, "between -1 and 1"),
        (0.3, "must map pairs"),
    ],
)
def test_bad_error_correlations(pairs, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam("y ~ me(w, 0.6) + me(v, 0.2)", noisy(100), error_corr=pairs)


def test_subjects_may_have_any_labels_and_order():
    data = recorded("long form", 300)[0]
    other = data.assign(id=pd.Categorical("s" + data.id.astype(str))).sample(frac=1, random_state=0)
    first, second = (osmee.gam("y ~ me(w, group=id, k=10)", frame).fit() for frame in (data, other))
    assert_allclose(first.params, second.params, atol=1e-7)

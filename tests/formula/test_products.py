"""Products with a smooth, and other spellings that users bring from elsewhere."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import osmee


def moderated(n=3000, moderation=0.0):
    rng = np.random.default_rng(0)
    g, x = rng.binomial(1, 0.5, n), rng.normal(4, 1, n)
    y = rng.normal((0.5 + moderation * g) * x)
    columns = {"g": g, "f": rng.choice(list("abc"), n), "w": rng.normal(x, 0.5), "y": y}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    "terms", ["g * {}", "{} * f", "f + f:{}", "f:{}", "g:{}", "0 + f:{}", "C(g) * {} + f"]
)
def test_an_exact_product_is_least_squares(terms):
    data = moderated(200, 0.3)
    ours = osmee.gam("y ~ " + terms.format("s(w, bs='linear')"), data).fit()
    theirs = smf.ols("y ~ " + terms.format("w"), data).fit()
    assert_allclose(np.sort(ours.params), np.sort(theirs.params))
    assert_allclose(np.sort(ours.bse), np.sort(theirs.bse))


@pytest.mark.parametrize("moderation", [0, 0.4])
@pytest.mark.parametrize(("g", "label"), [("g", "me(w):g"), ("C(g)", "me(w):C(g)[T.1]")])
def test_a_moderation_is_corrected_and_not_invented(g, label, moderation):
    results = osmee.gam(f"y ~ {g} * me(w, 0.5, bs='linear')", moderated(20000, moderation)).fit()
    assert_allclose(results.params[["me(w)", label]], [0.5, moderation], atol=0.04)


def test_a_level_has_the_main_curve_plus_its_own():
    results = osmee.gam("y ~ C(g) * me(w, 0.5, k=6)", moderated(500, 0.4)).fit()
    slopes = [np.diff(results.predict({"g": g, "w": [3.5, 4.5]})).item() for g in (0, 1)]
    own = results.smooth("me(w):C(g)[T.1]", at=[4.5], ref=3.5)["fit"].item()
    assert own == pytest.approx(slopes[1] - slopes[0])


def test_backticks_lazy_frames_and_streams():
    data = moderated(200)
    expected = osmee.gam("y ~ g + me(w, 0.5)", data).fit().predict(data).to_numpy()
    named = data.drop(columns="f").rename(columns={"w": "body fat", "y": "y.1"})
    table = pa.Table.from_pandas(named)
    for source in (lambda: named, pl.from_arrow(table).lazy, table.to_reader):
        results = osmee.gam("`y.1` ~ `g` + me(`body fat`, 0.5)", source()).fit()
        assert_allclose(results.predict(source()), expected)


def test_the_methods_name_the_shifts_of_many_repeats():
    data, rng = moderated(300), np.random.default_rng(1)
    data[list("abcde")] = rng.normal(data.w, 0.5, (5, 300)).T + np.arange(5) / 10
    formula = "y ~ me(a, replicates=[b, c, d, e], occasion=True, bs='linear')"
    assert "4 effects of the reading's column" in osmee.gam(formula, data).fit().methods()


def test_a_further_predictor_takes_a_product():
    data = moderated(400)
    fits = [
        osmee.gam("y ~ w", data, dispersion=terms).fit()
        for terms in ("g * s(w, bs='linear')", "g * w")
    ]
    assert_allclose(*(np.sort(each.params) for each in fits), atol=1e-3)


def test_a_repeat_that_measures_the_response_is_not_said_to_have_another_scale():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 2000))
    data = {"y": y, "a": rng.normal(x + 0.03 * y, 0.6), "b": rng.normal(x + 0.4 * y, 0.6)}
    with pytest.warns(osmee.OsmeeWarning, match="relate differently to the response"):
        osmee.gam("y ~ me(a, replicates=[b], bs='linear')", data)

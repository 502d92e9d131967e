"""Scales, whose error comes from their items."""

import numpy as np
import pandas as pd
import pytest

import osmee
from osmee.data.readings.items import _reversal_advice
from osmee.diagnostics.warn import held_warnings

ITEMS = ["a", "b", "c", "d"]
FORMULA = "y ~ me(score, items=[a, b, c, d], bs='linear')"


def scale(n=2000, seed=0):
    """Four items with their own means and heavy-tailed errors. Their sum's true slope is 1/4."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    items = x[:, None] + np.arange(4) + rng.laplace(size=(n, 4))
    data = pd.DataFrame(items, columns=ITEMS)
    return data.assign(score=data.sum(axis=1), y=rng.normal(x, 0.3))


def test_the_reliability_is_cronbachs_alpha_and_the_naive_fit_uses_the_score(tmp_path):
    data = scale()
    alpha = 4 / 3 * (1 - data[ITEMS].var().sum() / data.score.var())
    results = osmee.gam(FORMULA, data).fit()
    naive = np.polyfit(data.score, data.y, 1)[0]
    assert results.reliability.iloc[0] == pytest.approx(alpha, abs=1e-3)
    assert results.naive.params.iloc[1] == pytest.approx(naive)
    assert results.params.iloc[1] == pytest.approx(naive / alpha, rel=2e-3)
    assert "Cronbach's alpha" in results.methods()
    results.save(tmp_path / "model")
    assert str(osmee.load(tmp_path / "model").summary()) == str(results.summary())


def test_the_standard_error_of_the_error_sd_is_its_scatter_over_samples():
    specs = [
        osmee.gam(FORMULA, scale(150, seed))._state.inputs.formula.errors[0] for seed in range(80)
    ]
    sds, ses = np.array([(float(each.sigma_w), each.sigma_w_se) for each in specs]).T
    assert sds.mean() == pytest.approx(8**0.5, rel=0.02)
    assert ses.mean() == pytest.approx(sds.std(), rel=0.2)


def test_a_mean_of_the_answered_items():
    data = scale(6000)
    data[ITEMS] = (data[ITEMS] - np.arange(4)).mask(
        np.random.default_rng(1).random((6000, 4)) < 0.2
    )
    results = osmee.gam(FORMULA, data.assign(score=data[ITEMS].mean(axis=1))).fit()
    assert results.params.iloc[1] == pytest.approx(1, abs=0.05)


def test_a_reversed_item():
    data = scale().assign(d=lambda frame: 6 - frame.d)
    with pytest.raises(osmee.OsmeeError, match="write -d in items="):
        osmee.gam(FORMULA, data)
    mended = osmee.gam(FORMULA.replace("d]", "-d]"), data).fit()
    assert mended.params.iloc[1] == pytest.approx(osmee.gam(FORMULA, scale()).fit().params.iloc[1])
    data = data.assign(e=scale(seed=1).a / 2 + data.y, f=scale(seed=2).a / 2 + data.y)
    with pytest.warns(osmee.OsmeeWarning, match=r"reversed items.*: d \(-0"):
        osmee.gam("y ~ me(a + b + c + d + e + f, items=[a, b, c, d, e, f])", data)


@pytest.mark.parametrize(("loading", "least", "most"), [(0, 0, 0.03), (-0.6, 0.95, 1)])
def test_how_often_an_unrelated_item_and_a_reversed_one_are_named(loading, least, most):
    spec = osmee.gam(FORMULA, scale(50))._state.inputs.formula.errors[0]
    rng, loadings = np.random.default_rng(0), np.array([[loading], [0.6], [0.7], [0.7]])
    samples = (
        rng.normal(loadings * rng.normal(size=100), np.sqrt(1 - loadings**2)) for _ in range(500)
    )
    rate = np.mean([bool(_reversal_advice(spec, items, np.ones(100))) for items in samples])
    assert least <= rate <= most


def test_a_bounded_scale_is_not_taken_for_a_selection():
    data = scale()
    data[ITEMS] = (data[ITEMS] - np.arange(4) + 4).round().clip(1, 5)
    with held_warnings() as said:
        osmee.gam(FORMULA, data.assign(score=data[ITEMS].sum(axis=1)))
    assert not any("stop abruptly" in each for each in said)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ me(score, items=[a])", "two or more columns"),
        ("y ~ me(score, items=[a, b])", "not the sum or the mean"),
        ("y ~ me(score, 1, items=[a, b, c, d])", "Keep only one"),
        ("y ~ me(score, items=[a, b, c, d], lod=0)", "items= cannot be joined with lod="),
        ("y ~ a + me(score, items=[a, b, c, d])", "treats a as exact"),
        ("y ~ me(a - b, items=[a, -b])", "nothing in common"),
        ("me(y, 1, reliability=0.8) ~ a", "Keep only one"),
    ],
)
def test_bad_input(formula, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, scale(200))


def test_a_scale_as_the_response_has_only_its_intrinsic_variance():
    data = scale(5000)
    results = osmee.gam("me(score, items=[a, b, c, d]) ~ y", data).fit()
    assert results.scale == pytest.approx(16 * 0.09 / 1.09, abs=0.4)
    assert results.params.iloc[1] == pytest.approx(np.polyfit(data.y, data.score, 1)[0])

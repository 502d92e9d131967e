"""One spoiled cell leaves the fit near the clean one, or draws a warning or an error."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import osmee

N, LINE = 400, "bs='linear'"
#: Each formula, its arguments, and the columns that it reads beside y, z and w.
DESIGNS = {
    "stated": (f"y ~ z + me(w, 6, {LINE})", {}, []),
    "curve": ("y ~ s(z, k=5) + me(w, 6, k=8)", {}, []),
    "row SEs": (f"y ~ z + me(w, se, {LINE})", {}, ["se"]),
    "reliability": (f"y ~ z + me(w, reliability=0.8, {LINE})", {}, []),
    "cv": (f"y ~ z + me(w, cv=0.05, {LINE})", {}, []),
    "repeats": (f"y ~ z + me(w, replicates=[w2, w3], {LINE})", {}, ["w2", "w3"]),
    "subjects": (f"y ~ z + me(w, group=id, {LINE})", {}, ["id"]),
    "validated": (f"y ~ z + me(w, truth=gold, {LINE})", {}, ["gold"]),
    "differential": (f"y ~ z + me(w, truth=gold, differential=True, {LINE})", {}, ["gold"]),
    "references": (f"y ~ z + me(w, reference=[w2, w3], {LINE})", {}, ["w2", "w3"]),
    "instrument": (f"y ~ z + me(w, instrument=w2, {LINE})", {}, ["w2"]),
    "Berkson": (f"y ~ z + me(w, 6, error='berkson', {LINE})", {}, []),
    "multiplicative": (f"y ~ z + me(w, 0.05, error='multiplicative', {LINE})", {}, []),
    "limits": (f"y ~ z + me(w, 6, lod=105, upper=160, {LINE})", {}, []),
    "selected": (f"y ~ z + me(w, 6, selected=(70, None), {LINE})", {}, []),
    "pair": (f"y ~ me(z, replicates=[z2], {LINE}) + me(w, replicates=[w2], {LINE})", {}, ["z2"]),
    "error bars": (f"me(y, se) ~ z + me(w, 6, {LINE})", {}, ["se"]),
    "factor": (f"y ~ mc(s, sensitivity=0.9, specificity=0.9) + z + me(w, 6, {LINE})", {}, ["s"]),
    "counts": (f"count ~ z + me(w, 6, {LINE})", {"family": "poisson", "exposure": "t"},
               ["count", "t"]),
    "events": (f"event ~ z + me(w, 6, {LINE})", {"family": "binomial"}, ["event"]),
    "Cox": (f"Surv(t, event) ~ z + me(w, 6, {LINE})", {}, ["t", "event"]),
    "survey": (f"y ~ z + me(w, 6, {LINE})", {"survey": osmee.Survey(weights="t")}, ["t"]),
    "precisions": (f"y ~ z + me(w, 6, {LINE})", {"var_weights": "t"}, ["t"]),
}  # fmt: skip
SPOILERS = {
    "ten times": lambda value: 10 * value,
    "a tenth": lambda value: value / 10,
    "negated": lambda value: -value,
    **{str(code): lambda _, code=code: code for code in (0, 999, -999, 1e9, np.inf, np.nan, "?")},
}


@cache
def clean_frame():
    rng = np.random.default_rng(0)
    x, z = rng.normal(130, 15, N // 2).repeat(2), rng.normal(50, 10, N)
    data = pd.DataFrame(rng.normal(x, 6, (3, N)).T, columns=["w", "w2", "w3"])
    data = data.assign(z=z, z2=rng.normal(z, 3), id=np.arange(N) // 2, t=rng.uniform(1, 2, N))
    risk = np.exp((x - 130) / 30)
    return data.assign(
        y=rng.normal(x + z, 9),
        se=rng.uniform(5, 7, N),
        gold=np.where(np.arange(N) < 150, x, np.nan),
        count=rng.poisson(3 * data.t * risk),
        event=1 * (rng.random(N) < risk / (1 + risk)),
        s=rng.integers(2, size=N),
    )


def outcome(design, data):
    """The predictions at four places and their SEs, and whether the fit spoke."""
    formula, arguments, _ = DESIGNS[design]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", osmee.OsmeeWarning)
        results = osmee.gam(formula, data, **arguments).fit()
    places = {"w": [115, 145, 130, 130], "z": [50, 50, 40, 60], "t": 1, "s": 0}
    table = results.get_prediction(places, which="linear").summary_frame()
    return table["mean"], table["mean_se"], bool(said)


@cache
def clean_outcome(design):
    return outcome(design, clean_frame())


def silent_shift(design, column, row, spoiler):
    """In standard errors of the clean fit. It is 0 if there was a warning or an error."""
    data = clean_frame().copy()
    value = SPOILERS[spoiler](data.loc[row, column])
    data[column] = data[column].astype(object if isinstance(value, str) else float)
    data.loc[row, column] = value
    try:
        found, _, has_spoken = outcome(design, data)
    except osmee.OsmeeError:
        return 0.0
    clean, se, _ = clean_outcome(design)
    return 0.0 if has_spoken else float(np.max(np.abs(found - clean).to_numpy() / se))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_clean_fit_is_silent(design):
    assert not clean_outcome(design)[2]


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@settings(max_examples=12)
@given(data=st.data(), row=st.integers(0, 149), spoiler=st.sampled_from([*SPOILERS]))
def test_one_spoiled_cell(design, data, row, spoiler):
    column = data.draw(st.sampled_from(["y", "z", "w", *DESIGNS[design][2]]))
    assert silent_shift(design, column, row, spoiler) < 2

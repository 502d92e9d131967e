"""Properties that hold for any model, on seeded random cases."""

import contextlib
import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import osmee
from tests.simulate import FAMILIES, GRID, noisy

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")


@st.composite
def cases(draw):
    family = draw(st.sampled_from(FAMILIES))
    method = draw(st.sampled_from(["pql"] if family.startswith("quasi") else ["pql", "likelihood"]))
    bs = draw(st.sampled_from(["'tp', k=9", "'cr', k=9", "'ps', k=9", "'trunc', k=9", "'linear'"]))
    law = draw(st.sampled_from(["normal", "flexible", "deconv"]))
    others = draw(st.sampled_from(["1", "v", "s(v, k=5)"]))
    data = noisy(240, family, 0.5, draw(st.integers(0, 1000)))

    def fit(frame, sigma=0.5, **arguments):
        formula = f"y ~ {others} + me(w, {sigma}, bs={bs}, x_dist='{law}')"
        return osmee.gam(formula, frame, family, **arguments).fit(method)

    return data, fit


def table(results, w=GRID, v=0.0):
    return results.get_prediction({"w": w, "v": v}).summary_frame()


@pytest.mark.slow
@given(cases(), st.randoms())
def test_row_order_does_not_matter(case, random):
    data, fit = case
    assert_allclose(
        table(fit(data.sample(frac=1, random_state=random.getrandbits(32)))),
        table(fit(data)),
        atol=1e-6,
    )


@pytest.mark.slow
@settings(max_examples=20)
@given(cases(), st.sampled_from([(1e6, 0), (1e-6, 0), (1, 1e9), (3, -1e4)]))
def test_units_do_not_matter(case, change):
    (data, fit), (scale, shift) = case, change
    moved = fit(data.assign(w=data.w * scale + shift, v=data.v * scale + shift), 0.5 * scale)
    assert_allclose(table(moved, GRID * scale + shift, shift), table(fit(data)), atol=1e-4)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e7)])
def test_the_responses_units_do_not_matter(scale, shift, method):
    data = noisy(300)
    plain, moved = (
        osmee.gam("y ~ v + me(w, 0.6, k=9)", d).fit(method)
        for d in (data, data.assign(y=data.y * scale + shift))
    )
    assert_allclose((moved.predict() - shift) / scale, plain.predict(), atol=1e-4)


@pytest.mark.slow
@settings(max_examples=20)
@given(cases())
def test_a_frequency_weight_is_a_repeated_row(case):
    data, fit = case
    counts = np.resize([1, 2, 0, 1, 3], len(data))
    weighted, repeated = fit(data, freq_weights=counts), fit(data.loc[data.index.repeat(counts)])
    assert_allclose(table(weighted), table(repeated), atol=1e-6)
    assert_allclose(
        [weighted.nobs, weighted.deviance, weighted.llf],
        [repeated.nobs, repeated.deviance, repeated.llf],
        rtol=1e-6,
    )


@pytest.mark.slow
@given(cases())
def test_saving_round_trips(case):
    data, fit = case
    results = fit(data)
    restored = pickle.loads(pickle.dumps(results))
    assert table(restored).equals(table(results))
    assert str(restored.summary()) == str(results.summary())


ATOMS = [
    "w",
    "v",
    "g",
    "y",
    "flag",
    "nope",
    "1",
    "0",
    "-1",
    "0.3",
    "'a'",
    "None",
    "[v]",
    "[]",
    "Q('w')",
    "np.log(w)",
    "C(g)",
    "w > 0",
    "{}",
    "...",
    "w[0]",
    "np",
]
OPTIONS = [
    "sigma_w",
    "k",
    "bs",
    "by",
    "reliability",
    "replicates",
    "truth",
    "group",
    "given",
    "error",
    "x_dist",
    "slope",
]
atoms = st.sampled_from(ATOMS)
options = st.builds(
    "{}={}".format,
    st.sampled_from(OPTIONS),
    atoms | st.sampled_from(["'linear'", "'berkson'", "'v'", "5"]),
)
calls = st.builds(
    lambda name, first, rest: f"{name}({', '.join([first, *rest])})",
    st.sampled_from(["me", "me", "s", "re", "offset", "I", "C", "center", "Q"]),
    atoms | st.just("w, 0.3"),
    st.lists(options, max_size=2),
)
terms = st.recursive(
    atoms | calls,
    lambda inner: st.builds("({}{}{})".format, inner, st.sampled_from([*"++:*/-", "**"]), inner),
    max_leaves=3,
)
noise = st.text("ywvg~+-*:/()[],='\" 01.mesQC\\#\n\0é", max_size=25)
DATA = noisy(40).assign(g=np.resize(["a", "b", "c"], 40), flag=lambda d: d.v > 0)


@pytest.mark.slow
@settings(max_examples=600)
@given(
    st.builds("{} ~ {}".format, st.just("y") | atoms, terms | calls)
    | noise
    | noise.map("y ~ {}".format)
)
def test_any_formula_gives_a_model_or_an_osmee_error(formula):
    with warnings.catch_warnings(), contextlib.suppress(osmee.OsmeeError):
        warnings.simplefilter("ignore")
        results = osmee.gam(formula, DATA).fit(maxiter=3)
        assert np.isfinite(results.predict(DATA)).all()


def test_a_fit_that_is_dropped_frees_its_rows_at_once():
    """Without waiting for the collector of cycles, or a loop of large fits would pile them up."""
    gc.disable()
    try:
        results = osmee.gam("age ~ me(wage, 2)", osmee.datasets.load_wage_union()).fit()
        setup = results._state.setup
        references = [weakref.ref(each) for each in (setup, setup.error_model)]
        del results, setup
        assert [each() for each in references] == [None, None]
    finally:
        gc.enable()

"""Data that can be fitted, but not trusted, draw a warning that names the cause."""

import numpy as np
import pandas as pd
import pytest

import osmee
from tests.simulate import noisy

AWKWARD = {
    "collinear": (lambda d: d.assign(u=2 * d.v + 1), "v + u + me(w, 0.6)", "Collinear.*'u'"),
    "line twice": (lambda d: d, "v + s(v) + me(w, 0.6)", r"Collinear.*s\(v\)"),
    "separated level": (
        lambda d: d.assign(g=(d.y == 0) & (d.v > 1)),
        "g + me(w, 0.6)",
        r"separation: 'g\[T.True\]'",
    ),
    "separated by w": (lambda d: d.assign(y=1 * (d.w > 0)), "me(w, 0.6)", "separation"),
    "separated by v": (lambda d: d.assign(y=1 * (d.v > 0)), "v + me(w, 0.6)", "separation: 'v'"),
    "ties": (lambda d: d.assign(w=d.w.clip(lower=0.8)), "me(w, 0.1)", "heavy ties"),
    "outlier": (
        lambda d: d.assign(w=d.w.mask(d.index == 3, 1e6)),
        "me(w, 0.6)",
        r"outlier, 1e\+06 \(row 3\)",
    ),
    "huge outlier": (
        lambda d: d.assign(w=d.w.mask(d.index == 3, 1e12)),
        "me(w, 0.6, bs='cr')",
        "outlier",
    ),
    "outlier, deconvolved": (
        lambda d: d.assign(w=d.w.mask(d.index == 3, 1e4)),
        "me(w, 0.6, x_dist='deconv')",
        "outlier",
    ),
    "outlier, flexible": (
        lambda d: d.assign(w=d.w.mask(d.index == 3, 1e4)),
        "me(w, 0.6, x_dist='flexible')",
        "outlier",
    ),
    "low reliability": (lambda d: d, "me(w, reliability=0.02)", "very low reliability"),
    "low, deconvolved": (
        lambda d: d,
        "me(w, reliability=0.02, x_dist='deconv')",
        "very low reliability",
    ),
    "twin predictors": (
        lambda d: d.assign(u=d.w + 0.1 * d.v),
        "me(w, 0.6, k=6) + me(u, 0.6, k=6)",
        "collinear",
    ),
    "twin levels": (
        lambda d: d.assign(g=np.resize(["a", "A ", "b"], 300)),
        "g + me(w, 0.6)",
        "case, spaces",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family", "method"),
    [(name, "binomial", method) for name in AWKWARD for method in ("pql", "likelihood")]
    + [(name, "poisson", "pql") for name in AWKWARD if not name.startswith("separated by")]
    + [(name, "gaussian", "likelihood") for name in AWKWARD if not name.startswith("separated")],
)
def test_awkward_data_give_a_finite_fit_and_name_the_cause(name, family, method):
    change, right, message = AWKWARD[name]
    with pytest.warns(osmee.OsmeeWarning) as caught:
        results = osmee.gam(f"y ~ {right}", change(noisy(300, family)), family).fit(method)
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()
    assert np.isfinite([*results.params, *results.bse, *results.edf, *results.fittedvalues]).all()
    assert "nan" not in str(results.summary())


@pytest.mark.parametrize("right", ["v", "s(v)", "v + me(w, 0.6)"])
def test_a_response_without_noise(right):
    data = noisy(200)
    results = osmee.gam(f"y ~ {right}", data.assign(y=1 + 2 * data.v)).fit()
    np.testing.assert_allclose(results.fittedvalues, 1 + 2 * data.v, atol=1e-6)


def test_k_shrinks_to_the_distinct_values(wages):
    assert len(osmee.gam("union ~ me(education, 1)", wages, "binomial").fit().params) == 17


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_an_unfinished_fit_says_so(method):
    with pytest.warns(osmee.OsmeeWarning, match="did not converge") as caught:
        results = osmee.gam("y ~ me(w, 0.6)", noisy(2000, "poisson"), "poisson").fit(
            method, maxiter=1
        )
    assert not results.converged
    assert "NO" in str(results.summary())
    assert caught[0].filename == __file__

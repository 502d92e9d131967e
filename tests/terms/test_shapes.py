"""Stated shapes and polynomials."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special

import osmee

WIDE = np.linspace(-6, 6, 3001)
DIFFERENCES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def frame(f, n=600, seed=0, family="gaussian"):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    y = {
        "gaussian": lambda: rng.normal(f(x), 0.7),
        "binomial": lambda: rng.binomial(1, special.expit(f(x))),
        "poisson": lambda: rng.poisson(np.exp(f(x))),
    }[family]()
    return pd.DataFrame({"x": x, "w": rng.normal(x, 0.6), "z": z, "g": z > 0, "y": y})


def assert_has_shape(results, term, shape):
    order, sign = DIFFERENCES[shape]
    assert (sign * np.diff(results.smooth(term, at=WIDE)["fit"], order)).min() > -1e-9


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("shape", DIFFERENCES)
@pytest.mark.parametrize(
    ("term", "family", "method"),
    [
        ("s(x, bs='cr'", "gaussian", "pql"),
        ("s(x, bs='ps'", "binomial", "pql"),
        ("s(x, bs='trunc'", "poisson", "pql"),
        ("me(w, 0.6", "binomial", "pql"),
        ("me(w, 0.6, k=12", "poisson", "likelihood"),
    ],
)
def test_a_curve_keeps_its_shape_everywhere_against_the_data(term, family, method, shape):
    data = frame(lambda x: np.sin(2 * x), family=family)
    model = osmee.gam(f"y ~ z + {term}, shape='{shape}')", data, family)
    results = model.fit(method)
    assert results.converged
    for each in results, results.naive:
        assert_has_shape(each, results.edf.index[0], shape)


@pytest.mark.filterwarnings("ignore:.*contradict")
@pytest.mark.skipif(
    not hasattr(optimize, "isotonic_regression"), reason="its oracle is in scipy 1.12"
)
def test_unpenalised_broken_lines_are_constrained_least_squares():
    """With a knot at every value, an increasing fit is isotonic regression."""
    data = frame(lambda x: np.sin(2 * x))
    data["x"] = data.x.round(0).clip(-2, 2)
    term = "s(x, bs='trunc', k=5, shape='increasing')"
    results = osmee.gam(f"y ~ {term}", data).fit(smoothing={"s(x)": 0})
    groups = data.groupby("x").y
    wanted = optimize.isotonic_regression(groups.mean(), weights=groups.size()).x
    assert_allclose(results.predict({"x": np.arange(-2, 3)}), wanted, atol=1e-6)
    assert results.edf["s(x)"] == pytest.approx(len(np.unique(wanted)) - 1, abs=1e-6)


def test_a_shape_that_the_free_fit_has_changes_nothing():
    data = frame(lambda x: x + 0.1 * x**2)
    free, held = (osmee.gam(f"y ~ me(w, 0.6{s})", data).fit() for s in ("", ", shape='increasing'"))
    assert_allclose(held.smooth("me(w)"), free.smooth("me(w)"), atol=1e-8)


def test_a_line_of_the_wrong_sign_is_held_at_zero():
    with pytest.warns(osmee.OsmeeWarning, match="contradict"):
        results = osmee.gam("y ~ me(w, 0.6, bs='linear', shape='decreasing')", frame(np.tanh)).fit()
    assert results.params["me(w)"] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_a_true_shape_lowers_the_error_and_its_band_covers():
    def truth(x):
        return 1.5 * special.expit(4 * x)

    grid, errors, covered = np.linspace(-2.5, 2.5, 41), [], []
    for seed in range(8):
        data = frame(truth, 1500, seed)
        free, held = (
            osmee.gam(f"y ~ me(w, 0.6{s})", data).fit() for s in ("", ", shape='increasing'")
        )
        fits = [each.predict({"w": grid}) for each in (held, free, held.naive)]
        errors.append(np.mean((np.array(fits) - truth(grid)) ** 2, axis=1))
        low, high = held.get_prediction({"w": grid}).conf_int().T
        covered.append((low < truth(grid)) & (truth(grid) < high))
        assert held.check().loc["me(w): the curve is increasing", "ok"]
    held, free, naive = np.mean(errors, axis=0)
    assert held < 0.95 * free
    assert held < naive / 2
    assert np.mean(covered) > 0.9


def test_the_summary_says_which_curve_the_data_contradict():
    data = frame(lambda x: x, 1500)
    data["y"] += 2 * data.g * np.sin(2 * data.x)
    with pytest.warns(osmee.OsmeeWarning, match=r"g\[True\]: the data contradict") as caught:
        results = osmee.gam("y ~ s(x, by=g, shape='increasing')", data).fit()
    assert len(caught) == 1
    assert 'contradict shape="increasing"' in " ".join(str(results.summary()).split())
    assert results.check().ok.filter(like="increasing").tolist() == [True, False]
    assert "held to be increasing" in results.methods()


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("rest", ["z", "0 + z"])
def test_an_exact_polynomial_is_least_squares_on_raw_powers(degree, rest):
    data = frame(lambda x: x - 0.4 * x**2).eval("x = 10 + 3 * x")
    results = osmee.gam(f"y ~ {rest} + s(x, bs='poly', degree={degree})", data).fit()
    powers = [f"I(x ** {j})" for j in range(1, degree + 1)]
    wanted = smf.ols(f"y ~ {rest} + {' + '.join(powers)}", data).fit()
    assert [*results.params.index[-degree:]] == ["s(x)", "s(x)^2", "s(x)^3", "s(x)^4"][:degree]
    assert_allclose(results.params, wanted.params, rtol=1e-6)
    assert_allclose(results.bse, wanted.bse, rtol=1e-6)
    if degree == 4:
        test = wanted.wald_test(np.eye(len(wanted.params))[-3:], use_f=False, scalar=True)
        assert results.smooth_tests().p_linear["s(x)"] == pytest.approx(test.pvalue, rel=1e-4)


def test_each_level_has_its_own_polynomial():
    data = frame(lambda x: x**2)
    results = osmee.gam("y ~ s(x, bs='poly', by=g)", data).fit()
    wanted = smf.ols("y ~ x + I(x ** 2)", data[data.g]).fit().params
    assert_allclose(results.params[["s(x):g[True]", "s(x)^2:g[True]"]], wanted[1:])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_noisy_quadratic_is_unbiased_and_has_its_turning_point(family):
    data = frame(lambda x: 0.5 + 0.5 * x - 0.4 * x**2, 8000, family=family)
    results = osmee.gam("y ~ me(w, 0.6, bs='poly')", data, family).fit()
    truth = [0.5, 0.5, -0.4]
    assert ((results.params - truth).abs() < 3 * results.bse).all()
    assert ((results.naive.params - truth).abs() > 4 * results.bse)[1:].all()
    peak, (_, b1, b2) = results.turning_point("me(w)", "max"), results.params
    assert peak["x"] == pytest.approx(-b1 / (2 * b2))
    assert peak["lower"] - 0.03 < 0.625 < peak["upper"] + 0.03


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x, shape='up')", "increasing"),
        ("s(x, shape='convex', bs='linear')", "cannot be imposed"),
        ("s(x, shape='increasing', bs='cc', period=9)", "cannot be imposed"),
        ("s(x, shape='increasing', bs='poly')", "cannot be imposed"),
        ("x + s(x, shape='increasing')", "collinear"),
        ("te(x, z, shape='increasing')", r"Only s\(\) and me\(\)"),
        ("s(x, constraints='convex')", "shape="),
        ("s(x, degree=2)", 'Add bs="poly"'),
        ("s(x, bs='poly', k=3)", "takes degree="),
        ("s(x, bs='poly', degree=7)", "degree"),
        ("s(1 * g, bs='poly')", "only 2 distinct values"),
        ("x + s(x, bs='poly')", "collinear"),
        ("te(x, z, bs='poly')", "margin"),
    ],
)
def test_what_cannot_be_fitted_is_refused(right, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(f"y ~ {right}", frame(np.tanh, 100))

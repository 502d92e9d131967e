"""Two noisy terms whose errors are correlated, under every design."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee
from tests.simulate import error

SLOPES, RHO = np.array([1.0, 0.0]), 0.6
LINES = ["me(a)", "me(b)"]


def pair(n=3000, seed=0, rho=RHO, f=lambda x: x, skewed=False):
    """True values x and u, three occasions' readings of both, and a fifth of the truths."""
    rng = np.random.default_rng(seed)
    x, u = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], n).T
    data = {"x": x, "u": u, "y": rng.normal(f(x), 0.5), "id": np.arange(n)}
    for suffix in "", "2", "3":
        draws = rng.exponential(size=(2, n)) - 1 if skewed else rng.normal(size=(2, n))
        errors = 0.8 * np.linalg.cholesky([[1, rho], [rho, 1]]) @ draws
        data["a" + suffix], data["b" + suffix] = x + errors[0], u + errors[1]
    known = np.where(np.arange(n) % 5 == 0, 1, np.nan)
    return pd.DataFrame(data).assign(ga=x * known, gb=u * known)


def lines(options, data, **others):
    first, second = (options, options) if isinstance(options, str) else options
    terms = f"me(a, {first.format('a')}, bs='linear') + me(b, {second.format('b')}, bs='linear')"
    return osmee.gam(f"y ~ {terms}", data, **others).fit()


def assert_recovers(results):
    """And the naive fit does not."""
    assert (np.abs(results.params[LINES] - SLOPES) < 3 * results.bse[LINES]).all()
    assert (results.bse[LINES] < 0.08).all()
    assert results.naive.params["me(a)"] < 0.85


def test_two_repeats_give_the_multivariate_moment_correction():
    data = pair()
    first, second = data[["a", "b"]].to_numpy(), data[["a2", "b2"]].to_numpy()
    means, gaps = (first + second) / 2, first - second
    covariance = np.cov(means.T, data.y)
    expected = np.linalg.solve(covariance[:2, :2] - gaps.T @ gaps / (4 * 3000), covariance[:2, 2])
    results = lines("replicates=[{}2]", data)
    assert_allclose(results.params[LINES], expected, atol=2e-3)
    correlation = np.corrcoef(gaps.T)[0, 1]
    assert f"{correlation:.2f}" in str(results.summary()).split("Correlated errors")[1]


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize(
    "options",
    ["replicates=[{0}2, {0}3]", "truth=g{}", ("replicates=[a2, a3]", "replicates=[b2]")],
    ids=["repeats", "validated", "unequal repeats"],
)
def test_the_errors_correlation_is_learned(options, skewed):
    assert_recovers(lines(options, pair(skewed=skewed)))


def test_a_stated_correlation_overrides_the_repeats():
    ignored = lines("replicates=[{}2]", pair(), error_corr={("a", "b"): 0})
    assert ignored.params["me(b)"] < -5 * ignored.bse["me(b)"]


@pytest.mark.filterwarnings("ignore:The response y is the same")
def test_repeats_in_rows_are_paired_as_those_in_columns():
    data = pair(1000)
    rows = [data[["id", "y"]].assign(a=data["a" + s], b=data["b" + s]) for s in ("", "2")]
    long, wide = lines("group=id", pd.concat(rows)), lines("replicates=[{}2]", data)
    assert_allclose(long.params, wide.params, atol=0.02)


def test_an_outside_study_shows_the_correlation():
    main, outside = pair()[["y", "a", "b"]], pair(seed=1)[["a", "b", "a2", "b2"]]
    assert_recovers(lines("replicates=[{}2]", main, validation=outside))


@pytest.mark.parametrize(
    "options",
    ["reference=[{0}2, {0}3]", ("reference=a2", "replicates=[b3]")],
    ids=["both", "beside repeats"],
)
def test_references(options):
    data = pair(6000, rho=RHO * isinstance(options, str))
    assert_recovers(lines(options, data.assign(a=2 + data.a + 0.3 * data.x)))


def test_an_instrument_beside_a_stated_error():
    data = pair(rho=0)
    assert_recovers(lines(("instrument=z", "0.8"), data.assign(z=3 * data.a2 - 1)))


def test_a_cut_beside_a_stated_error():
    data = pair(12_000, rho=0).query("a > -0.3")
    assert_recovers(lines(("0.8, selected=(-0.3, None)", "0.8"), data))


def test_a_reference_beside_a_misclassified_factor():
    data, rng = pair(6000, rho=0), np.random.default_rng(1)
    true = 1 * (data.u > 0)
    data = data.assign(y=data.y + true, s=np.where(rng.random(6000) < 0.15, 1 - true, true))
    formula = "y ~ mc(s, sensitivity=0.85, specificity=0.85) + me(a, reference=a2, bs='linear')"
    results = osmee.gam(formula, data).fit()
    assert (np.abs(results.params.iloc[1:] - 1) < 3 * results.bse.iloc[1:]).all()


def test_a_stated_correlation_beside_a_detection_limit():
    data = pair()
    data["a"] = np.maximum(data.a, -1)
    assert_recovers(lines(("0.8, lod=-1", "0.8"), data, error_corr={("a", "b"): RHO}))


@pytest.mark.parametrize("options", ["replicates=[a2, a3]", "truth=ga"])
def test_a_ceiling_with_a_learned_error(options):
    data = pair()
    data[["a", "a2", "a3"]] = data[["a", "a2", "a3"]].clip(upper=0.8)
    results = osmee.gam(f"y ~ me(a, {options}, upper=0.8, bs='linear')", data).fit()
    mirrored = osmee.gam(f"y ~ me(a, {options}, lod=-0.8, bs='linear')", -data).fit()
    assert results.params["me(a)"] == pytest.approx(1, abs=0.06)
    assert results.params["me(a)"] == pytest.approx(mirrored.params["me(a)"], abs=2e-3)
    assert results.naive.params["me(a)"] < 0.85


def test_a_ratio_beside_its_denominator():
    data = pair()
    for s in "", "2":
        data["energy" + s] = 10 + data["b" + s]
        data["fat" + s] = (5 + data["a" + s]) * data["energy" + s]
    terms = "me(fat / energy, {}, bs='linear') + me(energy, {}, bs='linear')"
    formula = "y ~ " + terms.format("replicates=[fat2 / energy2]", "replicates=[energy2]")
    results = osmee.gam(formula, data).fit()
    assert (np.abs(results.params.iloc[1:] - SLOPES) < 3 * results.bse.iloc[1:]).all()
    with pytest.raises(osmee.OsmeeError, match="state the correlation in error_corr"):
        osmee.gam("y ~ " + terms.format(0.8, 0.8), data)


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "naive_p"), [(RHO, 0.05), (0.9, 1e-4)])
def test_curves_with_skewed_correlated_errors(rho, naive_p):
    """Errors that correlate about as the true values do hardly mislead the naive fit.

    At `RHO`, even least squares gives b a p-value of only 0.002, so the strict bound needs more.
    """
    data = pair(rho=rho, f=np.tanh, skewed=True)
    results = osmee.gam("y ~ me(a, replicates=[a2]) + me(b, replicates=[b2])", data).fit()
    assert error(results, np.tanh, "a", b=0) < 0.3 * error(results.naive, np.tanh, "a", b=0)
    assert results.smooth_tests().loc["me(b)", "p_flat"] > 0.01
    assert results.naive.smooth_tests().loc["me(b)", "p_flat"] < naive_p


def test_a_second_term_does_not_swell_a_long_tail():
    rng = np.random.default_rng(0)
    x, u = np.exp(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 1500).T)
    known = np.where(np.arange(1500) % 5 == 0, 1, np.nan)
    a, b = rng.poisson(x), u * rng.exponential(size=1500)
    data = {"y": rng.normal(x, x.std()), "a": a, "b": b, "ga": x * known, "gb": u * known}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", osmee.OsmeeWarning)
        alone = osmee.gam("y ~ me(a, truth=ga, bs='linear')", data).fit()
        errors = [
            np.var(each.latent("me(a)")["mean"] - x) for each in (lines("truth=g{}", data), alone)
        ]
    assert errors[0] < 1.02 * errors[1]


def test_a_negligible_correlation_changes_nothing():
    formula, data = "y ~ me(a, replicates=[a2], k=8) + me(b, 0.8, k=8)", pair(600, skewed=True)
    fits = [osmee.gam(formula, data, error_corr={("a", "b"): rho}).fit() for rho in (0, 1e-9)]
    assert_allclose(*(each.smooth("a")["fit"] for each in fits), atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("options", ["replicates=[{}2]", "truth=g{}"])
def test_standard_errors_match_the_scatter(options):
    fits = [lines(options, pair(500, seed, skewed=True)) for seed in range(100)]
    estimates, ses = (np.array([getattr(f, n)[LINES] for f in fits]) for n in ("params", "bse"))
    assert_allclose(ses.mean(axis=0), estimates.std(axis=0), rtol=0.2)
    assert (np.abs(estimates - SLOPES) < 1.96 * ses).mean() > 0.9


def test_terms_of_different_kinds_cannot_be_correlated():
    with pytest.raises(osmee.OsmeeError, match="cannot be joined with terms of different kinds"):
        lines(("0.8, error='berkson'", "0.8"), pair(100), error_corr={("a", "b"): 0.3})

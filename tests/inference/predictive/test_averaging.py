"""Averages over the true values carry the first stage's uncertainty."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import osmee
from tests.simulate import noisy

pytestmark = pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
TEXTBOOK = "x_dist='normal', error_dist='normal'"


@pytest.mark.slow
def test_a_steeper_slope_and_narrower_quartiles_offset_each_other():
    """An overstated error raises the slope by twice as much as it narrows x."""
    found = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=600)
        w2 = np.where(rng.random(600) < 0.2, rng.normal(x, 0.7), np.nan)
        data = {"w": rng.normal(x, 0.7), "w2": w2, "y": rng.normal(x, 0.2)}
        results = osmee.gam(f"y ~ me(w, replicates=[w2], bs='linear', {TEXTBOOK})", data).fit()
        top = results.categories("w").iloc[-1]
        found.append([top["fit"], top["se"], top["fit"] * results.bse.iloc[1]])
    fits, ses, from_the_slope_alone = np.transpose(found)
    assert fits.mean() == pytest.approx(8 * stats.norm.pdf(stats.norm.ppf(0.75)), rel=0.02)
    assert ses.mean() == pytest.approx(fits.std(), rel=0.25)
    assert ses.mean() < 0.9 * from_the_slope_alone.mean()


def test_stated_cuts_have_the_standard_errors_of_the_same_quantiles_under_a_survey():
    rng, n = np.random.default_rng(2), 1500
    x, psu = rng.gamma(3, 5, n), np.arange(n) % 40
    first, second = np.log1p(x * rng.gamma(2, 0.5, (2, n)))
    data = pd.DataFrame({"a": first, "b": second, "psu": psu, "weight": rng.lognormal(9, 0.7, n)})
    data["y"] = rng.binomial(1, expit(0.06 * x - 1.5))
    design = osmee.Survey(weights="weight", psu="psu")
    results = osmee.gam("y ~ me(a, replicates=[b], k=10)", data, "binomial", survey=design).fit()
    quintiles = results.categories("a", 5)
    assert_allclose(results.categories("a", [*quintiles.high[:-1]]).se, quintiles.se, rtol=0.2)


def _valley(x):
    return 0.6 - 1.4 * np.exp(-((x + 0.2) ** 2) / 1.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        pytest.param(
            "binomial",
            marks=pytest.mark.xfail(reason="Its smoothing bias can exceed the bound on biases."),
        ),
        pytest.param(
            "gaussian",
            marks=pytest.mark.xfail(reason="The fitted distribution of x blurs its floor."),
        ),
    ],
)
def test_a_marginal_effect_is_covered_under_a_skewed_x(family):
    covered, mean = [], expit if family == "binomial" else np.asarray
    for seed in range(40):
        x = (np.random.default_rng([1, seed]).gamma(2, size=1500) - 2) / 2**0.5
        data = noisy(1500, family, seed=seed, x=x, f=_valley)
        low, high = (
            osmee.gam("y ~ me(w, 0.6, k=20)", data, family).fit().get_margeff().conf_int()[0]
        )
        covered.append(low < np.mean(mean(_valley(x + 1e-4)) - mean(_valley(x))) / 1e-4 < high)
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize("seed", range(6))
def test_a_quartile_is_about_as_sure_as_the_curve_inside_it(seed):
    """A chance wiggle in a true line can make the estimated bias of smoothing huge."""
    rng = np.random.default_rng(seed)
    x = 2.5 * rng.lognormal(0, 0.4, 2000)
    data = {"w": rng.normal(x, 0.8), "y": rng.binomial(1, expit(0.6 * x - 2))}
    results = osmee.gam("y ~ me(w, 0.8)", data, "binomial").fit()
    lowest, *middles = np.quantile(x, [1 / 8, 3 / 8, 5 / 8, 7 / 8])
    of_the_curve = results.smooth("w", at=middles, ref=lowest).se.to_numpy()
    assert (results.categories("w").se[1:] < 2 * of_the_curve).all()

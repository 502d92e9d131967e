"""Published and reference values on real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import osmee

WAGES = {"wage": [2, 5, 8, 12, 16, 20, 25]}


@pytest.mark.parametrize(
    ("sigma", "reference"),
    [
        (0, [0.0324, 0.0842, 0.1881, 0.3103, 0.2926, 0.2307, 0.1927]),  # mgcv's bam, by REML
        (1, [0.027, 0.077, 0.186, 0.318, 0.290, 0.224, 0.187]),  # the paper's steps on mgcv
        (2, [0.014, 0.054, 0.174, 0.344, 0.279, 0.205, 0.166]),
    ],
)
def test_wage_curves(sigma, reference, wages):
    results = osmee.gam(
        f"union ~ me(wage, sigma_w={sigma}, x_dist='normal')", wages, "binomial"
    ).fit(prior=False)
    assert_allclose(results.predict(WAGES), reference, atol=0.005)
    assert results.reliability["me(wage)"] == pytest.approx(1 - sigma**2 / 26.41, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At sigma_w=.*The covariance")  # at the largest errors
def test_the_papers_wage_analysis(wages):
    def curves(term, sigmas):
        fits = (
            osmee.gam(f"union ~ {term}", wages, "binomial")
            .fit(prior=False)
            .sensitivity(sigmas)
            .results
        )
        return np.array([each.predict(WAGES) for each in fits.values()])

    sigmas = np.arange(5)
    normal, deconvolved = (
        curves("me(wage, 2, x_dist='normal')", sigmas),
        curves("me(wage, 2, x_dist='deconv')", sigmas),
    )
    logged = curves(
        "me(np.log(wage), 0.2, x_dist='normal')",
        sigmas * np.log(wages.wage).std() / wages.wage.std(),
    )
    assert normal[4, [0, 1, 5, 6]].max() < 0.05 < 0.4 < normal[4, 3]  # a peak around $12
    assert np.ptp(deconvolved, axis=0).max() < np.ptp(normal, axis=0).max()
    assert_allclose(logged[:2], normal[:2], atol=0.05)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_framingham_slope(method, real_data):
    formula = "Y ~ me(w1, 0.006295 ** 0.5, bs='linear', given='1', x_dist='normal') + z1 + z2 + z3"
    results = osmee.gam(formula, real_data("framingham_refitme"), "binomial").fit(method)
    assert_allclose(
        [results.naive.params["me(w1)"], results.naive.bse["me(w1)"]], [1.707, 0.418], atol=1e-3
    )
    assert 1.93 < results.params["me(w1)"] < 2.03  # published: 1.955 (0.487), by Monte Carlo EM
    assert 0.46 < results.bse["me(w1)"] < 0.52


@pytest.mark.slow
def test_framingham_replicates(real_data):
    data = real_data("framingham_full").eval(
        "W2 = log((SBP21 + SBP22) / 2 - 50)\nW3 = log((SBP31 + SBP32) / 2 - 50)"
    )
    with pytest.warns(osmee.OsmeeWarning, match="differ systematically"):
        results = osmee.gam(
            "FIRSTCHD ~ AGE + SMOKE + me(W2, replicates=[W3])", data, "binomial"
        ).fit()
    assert 0.0126 <= results.sigma_w["me(W2)"] ** 2 <= 0.0128


@pytest.mark.filterwarnings("ignore:.*differ systematically")
def test_diet_slope(real_data):
    formula = (
        "chd ~ me(fiber1, replicates=[fiber2], bs='linear', x_dist='normal', error_dist='normal')"
    )
    formula += " + age * bus"
    results = osmee.gam(formula, real_data("diet_fiber"), "binomial").fit()
    assert_allclose(
        [results.params["me(fiber1)"], results.bse["me(fiber1)"]], [-0.127, 0.050], atol=0.005
    )


def test_validation_recovers_the_full_data_slope(real_data):
    data = real_data("chd_ldl")
    full = osmee.gam("CHD ~ LDL", data, "binomial").fit()
    half = data.assign(LDL=data.LDL.where(data.index % 2 == 0))
    results = osmee.gam("CHD ~ me(TC, truth=LDL, bs='linear')", half, "binomial").fit()
    assert abs(results.params["me(TC)"] - full.params["LDL"]) < results.bse["me(TC)"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*differ systematically")
@pytest.mark.parametrize(
    ("name", "formula", "family", "panels"),
    [
        ("bcr_trial", "y ~ me(w, 0.35 ** 0.5, by=status)", "gaussian", 1),
        (
            "milan_mort",
            'Q("tot.mort") ~ me(np.log(TSP), 0.0915 ** 0.5) + s(Q("day.num"), k=30)'
            ' + s(Q("mean.temp"))',
            "poisson",
            3,
        ),
        ("astro_gama_mass_size", "logrekpc ~ me(logmstar, logmstar_err)", "gaussian", 1),
        (
            "nhanes_2009_2012_bp",
            "Diabetes ~ Gender + s(Age) + me(BPSys1, replicates=[BPSys2, BPSys3])",
            "binomial",
            2,
        ),
    ],
)
def test_fits_and_plots(name, formula, family, panels, real_data):
    results = osmee.gam(formula, real_data(name), family).fit()
    assert results.converged
    assert abs(results.resid_pearson.mean()) < 0.05
    assert len(results.plot().axes) == panels

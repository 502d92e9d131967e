"""Least squares reads as statsmodels' OLS does, and any fit goes into other packages' tables."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import osmee
from tests.simulate import noisy


@pytest.fixture(scope="module")
def few():
    rng = np.random.default_rng(4)
    return noisy(21).assign(g=np.resize(list("abc"), 21), k=rng.integers(1, 4, 21))


@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ 0 + x + v", "y ~ 0 + g + x"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
def test_twenty_rows_equal_weighted_least_squares(few, formula, cov_type):
    ours = osmee.gam(formula, few, var_weights="k").fit(cov_type=cov_type)
    theirs = smf.wls(formula, few, weights=few.k).fit(cov_type=cov_type)
    for name in ("params", "bse", "pvalues", "rsquared", "rsquared_adj", "aic", "df_resid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-12, err_msg=name)
    assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-5)
    assert_allclose(ours.get_prediction().conf_int(), theirs.get_prediction().conf_int(), 1e-5)


def test_leverage_counts_each_copy_of_a_row(few):
    ours = osmee.gam("y ~ x", few, freq_weights="k").fit(cov_type="HC3")
    theirs = smf.ols("y ~ x", few.loc[few.index.repeat(few.k)]).fit(cov_type="HC3")
    assert_allclose(ours.bse, theirs.bse, 1e-5)


def test_leverage_is_refused_where_rows_have_none_of_their_own(few):
    with pytest.raises(osmee.OsmeeError, match="HC3.*re\\(g\\).*HC1"):
        osmee.gam("y ~ x + re(g)", few).fit(cov_type="HC3")


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ x", "gaussian", "least squares"),
        ("y ~ s(x)", "gaussian", "penalised least squares"),
        ("y ~ x", "poisson", "maximum likelihood"),
        ("y ~ x", "quasipoisson", "quasi-likelihood"),
        ("y ~ me(w, 0.5, k=5)", "poisson", "PQL"),
    ],
)
def test_the_summary_names_the_estimator(formula, family, method):
    text = str(osmee.gam(formula, noisy(200, family), family).fit().summary())
    assert f"  {method}  " in text
    assert ("R-squared" if family == "gaussian" else "Deviance explained") in text
    assert ("AIC" in text) == (family != "quasipoisson")
    assert "chi2" not in text


def test_r_squared_at_the_readings_and_at_the_true_values():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    data = {"w": rng.normal(x), "y": rng.normal(x)}
    data["y_noisy"] = rng.normal(data["y"], 2**0.5)
    for response, at_readings in (("y", 1 / 4), ("me(y_noisy, reliability=0.5)", 1 / 8)):
        results = osmee.gam(f"{response} ~ me(w, 1, bs='linear')", data).fit()
        assert results.rsquared == pytest.approx(at_readings, abs=0.015)
        shown = str(results.summary()).split("R-squared (true values):")[1].split()[0]
        assert float(shown) == pytest.approx(1 / 2, abs=0.04)


@pytest.fixture
def line_and_curve(wages):
    formulas = "union ~ age + me(wage, 2, bs='linear')", "union ~ age + me(wage, 2)"
    return [osmee.gam(each, wages, "binomial").fit() for each in formulas]


def test_summary_col_has_a_splines_test_in_place_of_its_coefficients(line_and_curve):
    table = summary_col(line_and_curve).tables[0]
    rows = ["Intercept", "age", "me(wage)", "N", "me(wage): EDF", "me(wage): p (flat)"]
    assert [name for name in table.index if name] == rows
    assert list(table.loc["N"]) == ["534", "534"]
    assert len(line_and_curve[1].params) == len(line_and_curve[1].model.exog_names) == 41


def test_maketables_takes_them(line_and_curve):
    maketables = pytest.importorskip("maketables")
    text = maketables.ETable(line_and_curve[::-1]).make(type="tex")
    assert f"{line_and_curve[0].params['me(wage)']:.3f}" in text
    assert "534" in text and "EDF" in text and "[3]" not in text


def test_compare_tests_nested_models_as_statsmodels_does():
    formulas, data = ("y ~ x", "y ~ x + v + I(v**2)", "y ~ v + w"), noisy(60)
    table = osmee.compare(*(osmee.gam(each, data).fit() for each in formulas))
    anova = sm.stats.anova_lm(*(smf.ols(each, data).fit() for each in formulas[:2]))
    assert_allclose(table.p, [np.nan, anova["Pr(>F)"][1], np.nan], 1e-5)

    data = noisy(60, "binomial")
    table = osmee.compare(*(osmee.gam(each, data, "binomial").fit() for each in formulas[1::-1]))
    small, large = (smf.logit(each, data).fit(disp=0) for each in formulas[:2])
    assert table.p.iloc[1] == pytest.approx(np.exp(small.llf - large.llf), rel=1e-4)  # on 2 df
    with pytest.raises(osmee.OsmeeError, match="Model 2 is a statsmodels fit"):
        osmee.compare(osmee.gam("y ~ x", data, "binomial").fit(), large)


def test_a_line_is_nested_in_its_spline_but_not_in_its_naive_fit(line_and_curve):
    line, curve = line_and_curve
    table = osmee.compare(line, curve, line.naive)
    assert np.isnan(table.p.iloc[2])
    assert table.p.iloc[1] == curve.smooth_tests().p_linear.iloc[0]

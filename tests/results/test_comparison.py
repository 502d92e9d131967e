"""Models are compared on the same rows and the same model of x."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import osmee


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z, other = rng.normal(size=(2, 2000))
    x = rng.normal(0.8 * z + 0.5 * other, 0.5)
    return pd.DataFrame(
        {"z": z, "w": rng.normal(x, 0.6), "u": rng.normal(other, 0.4), "y": rng.normal(x, 0.5)}
    )


def fit(formula, data):
    return osmee.gam(formula, data).fit()


@pytest.mark.parametrize("useless", ["z", "me(u, 0.4, bs='linear')"])
def test_a_term_that_only_predicts_x_is_not_rewarded(useless, data):
    small, large = (
        fit(f"y ~ me(w, 0.6, bs='linear'){more}", data) for more in ("", f" + {useless}")
    )
    assert small.aic - large.aic > 30
    table = osmee.compare(small, large)
    assert list(table) == ["edf", "llf", "aic", "bic", "p"]
    assert table.llf.iloc[1] == large.llf
    # Twice the gain in log likelihood is the square of the term's z statistic.
    z = large.tvalues[useless.split(",")[0] + ")" * ("(" in useless)]
    assert 2 * np.diff(table.llf)[0] == pytest.approx(z**2, abs=1)
    assert_allclose(osmee.compare(large, fit(small.model.formula, data[::-1])).aic, table.aic[::-1])


def test_exact_models_equal_statsmodels(data):
    formulas = ["y ~ w", "y ~ w + z"]
    table = osmee.compare(*(fit(formula, data) for formula in formulas))
    assert_allclose(table.aic, [smf.glm(formula, data).fit().aic for formula in formulas])
    assert_allclose(table.bic, [smf.glm(formula, data).fit().bic_llf for formula in formulas])


def test_a_real_effect_wins_against_a_model_without_the_predictor(data):
    table = osmee.compare(fit("y ~ z", data), fit("y ~ me(w, 0.6, k=6)", data))
    assert table.aic.iloc[1] < table.aic.iloc[0] - 500


def test_other_rows_or_responses_are_refused(data):
    first = fit("y ~ w", data)
    with pytest.raises(osmee.OsmeeError, match="different rows.*2000 and 1999"):
        osmee.compare(first, fit("y ~ w", data[1:]))
    with pytest.raises(osmee.OsmeeError, match="different responses"):
        osmee.compare(first, fit("np.exp(y) ~ w", data))
    with pytest.raises(osmee.OsmeeError, match="two or more"):
        osmee.compare([first, first])

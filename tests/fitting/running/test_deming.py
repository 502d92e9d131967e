"""Two assays: a response with duplicates or a CV, and lines with no intrinsic scatter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee
from benchmarks.visits import deming

DUPLICATES = "me(b, replicates=[b2]) ~ me(a, replicates=[a2], bs='linear')"


def assays(seed=0, n=120, cv=None):
    """The slope is 1.1."""
    rng = np.random.default_rng(seed)
    x = np.exp(rng.uniform(0, 3, (n, 1))) * [1, 1, 1.1, 1.1]
    return pd.DataFrame(
        rng.normal(x, x * cv if cv else [4, 4, 2, 2]), columns=["a", "a2", "b", "b2"]
    )


def test_duplicates_give_demings_closed_form():
    data = assays()
    results = osmee.gam(DUPLICATES, data).fit(scale=0)
    ratio = ((data.b - data.b2) ** 2).sum() / ((data.a - data.a2) ** 2).sum()
    slope = deming((data.a + data.a2) / 2, (data.b + data.b2) / 2, ratio)
    assert results.params["me(a)"] == pytest.approx(slope, rel=1e-6)
    assert "Deming" in results.methods() and "Deming" in str(results.summary())


def test_a_response_is_the_mean_of_the_duplicates_that_it_has():
    data = assays().assign(b2=lambda d: d.b2.head(80))
    sd = (((data.b - data.b2) ** 2).mean() / 2 / data[["b", "b2"]].count(axis=1)) ** 0.5
    stated = osmee.gam("me(m, sd) ~ a", data.assign(m=data[["b", "b2"]].mean(axis=1), sd=sd)).fit()
    results = osmee.gam("me(b, replicates=[b2]) ~ a", data).fit()
    assert_allclose([*results.params, results.scale], [*stated.params, stated.scale])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize(
    ("formula", "cv", "options"),
    [
        (DUPLICATES, None, {}),
        (DUPLICATES, 0.15, {"cov_type": "HC0"}),
        ("me(b, cv=0.15) ~ me(a, cv=0.15, bs='linear')", 0.15, {}),
    ],
)
def test_the_slope_and_its_standard_error(formula, cv, options):
    fits = [osmee.gam(formula, assays(seed, cv=cv)).fit(scale=0, **options) for seed in range(120)]
    slopes, ses = np.transpose([[each.params["me(a)"], each.bse["me(a)"]] for each in fits])
    assert slopes.mean() == pytest.approx(1.1, abs=0.015)
    assert ses.mean() / slopes.std() == pytest.approx(1, abs=0.18)


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
def test_published_lines(real_data):
    """Ripley and Thompson's (1987) arsenate, and York's slope for Connelly et al.'s isochron."""
    data = real_data("arsenate").rename(columns=lambda name: name.replace(".", "_"))
    model = osmee.gam("me(aes, se_aes) ~ me(aas, se_aas, bs='linear')", data)
    assert_allclose(model.fit(scale=0).params, [0.106, 0.973], atol=6e-4)
    formula = "me(Pb207Pb204, errPb207Pb204) ~ me(Pb206Pb204, errPb206Pb204, bs='linear')"
    pair = {("Pb207Pb204", "Pb206Pb204"): "rho"}
    results = osmee.gam(formula, real_data("lead_isochron"), error_corr=pair).fit(scale=0)
    assert results.params.iloc[1] == pytest.approx(0.625076, abs=2e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("me(b, 1, replicates=[b2]) ~ a", "cannot be joined with a response's sigma_w="),
        ("me(b, replicates=[I(b + 0)]) ~ a", "copies of each other"),
        ("me(b, replicates=[a]) ~ me(a, 1)", "shares the error"),
        ("me(b, cv=8) ~ a", "write cv=0.2"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, assays())

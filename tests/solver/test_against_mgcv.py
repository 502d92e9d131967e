"""With exact predictors, fits agree with mgcv's. The values come from golden/make_mgcv.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osmee

GOLDEN = pd.read_csv(Path(__file__).parents[1] / "golden" / "mgcv.csv")
BY_BASIS = {
    "gaussian": "np.log(wage) ~ education + s(age, bs='{}')",
    "binomial": "union ~ education + s(wage, bs='{}')",
    "poisson": "experience ~ gender + s(wage, bs='{}')",
    "negative_binomial": "experience ~ gender + me(wage, 0, k=10, bs='{}')",
    "gamma": "wage ~ education + s(age, bs='{}')",
}
MODELS = {
    f"{family} {bs}": (formula.format(bs), family)
    for family, formula in BY_BASIS.items()
    for bs in ("tp", "cr", "ps", "trunc")
} | {
    "additive": ("np.log(wage) ~ me(age, 0, k=10) + s(education)", "gaussian"),
    "by_factor": ("np.log(wage) ~ me(age, 0, k=10, by=gender)", "gaussian"),
    "by_number": ("np.log(wage) ~ s(age, by=education)", "gaussian"),
    "intercepts": ("experience ~ s(wage) + s(education, k=5) + re(occupation)", "gaussian"),
    "slopes": ("np.log(wage) ~ s(education) + re(age) + re(age, slope=extra)", "gaussian"),
    "crossed": ("wage ~ s(education) + re(age) + re(occupation)", "gamma"),
    "binary_re": ("union ~ me(wage, 0, k=10) + re(occupation)", "binomial"),
    "beta": ("share ~ education + me(age, 0, k=10)", "beta"),
    "tweedie": ("experience ~ gender + s(wage)", "tweedie"),
    "ordinal": ("schooling ~ gender + me(wage, 0, k=10)", "ordinal"),
    "multinomial": ("sector ~ union + me(wage, 0, k=10)", "multinomial"),
    "gcv": ("np.log(wage) ~ education + s(age)", "gaussian"),
}


@pytest.fixture
def data(wages):
    schooling = np.digitize(wages.education, [11.5, 12.5, 15.5])
    return wages.assign(share=wages.wage / 50, schooling=schooling, extra=wages.education - 12)


@pytest.mark.filterwarnings("ignore:.*heavy ties")
@pytest.mark.parametrize("name", MODELS)
def test_within_a_third_of_a_standard_error(name, data):
    formula, family = MODELS[name]
    results = osmee.gam(formula, data, family).fit(smoothing="gcv" if name == "gcv" else "reml")
    golden = GOLDEN[GOLDEN.model == name]
    prediction = results.get_prediction(data.iloc[golden.row.unique()])
    fit, se = (
        each.to_numpy().ravel("F") for each in (prediction.predicted_mean, prediction.se_mean)
    )
    # mgcv's ordinal standard errors leave out the cut points, and vanish where a class peaks.
    unit = np.maximum(golden.se, 0.01 * (name == "ordinal"))
    assert (np.abs(fit - golden.fit) / unit).max() < 0.3
    # Ours also carry the uncertainty of lambda, so they are a little wider.
    assert 0.97 < np.median(se / golden.se) < 1.3


def test_variance_components(data):
    results = osmee.gam(MODELS["slopes"][0], data).fit()
    sd = np.sqrt(results.scale / results.lambdas)
    # As printed by gam.vcomp at the end of the script.
    np.testing.assert_allclose(
        sd[["re(age)", "re(age, slope=extra)"]], [0.1715, 0.0003], atol=0.001
    )
    assert f"{sd['re(age)']:.4f}" in str(results.summary())

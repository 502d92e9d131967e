"""What a statsmodels user reaches for."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import osmee
from tests.simulate import FAMILIES, noisy

F = sm.families
NAMES = [
    "df_model",
    "bic_llf",
    "llnull",
    "null_deviance",
    "pearson_chi2",
    "mu",
    "resid_deviance",
    "resid_working",
]


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian", F.Gaussian()),
        ("binomial", F.Binomial()),
        ("poisson", F.Poisson()),
        ("gamma", F.Gamma(F.links.Log())),
        ("negative_binomial", F.NegativeBinomial(alpha=0.5)),
    ],
)
@pytest.mark.parametrize("offset", [False, True])
def test_without_noise_each_equals_statsmodels(name, family, offset):
    data = noisy(300, name).assign(g=np.resize(list("abc"), 300))
    more = {"offset": 0.3 * data.w.to_numpy()} if offset else {}
    ours = osmee.gam("y ~ g + x + v", data, family, **more).fit()
    theirs = smf.glm("y ~ g + x + v", data, family=family, **more).fit()
    for member in NAMES:
        assert_allclose(getattr(ours, member), getattr(theirs, member), 1e-4, 1e-5, err_msg=member)
    assert ours.bic == ours.bic_llf
    for kind in ("cs", "mcf"):
        assert ours.pseudo_rsquared(kind) == pytest.approx(theirs.pseudo_rsquared(kind), rel=1e-4)
    if name == "gaussian":  # which has Student's t, as OLS does
        data = data.assign(y=data.y - more.get("offset", 0))
        theirs = smf.ols("y ~ g + x + v", data).fit()
    assert ours.f_test("x = 0, v = 0").pvalue == pytest.approx(
        theirs.f_test("x = 0, v = 0").pvalue, rel=1e-2
    )
    assert_allclose(
        ours.wald_test_terms().table,
        theirs.wald_test_terms(scalar=True).table.astype(float),
        1e-3,
        1e-8,
    )
    if not offset:  # statsmodels leaves it out of these predictions
        assert_allclose(
            ours.get_prediction().conf_int(), theirs.get_prediction().conf_int(), 1e-4, 1e-5
        )
    model = ours.model
    assert (model.formula, model.endog_names) == ("y ~ g + x + v", "y")
    assert model.exog_names == theirs.model.exog_names
    assert type(model.family) is type(family)
    assert model.fit().params.equals(ours.params)


def test_summary_col_and_a_title(wages):
    results = osmee.gam("union ~ age + me(wage, 2, bs='linear')", wages, "binomial").fit()
    table = str(
        summary_col([results.naive, results], stars=True, info_dict={"N": lambda r: r.nobs})
    )
    assert all(f"{each.params['me(wage)']:.4f}" in table for each in (results, results.naive))
    assert str(results.summary(title="Table 2")).split("\n")[0].strip() == "Table 2"


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_has_them_under_noise(family):
    results = osmee.gam("y ~ v + me(w, 0.6, k=6)", noisy(400, family), family).fit()
    assert (results.resid_deviance**2).sum() == pytest.approx(results.deviance)
    assert results.null_deviance > results.deviance
    assert family.startswith("quasi") or results.llnull < results.llf
    assert results.wald_test_terms().pvalues[-1] < 0.01
    assert (
        0.7
        < results.pearson_chi2 / results.scale / results.df_resid / max(results.mu[0].size - 1, 1)
        < 1.4
    )


@pytest.mark.slow
def test_a_model_without_its_rows(wages, tmp_path):
    data = wages.assign(
        secret=wages.age + 0.123456, day=pd.date_range("2020", periods=534, tz="Asia/Tokyo")
    )
    data = data.set_axis([f"patient {i}" for i in range(534)]).astype({"gender": "category"})
    formula = "union ~ gender + sector + standardize(secret) + bs(education, df=4) + s(day, k=4)"
    results = osmee.gam(formula + " + me(wage, 2, k=8) + re(occupation)", data, "binomial").fit()

    def everything(each):
        frames = [each.get_prediction(data, at=at).summary_frame() for at in ("true", "observed")]
        frames += [
            each.smooth("day"),
            each.smooth_tests(),
            each.naive.params,
            each.predict(data[:1]),
        ]
        tables = [frame.to_csv(float_format="%.10g") for frame in frames]
        return [str(each.summary()), each.aic, each.naive.llf, *tables]

    before = everything(results)
    assert results.remove_data() is None
    results.save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        assert b"patient" not in archive.read("model.json")
        assert all(534 not in np.load(archive.open(name)).shape for name in archive.namelist()[1:])
    for each in (results, osmee.load(tmp_path / "model")):
        assert everything(each) == before
        assert each.plot().axes
        for needs_rows in (each.predict, each.get_margeff, each.sensitivity, each.model.fit):
            with pytest.raises(osmee.OsmeeError, match="remove_data"):
                needs_rows()

"""Without smooths or noise, fits equal statsmodels'."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import osmee

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
F, L = sm.families, sm.families.links
RIGHT = "education * gender + np.log(age) + C(sector, Sum)"
GLMS = [
    ("wage", F.Gaussian()),
    ("wage", F.Gaussian(L.Log())),
    ("union", F.Binomial()),
    ("union", F.Binomial(L.Probit())),
    ("union", F.Binomial(L.CLogLog())),
    ("union", F.Binomial(L.LogLog())),
    ("union", F.Binomial(L.Cauchy())),
    ("union", F.Binomial(L.Log())),
    ("experience", F.Poisson()),
    ("age", F.Poisson(L.Identity())),
    ("age", F.Poisson(L.Sqrt())),
    ("experience", F.NegativeBinomial(alpha=0.4)),
    ("wage", F.Gamma()),
    ("wage", F.Gamma(L.Log())),
    ("wage", F.InverseGaussian(L.Log())),
    ("age", F.InverseGaussian()),
    ("experience", F.Tweedie(var_power=1.4)),
    ("experience", F.Tweedie()),
]


def assert_same(ours, theirs, tol=1e-5):
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=tol)
    assert_allclose(ours.bse, theirs.bse, rtol=tol)
    for name in ("scale", "deviance", "df_resid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=tol, err_msg=name)


@pytest.mark.parametrize(("response", "family"), GLMS)
def test_glm(response, family, wages):
    formula, before = f"{response} ~ {RIGHT}", copy.deepcopy(family)
    ours = osmee.gam(formula, wages, family).fit()
    assert vars(family).keys() == vars(before).keys()
    is_ols = isinstance(family, F.Gaussian) and isinstance(family.link, L.Identity)
    theirs = smf.glm(formula, wages, family=family).fit(tol=1e-13, use_t=is_ols)
    assert_same(ours, theirs)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-5)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-3, atol=1e-6)
    frames = (each.get_prediction(wages.head(20)).summary_frame() for each in (ours, theirs))
    assert_allclose(*map(np.array, map(sorted_ends, frames)), rtol=1e-4)
    if not isinstance(family, F.Tweedie):
        assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], rtol=1e-6)


def sorted_ends(frame):
    return np.hstack([frame.iloc[:, :2], np.sort(frame.iloc[:, 2:])])


@pytest.mark.parametrize("name", ["offset", "exposure", "var_weights", "freq_weights"])
@pytest.mark.parametrize("family", [F.Poisson(), F.Gamma(L.Log())])
def test_offsets_and_weights(name, family, wages):
    data, formula = wages.assign(t=1 + wages.index % 3), "age ~ education + gender"
    theirs = smf.glm(formula, data, family=family, **{name: data.t}).fit(tol=1e-13)
    for value in ("t", data.t, data.t.to_numpy()):
        assert_same(osmee.gam(formula, data, family, **{name: value}).fit(), theirs)


def test_binomial_counts_and_proportions(wages):
    data = wages.assign(rest=20 - wages.education, share=wages.education / 20, trials=20)
    family = F.Binomial()
    counts = osmee.gam("education + rest ~ wage", data, family).fit()
    assert family.n == 1
    theirs = smf.glm("education + rest ~ wage", data, family=F.Binomial()).fit(tol=1e-13)
    assert_same(counts, theirs)
    assert_allclose(counts.llf, theirs.llf)
    assert_same(osmee.gam("share ~ wage", data, "binomial", var_weights="trials").fit(), theirs)


def test_quasi_poisson_takes_the_pearson_scale(wages):
    theirs = smf.glm("experience ~ wage", wages, family=F.Poisson()).fit(scale="X2")
    ours = osmee.gam("experience ~ wage", wages, "quasipoisson").fit()
    assert_allclose([ours.scale, *ours.bse], [theirs.scale, *theirs.bse], rtol=1e-5)
    assert np.isnan(ours.llf)


@pytest.mark.parametrize(
    "right",
    [
        "0 + gender + me(age, 0, bs='linear')",
        "0 + me(age, 0, bs='linear')",
        "me(age, 0, bs='linear') + bs(education, df=4)",
    ],
)
def test_a_linear_me_term_is_one_slope(right, wages):
    ours = osmee.gam(f"wage ~ {right}", wages).fit()
    theirs = smf.ols("wage ~ " + right.replace("me(age, 0, bs='linear')", "age"), wages).fit()
    assert_allclose(ours.params.rename({"me(age)": "age"})[theirs.params.index], theirs.params)
    assert_allclose(ours.bse["me(age)"], theirs.bse["age"])


def test_linear_terms_by_a_factor(wages):
    ours = osmee.gam("wage ~ me(age, 0, bs='linear', by=gender)", wages).fit()
    assert_allclose(ours.params, smf.ols("wage ~ gender + age:gender", wages).fit().params)
    assert ours.params.index[-1] == "me(age):gender[male]"


def test_hypotheses(wages):
    ours = osmee.gam("union ~ education + me(wage, 0, bs='linear')", wages, "binomial").fit()
    theirs = smf.glm("union ~ education + wage", wages, family=F.Binomial()).fit()
    assert_allclose(
        ours.t_test("me(wage) = 0.1").pvalue, theirs.t_test("wage = 0.1").pvalue, rtol=1e-4
    )
    joint = theirs.wald_test("education = 0, wage = 0", scalar=True)
    assert_allclose(ours.wald_test(np.eye(3)[1:]).statistic, joint.statistic, rtol=1e-4)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-3)
    with pytest.raises(osmee.OsmeeError, match="coefficients are"):
        ours.t_test("wages = 0")


def test_negative_binomial_shape(wages):
    ours = osmee.gam("experience ~ wage + gender", wages, "negative_binomial").fit()
    theirs = smf.negativebinomial("experience ~ wage + gender", wages).fit(disp=0, method="newton")
    assert_allclose([*ours.params, ours.family.alpha], theirs.params, rtol=1e-4)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], rtol=1e-8)


def test_beta(wages):
    data = wages.assign(share=wages.wage / 50)
    ours = osmee.gam("share ~ education + age", data, "beta").fit()
    theirs = BetaModel.from_formula("share ~ education + age", data).fit(disp=0, method="newton")
    assert_allclose(ours.params, theirs.params[:3], rtol=1e-4)
    assert_allclose(ours.llf, theirs.llf, rtol=1e-8)


def test_ordinal(wages):
    data = wages.assign(band=np.digitize(wages.wage, [5, 8, 12]))
    ours = osmee.gam("band ~ education + me(age, 0, bs='linear')", data, "ordinal").fit()
    model = OrderedModel(data.band, data[["education", "age"]], distr="logit")
    theirs = model.fit(disp=0, method="newton")
    cuts = model.transform_threshold_params(theirs.params)[1:-1]
    assert_allclose(ours.params, [*theirs.params[:2], *cuts], rtol=1e-4)
    assert list(ours.params.index[2:]) == ["0/1", "1/2", "2/3"]
    assert_allclose(
        ours.bse[:3], theirs.bse[:3], rtol=0.03
    )  # expected against observed information
    assert_allclose(ours.predict(), theirs.predict(), atol=1e-5)
    assert_allclose(
        ours.predict(which="linear"), data[["education", "age"]] @ ours.params[:2].to_numpy()
    )


def test_multinomial(wages):
    ours = osmee.gam("sector ~ wage + gender", wages, "multinomial").fit()
    theirs = smf.mnlogit(
        "code ~ wage + gender", wages.assign(code=wages.sector.rank(method="dense"))
    ).fit(disp=0)
    assert_allclose(ours.params, theirs.params.to_numpy().ravel("F"), rtol=1e-5)
    assert_allclose(ours.bse, theirs.bse.to_numpy().ravel("F"), rtol=1e-5)
    assert_allclose(ours.llf, theirs.llf)
    assert list(ours.predict().columns) == ["construction", "manufacturing", "other"]

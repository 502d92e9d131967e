"""Other packages' spellings get a pointer to ours, and what it advises works."""

import numpy as np
import pytest

import osmee
from tests.simulate import noisy


@pytest.fixture
def data():
    return noisy(200, "binomial").assign(id=np.arange(200) // 5, no=lambda d: 1 - d.y, rel=0.8)


@pytest.mark.parametrize(
    ("foreign", "advice", "followed"),
    [
        ("y ~ x + (1 | id)", r"write re\(id\)\.", "y ~ x + re(id)"),
        ("y ~ (1 + v | id)", r"re\(id\) \+ re\(id, slope=v\)", "y ~ re(id) + re(id, slope=v)"),
        ("y ~ (v || id)", r"re\(id, slope=v\)", "y ~ re(id, slope=v)"),
        ("y ~ s(id, bs='re')", r"write re\(id\)", "y ~ re(id)"),
        ("y ~ s(id, v, bs='re')", r"re\(id, slope=t\)", "y ~ re(id, slope=v)"),
        ("y ~ s(x, v)", r"te\(a, b\)", "y ~ te(x, v)"),
        ("y ~ ti(x, v)", r"te\(a, b\)", "y ~ te(x, v)"),
        ("y ~ s(x, bs='cc')", "period=24", "y ~ s(x, bs='cc', period=4)"),
        ("cbind(y, no) ~ x", r"successes \+ failures", "y + no ~ x"),
        ("y ~ factor(no)", r"C\(x\)", "y ~ C(id > 5)"),
        ("y ~ ns(x, 4)", r"cr\(x, df=4", "y ~ cr(x, df=4, constraints='center')"),
        ("y ~ me(w, reliability=rel)", "give a column as sigma_w", "y ~ me(w, sigma_w=rel / 2)"),
        (
            "y ~ me(w, 0.5) * me(v, 0.5)",
            r"te\(me\(w, ...\), me\(v",
            "y ~ te(me(w, 0.5), me(v, 0.5), k=4)",
        ),
    ],
)
def test_formulas(foreign, advice, followed, data):
    with pytest.raises(osmee.OsmeeError, match=advice):
        osmee.gam(foreign, data, "binomial")
    assert osmee.gam(followed, data, "binomial").fit().converged


def test_patsys_own_tensor_product_and_logical_or_still_work(data):
    data = data.assign(a=data.x > 1, b=data.v > 1)
    assert len(osmee.gam("y ~ te(cr(x, df=3), cr(v, df=3)) - 1", data).fit().params) == 9
    assert len(osmee.gam("y ~ (a | b)", data).fit().params) == 2


def test_arguments(data):
    with pytest.raises(
        TypeError, match="gam.. has no argument weights=.*var_weights.*freq_weights"
    ):
        osmee.gam("y ~ x", data, weights="rel")
    with pytest.raises(osmee.OsmeeError, match="maxitr=. Did you mean 'maxiter'"):
        osmee.gam("y ~ x", data).fit(maxitr=5)
    with pytest.raises(TypeError, match=r"osmee.gam\(formula, data\)"):
        osmee.GAM(data.y, data[["x"]], family="binomial")

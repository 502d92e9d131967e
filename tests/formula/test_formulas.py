"""A formula that cannot be used gets an error that names the term and the way out."""

import numpy as np
import pytest

import osmee


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "union ~ me(wage, sigma=2)",
            r"me\(wage\): unknown option sigma=2. Did you mean 'sigma_w'",
        ),
        ("union ~ me(wage, 2, sigma_w=2)", "sigma_w is repeated"),
        ("union ~ me(wage, 2, k=5, k=6)", "repeated"),
        ("union ~ me(wage, 2, 3)", "too many positional"),
        ("union ~ me(wage)", "sigma_w is missing"),
        ("union ~ me()", "name the column first"),
        ("union ~ me(wage, -2)", "sigma_w=-2 .* not negative"),
        ("union ~ me(wage, np.nan)", "sigma_w=nan"),
        ("union ~ me(wage, True)", "must be a number"),
        ("union ~ me(wage, 6)", r"variance of 36, but wage varies by only 26.4.*sigma_w=2.449"),
        ("union ~ education + me(wage, 4.9)", "given the covariates"),
        ("union ~ me(wage, reliability=80)", "reliability=80 must be"),
        ("union ~ me(wage, 2, bs='cs')", "bs='cs' is not known"),
        ("union ~ me(wage, 2, bs=cr)", "bs="),
        ("union ~ me(wage, 2, k=2)", "k=2 cannot be used"),
        ("union ~ me(wage, 2, k=7.5)", "whole number"),
        ("union ~ me(wage, 2, bs='linear', k=5)", "one slope"),
        ("union ~ me(wage, 2, x_dist='gamma')", "x_dist='gamma' is not known"),
        ("union ~ me(wage, 2, given='s(age)')", "cannot be used in given="),
        ("union ~ s(wage, sigma_w=2)", r"Use me\(\)"),
        ("union ~ I(me(wage, 2) * 2)", "inside another call"),
        ("union ~ s(me(wage, 2))", "inside another call"),
        ("union ~ gender * sector * me(wage, 2)", "one exact column"),
        ("union ~ me(wage, 2, by=sector):gender", "no by="),
        ("union ~ wage + me(wage, 2)", "treats wage as exact"),
        ("union ~ offset(np.log(wage)) + me(wage, 2)", "treats wage as exact"),
        ("union ~ re(sector, slope=wage) + me(wage, 2)", "treats wage as exact"),
        ("union ~ me(wage, 2, given='I(wage**2)')", "given= has .* treats wage as exact"),
        ("union ~ me(wage, 2, given='age') + me(age, 2)", "given= has age, which treats age"),
        ("union ~ me(wage, 2, given='age + union')", "given= has union, which is the response"),
        ("I(age > wage) ~ me(wage, 2)", r"uses wage, so it shares the error of me\(wage\)"),
        ("union ~ me(wage, 2) + me(I(wage**2), 9)", "both use wage"),
        ("union ~ me(age, replicates=[wage]) + me(wage, 2)", "both use wage"),
        ("union ~ me(wage, 2) + me(wage, 1)", "different error options"),
        ("union ~ s(wage) + s(wage, k=5)", "appears twice"),
        ("union ~ s(education, k=30)", "only 17 distinct values.*k=17"),
        ("wage ~ s(union)", "only 2 distinct values"),
        ("union ~ s(gender)", "gender must hold numbers"),
        ("union ~ me(wages, 2)", "no column 'wages'. Did you mean 'wage'"),
        ("union ~ Q('Wage')", "Did you mean 'wage'"),
        ("union ~ s(id)", "no column 'id'"),
        ("union ~ te(wage)(3)", "cannot be evaluated"),
        ("union ~ smooth(wage)", "no function smooth"),
        ("union ~ np.log(wage - 1)", r"np.log\(wage - 1\) is -inf in row 199"),
        ("union ~ me(np.log(wage - 1.5), 0.1)", "is nan in row 199"),
        ("union ~ s(I(0 * wage))", "constant"),
        ("union ~ me(wage, 2", "cannot be read"),
        ("me(wage, 2)", "needs one response"),
        ("union ~ 0", "no terms"),
        ("wage ~ age", "response wage is 5.1 in rows 0, 1, .* from 0 to 1"),
        ("sector ~ age", "3 labels"),
        ("I(0 * union) ~ age", "constant"),
        ("union ~ s(wage, k=10**9)", "over the limit of 500"),
        ("union ~ bs(wage, df=10**9)", "over the limit of 500"),
        ("union ~ C(wage):C(age)", "over the limit of 3000"),
        ("union ~ s(wage, k=200, by=C(age))", "over the limit of 3000"),
        ("union ~ " + "*".join(f"I(age + {i})" for i in range(40)), "more than 3000 terms"),
        (
            "union ~ (" + "+".join(f"I(age + {i})" for i in range(40)) + ") ** 30",
            "more than 3000 terms",
        ),
        ("union ~ age" + " + age" * 2000, "over the limit of 10,000"),
    ],
    ids=lambda text: text[:40],
)
def test_formulas(formula, message, wages):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.gam(formula, wages, "gaussian" if "s(union" in formula else "binomial")


def test_huge_random_curves_are_refused_before_they_are_built():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=5000), "t": rng.random(5000), "id": np.arange(5000) % 500}
    with pytest.raises(osmee.OsmeeError, match="500 levels .* 400 random effects .* smaller k"):
        osmee.gam("y ~ s(t, by=id, random=True, k=400)", data)

"""Planning a study, against the closed form for a Gaussian line."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import osmee


def fullers_se(slope, n, error):
    """With a known error variance, Var(x) = 1 and a residual SD of 1 (Fuller 1987, 1.2.8)."""
    return np.sqrt(((1 + error) * (1 + slope**2 * error) + (slope * error) ** 2) / n)


def test_a_known_error_gives_the_closed_form():
    table = osmee.plan(0.2, n=[400, 150], reliability=[0.6, 1], reps=60)
    assert table[["n", "reliability"]].to_numpy().tolist() == [
        [400, 0.6],
        [400, 1],
        [150, 0.6],
        [150, 1],
    ]
    se = fullers_se(0.2, table.n, 1 / table.reliability - 1)
    assert np.allclose(table.se, se, rtol=0.05) and (table.se_mc < 0.03 * table.se).all()
    assert (abs(table.power - stats.norm.sf(1.96 - 0.2 / se)) < 3 * table.power_mc + 0.02).all()
    assert (abs(table.naive_bias - 0.2 * (table.reliability - 1)) < 3 * table.naive_bias_mc).all()
    assert table.coverage.min() > 0.85 and not table.failed.any()


def test_repeats_for_everyone_nearly_halve_the_error_variance():
    table = osmee.plan(0.2, n=400, reliability=0.5, repeated=[1, 400, 30], reps=10)
    assert table.repeated.tolist() == [400, 400, 30]
    assert table.se[0] == table.se[1] == pytest.approx(fullers_se(0.2, 400, 0.5), rel=0.07)
    assert table.se[2] > fullers_se(0.2, 400, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "information"), [("binomial", 0.16), ("poisson", 0.2), ("cox", 0.2)]
)
def test_the_mean_sets_the_information(family, information):
    table = osmee.plan(0, n=1000, reliability=0.7, family=family, mean=0.2, validated=1, reps=10)
    assert table.se.item() == pytest.approx((1000 * information) ** -0.5, rel=0.06)


@pytest.mark.slow
def test_a_curve_and_any_number_of_workers():
    arguments = {"n": 300, "reliability": 0.7, "reps": 12}
    table = osmee.plan(lambda x: 0.4 * x**2, **arguments)
    pd.testing.assert_frame_equal(table, osmee.plan(lambda x: 0.4 * x**2, n_jobs=2, **arguments))
    # The naive curve is 0.4 (0.7 w)^2, so it misses by 0.2 x^2.
    missed = 0.4 * 0.51 * np.mean(stats.norm.ppf(np.r_[1:20] / 20) ** 4) ** 0.5
    assert table.power.item() == 1 and table.naive_bias.item() == pytest.approx(missed, rel=0.3)


def test_studies_that_cannot_be_fitted_are_counted():
    row = osmee.plan(0.5, n=20, reliability=0.05, reps=20).iloc[0]
    assert 0 < row.failed < 1 and row.coverage <= 1 - row.failed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reliability": 70}, "at most 1"),
        ({"repeated": 500}, "repeated=500"),
        ({"repeated": 50, "validated": 50}, "one source"),
        ({"family": "binomial", "mean": 20}, "between 0 and 1"),
        ({"effect": "big"}, "Give a slope"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(osmee.OsmeeError, match=message):
        osmee.plan(**{"effect": 0.2, "n": 100, "reliability": 0.7} | arguments)


@pytest.mark.parametrize(
    "size",
    [
        {"n": 10**9},
        {"n": 100, "reps": 10**10},
        {"n": 100, "repeated": 1, "readings": 10**8},
        {"n": 10**6, "repeated": 1, "readings": 100},
        {"n": range(20, 10**12)},
    ],
)
def test_an_absurd_size_is_refused_before_it_is_tried(size):
    with pytest.raises(osmee.OsmeeError, match="over the limit|Give a whole number"):
        osmee.plan(0.2, reliability=0.5, **size)

"""Readings that contradict the stated error draw a warning with the way out."""

import re
import warnings

import pytest

import osmee
from tests.simulate import noisy


def test_too_large_a_sigma_w_gives_the_largest_that_the_data_allow():
    data = noisy(2000, sigma=0.4, f=lambda x: x)
    model = osmee.gam("y ~ me(w, 0.7, bs='linear')", data)
    with pytest.warns(osmee.OsmeeWarning, match="sigma_w=0.7 is too large") as caught:
        results = model.fit()
    bound = (data.w.var() * (1 - data.w.corr(data.y) ** 2)) ** 0.5
    assert float(str(caught[0].message).split()[-1].rstrip(".")) == pytest.approx(bound, abs=0.005)
    notes = results.sensitivity([0.4, 0.7]).to_frame().note
    assert notes.str.contains("too large").tolist() == [False, True]


@pytest.mark.slow
def test_a_response_with_little_noise_of_its_own_is_left_alone():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(60):
            data = noisy(400, seed=seed).eval("y = x + 0.1 * v")
            osmee.gam("y ~ me(w, 0.6, bs='linear')", data).fit()
    assert len(caught) <= 3


def test_a_pile_at_the_minimum_points_to_lod():
    data = noisy(500)
    with pytest.warns(osmee.OsmeeWarning, match="piled at its minimum, -1.*lod="):
        osmee.gam("y ~ me(w, 0.6)", data.assign(w=data.w.clip(-1)))
    osmee.gam("y ~ me(w, 0.6)", data.assign(w=data.w.round(1)))  # rounding draws none


@pytest.mark.slow
@pytest.mark.parametrize("factor", [2, 0.5, 1.25])
def test_repeats_on_another_scale(factor):
    data = noisy(3000, f=lambda x: x).eval(f"w2 = {factor} * (x + 0.6 * v)")
    with pytest.warns(osmee.OsmeeWarning, match="different scales: w2 changes about") as caught:
        osmee.gam("y ~ me(w, replicates=[w2])", data)
    assert float(re.search(r"about (\S+)", str(caught[0].message))[1]) == pytest.approx(
        factor, rel=0.1
    )

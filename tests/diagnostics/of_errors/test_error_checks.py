"""Readings that contradict the stated error draw a warning with the way out."""

import re
import warnings

import numpy as np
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


def test_a_spread_that_runs_away_warns_and_its_advice_mends_the_curve():
    """x is high only for middling z, as earthquakes are deep only at some longitudes."""
    rng, n = np.random.default_rng(0), 1000
    z = np.where(rng.random(n) < 0.2, rng.normal(-2, 0.2, n), rng.normal(0.5, 0.4, n))
    x = np.where((z > -1) & (z < 0.5), 1.2, -1) + rng.normal(0, 0.2, n)
    data = {"z": z, "w": rng.normal(x, 0.65), "y": rng.normal(x + 0.2 * z, 0.7)}
    with pytest.warns(osmee.OsmeeWarning, match="fitted spread of x"):
        osmee.gam("y ~ z + me(w, 0.65)", data)
    mended = osmee.gam("y ~ z + me(w, 0.65, spread='1')", data).fit()
    assert mended.smooth("w", at=1.3, ref=-1).fit[0] == pytest.approx(2.3, rel=0.1)

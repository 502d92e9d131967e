"""The first stage, against closed forms."""

from numpy.testing import assert_allclose

import osmee
from tests.simulate import noisy


def test_normal_readings_give_the_textbook_posterior():
    data = noisy(200)
    latent = osmee.gam("y ~ me(w, 0.6, x_dist='normal')", data).fit().latent("me(w)")
    reliability = 1 - 0.36 / data.w.var()
    assert_allclose(latent["mean"], data.w.mean() + reliability * (data.w - data.w.mean()))
    assert_allclose(latent["sd"], 0.6 * reliability**0.5)

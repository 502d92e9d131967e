"""family="t": against mgcv's scat and scipy without noise, and against the truth with it."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import osmee
from tests.simulate import assert_halves_error, curve, error, noisy

pytestmark = pytest.mark.filterwarnings("ignore:.*has an outlier")


def contaminated(n, f=curve):
    data, rng = noisy(n), np.random.default_rng(1)
    return data.assign(y=f(data.x) + 0.3 * rng.standard_t(4, n) + 500 * (np.arange(n) < 4))


def test_without_noise_it_is_mgcvs_scat(wages):
    wanted = json.loads((Path(__file__).parents[2] / "golden/student.json").read_text())
    results = osmee.gam("np.log(wage) ~ education + s(age)", wages, "t").fit()
    frame = results.get_prediction({"education": 12, "age": range(20, 61, 10)}).summary_frame()
    assert np.abs((frame["mean"] - wanted["fit"]) / wanted["se"]).max() < 0.3
    assert_allclose(frame["mean_se"], wanted["se"], rtol=0.2)
    assert results.scale**0.5 == pytest.approx(wanted["df_and_sd"][1], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_line_is_the_maximum_of_scipys_likelihood(method):
    data = noisy(800).assign(y=lambda d: d.x + stats.t(5).rvs(800, 1))

    def loss(p):
        return -stats.t.logpdf(data.y, np.exp(p[3]), p[0] + p[1] * data.x, np.exp(p[2])).sum()

    best = optimize.minimize(loss, [0, 1, 0, 1.5])
    results = osmee.gam("y ~ x", data, "t").fit(method)
    assert_allclose([*results.params, results.llf], [*best.x[:2], -best.fun], atol=1e-3)


@pytest.mark.slow
def test_outliers_hardly_move_a_corrected_curve(tmp_path):
    data = contaminated(1200)
    results = osmee.gam("y ~ v + me(w, 0.6, k=12)", data, "t").fit()
    assert_halves_error(results, v=0)
    assert error(results, v=0) < error(osmee.gam("y ~ me(w, 0.6, k=12)", data).fit()) / 5
    assert abs(results.params["v"]) < 3 * results.bse["v"] < 0.07
    results.save(tmp_path / "model")
    assert str(osmee.load(tmp_path / "model").summary()) == str(results.summary())


@pytest.mark.slow
@pytest.mark.parametrize("more", ["re(id)", "C(g):v", "s(v, by=C(g), k=5)"])
def test_it_works_with_the_rest(more):
    data = contaminated(400, lambda x: x).assign(id=lambda d: d.index % 8, g=lambda d: d.index % 2)
    results = osmee.gam(f"y ~ me(w, 0.6, bs='linear') + {more}", data, "t").fit()
    assert results.converged
    assert abs(results.params["me(w)"] - 1) < 3 * results.bse["me(w)"] < 0.2
    band = results.get_prediction(data.tail(300), at="observed").summary_frame(obs=True)
    assert data.y.tail(300).between(band["obs_ci_lower"], band["obs_ci_upper"]).mean() > 0.9
    assert np.isfinite([results.llnull, results.aic, *results.bootstrap(3).bse]).all()
    assert results.sensitivity([0.3]).to_frame().converged.all()

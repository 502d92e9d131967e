"""Standard errors against the spread of estimates over data sets. benchmarks/ has larger runs."""

import re

import numpy as np
import pytest

import osmee
from tests.simulate import GRID, curve, noisy, respond

pytestmark = pytest.mark.slow


def standard_error_ratio(fits, name):
    return np.sqrt(np.mean([each.bse[name] ** 2 for each in fits])) / np.std(
        [each.params[name] for each in fits]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*differ systematically")
@pytest.mark.parametrize("options", ["replicates=[w2]", "truth=known", "0.7"])
def test_the_error_models_uncertainty_reaches_the_slope(options):
    """With little noise in y, most of the slope's uncertainty is the error model's."""
    fits = []
    for seed in range(120):
        data = noisy(800, sigma=0.7, seed=seed, f=lambda x: 2 * x)
        again = data.x + np.random.default_rng([seed, 1]).normal(0, 0.7, 800)
        data = data.assign(w2=again[:100], known=data.x[:100])
        fits.append(osmee.gam(f"y ~ me(w, {options}, bs='linear')", data).fit())
    assert 0.85 < standard_error_ratio(fits, "me(w)") < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_standard_errors_allow_for_a_shared_true_value(method):
    fits = []
    for seed in range(200):
        data = noisy(80, seed=seed).loc[np.repeat(range(80), 8)].rename_axis("id").reset_index()
        data["y"] = respond("gaussian", data.x.to_numpy(), np.random.default_rng([seed, 1]))
        fits.append(osmee.gam("y ~ me(w, 0.6, group=id, bs='linear')", data).fit(method))
    assert 0.8 < standard_error_ratio(fits, "me(w)") < 1.25
    assert standard_error_ratio([each.naive for each in fits], "me(w)") < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_bands_cover(method):
    def coverage(results):
        frame = results.get_prediction({"w": GRID}, which="linear").summary_frame()
        return np.mean((frame.mean_ci_lower < curve(GRID)) & (curve(GRID) < frame.mean_ci_upper))

    fits = [
        osmee.gam("y ~ me(w, 0.6, k=15)", noisy(400, "gamma", seed=seed), "gamma").fit(method)
        for seed in range(25)
    ]
    assert np.mean([coverage(each) for each in fits]) > 0.9
    assert np.mean([coverage(each.naive) for each in fits]) < 0.6


def p_value(results):
    return float(re.search(r"^me\(w\) .* (\S+)$", str(results.summary()), re.MULTILINE)[1])


@pytest.mark.slow
def test_a_smooths_test_has_its_size_and_some_power():
    def rejections(count, f):
        frames = (noisy(200, seed=seed, f=f) for seed in range(count))
        return np.mean([p_value(osmee.gam("y ~ me(w, 0.6, k=10)", d).fit()) < 0.1 for d in frames])

    assert 0.04 < rejections(150, np.zeros_like) < 0.17
    assert rejections(10, lambda x: 0.4 * np.cos(2 * x)) > 0.8

"""Repeats that are noisier in one group feign an interaction."""

import numpy as np
import pandas as pd
import pytest

import osmee


def smokers(seed, sds, n=3000):
    rng = np.random.default_rng(seed)
    smoker, x = rng.binomial(1, 0.5, n), rng.normal(size=n)
    w, w2 = x + np.take(sds, smoker) * rng.laplace(0, 0.5**0.5, (2, n))
    return pd.DataFrame({"smoker": smoker, "w": w, "w2": w2, "y": rng.normal(x, 1)})


def interaction(data, error="replicates=[w2]"):
    term = f"me(w, {error}, bs='linear'"
    results = osmee.gam(f"y ~ smoker + {term}) + {term}, by=smoker)", data).fit()
    return results.tvalues["me(w):smoker"]


def test_the_warnings_advice_removes_the_false_interaction():
    data = smokers(0, [0.4, 1.2])
    with pytest.warns(osmee.OsmeeWarning, match=r"runs from 0\.[34].* to 1\.[12].* with smoker"):
        assert interaction(data, "replicates=[w2], error_dist='normal'") < -5
    data["sd"] = ((data.w - data.w2) ** 2 / 4).groupby(data.smoker).transform("mean") ** 0.5
    assert abs(interaction(data.assign(w=(data.w + data.w2) / 2), "sigma_w=sd")) < 2.5


@pytest.mark.slow
def test_equal_errors_with_heavy_tails_pass():
    formula = "y ~ C(group) + me(w, replicates=[w2], bs='linear', by=C(group), error_dist='normal')"
    p_values = []
    for seed in range(40):
        data = smokers(seed, [0.8, 0.8], 300).assign(group=np.arange(300) % 3)
        table = osmee.gam(formula, data).fit().check()
        p_values += [*table.p[table.index.str.contains("size does not depend")]]
    assert len(p_values) == 40
    assert min(p_values) > 0.001
    assert 0.35 < np.mean(p_values) < 0.65

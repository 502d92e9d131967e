"""Sensitivity analysis, the bootstrap and cross-validation, serially and on workers."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import osmee
from tests.simulate import noisy


@pytest.mark.slow
def test_sensitivity_equals_separate_fits(wages):
    def fit(sigma):
        return osmee.gam(f"union ~ education + me(wage, {sigma})", wages, "binomial").fit()

    analysis = fit(2).sensitivity([0, 1, 3, 6])
    table = analysis.to_frame().set_index("sigma_w")
    for sigma in (0, 1, 3):
        direct = fit(sigma)
        assert_allclose(analysis.results[sigma].predict(wages, at="observed"), direct.fittedvalues)
        assert_allclose(
            table.loc[sigma, ["education", "se(education)"]].astype(float),
            [direct.params["education"], direct.bse["education"]],
        )
    assert table.converged.tolist() == [True, True, True, False]
    assert "no true variation" in table.note[6]
    assert [text.get_text() for text in analysis.plot().axes[0].get_legend().get_texts()] == [
        "0 / 1",
        "1 / 0.962",
        "3 / 0.659",
        "all 95% bands",
    ]


def test_sensitivity_of_one_term_among_several():
    data = noisy(300).assign(w2=lambda d: d.x + 0.6 * np.random.default_rng(1).normal(size=300))
    results = osmee.gam("y ~ me(w, replicates=[w2], k=8) + me(v, 0.2, bs='linear')", data).fit()
    with pytest.raises(osmee.OsmeeError, match="must name the predictor"):
        results.sensitivity([0.1])
    with pytest.raises(osmee.OsmeeError, match="not negative"):
        results.sensitivity([-1], "me(w)")
    fits = list(results.sensitivity(term="me(w)").results.values())
    wanted = [[results.sigma_w["me(w)"] * j / 2, 0.2] for j in range(3)]
    assert_allclose([each.sigma_w for each in fits[:3]], wanted)
    assert fits[-1].reliability["me(w)"] == pytest.approx(0.3, abs=0.02)
    assert_allclose(fits[2].params, results.params, atol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_model_and_repeats_the_error_model():
    data = noisy(600, f=lambda x: 2 * x)
    data["w2"] = (data.x + 0.6 * np.random.default_rng(1).normal(size=600))[:60]
    results = osmee.gam("y ~ v + me(w, replicates=[w2], bs='linear')", data).fit()
    resampled = results.bootstrap(150, seed=1)
    assert resampled.params.equals(results.params)
    assert_allclose(resampled.bse, results.bse, rtol=0.25)
    known = osmee.gam(f"y ~ v + me(w, {results.sigma_w.iloc[0]}, bs='linear')", data).fit()
    assert resampled.bse["me(w)"] > 1.3 * known.bse["me(w)"]
    ends = resampled.get_prediction({"w": [0], "v": [0]}).summary_frame().iloc[0, 2:]
    assert_allclose(ends, resampled.conf_int().loc["Intercept"])
    assert "150 bootstrap resamples of rows" in str(resampled.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    "right", ["me(w, 0.6, group=id, bs='linear')", "me(w, 0, bs='linear') + re(id)"]
)
def test_the_bootstrap_resamples_subjects(right):
    subjects = noisy(50, f=lambda x: x)
    data = subjects.loc[np.repeat(range(50), 6)].rename_axis("id").reset_index()
    data["y"] += np.random.default_rng(1).normal(0, 0.3, 300)
    resampled = osmee.gam(f"y ~ {right}", data).fit().bootstrap(60)
    by_rows = osmee.gam("y ~ w", data).fit()
    assert resampled.bse["me(w)"] > 1.7 * by_rows.bse["w"]
    assert "resamples of levels of id" in str(resampled.summary())


@pytest.mark.slow
def test_resamples_that_cannot_be_fitted_are_reported():
    data = noisy(100).assign(rare=np.arange(100) < 2)
    with pytest.warns(
        osmee.OsmeeWarning, match=r"\d+ of 40 bootstrap resamples could not be fitted"
    ):
        resampled = osmee.gam("y ~ rare + me(w, 0.6, bs='linear')", data).fit().bootstrap(40)
    assert "more could" in str(resampled.summary())


def refits(n_jobs):
    model = osmee.gam("y ~ me(w, 0.6, k=8)", noisy(200, "poisson"), "poisson")
    results = model.fit()
    return [
        results.bootstrap(6, seed=3, n_jobs=n_jobs).smooth("me(w)", simultaneous=True),
        results.sensitivity([0.2, 0.5], n_jobs=n_jobs).to_frame(),
        model.fit(smoothing="cv").smooth("me(w)"),
    ]


@pytest.mark.slow
def test_any_number_of_jobs_gives_the_same_answer():
    for serial, parallel in zip(refits(1), refits(2), strict=True):
        pd.testing.assert_frame_equal(serial, parallel, rtol=1e-10)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            remote = refits(None)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 3
    for serial, parallel in zip(refits(1), remote, strict=True):
        pd.testing.assert_frame_equal(serial, parallel, rtol=1e-10)


@pytest.mark.slow
def test_a_backend_that_cannot_stream_gives_the_same_answer():
    results = osmee.gam("y ~ me(w, 0.6, k=5)", noisy(100)).fit()
    with joblib.parallel_config(backend="multiprocessing"):
        assert_allclose(results.bootstrap(4, n_jobs=2).bse, results.bootstrap(4, n_jobs=1).bse)


def repeated_pair(n=2000):
    rng = np.random.default_rng(0)
    true = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n)
    errors = rng.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.5]], (2, n))
    data = pd.DataFrame(np.hstack(true + errors), columns=["a", "b", "a2", "b2"])
    return data.assign(y=rng.normal(0.5 * true[:, 0], 0.5))


@pytest.mark.parametrize("factor", [0, 0.3, 0.99, 1.4])
def test_a_resized_error_gives_the_moment_correction_with_its_correlation(factor):
    data = repeated_pair()
    formula = "y ~ me(a, replicates=[a2], bs='linear') + me(b, replicates=[b2], bs='linear')"
    results = osmee.gam(formula, data).fit()
    sigma = factor * results.sigma_w["me(a)"]
    refit = results.sensitivity([sigma], "a").results[sigma]

    first, second = data[["a", "b"]].to_numpy(), data[["a2", "b2"]].to_numpy()
    covariance, gaps = np.cov((first + second).T / 2, data.y), (first - second) * [factor, 1]
    true = covariance[:2, :2] - gaps.T @ gaps / (4 * len(data))
    assert_allclose(refit.params[1:], np.linalg.solve(true, covariance[:2, 2]), atol=3e-3)
    assert refit.sigma_w["me(a)"] == pytest.approx(sigma)
    assert pickle.loads(pickle.dumps(refit)).fittedvalues.equals(refit.fittedvalues)


def test_a_resized_error_says_so_and_must_leave_some_true_variation():
    results = osmee.gam("y ~ me(a, replicates=[a2], bs='linear')", repeated_pair(500)).fit()
    sigma = results.sigma_w.item()
    varied = results.sensitivity([1.5 * sigma, 3 * sigma])
    (refit,) = varied.results.values()
    assert "1.5 times that pooled from 500 rows" in refit.methods()
    assert 1 - refit.reliability.item() == pytest.approx(2.25 * (1 - results.reliability.item()))
    assert "no true variation" in varied.to_frame().note[1]


def test_a_learned_shape_goes_to_the_fit_on_the_mean_reading():
    rng = np.random.default_rng(0)
    x = rng.gamma(2, size=600)
    data = pd.DataFrame(x[:, None] * rng.gamma(6, 1 / 6, (600, 2)), columns=["w", "w2"])
    data["y"] = rng.normal(np.sqrt(x), 0.2)
    results = osmee.gam("y ~ me(w, replicates=[w2], k=8)", data).fit()
    assert "flexible" in str(results.summary())
    near, exact = results.sensitivity([0.005, 0]).results.values()
    assert_allclose(near.latent("w")["mean"], (data.w + data.w2) / 2, atol=0.05)
    assert_allclose(*(each.predict({"w": [0.5, 2, 4]}) for each in (near, exact)), atol=0.005)


def test_a_growing_error_is_as_unsure_as_the_stated_one():
    def ses(unsure):
        formula = f"y ~ me(w, 0.6{unsure}, bs='linear')"
        data = noisy(600, f=lambda x: x).eval("w = w + 8")
        return osmee.gam(formula, data).fit().robustness().to_frame().set_index("model").se

    ratios = ses(", sigma_w_se=0.1") / ses("")
    assert ratios["default"] > 2
    assert ratios["growing error"] == pytest.approx(ratios["default"], rel=0.2)

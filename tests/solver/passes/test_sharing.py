"""Very many rows share their integrals, and get the fit that they would have had without."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import osmee
from osmee.solver.passes.sharing import SharedIntegrals


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "error"),
    [("binomial", "w, 0.6"), ("poisson", "w, replicates=[again]"), ("gaussian", "w, 0.6")],
)
def test_sharing_does_not_move_the_fit(family, error, monkeypatch):
    rng, n = np.random.default_rng(0), 80_000
    v, offset = rng.normal(size=n), rng.uniform(0, 0.3, n)
    x = rng.normal(0.5 * v, 0.8)
    eta = np.sin(1.5 * x) + 0.2 * v + offset
    y = {"binomial": rng.binomial(1, expit(eta)), "poisson": rng.poisson(np.exp(eta))}
    data = pd.DataFrame({"v": v, "w": rng.normal(x, 0.6), "again": rng.normal(x, 0.6)})
    data["y"] = y.get(family, rng.normal(eta))
    model = osmee.gam(f"y ~ v + me({error}, k=12)", data, family, offset=offset)

    passes, make_pass = [], SharedIntegrals.make_pass
    monkeypatch.setattr(
        SharedIntegrals, "make_pass", lambda *given: passes.append(make_pass(*given)) or passes[-1]
    )
    shared = model.fit(select="last")
    assert passes and all(passes)
    monkeypatch.setattr(SharedIntegrals, "suits", lambda *_: False)
    plain = model.fit(select="last")

    assert np.abs((shared.params - plain.params) / plain.bse).max() < 0.02
    assert_allclose(shared.bse, plain.bse, rtol=0.02)
    assert_allclose(shared.fittedvalues, plain.fittedvalues, rtol=0.01, atol=0.01)

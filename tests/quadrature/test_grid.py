"""Cells that all units share."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import osmee
from osmee.quadrature.grid import quantile_edges


def test_values_that_differ_by_rounding_are_tied():
    """Means of unequally many ratings do, and a pile of them must not get cells of no width."""
    rng = np.random.default_rng(0)
    tied = np.maximum(rng.normal(size=1000), 0) + 1
    blurred = tied * (1 + 2e-16 * rng.integers(-3, 4, 1000))
    edges, exact = (quantile_edges(each, np.ones(1000), 40) for each in (blurred, tied))
    assert_allclose(np.diff(edges), np.diff(exact))


def test_a_smooth_likelihood_needs_no_more_nodes_than_a_table_has_cells():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    a, b = x + 0.9 * (rng.lognormal(0, 0.6, (2, 1000)) - np.exp(0.18))
    wait = rng.exponential(np.exp(-0.7 * x))
    data = pd.DataFrame({"t": np.minimum(wait, 1.5), "e": wait < 1.5, "a": a, "b": b})
    state = osmee.gam("Surv(t, e) ~ me(a, replicates=[b])", data).fit()._state
    assert len(state.setup.error_model.predictors[0].design.cells)
    assert state.estimate.refine <= 2

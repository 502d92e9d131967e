"""One set of properties over every kind of response, at the nodes of a noisy fit."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links

import osmee
from osmee import responses
from osmee.quadrature.nodes import Rule
from osmee.responses.family import Family
from osmee.solver.iteration.start import Start
from osmee.solver.passes.block_fit import BlockFit
from osmee.solver.passes.block_likelihood import block_scores, log_likelihoods
from osmee.solver.passes.blocks import Blocks
from osmee.solver.problem import Layout
from tests.simulate import FAMILIES, cohort, noisy

TERMS = "v + me(w, 0.6, k=5, x_dist='normal')"
MODELS = {
    **{name: ("y", name) for name in [*FAMILIES, "t"] if not name.startswith("quasi")},
    "error bars": ("me(y, se)", "gaussian"),
    "upper limits": ("me(y, se, lod=-0.3)", "gaussian"),
    "hazards": ("Surv(t, d)", "cox"),
    "tied hazards with late entry": ("Surv(entry, entry + np.ceil(4 * t), d)", "cox"),
    "sparse strata": ("Surv(t, d)", "cox"),
}


def model(name):
    left, family = MODELS[name]
    data = (
        cohort(200, np.sin)
        if family == "cox"
        else noisy(200, {"t": "gaussian"}.get(family, family))
    )
    data = data.assign(se=np.linspace(0.1, 0.3, 200), entry=data.index % 3, g=data.index % 40)
    return osmee.gam(f"{left} ~ {TERMS}{' + strata(g)' * (name == 'sparse strata')}", data, family)


@pytest.mark.filterwarnings("ignore::osmee.OsmeeWarning")
@pytest.mark.parametrize("name", MODELS)
@np.errstate(divide="ignore")  # a node outside a row's window has a weight of 0
def test_scores_and_slopes_are_derivatives(name):
    fitted = model(name).fit()._state
    problem, estimate = fitted.problem(fitted.sample, observed=True), fitted.estimate
    layout, blocks = (
        Layout(problem, estimate.family, True),
        Blocks(problem, estimate.family, Rule()),
    )
    coef = Start(estimate.coef, estimate.family, estimate.precisions).laid_out(layout).coef

    def by_row(function, coef):
        family = estimate.family.with_free(coef[layout.free])
        return blocks.by_row(lambda block: function(BlockFit(block, layout, family, coef)))

    scores = by_row(lambda fit: block_scores(fit)[1], coef)
    slopes = by_row(lambda fit: fit.jacobian(0), coef)
    is_free = np.append(np.ones(layout.free.start, bool), ~estimate.family.at_bounds)
    for at in np.flatnonzero(is_free):
        step = 1e-5 * (np.arange(len(coef)) == at)
        for derivatives, value in (
            (scores, lambda fit: log_likelihoods(fit)[None]),
            (slopes, lambda fit: fit.response.mean),
        ):
            change = (by_row(value, coef + step) - by_row(value, coef - step))[0] / 2e-5
            assert_allclose(derivatives[at], change, atol=2e-4, rtol=1e-3)


@dataclass(frozen=True, eq=False)
class FixedT(Family):
    """The least that a family must state, if it is not an exponential one."""

    name = "fixed t"

    def variance_parts(self, mean):
        return 2.0, 0.0

    def unit_deviance(self, y, mean):
        return 5 * np.log1p((y - mean) ** 2 / 4)

    def saturated(self, y, precision):
        return np.zeros(len(y))

    def score_by_mean(self, y, node_means, precision):
        return 5 * (y - node_means) / (4 + (y - node_means) ** 2)


def test_a_new_family_is_fitted_by_its_own_likelihood_without_noise(monkeypatch):
    monkeypatch.setitem(responses.FAMILIES, "fixed t", FixedT(links.Identity()))
    data = noisy(300, f=lambda x: x)
    data.loc[:19, "y"] += 12
    results = osmee.gam("y ~ x", data, "fixed t").fit("likelihood")
    residual = results.resid_response
    assert np.mean(residual / (4 + residual**2)) == pytest.approx(0, abs=1e-4)
    assert results.params["Intercept"] < 0.1 < 0.7 < data.y.mean()

"""The solver fits a term that it has never seen, from what that term declares."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest

import osmee
from osmee.solver.stages import Stages, null_start
from osmee.terms.term import NoisyTerm


@dataclass(frozen=True, eq=False)
class Product(NoisyTerm):
    """One unpenalised column: the product of two true values."""

    def design(self, a, b):
        return (a * b)[:, None]

    def at(self, nodes):
        return ProductAtNodes(*(nodes.values[q] for q in self.inputs))


class ProductAtNodes(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    nbytes: int = 0

    def values(self, coef):
        return coef[:, :, None] * self.a * self.b

    def contract(self, weights, node_factor, out):
        out[0] = (weights * self.a * self.b).sum(axis=0)


@pytest.mark.parametrize("method", ["pql", "likelihood"])
def test_a_term_of_two_noisy_inputs(method):
    rng, n = np.random.default_rng(0), 2000
    x = rng.normal(size=(2, n))
    a, b = rng.normal(x, 0.6)
    data = {"a": a, "b": b, "y": rng.normal(0.5 * x[0] * x[1], 0.5)}
    fitted = osmee.gam("y ~ me(a, 0.6, bs='linear') + me(b, 0.6, bs='linear')", data).fit()._state
    problem = fitted.problem(fitted.setup.inputs.training, observed=True)
    product = Product((0, 1), slice(3, 4), slice(3, 4), None)
    problem = replace(problem, width=4, terms=(*problem.terms, product))
    family, settings = fitted.setup.inputs.family, replace(fitted.settings, method=method)
    path = Stages(problem, family, settings, int).run(null_start(problem, family), warm=False)
    assert path.converged
    assert path.state.coef[3] == pytest.approx(0.5, abs=0.06)
    assert np.polyfit(a * b, data["y"], 1)[0] < 0.33

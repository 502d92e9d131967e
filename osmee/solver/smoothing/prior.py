"""The two weak priors, both on what noise hides: how far a curve moves within one row's error.

That spread vanishes with the noise, and so do the priors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee._arrays import Array
from osmee.responses.family import Family
from osmee.solver.problem import Layout, Problem
from osmee.solver.working_model import WorkingModel
from osmee.terms.term import NoisyTerm

#: The SD of the logistic distribution. A hidden spread beyond it dominates a 0/1 response's own
#: randomness, so that the data can hardly tell one steep slope from another.
_LOGISTIC_SD = np.pi / 3**0.5
#: Rates of the exponential prior on hidden wiggles. The first gives 5% to more than one unit. The
#: second has a mean of one unit, for an engine that sees those wiggles in the scatter of y.
RATE, RATE_IF_SEEN = 3.0, 1.0


class WigglePrior(NamedTuple):
    """An exponential prior on a, the root mean square of a curve's hidden wiggles.

    a is in units of the link, and `variance` is a^2 under a precision of 1. This is a prior that
    penalises complexity (Simpson and others 2017). With a `rate` of 0 it is flat.
    """

    variance: float
    rate: float

    def for_doubt(self) -> WigglePrior:
        """The weaker prior that bands use, so that they allow for wiggles that the fit left out."""
        return self._replace(rate=min(self.rate, RATE_IF_SEEN))

    def log_density(self, log_precision: Array) -> tuple[Array, Array, Array]:
        """The log density of a, -rate * a, and its first two derivatives by the log precision."""
        value = -self.rate * np.sqrt(self.variance * np.exp(-log_precision))
        return value, -value / 2, value / 4


def hidden_variances(problem: Problem, term: NoisyTerm) -> Array:
    """By column of the model matrix, a term's variance over a typical row's true values."""
    assert problem.posterior is not None
    by = term.multiplier
    size = 1.0 if by is None else np.average(by**2, weights=problem.counts * (by != 0) + 1e-300)
    return np.pad(
        size * term.hidden_variances(problem.posterior, problem.counts), (term.columns.start, 0)
    )


class Priors:
    def __init__(self, problem: Problem, layout: Layout, family: Family, rate: float) -> None:
        self._counts = problem.counts
        hidden = {term: hidden_variances(problem, term) for term in problem.terms}
        self._wiggles = {
            number: WigglePrior(hidden[owner.term][owner.columns].sum(), rate)
            for number, owner in enumerate(layout.owners)
            if owner.term is not None
        }
        lines = [
            (base + column, hidden[term][column] ** 0.5 / _LOGISTIC_SD)
            for term in (problem.terms if family.is_probability else ())
            for column in range(term.null_space.start, term.null_space.stop)
            for base in range(0, layout.design.stop, layout.width)
        ]
        self._lines = np.array([place for place, _ in lines], np.intp)
        self._spreads = np.array([spread for _, spread in lines])

    def wiggles(self, family: Family, mean: Array, variance: Array) -> dict[int, WigglePrior]:
        """The prior of each noisy curve's lambda, by penalty, given y's fitted moments."""
        if not self._wiggles:
            return {}
        unit = family.link_unit(mean, variance, self._counts)
        return {at: p._replace(variance=p.variance / unit**2) for at, p in self._wiggles.items()}

    def restrain(self, coef: Array, working: WorkingModel) -> float:
        """Add to `working` the penalty on steep probabilities, and return it.

        Noise blurs even a step into a gentle slope. If by chance the data are steeper than that,
        the best slope is infinite. So the excess of a line's hidden spread over the logistic SD
        is taken as normal, with that SD.
        """
        lines, spreads = self._lines, self._spreads
        excess = np.sign(coef[lines]) * np.maximum(np.abs(coef[lines]) * spreads - 1, 0)
        working.gradient[lines] -= excess * spreads
        working.hessian[lines, lines] += (excess != 0) * spreads**2
        return float(excess @ excess / 2)

"""The two weak priors, both on what noise hides: how far a curve moves within one row's error.

That spread vanishes with the noise, and so do the priors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee._arrays import Array, weighted_quantile
from osmee.engine.problem import LatentCurve, Layout, Problem
from osmee.engine.system import Working
from osmee.families import Family
from osmee.families.inverse_links import is_log

#: The SD of the logistic distribution. A hidden spread beyond it dominates a 0/1 response's own
#: randomness, so that the data can hardly tell one steep slope from another.
_LOGISTIC_SD = np.pi / 3**0.5
#: Rates of the exponential prior on hidden wiggles. The first gives 5% to more than one unit. The
#: second has a mean of one unit, for an engine that sees those wiggles in the scatter of y.
_RATE, _RATE_IF_SEEN = 3.0, 1.0
_QUANTILES = (np.arange(15) + 0.5) / 15
_SCORES, _MASSES = 3**0.5 * np.arange(-1, 2), np.array([1, 4, 1]) / 6


class WigglePrior(NamedTuple):
    """A prior on a, the root mean square of a curve's hidden wiggles, in units of the link.

    `variance` is a^2 under a precision of 1, and `least` the smallest a that data could show.
    """

    variance: float
    least: float
    rate: float

    def log_density(self, log_precision: Array) -> tuple[Array, Array, Array]:
        """The log density of a, and its first two derivatives by the log precision."""
        size = np.sqrt(self.variance * np.exp(-log_precision))
        share = size / (size + self.least)
        return (
            np.log(size + self.least) - self.rate * size,
            -0.5 * (share - self.rate * size),
            0.25 * (share * (1 - share) - self.rate * size),
        )


def has_natural_unit(family: Family) -> bool:
    """Whether the link scale is a log, or that of a probability."""
    return is_log(family.link) or family.support == (0, 1)


def link_unit(family: Family, mean: Array, variance: Array, counts: Array) -> float:
    """A large change on the link scale: the scatter of y there, but at most 1 for a log."""
    if family.support == (0, 1):
        return 1.0
    information = np.average(1 / (variance[0] * family.link.deriv(mean[0]) ** 2), weights=counts)
    return float(max(information, is_log(family.link)) ** -0.5)


def hidden_variances(problem: Problem, curve: LatentCurve) -> Array:
    """For each basis function, its variance over one row's true values, in a typical row."""
    assert problem.posterior is not None
    marginal = problem.posterior.marginals[curve.predictor]
    counts = marginal.units.counts
    sd = float(np.average(marginal.sd**2, weights=counts)) ** 0.5
    x = weighted_quantile(marginal.mean, counts, _QUANTILES) + sd * _SCORES[:, None]
    values = curve.basis(marginal.to_x(x.ravel())).reshape(*x.shape, -1)
    deviation = values - np.tensordot(_MASSES, values, 1)
    by = curve.multiplier
    size = 1.0 if by is None else np.average(by**2, weights=problem.counts * (by != 0) + 1e-300)
    return np.asarray(size * np.tensordot(_MASSES, deviation**2, 1).mean(axis=0))


class Priors:
    def __init__(self, problem: Problem, layout: Layout, family: Family, seen: bool) -> None:
        self._counts = problem.counts
        self._wiggles: dict[int, WigglePrior] = {}
        lines, spreads = [], []
        numbers = {place.stop: number for number, place in enumerate(layout.penalties)}
        for curve in problem.curves:
            hidden, own = hidden_variances(problem, curve), curve.columns
            first = next((p.start for p in problem.penalised if p.stop == own.stop), own.stop)
            variance = hidden[first - own.start :].sum()
            for base in range(0, layout.design.stop, layout.width):
                if first < own.stop:
                    prior = WigglePrior(
                        variance, problem.nobs**-0.5, _RATE_IF_SEEN if seen else _RATE
                    )
                    self._wiggles[numbers[base + own.stop]] = prior
                if first > own.start and family.support == (0, 1):
                    lines.append(base + own.start)
                    spreads.append(hidden[0] ** 0.5 / _LOGISTIC_SD)
        self._lines, self._spreads = np.array(lines, np.intp), np.array(spreads)

    def wiggles(self, family: Family, mean: Array, variance: Array) -> dict[int, WigglePrior]:
        """The prior of each noisy curve's lambda, by penalty, given y's fitted moments."""
        if not self._wiggles:
            return {}
        unit = link_unit(family, mean, variance, self._counts)
        return {at: p._replace(variance=p.variance / unit**2) for at, p in self._wiggles.items()}

    def restrain(self, coef: Array, working: Working) -> float:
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

"""The two weak priors, both on what noise hides: how far a curve moves within one row's error.

That spread vanishes with the noise, and so do the priors. A third, which is weaker still, keeps a
further linear predictor finite where the data put its chance or its dispersion at 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.family import Family
from osmee.solver.passes.state import State
from osmee.solver.problem import Layout, Problem
from osmee.solver.working_model import WorkingModel
from osmee.terms.term import NoisyTerm

#: The SD of the logistic distribution. A hidden spread beyond it dominates a 0/1 response's own
#: randomness, so that the data can hardly tell one steep slope from another.
_LOGISTIC_SD = np.pi / 3**0.5
#: The prior's median for the size of hidden wiggles, in units of the link.
_MEDIAN_WIGGLE = 0.1
#: A model with a mean for every row has the better AIC only beyond this Pearson dispersion.
_AIC_DISPERSION = 2.0
#: The prior SD of a further predictor's unpenalised coefficients, for each SD of their columns.
_PART_SD = 10.0


class WigglePrior(NamedTuple):
    """This is a half-Cauchy prior on a, the root mean square of a curve's hidden wiggles.

    Attributes
    ----------
    variance : float
        a^2 under a precision of 1, where a is in units of the link.
    weight : float
        From 0 to 1: how far lambda follows its posterior under this prior, and not plain REML.
    trust : float
        Wiggles that a curve has left out raise Pearson's dispersion just as overdispersion does. So
        lambda is chosen as if the variance of y were smaller by this factor.
    """

    variance: float
    weight: float
    variance_factor: float = 1.0

    def _log_size(self, log_precision: Array) -> Array:
        return np.asarray(np.log(self.variance / self.variance_factor + 1e-300) - log_precision) / 2

    def log_density(self, log_precision: Array) -> Array:
        """Give the log density of log a, log(r / (1 + r^2)), where r is a over its prior median."""
        log_ratio = self._log_size(log_precision) - np.log(_MEDIAN_WIGGLE)
        return np.asarray(log_ratio - np.logaddexp(0, 2 * log_ratio))

    def log_density_for_bands(self, log_precision: Array) -> Array:
        """Give the log density of log a, if a is exponential with a mean of one unit.

        A band must allow for wiggles that the curve left out, so its prior is the wider one. Its
        tail is the lighter, or wiggles that the data cannot see would make the band endless.
        """
        log_size = self._log_size(log_precision)
        return np.asarray(log_size - np.exp(log_size))


def hidden_variances(problem: Problem, term: NoisyTerm) -> Array:
    """Give each noisy column's variance over a typical row's true values."""
    assert problem.posterior is not None
    by = term.multiplier
    size = 1.0 if by is None else np.average(by**2, weights=problem.counts * (by != 0) + 1e-300)
    return np.pad(
        size * term.hidden_variances(problem.posterior, problem.counts), (term.columns.start, 0)
    )


class Priors:
    def __init__(self, problem: Problem, layout: Layout, family: Family, has_prior: bool) -> None:
        self._counts, weight = problem.counts, has_prior * problem.noisiness
        # A hidden process is overdispersion that the model states.
        is_stated = problem.dependence is not None and problem.dependence.is_hidden
        self._most_variance_factor = 1.0 if is_stated else _AIC_DISPERSION
        hidden = {term: hidden_variances(problem, term) for term in problem.terms}
        self._wiggles = {
            number: WigglePrior(hidden[owner.term][owner.columns].sum(), weight)
            for number, owner in enumerate(layout.owners)
            if owner.term is not None
        }
        self._is_main = {
            at: not layout.part_of(o.columns.start) for at, o in enumerate(layout.owners) if o.term
        }
        is_probability = [family.is_probability, *(part == "zeros" for part in family.parts)]
        self._further, self._centres = _further_coefficients(problem, layout, family)
        lines = [
            (base + column, hidden[term][column] ** 0.5 / _LOGISTIC_SD)
            for term in problem.terms
            if is_probability[layout.part_of(term.columns.start)]
            for column in range(term.null_space.start, term.null_space.stop)
            for base in range(0, layout.design.stop, layout.width)
        ]
        self._lines = np.array([place for place, _ in lines], np.intp)
        self._spreads = np.array([spread for _, spread in lines])

    def wiggles(self, state: State) -> dict[int, WigglePrior]:
        """Give the prior of each noisy curve's lambda, by penalty, given y's fitted moments."""
        if not self._wiggles:
            return {}
        variance_factor = min(state.excess, self._most_variance_factor)
        variance = state.variance * (state.excess / variance_factor)
        unit = state.family.link_unit(state.mean, variance, self._counts)
        return {
            penalty: prior._replace(
                variance=prior.variance / (unit if self._is_main[penalty] else 1) ** 2,
                variance_factor=variance_factor,
            )
            for penalty, prior in self._wiggles.items()
        }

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
        away = (coef[self._further] - self._centres) / _PART_SD
        working.gradient[self._further] -= away / _PART_SD
        working.hessian[self._further, self._further] += _PART_SD**-2
        return float(excess @ excess + away @ away) / 2


def _further_coefficients(problem: Problem, layout: Layout, family: Family) -> tuple[Array, Array]:
    """List the further predictors' unpenalised coefficients, with their values at the start."""
    if not family.parts:
        return np.zeros(0, np.intp), np.zeros(0)
    is_free, centres = ~layout.members[0], np.zeros(layout.width)
    for penalty in problem.penalties:
        is_free[penalty.columns] = False
    levels = family.start(problem.response, problem.counts * problem.precision)[0]
    centres[layout.members[1:].argmax(axis=1)] = levels[1:]  # each begins with its intercept
    return np.flatnonzero(is_free), centres[is_free]

"""Choose the penalties on a working model. Each search is over the whole range of one lambda.

The working model has unit scale, so what is chosen is a precision t: lambda over the scale. For
independent components with information d and signal s, the restricted log likelihood is

    the sum of s^2 / (2 (d + t)) - log(1 + d / t) / 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from osmee.common.arrays import Array
from osmee.solver.problem import Problem
from osmee.solver.smoothing.prior import WigglePrior
from osmee.solver.working_model import Solution

_GRID_STEP = 0.4
#: Two peaks that nearly tie can each look the higher from the other. So a lambda whose log has
#: twice leapt up by this much stays with the peak that it is on.
_LEAP, _MOST_LEAPS = 3.0, 2


class Spectrum:
    """This holds one penalty's coefficients as independent components.

    Under precision t, component i is estimated as ``signal[i] / (information[i] + t)``, so one
    eigendecomposition prices every t. For the random block the components are the levels,
    which is exact in the stationary point of REML.
    """

    def __init__(self, solution: Solution, penalty: int) -> None:
        place, self.current = solution.layout.penalties[penalty], solution.precisions[penalty]
        self.directions: Array | None = None
        if solution.layout.in_block(penalty):
            total = 1 / solution.random_variances[place]
            information = total * solution.edf[place]
            self.signal = (solution.coef + solution.step)[place] * total
        else:
            profile = solution.profile(place)
            information, vectors = np.linalg.eigh(profile.information)
            self.signal, self.directions = profile.right @ vectors, profile.embedding @ vectors
        self.top = max(float(information.max()), 1e-140)
        seen = information > 1e-14 * self.top
        self.information, self.signal = information * seen, self.signal * seen
        self.bottom = float(information[seen].min(initial=self.top))

    @cached_property
    def grid(self) -> Array:
        """Give log precisions that cover the range from no smoothing to no wiggle, falling."""
        step = _GRID_STEP if len(self.signal) < 1000 else 3 * _GRID_STEP
        strongest = np.max(self.signal**2 / np.maximum(self.information, 1e-300) ** 2)
        lowest = max(min(self.bottom * 1e-3, 0.1 / max(strongest, 1e-300)), self.top * 1e-16)
        return np.arange(np.log(self.top * len(self.signal)) + 8, np.log(lowest) - step, -step)

    def edf(self, log_precision: Array) -> Array:
        return (self.information / (self.information + np.exp(log_precision)[..., None])).sum(-1)

    @property
    def current_edf(self) -> float:
        return float((self.information / (self.information + self.current)).sum())

    @cached_property
    def grid_edf(self) -> Array:
        return self.edf(self.grid)

    def with_edf(self, edf: Array | float) -> Array:
        """Find the precision that leaves about this many degrees of freedom."""
        return np.exp(np.interp(edf, self.grid_edf, self.grid))

    @cached_property
    def _fit_and_complexity(self) -> tuple[Array, Array]:
        precision = np.exp(self.grid)[:, None]
        fit = self.signal**2 / (self.information + precision)
        return fit.sum(axis=1) / 2, np.log1p(self.information / precision).sum(axis=1) / 2

    @cached_property
    def reml(self) -> Array:
        """Compute the restricted log likelihood over `grid`, up to a constant."""
        return np.subtract(*self._fit_and_complexity)

    def optimum(self, is_local: bool) -> float:
        """Find the precision with the highest restricted likelihood.

        With `is_local`, it is the peak that lies uphill from the present precision.
        """
        grid, best = self.grid, int(np.argmax(self.reml))
        if is_local:
            best = _uphill(self.reml, int(np.abs(grid - np.log(self.current)).argmin()))
        if not 0 < best < len(grid) - 1:
            return float(np.exp(grid[best]))
        log_precision = grid[best]
        for _ in range(4):
            total = self.information + (precision := np.exp(log_precision))
            kept, size = self.information / total, precision * (self.signal / total) ** 2
            slope, bend = (kept - size).sum(), (kept * (1 - kept) + size * (2 * kept - 1)).sum()
            if bend <= 0:
                break
            log_precision = min(max(log_precision + slope / bend, grid[best + 1]), grid[best - 1])
            if abs(slope) < 1e-3 * bend:  # the next step would be about this one's square
                break
        return float(np.exp(log_precision))

    def posterior(self, prior: WigglePrior | None) -> Array:
        """Give the posterior probabilities of the `grid`, which the bands use.

        Without noise, lambda's prior is flat in the degrees of freedom.
        """
        exact = self._probabilities(np.log(np.gradient(self.grid_edf) + 1e-300), 1.0)
        if prior is None or not prior.weight:
            return exact
        noisy = self._probabilities(prior.log_density_for_bands(self.grid), prior.variance_factor)
        return prior.weight * noisy + (1 - prior.weight) * exact

    def _probabilities(self, log_prior: Array, variance_factor: float) -> Array:
        fit, complexity = self._fit_and_complexity
        return np.asarray(softmax(variance_factor * fit - complexity + log_prior))

    def chosen(self, prior: WigglePrior | None, is_local: bool) -> float:
        """Give the `optimum`, or under a `prior` the posterior mean of the log precision.

        Unlike a peak, a mean cannot leap when the data change a little.
        """
        if prior is None or not prior.weight:
            return self.optimum(is_local)
        mean = self._probabilities(prior.log_density(self.grid), prior.variance_factor) @ self.grid
        peak = 0.0 if prior.weight == 1 else np.log(self.optimum(is_local))
        return float(np.exp(prior.weight * mean + (1 - prior.weight) * peak))

    def roughest(self, noisy: bool) -> float:
        """Give the least precision for the next iteration, as the working model is only local."""
        if self.directions is not None:
            growth = 1.3 if noisy else 2
            return float(self.with_edf(growth * (self.current_edf + 1.15)))
        widest = 2 / self.current + 0.05 / max(self.information.mean(), 1e-140)
        return float(1 / widest) if noisy else 0.0


def _uphill(values: Array, at: int) -> int:
    while True:
        low = max(at - 1, 0)
        higher = low + int(values[low : at + 2].argmax())
        if not values[higher] > values[at]:
            return at
        at = higher


@dataclass(frozen=True, eq=False)
class Smoothing:
    """This says how precisions are set: by `lambdas` or, where those are NaN, by `criterion`."""

    criterion: str
    lambdas: Array

    @cached_property
    def free(self) -> Array:
        return np.isnan(self.lambdas)


class LambdaUpdates:
    """This holds the lambdas of one run of the Newton loop, and updates them at each iteration."""

    def __init__(self, smoothing: Smoothing, problem: Problem) -> None:
        self.smoothing, self.nobs = smoothing, problem.nobs
        self.noisy = problem.posterior is not None
        self.last, self.turns, self.leaps = np.zeros((3, len(smoothing.lambdas)))
        self.limit = np.full(len(smoothing.lambdas), np.inf)

    def update(self, start: Solution, scale: float, priors: dict[int, WigglePrior]) -> Solution:
        """Sweep once over the penalties, each with the others at their latest values."""
        smoothing, solution = self.smoothing, start
        precisions = np.where(smoothing.free, start.precisions, smoothing.lambdas / scale)
        for penalty in map(int, np.flatnonzero(smoothing.free)):
            if not np.array_equal(precisions, solution.precisions):
                solution = with_precisions(solution, precisions.copy())
            spectrum = Spectrum(solution, penalty)
            if smoothing.criterion == "gcv":
                wanted = _gcv_optimum(solution, penalty, spectrum.grid, self.nobs)
            else:
                wanted = spectrum.chosen(priors.get(penalty), self.leaps[penalty] >= _MOST_LEAPS)
            precisions[penalty] = max(wanted, spectrum.roughest(self.noisy))
        return with_precisions(start, self._damped(start.precisions, precisions))

    def _damped(self, current: Array, wanted: Array) -> Array:
        """Shorten the moves of a lambda that keeps turning back, so that it cannot cycle."""
        move = np.log(wanted / current)
        turned = (move * self.last < 0) & (np.abs(move) > 0.7 * np.abs(self.last))
        self.turns += turned
        self.leaps += (move > _LEAP) & (self.last < _LEAP)
        self.limit = np.where(turned & (self.turns > 2), np.abs(self.last) / 2, self.limit * 1.2)
        self.last = np.minimum(np.maximum(move, -self.limit), self.limit)
        return np.where(self.smoothing.free, current * np.exp(self.last), wanted)


def with_precisions(solution: Solution, precisions: Array) -> Solution:
    return Solution(solution.working, solution.layout, solution.coef, precisions)


def _gcv_optimum(solution: Solution, penalty: int, grid: Array, nobs: float) -> float:
    def score(log_precision: float) -> float:
        precisions = solution.precisions.copy()
        precisions[penalty] = np.exp(log_precision)
        trial = with_precisions(solution, precisions)
        return float(nobs * max(trial.rss, 0) / max(nobs - trial.edf.sum(), 1e-3) ** 2)

    coarse = grid[::4]
    best = int(np.argmin([score(value) for value in coarse]))
    if not 0 < best < len(coarse) - 1:
        return float(np.exp(coarse[best]))
    bounds = coarse[best + 1], coarse[best - 1]
    return float(np.exp(minimize_scalar(score, bounds=bounds, method="bounded").x))

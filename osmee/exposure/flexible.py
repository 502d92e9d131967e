"""A log-spline density, fitted to the readings by penalised marginal likelihood.

The third-difference penalty leaves quadratics free, so the distribution shrinks to a normal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtr

from osmee._arrays import Array, matrix_root
from osmee.exposure.distribution import TabulatedDistribution, central, error_classes

_CELLS = 160
_FUNCTIONS = 24
_PRECISIONS = 10.0 ** np.arange(5, -2.6, -0.75)
_DIRECTIONS = 5
_CAUTION = 6


class _Fit(NamedTuple):
    coef: Array
    precision_matrix: Array
    evidence: float


class BinnedReadings:
    """Counts of readings by error class and cell, and the chance of each from each true cell."""

    def __init__(self, readings: Array, sd: Array, counts: Array) -> None:
        margin = 0.05 * np.ptp(readings)
        self.grid = np.linspace(readings.min() - margin, readings.max() + margin, _CELLS)
        step = self.grid[1] - self.grid[0]
        cell = np.rint((readings - self.grid[0]) / step).astype(np.intp)
        edges = np.concatenate([[-np.inf], self.grid[1:] - step / 2, [np.inf]])
        classes = error_classes(sd, counts, 1.0)
        tallies = [np.bincount(cell[rows], counts[rows], _CELLS) for rows, _ in classes]
        self.tally = np.concatenate(tallies)
        self.class_size = np.repeat([tally.sum() for tally in tallies], _CELLS)
        self.blur = np.concatenate(
            [
                np.diff(ndtr((edges[:, None] - self.grid) / max(sigma, 1e-9)), axis=0)
                for _, sigma in classes
            ]
        )
        knots = self.grid[0] + np.ptp(self.grid) / (_FUNCTIONS - 3) * np.arange(-3, _FUNCTIONS + 1)
        third_differences = np.linalg.pinv(np.diff(np.eye(_FUNCTIONS), 3, axis=0))
        wiggles = BSpline(knots, third_differences, 3)(self.grid)
        self.basis = np.column_stack([self.grid, -0.5 * self.grid**2, wiggles])

    def masses(self, coef: Array) -> Array:
        log_mass = self.basis @ coef
        mass = np.exp(log_mass - log_mass.max())
        return mass / mass.sum()

    def objective(self, coef: Array, penalty: Array) -> float:
        chance = self.blur @ self.masses(coef) + 1e-30
        return float(self.tally @ np.log(chance) - 0.5 * penalty @ coef**2)

    def maximise(self, coef: Array, precision: float) -> _Fit:
        """Fisher scoring with step halving, and the Laplace approximation at its end."""
        penalty = np.concatenate([[1e-6, 1e-6], np.full(len(coef) - 2, precision)])
        value = self.objective(coef, penalty)
        for _ in range(30):
            mass = self.masses(coef)
            chance = self.blur @ mass + 1e-30
            slopes = (
                self.blur @ (mass[:, None] * (self.basis - mass @ self.basis)) / chance[:, None]
            )
            # An unexpected reading has far more curvature than its expected count suggests.
            expected = np.maximum(self.class_size * chance, np.minimum(self.tally, 0.5))
            hessian = (slopes.T * expected) @ slopes + np.diag(penalty)
            gradient = self.tally @ slopes - penalty * coef
            step = np.linalg.solve(hessian, gradient)
            if step @ gradient < 1e-3:
                break
            for _ in range(20):
                if (trial := self.objective(coef + step, penalty)) > value:
                    coef, value = coef + step, trial
                    break
                step /= 2
            else:
                break
        evidence = value + 0.5 * (np.log(penalty).sum() - np.linalg.slogdet(hessian)[1])
        return _Fit(coef, hessian, evidence)


def flexible_distribution(
    residual: Array, sd: Array, counts: Array, spread: float
) -> TabulatedDistribution:
    # A distribution that is too narrow by chance over-corrects, which costs more than the reverse.
    # So a small sample has a little less than the whole error variance taken out.
    sd = sd / np.sqrt(1 + _CAUTION / counts.sum())
    likelihood = BinnedReadings(central(residual, counts) / spread, sd / spread, counts)
    coef = np.eye(likelihood.basis.shape[1])[1]
    fits: list[_Fit] = []
    for precision in _PRECISIONS:
        fits.append(likelihood.maximise(coef, precision))
        coef = fits[-1].coef
        if fits[-1].evidence < max(fit.evidence for fit in fits) - 5:
            break
    # Averaging over the penalty keeps the distribution a continuous function of the data.
    evidence = np.array([fit.evidence for fit in fits])
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    coef = weights @ np.array([fit.coef for fit in fits])
    covariance = sum(
        weight * (np.linalg.inv(fit.precision_matrix) + np.outer(fit.coef - coef, fit.coef - coef))
        for weight, fit in zip(weights, fits, strict=True)
    )
    log_density = np.log(weights @ np.array([likelihood.masses(fit.coef) for fit in fits]) + 1e-300)
    log_density -= log_density.max()
    bends = np.abs(np.diff(log_density, 2))[log_density[1:-1] > -6]
    step = likelihood.grid[1] - likelihood.grid[0]
    resolution = spread * step / np.sqrt(max(bends.max(initial=0), step**2))
    perturbations = _perturbations(likelihood, coef, np.asarray(covariance))
    grid = likelihood.grid * spread
    return TabulatedDistribution(
        "flexible (log-spline)", spread, resolution, grid, log_density, perturbations
    )


def _perturbations(likelihood: BinnedReadings, coef: Array, covariance: Array) -> Array:
    """The largest uncertain changes of log density that keep the distribution's mean and variance.

    The uncertainty of those two moments is carried by the normal model of the readings.
    """
    mass = likelihood.masses(coef)
    changes = (likelihood.basis - mass @ likelihood.basis) @ matrix_root(covariance)
    moments = (mass * np.stack([likelihood.grid, likelihood.grid**2])) @ changes
    changes -= changes @ np.linalg.pinv(moments) @ moments
    directions = np.linalg.eigh((changes.T * mass) @ changes)[1][:, -_DIRECTIONS:]
    return (changes @ directions).T

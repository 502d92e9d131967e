"""A log-spline density, fitted to the readings by penalised marginal likelihood.

The third-difference penalty leaves quadratics free, so the distribution shrinks to a normal.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import logsumexp, ndtr

from osmee.common.arrays import Array, matrix_root
from osmee.first_stage.exposure.distribution import TabulatedDistribution, central, error_classes

CELLS = 160
_FUNCTIONS = 24
_PRECISIONS = 10.0 ** np.arange(5, -2.6, -0.75)
_DIRECTIONS = 5


class _Fit(NamedTuple):
    coef: Array
    precision_matrix: Array
    study: float


class LogSpline:
    """This log density on an even grid is a line, a quadratic, and then penalised splines."""

    def __init__(self, grid: Array) -> None:
        self.grid, self.step = grid, grid[1] - grid[0]
        knots = grid[0] + np.ptp(grid) / (_FUNCTIONS - 3) * np.arange(-3, _FUNCTIONS + 1)
        third_differences = np.linalg.pinv(np.diff(np.eye(_FUNCTIONS), 3, axis=0))
        wiggles = BSpline(knots, third_differences, 3)(grid)
        self.functions = np.column_stack([grid, -0.5 * grid**2, wiggles])
        self.size = self.functions.shape[1]

    def log_density(self, coef: Array) -> Array:
        """Give the normalised log density on the grid, counting the half-normal tails beyond it."""
        values = self.functions @ coef
        return values - logsumexp(values, b=self._widths)

    @cached_property
    def _widths(self) -> Array:
        widths = np.full(len(self.grid), self.step)
        widths[[0, -1]] = self.step / 2 + (np.pi / 2) ** 0.5
        return widths

    def evaluate(self, coef: Array, t: Array) -> tuple[Array, Array, Array]:
        """Give the log density at `t`, its slope, and where `t` lies among the grid's cells."""
        values = self.log_density(coef)
        inside = np.clip(t, self.grid[0], self.grid[-1] - 1e-9 * self.step)
        position, beyond = (inside - self.grid[0]) / self.step, t - inside
        left = position.astype(np.intp)
        rise = np.diff(values).take(left)
        slope = np.where(beyond, -beyond, rise / self.step)
        return values.take(left) + (position - left) * rise - 0.5 * beyond**2, slope, position

    def scores(self, coef: Array, position: Array, shares: Array) -> Array:
        """Give the (size, u) derivatives of the log density, averaged over (J, u) positions."""
        left, cells = position.astype(np.intp), len(self.grid)
        right = (position - left) * shares
        slot, size = (left + cells * np.arange(left.shape[1])).ravel(), cells * left.shape[1]
        binned = np.bincount(slot, (shares - right).ravel(), size)
        binned += np.bincount(slot + 1, right.ravel(), size)
        expected = np.exp(self.log_density(coef)) * self._widths
        return (binned.reshape(-1, cells) @ (self.functions - expected @ self.functions)).T

    def tabulate(
        self, log_density: Array, spread: float, perturbations: Array | None = None
    ) -> TabulatedDistribution:
        """Tabulate the density as that of a residual whose unit is `spread`."""
        log_density = log_density - log_density.max()
        bends = np.abs(np.diff(log_density, 2))[log_density[1:-1] > -6]
        resolution = spread * self.step / np.sqrt(max(bends.max(initial=0), self.step**2))
        changes = np.zeros((0, len(self.grid))) if perturbations is None else perturbations
        description, grid = "flexible (log-spline)", self.grid * spread
        return TabulatedDistribution(description, spread, resolution, grid, log_density, changes)


class BinnedReadings:
    """This holds the readings' counts by error class and cell, and each cell's chance given x."""

    def __init__(self, readings: Array, sd: Array, counts: Array) -> None:
        margin = 0.05 * np.ptp(readings)
        self.grid = np.linspace(readings.min() - margin, readings.max() + margin, CELLS)
        step = self.grid[1] - self.grid[0]
        cell = np.rint((readings - self.grid[0]) / step).astype(np.intp)
        edges = np.concatenate([[-np.inf], self.grid[1:] - step / 2, [np.inf]])
        classes = error_classes(sd, counts, 1.0)
        tallies = [np.bincount(cell[rows], counts[rows], CELLS) for rows, _ in classes]
        self.tally = np.concatenate(tallies)
        self.class_size = np.repeat([tally.sum() for tally in tallies], CELLS)
        self.blur = np.concatenate(
            [
                np.diff(ndtr((edges[:, None] - self.grid) / max(sigma, 1e-9)), axis=0)
                for _, sigma in classes
            ]
        )
        self.spline = LogSpline(self.grid)
        self.basis = self.spline.functions

    def masses(self, coef: Array) -> Array:
        log_mass = self.basis @ coef
        mass = np.exp(log_mass - log_mass.max())
        return mass / mass.sum()

    def objective(self, coef: Array, penalty: Array) -> float:
        chance = self.blur @ self.masses(coef) + 1e-30
        return float(self.tally @ np.log(chance) - 0.5 * penalty @ coef**2)

    def maximise(self, coef: Array, precision: float) -> _Fit:
        """Maximise the penalised likelihood by Fisher scoring with step halving.

        The marginal likelihood at the end is from the Laplace approximation.
        """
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
        study = value + 0.5 * (np.log(penalty).sum() - np.linalg.slogdet(hessian)[1])
        return _Fit(coef, hessian, study)


def flexible_distribution(
    residual: Array, sd: Array, counts: Array, spread: float
) -> TabulatedDistribution:
    likelihood = BinnedReadings(central(residual, counts) / spread, sd / spread, counts)
    coef = np.eye(likelihood.basis.shape[1])[1]
    fits: list[_Fit] = []
    for precision in _PRECISIONS:
        fits.append(likelihood.maximise(coef, precision))
        coef = fits[-1].coef
        if fits[-1].study < max(fit.study for fit in fits) - 5:
            break
    # Averaging over the penalty keeps the distribution a continuous function of the data.
    study = np.array([fit.study for fit in fits])
    weights = np.exp(study - study.max())
    weights /= weights.sum()
    coef = weights @ np.array([fit.coef for fit in fits])
    covariance = sum(
        weight * (np.linalg.inv(fit.precision_matrix) + np.outer(fit.coef - coef, fit.coef - coef))
        for weight, fit in zip(weights, fits, strict=True)
    )
    log_density = np.log(weights @ np.array([likelihood.masses(fit.coef) for fit in fits]) + 1e-300)
    perturbations = _perturbations(likelihood, coef, np.asarray(covariance))
    return likelihood.spline.tabulate(log_density, spread, perturbations)


def _perturbations(likelihood: BinnedReadings, coef: Array, covariance: Array) -> Array:
    """Find the largest uncertain changes of log density that keep its mean and variance.

    The uncertainty of those two moments is carried by the normal model of the readings.
    """
    mass = likelihood.masses(coef)
    changes = (likelihood.basis - mass @ likelihood.basis) @ matrix_root(covariance)
    moments = (mass * np.stack([likelihood.grid, likelihood.grid**2])) @ changes
    changes -= changes @ np.linalg.pinv(moments) @ moments
    directions = np.linalg.eigh((changes.T * mass) @ changes)[1][:, -_DIRECTIONS:]
    return (changes @ directions).T

"""The Stefanski-Carroll kernel estimator, with the Delaigle-Gijbels plug-in bandwidth.

The kernel has Fourier transform (1 - t^2)^3. Errors that differ by row follow Delaigle and
Meister (2008), which is the same estimator when they do not.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from osmee.common.arrays import Array, linear_bins
from osmee.first_stage.exposure.distribution import TabulatedDistribution, central, error_classes

_KERNEL_VARIANCE = 6
_BINS = 2**14
#: Where the estimate is zero it gets this share of its peak, so any reading has a true value.
_FLOOR = 1e-8


def _kernel(t: Array) -> Array:
    return np.maximum(1 - t**2, 0) ** 3


class _Spectrum:
    """This is the characteristic function of x, estimated from binned readings in SDs of x."""

    def __init__(self, readings: Array, sd: Array, counts: Array) -> None:
        self.n = counts.sum()
        period = 4 * np.ptp(readings) + 8
        self.grid = readings.min() - period * 3 / 8 + period * np.arange(_BINS) / _BINS
        self.frequency = 2 * np.pi * np.arange(_BINS // 2 + 1) / period
        classes = error_classes(sd, counts, 1.0)
        self.variances = np.array([sigma**2 for _, sigma in classes])
        self.shares = np.array([counts[rows].sum() for rows, _ in classes]) / self.n
        self.damped = sum(
            np.fft.rfft(linear_bins(readings[rows], counts[rows] / self.n, self.grid))
            * np.exp(-0.5 * (sigma * self.frequency) ** 2)
            for rows, sigma in classes
        )

    def attenuation(self, frequency: Array) -> Array:
        """Give the mean squared characteristic function of the errors."""
        return np.exp(-np.minimum(np.outer(frequency**2, self.variances), 600)) @ self.shares

    def smoothed(self, bandwidth: float) -> Array:
        return self.damped * _kernel(self.frequency * bandwidth) / self.attenuation(self.frequency)

    def roughness(self, order: int, bandwidth: float) -> float:
        """Estimate the integral of the square of the density's derivative of that order."""
        power = np.abs(self.smoothed(bandwidth)) ** 2 @ self.frequency ** (2 * order)
        return float(power * self.frequency[1] / np.pi)

    def noise(self, order: int, bandwidth: float) -> float:
        """Give the part of `roughness` that sampling noise adds. For order 0 it is the variance."""
        t = (np.arange(100) + 0.5) / 100
        integral = np.mean(t ** (2 * order) * _kernel(t) ** 2 / self.attenuation(t / bandwidth))
        return float(integral / (np.pi * self.n * bandwidth ** (2 * order + 1)))

    def plug_in_bandwidth(self) -> float:
        def excess_noise(log_h: float) -> float:
            bias = np.exp(2 * log_h) * _KERNEL_VARIANCE * roughness
            return float(np.log(self.noise(order, np.exp(log_h)) / bias))

        def log_error(log_h: float) -> float:
            bias = np.exp(4 * log_h) * _KERNEL_VARIANCE**2 * roughness / 4
            return float(np.log(bias + self.noise(0, np.exp(log_h))))

        roughness = 105 / (32 * np.sqrt(np.pi))  # of a standard normal's fourth derivative
        for order in (3, 2):
            pilot = float(np.exp(brentq(excess_noise, -7, 7)))
            roughness = max(self.roughness(order, pilot), 1e-12)
        lowest = max(-7, np.log(self.variances.min() ** 0.5 / 20 + 1e-9))
        return float(np.exp(minimize_scalar(log_error, bounds=(lowest, 7), method="bounded").x))


def deconvolve(
    residual: Array, sd: Array, counts: Array, spread: float, bandwidth: float | None = None
) -> tuple[Array, Array, float]:
    """Estimate the density of x, and return the grid, the density on it and the bandwidth.

    The density may still have negative parts.
    """
    readings = central(residual, counts) / spread
    spectrum = _Spectrum(readings, sd / spread, counts)
    h = spectrum.plug_in_bandwidth() if bandwidth is None else bandwidth / spread
    density = np.fft.irfft(spectrum.smoothed(h), _BINS) / (spectrum.grid[1] - spectrum.grid[0])
    keep = (spectrum.grid > readings.min() - 4 * h) & (spectrum.grid < readings.max() + 4 * h)
    return spectrum.grid[keep] * spread, density[keep] / spread, h * spread


def deconvolved_distribution(
    residual: Array, sd: Array, counts: Array, spread: float
) -> TabulatedDistribution:
    grid, density, bandwidth = deconvolve(residual, sd, counts, spread)
    log_density = np.log(np.maximum(density, _FLOOR * density.max()))
    description = f"deconvolved (bandwidth {bandwidth:.3g})"
    return TabulatedDistribution(
        description, spread, bandwidth, grid, log_density, np.zeros((0, len(grid)))
    )

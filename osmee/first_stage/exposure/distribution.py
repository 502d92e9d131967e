"""The shapes that x may have around its regression on the covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from osmee.common.arrays import Array, weighted_quantile
from osmee.common.normal import cdf_and_density
from osmee.quadrature.factor import Factor, NormalDensity

_ERROR_CLASSES = 12


@dataclass(frozen=True, eq=False)
class Distribution:
    """This is a density on the working scale, which is log x under multiplicative error.

    Each unit's is this one, moved to its own location and stretched from `spread` to its own SD.

    Attributes
    ----------
    spread : float
        Roughly its SD.
    resolution : float
        The widest node spacing that follows its shape.
    """

    description: str
    spread: float
    resolution: float

    name: ClassVar[str]
    #: The keys under which it is saved, and their attributes.
    stored: ClassVar[dict[str, str]] = {
        "description": "description", "sd": "spread", "node_spacing": "resolution",
    }  # fmt: skip

    #: Whether it is the normal, for which much is known in closed form.
    is_normal: ClassVar[bool] = False

    @property
    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def centre(self) -> float | None:
        """Give the median, if this is the distribution of x itself and not of its residual."""
        return None

    def log_mass(self, values: Array, spacing: Array | float) -> Array:
        """Give the log probability of the cells around `values`, up to a constant."""
        raise NotImplementedError

    def factor(self, location: Array, sd: Array) -> Factor:
        """Give the density of each unit's x, from (u,) locations and SDs."""
        return _Placed(self, location, sd / self.spread)

    def cdf(self, e: Array) -> tuple[Array, Array]:
        """Give the distribution function and the density. Only a transformed x needs them."""
        raise NotImplementedError

    def at_scores(self, scores: Array) -> Array:
        """Give the quantiles at these normal scores. Only a transformed x needs them."""
        raise NotImplementedError

    def shape_effects(self, residual: Array, sd: Array) -> tuple[Array, Array]:
        """Give the effects of the shape's sampling error on the posterior mean and log SD of x.

        Each is (D, n), for a move of one standard error along each of D independent directions.
        """
        return np.zeros((0, len(sd))), np.zeros((0, len(sd)))


@dataclass(frozen=True, eq=False)
class NormalDistribution(Distribution):
    name, is_normal = "normal", True

    def factor(self, location: Array, sd: Array) -> Factor:
        return NormalDensity(location, sd)

    def cdf(self, e: Array) -> tuple[Array, Array]:
        return cdf_and_density(e)

    def at_scores(self, scores: Array) -> Array:
        return scores


NORMAL = NormalDistribution("normal", 1.0, np.inf)


@dataclass(frozen=True, eq=False)
class TabulatedDistribution(Distribution):
    """This is a log density on an even grid, which falls away like a normal one beyond it.

    `perturbations` (D, G) holds independent one-SE changes of the log density, if they are known.
    """

    grid: Array
    log_density: Array
    perturbations: Array

    name = "tabulated"
    stored = Distribution.stored | {
        "grid": "grid",
        "log_density": "log_density",
        "perturbations": "perturbations",
    }

    def log_mass(self, values: Array, spacing: Array | float) -> Array:
        step = self.grid[1] - self.grid[0]
        position = (values - self.grid[0]) / step
        inside = np.clip(position, 0, len(self.grid) - 1)
        left = inside.astype(np.intp)
        slope = np.append(np.diff(self.log_density), 0)
        beyond = (position - inside) * (step / self.spread)
        return self.log_density.take(left) + (inside - left) * slope.take(left) - 0.5 * beyond**2

    def shape_effects(self, residual: Array, sd: Array) -> tuple[Array, Array]:
        if len(self.perturbations) == 0:
            return super().shape_effects(residual, sd)
        # Tabulate for a typical error; to first order both effects scale with its variance.
        typical = max(float(np.mean(sd**2)) ** 0.5, self.grid[1] - self.grid[0])
        log_weight = self.log_density - 0.5 * ((self.grid[:, None] - self.grid) / typical) ** 2
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        weight /= weight.sum(axis=1, keepdims=True)
        deviation = self.grid - (weight @ self.grid)[:, None]
        variance = (weight * deviation**2).sum(axis=1, keepdims=True) + 1e-12 * typical**2
        share = sd**2 / (sd**2 + self.spread**2) * (1 + (self.spread / typical) ** 2)
        mean, log_sd = (
            share
            * np.array(
                [np.interp(residual, self.grid, row) for row in self.perturbations @ table.T]
            )
            for table in (weight * deviation, weight * (deviation**2 / variance - 1) / 2)
        )
        return mean, log_sd


@dataclass(frozen=True, eq=False)
class _Placed(Factor):
    """This is a distribution that is moved by `shift` and stretched by `scale`, each (u,)."""

    distribution: Distribution
    shift: Array
    scale: Array

    @property
    def resolution(self) -> float:
        return self.distribution.resolution * float(np.quantile(self.scale, 0.1))

    def log_density(self, units: Array, nodes: Array, spacing: Array | float) -> Array:
        # Units that agree share their values, which is much faster.
        shift, scale = (
            each if np.ptp(each) else each[0] for each in (self.shift[units], self.scale[units])
        )
        return self.distribution.log_mass((nodes - shift) / scale, spacing)

    def window(
        self, units: Array, low: Array, high: Array, sd: Array, reach: float
    ) -> tuple[Array, Array]:
        start, end = self.distribution.support
        low, high = np.minimum(low, end - 3 * sd), np.maximum(high, start + 3 * sd)
        return np.maximum(low, start), np.minimum(high, end)


def central(residual: Array, counts: Array) -> Array:
    """Pull wild values in, so that one of them cannot stretch a density's grid."""
    low, high = weighted_quantile(residual, counts, [0.005, 0.995])
    return np.clip(residual, low - 2 * (high - low), high + 2 * (high - low))


def error_classes(sd: Array, counts: Array, spread: float) -> list[tuple[Array, float]]:
    """Sort readings into a few classes of near-equal error: (members, root mean square SD)."""
    size = np.arcsinh(3 * sd / spread)
    span = np.ptp(size)
    step = max(0.08, span / _ERROR_CLASSES)
    code = np.rint((size - size.min()) / step).astype(np.intp)
    members = (np.flatnonzero(code == each) for each in np.flatnonzero(np.bincount(code, counts)))
    return [
        (rows, float(np.average(sd[rows] ** 2, weights=counts[rows])) ** 0.5) for rows in members
    ]

"""A distribution of x that the user states, as a frozen scipy distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, name_rows
from osmee.first_stage.exposure.distribution import Distribution
from osmee.formula.specs import ErrorSpec
from osmee.quadrature.factor import Factor


@dataclass(frozen=True, eq=False)
class StatedDistribution(Distribution):
    frozen: Any
    logged: bool
    median: float
    ends: tuple[float, float]

    name = "stated"
    stored = Distribution.stored | {
        "distribution": "frozen", "logged": "logged", "median": "median", "support": "ends",
    }  # fmt: skip

    @property
    def support(self) -> tuple[float, float]:
        return self.ends

    @property
    def centre(self) -> float:
        return self.median

    def factor(self, location: Array, sd: Array) -> Factor:
        """Give the stated density as a factor of the integrand, which is the same for
        every unit.
        """
        return super().factor(0 * location, np.full(len(sd), self.spread))

    def log_mass(self, values: Array, spacing: Array | float) -> Array:
        """Give the log density, except that cells near an end of the support take their
        exact mass.
        """
        low, high = self.ends
        width = np.broadcast_to(spacing, values.shape)
        result = self.frozen.logpdf(self._x(values)) + (values if self.logged else 0)
        edge = (values < low + 8 * width) | (values > high - 8 * width)
        if edge.any():
            left, right = (self._x(values[edge] + side * width[edge]) for side in (-0.5, 0.5))
            from_left = self.frozen.cdf(right) - self.frozen.cdf(left)
            from_right = self.frozen.sf(left) - self.frozen.sf(right)
            mass = np.where(values[edge] < self.median, from_left, from_right)
            result[edge] = np.log(mass / width[edge])
        return np.where(np.isfinite(result), result, -1e30)

    def _x(self, values: Array) -> Array:
        return np.exp(values) if self.logged else values


def stated_distribution(spec: ErrorSpec, value: Array, sd: Array, index: Any) -> StatedDistribution:
    """Check that the readings could have come from the stated distribution, and wrap it."""
    distribution, logged = spec.x_dist, spec.form.is_logged
    arguments = [f"{a:g}" for a in distribution.args]
    arguments += [f"{key}={a:g}" for key, a in distribution.kwds.items()]
    name = f"{distribution.dist.name}({', '.join(arguments)})"
    points = np.array(
        [*distribution.support(), *distribution.ppf([0.16, 0.5, 0.84, 1e-6, 1 - 1e-6])]
    )
    if np.isnan(points).any():
        raise OsmeeError(f"{spec.label}: x_dist={name} has invalid parameters. Check them.")
    if logged and points[0] < 0:
        raise OsmeeError(
            f"{spec.label}: x_dist={name} allows negative values, which multiplicative error "
            "does not. Give the distribution of x itself, such as scipy.stats.lognorm."
        )
    low, high, left, median, right, rare_low, rare_high = np.log(points) if logged else points
    impossible = (value < low - 8 * sd) | (value > high + 8 * sd)
    rare = (value < rare_low - 4 * sd) | (value > rare_high + 4 * sd)
    if impossible.any() or rare.mean() > 0.2:
        raise OsmeeError(
            f"{spec.label}: x_dist={name} cannot have produced {spec.reading} in "
            f"{name_rows(index, impossible | rare)}. Check its location and scale, or use "
            'x_dist="flexible".'
        )
    spread = float(right - left) / 2
    return StatedDistribution(name, spread, spread / 12, distribution, logged, median, (low, high))

"""Fit a model of the readings, with each departure from the textbook shrunk by empirical Bayes.

The parameters move away from a textbook model along D axes, by coordinates theta. The axes come in
groups, and each group's coordinates have a normal prior with mean 0 and one SD. For a *departure*
that SD is chosen to maximise the marginal likelihood, in which theta is integrated out. With
information I, gradient g and prior precision S, Laplace's approximation to its log is

    log likelihood - theta' S theta / 2 + r' (I + S)^-1 r / 2 - log det(1 + S^-1 I) / 2,

where r = g - S theta. This is how lambda is chosen for a curve. A departure that the readings do
not show gets an SD near 0, and drops out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from osmee.common.arrays import Array
from osmee.first_stage.likelihood.readings_model import Derivatives

#: The range of a departure's SD, from one that does nothing to one that hardly restrains it.
_LEAST_SD, _MOST_SD = 1e-3, 10.0
_MOST_ITERATIONS = 60


class Group(NamedTuple):
    """This holds (P, k) axes and the prior SD of their coordinates.

    For a departure that SD is only the first value of an estimate.
    """

    axes: Array
    sd: float
    is_departure: bool = False


@dataclass(frozen=True, eq=False)
class Point:
    """This holds the coordinates and the groups' SDs, with the likelihood's derivatives there."""

    groups: Sequence[Group]
    theta: Array
    sds: Array
    likelihood: Derivatives

    @cached_property
    def owners(self) -> Array:
        """Give the group of each coordinate."""
        return np.repeat(np.arange(len(self.groups)), [each.axes.shape[1] for each in self.groups])

    @cached_property
    def prior_sds(self) -> Array:
        return self.sds[self.owners]

    @cached_property
    def _inverse_factor(self) -> Array:
        """Give L^-1, where L L' is the posterior precision in units of the prior SDs."""
        sds = self.prior_sds
        precision = self.likelihood.information * sds * sds[:, None]
        precision.flat[:: len(sds) + 1] += 1 + 1e-13 * precision.diagonal()
        return np.asarray(lapack.dtrtri(lapack.dpotrf(precision, lower=True)[0], lower=True)[0])

    @cached_property
    def root(self) -> Array:
        """Give a root R of the posterior covariance, so that R R' = (I + S)^-1."""
        return self.prior_sds[:, None] * self._inverse_factor.T

    @cached_property
    def penalised_gradient(self) -> Array:
        return self.likelihood.gradient - self.theta / self.prior_sds**2

    @cached_property
    def step(self) -> Array:
        """Give Newton's step, with the scores' outer product for the information."""
        return self.root @ (self.penalised_gradient @ self.root)

    @property
    def expected_gain(self) -> float:
        return float(self.step @ self.penalised_gradient / 2)

    @property
    def penalised_value(self) -> float:
        return float(self.likelihood.value - ((self.theta / self.prior_sds) ** 2).sum() / 2)

    @property
    def log_marginal_likelihood(self) -> float:
        occam = np.log(self._inverse_factor.diagonal()).sum()
        return float(self.penalised_value + self.expected_gain + occam)

    @property
    def is_departure(self) -> Array:
        return np.array([each.is_departure for each in self.groups])

    @property
    def is_active(self) -> Array:
        """Mark the groups that are still in the model, which a departure may drop out of."""
        return ~self.is_departure | (self.sds > _LEAST_SD)

    @property
    def degrees_of_freedom(self) -> Array:
        """Give each group's size, less the share of its prior variance that remains."""
        return np.bincount(self.owners, 1 - (self._inverse_factor**2).sum(axis=0))

    def with_sds(self, sds: Array) -> Point:
        return Point(self.groups, self.theta, sds, self.likelihood)

    def without_departures(self) -> Point:
        """Drop the departures, at a point where their coordinates are 0."""
        return self.with_sds(np.where(self.is_departure, 1e-12, self.sds))

    def with_best_sds(self, rounds: int) -> Point:
        """Update the prior SDs by MacKay's rule.

        A group's variance is the squared length of its coordinates over their degrees of freedom.
        """
        point = self
        for _ in range(rounds if self.is_departure.any() else 0):
            squares = np.bincount(self.owners, (point.theta + point.step) ** 2)
            best = np.sqrt(squares / np.maximum(point.degrees_of_freedom, 1e-12))
            best = np.clip(best, _LEAST_SD, _MOST_SD)
            point = point.with_sds(np.where(self.is_departure, best, self.sds))
        return point


def maximise(
    evaluate: Callable[[Array], Derivatives],
    point: Point,
    advance: Callable[[], object],
    tolerance: float,
) -> Point:
    """Alternate updates of the SDs with Newton steps in theta, until the next step is expected
    to add less than `tolerance` to the log likelihood."""
    length = 1.0
    for _ in range(_MOST_ITERATIONS):
        point = point.with_best_sds(2)
        if point.expected_gain < tolerance:
            break
        for _ in range(12):
            theta = point.theta + length * point.step
            trial = Point(point.groups, theta, point.sds, evaluate(theta))
            gain = trial.penalised_value - point.penalised_value
            if gain > 0 and np.isfinite(trial.likelihood.information).all():
                break
            length /= 3
        else:
            break
        # The outer product is the curvature only if the model is right. The slope that is left
        # along this step shows how far off it is, and so how long the next step should be.
        left = point.step @ trial.penalised_gradient / (2 * point.expected_gain)
        length = float(np.clip(length / max(1 - left, 0.3), 0.1, 2))
        point = trial
        advance()
        if gain < tolerance:
            break
    return point

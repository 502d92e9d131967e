"""Jointly normal true values, linear in their covariates: equation 9, generalised."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple, Protocol

import numpy as np

from osmee._arrays import Array, matrix_root
from osmee.measurement.design import DELTA
from osmee.quadrature.factor import Factor, NormalReading
from osmee.quadrature.marginal import Marginal


class Inversion(Protocol):
    """The distribution of x given one predictor's readings, by Bayes' rule."""

    @property
    def moments(self) -> tuple[Array, Array]:
        """Each unit's mean and SD."""

    def marginal(self, rough: Marginal, others: Sequence[Factor]) -> Marginal:
        """On the units and scale of `rough`, and multiplied by what `others` say of x."""

    def density(self, grid: Array, counts: Array) -> Array:
        """Of x over all units, before their readings are seen, on an even grid."""

    def effects(self, axes: Array) -> tuple[Array, Array]:
        """(D, u) derivatives of the means and log SDs, along (P, D) axes of the parameters."""


class Calibrated(NamedTuple):
    """For each of u units: a reading, its SD, and (g, u) covariates with a constant.

    `scale` is the unit's SD of x over the typical one. If there is a `factor`, that is the
    readings' likelihood, and the reading and its SD are only a guide to it. `corr` (Q, u) is
    its error's correlation with each member of its set, if that differs by unit. If the predictor
    has a model of x of its own, `alone` is the distribution of x given these readings under it.
    """

    value: Array
    sd: Array
    given: Array
    scale: Array | float = 1.0
    factor: Factor | None = None
    corr: Array | None = None
    alone: Inversion | None = None

    @property
    def is_normal(self) -> bool:
        """Whether the reading and its SD say all that the readings do."""
        return self.factor is None and self.alone is None


def error_correlations(data: Sequence[Calibrated], constant: Array) -> Array:
    """(Q, Q, u or 1)."""
    return constant[:, :, None] if data[0].corr is None else np.array([each.corr for each in data])


@dataclass(frozen=True, eq=False)
class NormalExposure(NormalReading):
    """A normal density that, unlike a reading, draws no nodes towards its centre."""

    def window(
        self, units: Array, low: Array, high: Array, sd: Array, reach: float
    ) -> tuple[Array, Array]:
        return low, high


class Regression(NamedTuple):
    coef: Array
    variance: float  # of the true residual; not positive if the error leaves no room for one
    weights: Array
    coef_root: Array  # square root of the covariance of `coef`


def regress(data: Calibrated, counts: Array) -> Regression:
    """Moment estimates of x given covariates, weighing each reading by its precision.

    With equal errors these are least squares, and the residual variance minus sigma_w^2.
    """
    error, n = data.sd**2, counts.sum()
    centre = counts @ data.value / n
    value, equal = data.value - centre, error.min() == error.max()
    variance = float(counts @ value**2 / n)
    floor = 1e-3 * variance
    given, restore = standardised_covariates(data.given, counts)
    for _ in range(1 if equal else 50):
        precision = 1 / (max(variance, floor) + error)
        weighted = given * (counts * precision)
        spectrum, vectors = np.linalg.eigh(weighted @ given.T)
        keep = spectrum > 1e-11 * spectrum[-1]
        root = vectors[:, keep] / np.sqrt(spectrum[keep])
        coef = root @ (root.T @ (weighted @ value))
        squares = (value - coef @ given) ** 2 * (n / max(n - keep.sum(), 0.5))
        weight = counts * precision**2
        previous, variance = variance, float(weight @ (squares - error) / weight.sum())
        if abs(variance - previous) <= 1e-10 * floor + 1e-9 * abs(variance):
            break
    final = 1 / (max(variance, floor) + error)
    coef[0] += centre
    root = restore @ root * np.sqrt(precision[0] / final[0])
    return Regression(restore @ coef, variance, final, root)


def standardised_covariates(given: Array, counts: Array) -> tuple[Array, Array]:
    """Covariates free of their units, and the matrix that takes coefficients back."""
    mean = given @ counts / counts.sum()
    mean[0] = 0
    centred = given - mean[:, None]
    sd = np.sqrt(centred**2 @ counts / counts.sum())
    scale = np.where(sd > 1e-13 * np.abs(mean), 1 / np.where(sd, sd, 1), 0)
    restore = np.diag(scale)
    restore[0] -= mean * scale
    return centred * scale[:, None], restore


@dataclass(frozen=True, eq=False)
class JointNormal:
    """The distribution of Q true values that are measured on the same units.

    Attributes
    ----------
    coef : tuple of (g,) arrays
        Each one's regression on its covariates.
    covariance, error_corr : (Q, Q) arrays
        Of the true residuals, and of the errors.
    """

    coef: tuple[Array, ...]
    covariance: Array
    error_corr: Array

    @classmethod
    def from_regressions(
        cls, fits: Sequence[Regression], data: Sequence[Calibrated], counts: Array, corr: Array
    ) -> JointNormal:
        covariance = np.diag([fit.variance for fit in fits])
        residual = [
            each.value - fit.coef @ each.given for fit, each in zip(fits, data, strict=True)
        ]
        by_unit = error_correlations(data, corr)
        for a, b in combinations(range(len(fits)), 2):
            weight = counts * fits[a].weights * fits[b].weights
            product = residual[a] * residual[b] - by_unit[a, b] * data[a].sd * data[b].sd
            covariance[a, b] = covariance[b, a] = weight @ product / weight.sum()
        return cls(tuple(fit.coef for fit in fits), covariance, corr)

    @property
    def correlation(self) -> Array:
        sd = np.sqrt(np.diag(self.covariance))
        return self.covariance / np.outer(sd, sd)

    @property
    def least_eigenvalue(self) -> float:
        return float(np.linalg.eigvalsh(self.correlation)[0])

    def made_definite(self, least: float) -> JointNormal:
        """Shrink the correlations until their smallest eigenvalue is at least `least`."""
        if (lowest := self.least_eigenvalue) >= least:
            return self
        keep = (1 - least) / (1 - lowest)
        diagonal = np.diag(np.diag(self.covariance))
        return replace(self, covariance=keep * self.covariance + (1 - keep) * diagonal)

    def prior_mean(self, data: Sequence[Calibrated]) -> Array:
        return np.array([coef @ each.given for coef, each in zip(self.coef, data, strict=True)])

    def condition(self, data: Sequence[Calibrated]) -> tuple[Array, Array]:
        """Means (Q, u) and covariances (u or 1, Q, Q) of the true values given the readings."""
        value, sd = np.array([each.value for each in data]), np.array([each.sd for each in data])
        if (sd == sd[:, :1]).all():
            sd = sd[:, :1]
        unit = np.sqrt(np.diag(self.covariance))[:, None]
        relative = (sd / unit).T
        error = (
            relative[:, :, None] * error_correlations(data, self.error_corr).T * relative[:, None]
        )
        total = self.correlation + error
        # The share of a reading's surprise that is error: exactly zero for an exact reading.
        discount = error / total if len(data) == 1 else error @ np.linalg.inv(total)
        surprise = ((value - self.prior_mean(data)) / unit).T
        mean = value - unit * (discount * surprise[:, None]).sum(axis=2).T
        return mean, (error - discount @ error) * (unit * unit.T)

    def perturbed(
        self,
        fits: Sequence[Regression],
        data: Sequence[Calibrated],
        counts: Array,
        own_variance: Sequence[bool],
    ) -> Iterator[tuple[JointNormal, Array]]:
        """Copies moved by `DELTA` standard errors along each independent estimate, with how many
        standard errors each unit moved it.

        `own_variance` marks the members whose variance was estimated here.
        """
        residual = np.array([each.value for each in data]) - self.prior_mean(data)
        for q, fit in enumerate(fits):
            for direction in fit.coef_root.T:
                coef = (*self.coef[:q], self.coef[q] + DELTA * direction, *self.coef[q + 1 :])
                yield (
                    replace(self, coef=coef),
                    direction @ data[q].given * fit.weights * residual[q],
                )
        # The covariances are weighted means of products, so their sampling covariance is direct.
        every = combinations_with_replacement(range(len(fits)), 2)
        pairs = [(a, b) for a, b in every if a != b or own_variance[a]]
        unit = np.sqrt(np.diag(self.covariance))
        influence = np.empty((len(pairs), len(counts)))
        by_unit = error_correlations(data, self.error_corr)
        for row, (a, b) in enumerate(pairs):
            weight = fits[a].weights * fits[b].weights
            expected = self.covariance[a, b] + by_unit[a, b] * data[a].sd * data[b].sd
            influence[row] = (residual[a] * residual[b] - expected) * weight / (counts @ weight)
            influence[row] /= unit[a] * unit[b]
        root = matrix_root((influence * counts) @ influence.T)
        for direction, scores in zip(root.T, np.linalg.pinv(root) @ influence, strict=True):
            change = np.zeros_like(self.covariance)
            for (a, b), amount in zip(pairs, direction, strict=True):
                change[a, b] = change[b, a] = DELTA * amount * unit[a] * unit[b]
            yield replace(self, covariance=self.covariance + change), scores

"""The likelihood of the readings alone, and its maximum.

It is valid however units were chosen for a repeat or for validation, so long as the choice rested
on readings and covariates that the model has.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from osmee._arrays import Array, inverse_root
from osmee.exposure.distribution import central
from osmee.exposure.flexible import CELLS, LogSpline
from osmee.measurement.general import GeneralError
from osmee.measurement.unit_readings import UnitReadings
from osmee.quadrature.nodes import normalise
from osmee.quadrature.stretched import UNITS_AT_ONCE, stretched_nodes

_HERMITE = 3**0.5 * np.arange(-1, 2)[:, None], np.log([[1 / 6], [2 / 3], [1 / 6]])
#: The first and the least precision of a flexible shape's wiggles, and the most times it is set.
_FIRST_PRECISION, _LEAST_PRECISION, _ROUNDS = 3.0, 0.003, 4


class Study(NamedTuple):
    """Units with their frequencies and sampling weights. `given` (g, u) and `varying` (h, u)
    begin with a constant; the mean and the log SD of x are linear in them."""

    data: UnitReadings
    given: Array
    varying: Array
    counts: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Parameters:
    """Of the measurement and the exposure. Without a `basis`, x is normal.

    `free` marks what is estimated, and `ridge` has the precisions of weak normal priors around
    the first values, which keep a variance from running off to 0. `offset` is the way since then.
    """

    design: GeneralError
    coef: Array
    log_sd: Array
    free: Array
    ridge: Array
    offset: Array
    basis: LogSpline | None = None
    shape: Array = field(default_factory=lambda: np.zeros(0))

    def split(self, vector: Array) -> list[Array]:
        sizes = [self.design.n_parameters, len(self.coef), len(self.log_sd)]
        return np.split(vector, np.cumsum(sizes), axis=-1)

    def moved(self, step: Array) -> Parameters:
        """By a step in the free parameters."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        design, coef, log_sd, shape = self.split(change)
        return replace(
            self,
            design=self.design.moved(design),
            coef=self.coef + coef,
            log_sd=self.log_sd + log_sd,
            shape=self.shape + shape,
            offset=self.offset + change,
        )


class Maximum(NamedTuple):
    """`root` (free, D) is a square root of the covariance; `value` is penalised.

    `bread` is the inverse of the curvature, if that is not the covariance.
    """

    at: Parameters
    value: float
    root: Array
    information: Array
    bread: Array | None = None


class _Piece:
    """Some units with their nodes. Where normal meets normal, three nodes are exact."""

    def __init__(self, study: Study, units: Array, at: Parameters, known: bool) -> None:
        self.data, self.given = study.data.take(units), study.given[:, units]
        self.varying, self.counts = study.varying[:, units], study.counts[units]
        self.weights, self.known, self.units = study.weights[units], known, units
        value, sd = at.design.summarise(self.data)
        self.nodes: tuple[Array, Array] | None = None
        if known:
            self.nodes = value[None], np.zeros((1, 1))
        elif at.basis is not None or not at.design.is_normal(study.data):
            self.nodes = stretched_nodes(value, sd, *self._prior(at), bool(self.data.below.all()))

    def _prior(self, at: Parameters) -> tuple[Array, Array]:
        return at.coef @ self.given, np.exp(at.log_sd @ self.varying)

    def _normal_nodes(self, at: Parameters) -> tuple[Array, Array]:
        (value, sd), (mean, spread) = at.design.summarise(self.data), self._prior(at)
        kept = 1 / (1 + (sd / spread) ** 2)
        width, (z, log_mass) = (sd**-2 + spread**-2) ** -0.5, _HERMITE
        return mean + kept * (value - mean) + width * z, log_mass + np.log(width) + z**2 / 2 + 0.919

    def evaluate(self, at: Parameters) -> tuple[Array, Array]:
        """Each unit's log likelihood, and its (free, u) scores by Fisher's identity."""
        (x, terms), (mean, spread) = self.nodes or self._normal_nodes(at), self._prior(at)
        t = (x - mean) / spread
        if at.basis is None:
            log_prior, slope = -0.5 * t**2 - 0.919, -t
        else:
            log_prior, slope, cells = at.basis.evaluate(at.shape, t)
        # A reading that is exact has no density of its own.
        measured = not self.known or np.isfinite(self.data.truth).all()
        terms = terms + log_prior - np.log(spread)
        total, shares = normalise(
            terms + (at.design.log_density(self.data, x) if measured else 0), 0
        )
        free = at.split(at.free)
        pull = -slope * shares
        scores = [
            at.design.scores(self.data, x, shares * measured, free[0]),
            self.given[free[1]] * (pull.sum(axis=0) / spread),
            self.varying[free[2]] * ((pull * t).sum(axis=0) - 1),
        ]
        if at.basis is not None:
            scores.append(at.basis.scores(at.shape, cells, shares)[free[3]])
        return total, np.concatenate(scores)


class ReadingsLikelihood:
    """With nodes that suit parameters near `near`."""

    def __init__(self, study: Study, near: Parameters) -> None:
        validated = np.isfinite(study.data.truth)
        known = near.design.summarise(study.data)[1] == 0
        size = UNITS_AT_ONCE * (
            10 if near.basis is None and near.design.is_normal(study.data) else 1
        )
        censored = study.data.total(1.0 * ~study.data.below) == 0
        kinds = np.where(known, validated, 2 + censored)
        self.pieces = [
            _Piece(study, units[start : start + size], near, kind < 2)
            for kind in range(4)
            for units in [np.flatnonzero((kinds == kind) & (study.weights > 0))]
            for start in range(0, len(units), size)
        ]

    def __call__(self, at: Parameters, squares: bool = False) -> tuple[float, Array, Array]:
        """The penalised log likelihood, its gradient and, if asked, the scores' outer product."""
        value, gradient = -0.5 * at.ridge @ at.offset**2, -(at.ridge * at.offset)[at.free]
        outer = np.zeros((len(gradient), len(gradient)))
        for piece in self.pieces:
            total, scores = piece.evaluate(at)
            weight = piece.counts * piece.weights
            value, gradient = value + total @ weight, gradient + scores @ weight
            if squares:
                outer += (scores * (weight * piece.weights)) @ scores.T
        return float(value), gradient, outer


def maximise(study: Study, start: Parameters, tol: float = 0.02) -> Maximum:
    """By BFGS, in coordinates in which a standard error is about 1."""
    likelihood, prior = ReadingsLikelihood(study, start), np.diag(start.ridge[start.free])
    _, gradient, outer = likelihood(start, squares=True)
    root = inverse_root(outer + prior)
    losses: list[float] = []

    def loss(z: Array) -> tuple[float, Array]:
        value, slope, _ = likelihood(start.moved(root @ z))
        return (-value, -slope @ root) if np.isfinite(value + slope.sum()) else (1e300, 0 * z)

    def stop_if_stalled(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > 3 and losses[-4] - losses[-1] < tol:
            raise StopIteration

    at = start
    if np.abs(gradient @ root).max() > tol:
        options = {"gtol": tol, "maxiter": 60 if start.basis is None else 25}
        found = optimize.minimize(
            loss, 0 * root[0], jac=True, method="BFGS", callback=stop_if_stalled, options=options
        )
        at = start.moved(root @ found.x)
    value, _, outer = likelihood(at, squares=True)
    return Maximum(at, value, inverse_root(outer + prior), outer)


def with_sandwich(study: Study, found: Maximum) -> Maximum:
    """The covariance if x is only taken as normal. Normal theory is its floor."""
    likelihood, at, root = ReadingsLikelihood(study, found.at), found.at, found.root
    here = likelihood(at)[1]
    curvature = np.array([(here - likelihood(at.moved(1e-3 * d))[1]) @ root for d in root.T]) / 1e-3
    root = root @ inverse_root((curvature + curvature.T) / 2)
    values, vectors = np.linalg.eigh(root.T @ found.information @ root)
    return found._replace(root=root @ vectors * np.sqrt(np.maximum(values, 1)), bread=root @ root.T)


def unit_influences(study: Study, found: Maximum) -> Array:
    """(D, u): how far each unit moves the estimate, along the columns of its `root`."""
    root, unit = found.root, np.linalg.norm(found.root, axis=1)[:, None] + 1e-300
    along = root.T if found.bread is None else np.linalg.pinv(root / unit) @ (found.bread / unit)
    result = np.zeros((len(along), len(study.counts)), np.float32)
    for piece in ReadingsLikelihood(study, found.at).pieces:
        result[:, piece.units] = along @ piece.evaluate(found.at)[1] * piece.weights
    return result


def with_flexible_shape(study: Study, normal: Maximum) -> tuple[Maximum, float]:
    """Free the shape of x, which takes over its level and scale. Also returns the gain in log
    evidence. The wiggles' precision is set by Fellner and Schall's update."""
    at = normal.at
    value, sd = at.design.summarise(study.data)
    mean, spread = at.coef @ study.given, np.exp(at.log_sd @ study.varying)
    likely = central((value - mean) / spread / (1 + (sd / spread) ** 2) ** 0.5, study.counts)
    basis = LogSpline(np.linspace(max(min(likely.min(), -4), -8), max(likely.max(), 4), CELLS))
    size, free = basis.size, at.free.copy()
    free[at.design.n_parameters + np.array([0, len(at.coef)])] = False
    at = replace(
        at,
        basis=basis,
        shape=np.eye(size)[1],
        free=np.append(free, np.ones(size, bool)),
        ridge=np.append(at.ridge, np.zeros(size)),
        offset=np.append(at.offset, np.zeros(size)),
    )
    precision, wiggles = _FIRST_PRECISION, slice(2 - size, None)
    for _ in range(_ROUNDS):
        at.ridge[wiggles] = precision
        found = maximise(study, at, 0.1)
        at, variances = found.at, (found.root[wiggles] ** 2).sum(axis=1)
        wanted = (1 - precision * variances).sum() / (at.shape[wiggles] @ at.shape[wiggles] + 1e-12)
        if abs(np.log(wanted / precision)) < 0.7 or wanted < precision <= _LEAST_PRECISION:
            break
        precision = max(wanted, precision / 30, _LEAST_PRECISION)
    covariance = found.root[wiggles] @ found.root[wiggles].T * at.ridge[-1]
    return found, found.value + 0.5 * np.linalg.slogdet(covariance)[1] - normal.value

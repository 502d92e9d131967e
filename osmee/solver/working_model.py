"""The working linear model (equation 14) as normal equations, and their penalised solution.

With information H, gradient g and a diagonal penalty S, the step from coefficients b is
(H + S)^-1 (g - S b). Any constraints add their reaction to g.
The largest grouping's random effects are eliminated level by level first.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from osmee.common.arrays import Array
from osmee.solver.constraints import Projection, Projector
from osmee.solver.problem import Layout


class Contribution(NamedTuple):
    """This is one block's share of a `WorkingModel`. `random` has a row for each of `levels`."""

    hessian: Array
    levels: Array
    random: Array


def outer_products(rows: Array, n_fixed: int, codes: Array) -> Contribution:
    """Sum the outer products of the columns of `rows`, keeping each level's effects apart."""
    fixed, effects = rows[:n_fixed], rows[n_fixed:]
    if len(effects) == 0:
        return Contribution(fixed @ fixed.T, codes, effects)
    return Contribution(
        fixed @ fixed.T, *sums_by_level(np.ascontiguousarray(rows.T), effects, codes)
    )


def sums_by_level(by_row: Array, effects: Array, codes: Array) -> tuple[Array, Array]:
    """Give the levels that occur, and each one's (D, W) sum of (D, m) `effects` times
    (m, W) rows.
    """
    levels, local = np.unique(codes, return_inverse=True)
    starts, shape = np.arange(len(codes) + 1), (len(levels), len(codes))
    sums = [sparse.csc_array((effect, local, starts), shape=shape) @ by_row for effect in effects]
    return levels, np.stack(sums, axis=1)


@dataclass(eq=False)
class WorkingModel:
    """This is a quadratic model of the log (quasi-)likelihood around some coefficients.

    Attributes
    ----------
    hessian : (P, P) array
        Information on the fixed coefficients: M'WM.
    random : (levels, D, P + D) array
        For each level, its effects' information with the fixed coefficients and each other.
    gradient : array
        Flat, like the coefficients.
    rss : float
        The weighted residual sum of squares at those coefficients.
    """

    hessian: Array
    random: Array
    gradient: Array
    rss: float = 0.0

    @classmethod
    def empty(cls, layout: Layout, extra: int = 0) -> WorkingModel:
        fixed, depth = layout.n_fixed + extra, layout.predictors * layout.depth
        return cls(
            np.zeros((fixed, fixed)),
            np.zeros((layout.levels, depth, fixed + depth)),
            np.zeros(layout.size),
        )

    def add(self, part: Contribution) -> None:
        self.hessian += part.hessian
        if self.random.size:
            self.random[part.levels] += part.random

    def __add__(self, other: WorkingModel) -> WorkingModel:
        return WorkingModel(*map(operator.add, vars(self).values(), vars(other).values()))

    def scaled(self, factor: float) -> WorkingModel:
        return WorkingModel(*(factor * part for part in vars(self).values()))

    def without_extra(self, n_fixed: int) -> WorkingModel:
        spare = np.arange(n_fixed, len(self.hessian))
        random = np.delete(self.random, spare, axis=2)
        return WorkingModel(self.hessian[:n_fixed, :n_fixed], random, self.gradient, self.rss)

    def after(self, step: Array) -> WorkingModel:
        """Give the same quadratic, around coefficients that are further by a flat `step`."""
        change = self.times(step)
        rss = float(self.rss - step @ (2 * self.gradient - change))
        return WorkingModel(self.hessian, self.random, self.gradient - change, rss)

    def times(self, vector: Array) -> Array:
        """Multiply a flat vector by the information."""
        size = len(self.hessian)
        fixed = self.hessian @ vector[:size]
        if not self.random.size:
            return fixed
        effects, cross = vector[size:].reshape(self.random.shape[:2]), self.random[:, :, :size]
        of_effects = (
            cross @ vector[:size] + (self.random[:, :, size:] @ effects[:, :, None])[:, :, 0]
        )
        return np.concatenate([fixed + np.einsum("ldp,ld->p", cross, effects), of_effects.ravel()])

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.hessian.sum() + self.gradient.sum() + self.rss))


class Cholesky:
    """This factors a symmetric matrix, which is nudged to be definite if rounding spoilt that."""

    def __init__(self, matrix: Array) -> None:
        self.scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-150))
        balanced = matrix * self.scale * self.scale[:, None]
        for nudge in (1e-14, 1e-11, 1e-8, 1e-4, 1.0, float(len(matrix))):
            balanced.flat[:: len(matrix) + 1] = 1 + nudge
            self.factor, failed = lapack.dpotrf(balanced, lower=True)
            if not failed:
                break

    def solve(self, right: Array) -> Array:
        if right.size == 0:
            return right
        scale = self.scale if right.ndim == 1 else self.scale[:, None]
        return np.asarray(lapack.dpotrs(self.factor, right * scale, lower=True)[0] * scale)

    @property
    def root(self) -> Array:
        """Give the lower triangular L for which the matrix is L L'."""
        return np.asarray(self.factor / self.scale[:, None])

    def inverse(self) -> Array:
        root = lapack.dtrtri(self.factor, lower=True)[0] * self.scale
        return np.asarray(root.T @ root)

    def log_determinant(self) -> float:
        return float(2 * np.log(self.factor.diagonal() / self.scale).sum())


class Solution:
    """This is a working model under one set of penalties, with the random block eliminated.

    Attributes
    ----------
    conditional : (levels, D, D) array
        Covariance of each level's effects, given the fixed coefficients.
    gain : (levels, D, P) array
        How far they fall when the fixed coefficients rise.
    information, gradient
        What is left for the fixed coefficients: their information and gradient, without their
        own penalty.
    """

    def __init__(
        self, working: WorkingModel, layout: Layout, coef: Array, precisions: Array
    ) -> None:
        self.working, self.layout, self.coef, self.precisions = working, layout, coef, precisions
        self.ridge = layout.ridge(precisions)
        size = layout.n_fixed
        self.information, self.gradient = working.hessian, working.gradient[:size]
        self.conditional, self.gain = working.random[:, :, size:], working.random[:, :, :size]
        if layout.depth:
            penalised = self.conditional + np.diag(layout.random(self.ridge)[0])
            self.conditional = (
                1 / penalised if penalised.shape[1] == 1 else np.linalg.inv(penalised)
            )
            cross = self.gain
            self.gain = (
                self.conditional * cross if penalised.shape[1] == 1 else self.conditional @ cross
            )
            flat_gain = self.gain.reshape(-1, size)
            self.information = self.information - cross.reshape(-1, size).T @ flat_gain
            self.gradient = (
                self.gradient - (working.gradient - self.ridge * coef)[size:] @ flat_gain
            )

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self.information + np.diag(self.ridge[: self.layout.n_fixed]))

    @cached_property
    def step(self) -> Array:
        """Give the flat change that takes `coef` to the penalised optimum."""
        return self.allowed(self.free_step)

    @cached_property
    def free_step(self) -> Array:
        """Give the step to the penalised optimum, were there no constraints."""
        return self.solve(self.working.gradient - self.ridge * self.coef)

    @cached_property
    def _projector(self) -> Projector:
        cone = self.layout.cone
        assert cone is not None
        return Projector(cone, Cholesky(self.covariance[np.ix_(cone.places, cone.places)]).root)

    @cached_property
    def _free_projection(self) -> Projection:
        assert self.layout.cone is not None
        return self._projector.project((self.coef + self.free_step)[self.layout.cone.places])

    def reaction(self, step: Array) -> Array:
        """Give what the constraints add to the flat gradient, to hold the end of this step."""
        reaction = np.zeros(self.layout.size)
        if (cone := self.layout.cone) is not None:
            if step is self.free_step:
                projection = self._free_projection
            else:
                projection = self._projector.project((self.coef + step)[cone.places])
            reaction[cone.places] = projection.reaction
        return reaction

    def allowed(self, step: Array) -> Array:
        """Find the nearest step, in standard errors, whose end satisfies the constraints."""
        return step if self.layout.cone is None else step + self.solve(self.reaction(step))

    @cached_property
    def held_edf(self) -> Array:
        """Give the part of each fixed coefficient's `edf` that the binding constraints take away.

        If they hold the directions D still, the covariance loses D D', and the edf diag(D D' H).
        """
        if (cone := self.layout.cone) is None:
            return np.zeros(self.layout.n_fixed)
        held = self._free_projection.held
        directions = self.covariance[:, cone.places] @ held
        return np.asarray((directions * (self.information @ directions)).sum(axis=1))

    @property
    def rss(self) -> float:
        """Give the weighted residual sum of squares that the working model expects after `step`."""
        return self.working.after(self.step).rss

    @cached_property
    def step_size(self) -> float:
        """Give the length of a step in standard errors."""
        return max(float(self.step @ self.times(self.step)), 0.0) ** 0.5

    def solve(self, right: Array) -> Array:
        """Multiply a flat vector by (H + penalty)^-1."""
        size = self.layout.n_fixed
        if not self.layout.depth:
            return self.factor.solve(right)
        fixed = self.factor.solve(right[:size] - right[size:] @ self.gain.reshape(-1, size))
        of_effects = (self.conditional @ self.layout.random(right)[:, :, None])[:, :, 0]
        return np.concatenate([fixed, (of_effects - self.gain @ fixed).ravel()])

    @cached_property
    def covariance(self) -> Array:
        """Give the block of (H + penalty)^-1 that belongs to the fixed coefficients."""
        return self.factor.inverse()

    @cached_property
    def _through_fixed(self) -> Array:
        """Give the variance that each random effect inherits from the fixed coefficients."""
        gain = self.gain.reshape(-1, self.layout.n_fixed)
        return np.einsum("ip,ip->i", gain @ self.covariance, gain)

    @cached_property
    def random_variances(self) -> Array:
        """Give the flat diagonal of (H + penalty)^-1, with zeros in the fixed
        coefficients' places.
        """
        within = np.diagonal(self.conditional, axis1=1, axis2=2).ravel()
        return np.pad(within + self._through_fixed, (self.layout.n_fixed, 0))

    @cached_property
    def edf(self) -> Array:
        """Give each coefficient's effective degrees of freedom, the diagonal of equation 16."""
        size = self.layout.n_fixed
        edf = np.ones(self.layout.size)
        if self.ridge[:size].any():
            edf[:size] -= self.ridge[:size] * self.covariance.diagonal()
        if self.layout.depth:  # in a form that keeps its precision under a huge penalty
            within = np.einsum("lde,lde->ld", self.working.random[:, :, size:], self.conditional)
            edf[size:] = within.ravel() - self.ridge[size:] * self._through_fixed
        edf[self.layout.free] = edf[self.layout.moves] = 0
        return np.maximum(edf, 0)

    def times(self, vector: Array) -> Array:
        return self.working.times(vector) + self.ridge * vector

    def log_occam_factor(self) -> float:
        """Give what the Laplace approximation adds to the log likelihood at `coef`."""
        size = self.layout.free.start  # the family's parameters are maximised, not integrated
        factor = self.factor
        if size < self.layout.n_fixed:
            factor = Cholesky(self.information[:size, :size] + np.diag(self.ridge[:size]))
        determinant = factor.log_determinant() - np.log(self.ridge[self.ridge > 0]).sum()
        if self.layout.depth:
            determinant -= np.linalg.slogdet(self.conditional)[1].sum()
        return float(-0.5 * (determinant + self.ridge @ self.coef**2))

    def profile(self, place: slice | Array) -> Profile:
        """Solve for all other fixed coefficients, leaving those at `place` unpenalised."""
        size = self.layout.n_fixed
        rest, of_place = np.delete(np.arange(size), place), self.information[:, place]
        cross = of_place[rest]
        others = self.information[rest[:, None], rest] + np.diag(self.ridge[rest])
        response = Cholesky(others).solve(cross) if len(rest) else cross
        information = of_place[place] - cross.T @ response
        left = (
            self.gradient[place] - (self.gradient[rest] - (self.ridge * self.coef)[rest]) @ response
        )
        embedding = np.zeros((size, len(left)))
        embedding[place], embedding[rest] = np.eye(len(left)), -response
        return Profile(information, left + information @ self.coef[place], embedding)


class Profile(NamedTuple):
    """This holds normal equations for some coefficients, and how all (P, k) move with them."""

    information: Array
    right: Array
    embedding: Array

"""Any function of the coefficients, with what its standard error and interval need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array, matrix_root
from osmee.inference.estimate import Estimate, Moves
from osmee.inference.predictive.means import FINE, block_means, through_fixed
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Layout, Problem


@dataclass(frozen=True, eq=False)
class Estimand:
    """This holds m quantities, linearised around the estimate.

    Attributes
    ----------
    value : (m,) array
    jacobian : (m, P) array
        By the fixed coefficients, with the random block following them. Any further columns are
        by the directions of the first stage, until `carried` takes them in.
    random : (m, levels * D) sparse array or None
        Loadings on independent standard normals: what the fixed coefficients leave unknown of the
        random block and of the first stage.
    biases : (m, B) array or None
        Estimates of the values' biases, from separate causes.
    """

    value: Array
    jacobian: Array
    random: Any = None
    biases: Array | None = None

    @classmethod
    def linear(cls, contrast: Array, estimate: Estimate) -> Estimand:
        return cls(contrast @ estimate.fixed, contrast)

    @classmethod
    def stacked(cls, parts: Sequence[Estimand]) -> Estimand:
        random = (
            None if parts[0].random is None else sparse.vstack([p.random for p in parts], "csr")
        )
        biases = [p.biases for p in parts if p.biases is not None]
        value = np.concatenate([p.value for p in parts])
        jacobian = np.vstack([p.jacobian for p in parts])
        return cls(value, jacobian, random, np.vstack(biases) if biases else None)

    def combined(self, weights: Any) -> Estimand:
        """Take linear combinations of the quantities, by a dense or sparse (r, m) matrix."""
        random = None if self.random is None else sparse.csr_array(weights) @ self.random
        biases = None if self.biases is None else weights @ self.biases
        return Estimand(weights @ self.value, weights @ self.jacobian, random, biases)

    def __add__(self, other: Estimand) -> Estimand:
        random = None if self.random is None else self.random + other.random
        biases = None if self.biases is None else self.biases + other.biases
        return Estimand(self.value + other.value, self.jacobian + other.jacobian, random, biases)

    def __sub__(self, other: Estimand) -> Estimand:
        return self + other.combined(-sparse.identity(len(other.value), format="csr"))

    def carried(self, moves: Moves) -> Estimand:
        """Add the first stage's part to the standard error of an average over the true values.

        Averaging removes much of the variance and little of any bias. So two biases are estimated:
        that of smoothing, and the fit's own move of the first stage.
        """
        by_coef, by_moves = np.split(self.jacobian, [moves.gain.shape[1]], axis=1)
        if not by_moves.size:
            return self
        jacobian = by_coef + by_moves @ moves.gain
        biases = np.column_stack([jacobian @ moves.shrinkage, by_moves @ moves.fitted])
        with_biases = Estimand(self.value, jacobian, self.random, biases)
        return with_biases.with_loadings(by_moves @ matrix_root(moves.conditional))

    def with_loadings(self, loadings: Array) -> Estimand:
        """Add these (m, D) loadings on further independent standard normals."""
        parts = [sparse.csr_array(loadings)] + ([] if self.random is None else [self.random])
        return replace(self, random=sparse.hstack(parts, "csr"))

    def se(self, estimate: Estimate) -> Array:
        """Give the root of the variance plus the squared biases, which may at most double it.

        The variance is a posterior one, so it holds the squared bias that is to be expected. An
        estimate of that square which exceeds the whole variance is mostly noise.
        """
        variance = np.einsum("mp,mp->m", self.jacobian @ estimate.covariance, self.jacobian)
        if self.random is not None:
            variance = variance + np.ravel(self.random.power(2).sum(axis=1))
        if self.biases is not None:
            variance = variance + np.minimum((self.biases**2).sum(axis=1), variance)
        return np.sqrt(np.maximum(variance, 0))

    def draws(self, estimate: Estimate, fixed: Array) -> Array:
        """Give the (r, m) values at (r, P) other fixed coefficients."""
        return self.value + (fixed - estimate.fixed) @ self.jacobian.T

    def posterior_draws(self, estimate: Estimate, count: int) -> Array:
        """Draw (count, m) values from the normal approximation, with a fixed seed."""
        used = np.flatnonzero(self.jacobian.any(axis=0))
        root = self.jacobian[:, used] @ matrix_root(estimate.covariance[np.ix_(used, used)])
        return self.value + np.random.default_rng(0).standard_normal((count, len(used))) @ root.T


def row_estimand(block: Block, estimate: Estimate, value: Array, slopes: Array) -> Estimand:
    """Linearise the (m,) values of a block's rows, from their derivatives by `BlockFit.chain`."""
    levels, depth = estimate.random.shape
    moves = slice(len(estimate.fixed), len(slopes) - depth)
    fixed, effects = through_fixed(estimate, block.codes, np.delete(slopes, moves, 0))
    random = None
    if depth:
        roots = np.linalg.cholesky(estimate.conditional[block.codes])
        loadings = np.einsum("dm,mde->me", effects, roots)
        places = np.maximum(block.codes, 0)[:, None] * depth + np.arange(depth)
        parts = loadings.ravel(), places.ravel(), depth * np.arange(block.size + 1)
        random = sparse.csr_array(parts, (block.size, levels * depth))
    return Estimand(value, np.vstack([fixed, slopes[moves]]).T, random)


def mean_estimands(problem: Problem, estimate: Estimate, linear: bool) -> list[Estimand]:
    """Linearise each row's mean or linear predictor, for each output."""
    layout, n = Layout(problem, estimate.family), problem.n_rows

    def visit(block: Block) -> tuple[Array, list[Estimand]]:
        values, _, derivatives = block_means(block, layout, estimate, linear)
        pairs = zip(values, derivatives, strict=True)
        return np.arange(n)[block.rows], [row_estimand(block, estimate, *pair) for pair in pairs]

    rows, found = zip(*Blocks(problem, estimate.family, FINE).map(visit, keep=False), strict=True)
    order = sparse.csr_array((np.ones(n), np.argsort(np.concatenate(rows)), np.arange(n + 1)))
    return [Estimand.stacked(parts).combined(order) for parts in zip(*found, strict=True)]

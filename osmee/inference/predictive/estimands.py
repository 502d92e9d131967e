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
from osmee.quadrature.nodes import Rule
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

    def __sub__(self, other: Estimand) -> Estimand:
        random = None if self.random is None else self.random - other.random
        biases = None if self.biases is None else self.biases - other.biases
        return Estimand(self.value - other.value, self.jacobian - other.jacobian, random, biases)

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


def mean_estimands(
    problem: Problem,
    estimate: Estimate,
    linear: bool,
    weights: Array | None = None,
    rule: Rule = FINE,
) -> list[Estimand]:
    """Linearise each output's means or linear predictors: by row, or summed with `weights`.

    The means have derivatives along any directions of the problem's first stage.
    """
    layout, directions = Layout(problem, estimate.family), problem.first_stage
    moves = slice(layout.n_fixed, layout.n_fixed + len(directions))
    roots = np.linalg.cholesky(estimate.conditional) if layout.depth else np.zeros(0)

    def visit(block: Block) -> tuple[Array, list[Estimand]]:
        rows, found = np.arange(problem.n_rows)[block.rows], []
        values, _, derivatives = block_means(block, layout, estimate, linear, directions)
        for value, slopes in zip(values, derivatives, strict=True):
            fixed, effects = through_fixed(estimate, block.codes, np.delete(slopes, moves, 0))
            random = None
            if len(effects):
                loadings = np.einsum("dm,mde->me", effects, roots[block.codes])
                size, depth = loadings.shape
                places = np.maximum(block.codes, 0)[:, None] * depth + np.arange(depth)
                parts = loadings.ravel(), places.ravel(), depth * np.arange(size + 1)
                random = sparse.csr_array(parts, (size, layout.levels * depth))
            of_output = Estimand(value, np.vstack([fixed, slopes[moves]]).T, random)
            found.append(of_output if weights is None else of_output.combined(weights[None, rows]))
        return rows, found

    rows, found = zip(*Blocks(problem, estimate.family, rule).map(visit, keep=False), strict=True)
    if weights is None:
        places, n = np.argsort(np.concatenate(rows)), problem.n_rows
        order = sparse.csr_array((np.ones(n), places, np.arange(n + 1)))
    else:
        order = np.ones((1, len(found)))
    return [Estimand.stacked(parts).combined(order) for parts in zip(*found, strict=True)]

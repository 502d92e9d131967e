"""The marginal likelihood of one block, with each true value integrated out."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array
from osmee.solver.moments import Moments


def integrate(moments: Moments) -> tuple[Array, Array]:
    """Each unit's weighted log likelihood, and the nodes' (J, m) probabilities given y too."""
    block = moments.block
    log_likelihood, shares = block.integrate(moments.log_density)
    return log_likelihood * (block.counts if block.starts is None else 1), shares


def log_likelihoods(moments: Moments) -> Array:
    return integrate(moments)[0]


def row_scores(moments: Moments, shares: Array) -> Array:
    """Each row's part in the derivative of the log likelihood, laid out as by `Moments.chain`."""
    block, family, nodes = moments.block, moments.family, moments.nodes

    def by_weight() -> Array:
        """A subject has its weights once, however many rows share them."""
        if block.starts is None:
            return shares
        return np.asarray(
            shares / np.add.reduceat(block.counts, block.starts).clip(1e-300)[block.owner]
        )

    rows = moments.chain(*family.scores(block.response, nodes, block.precision, shares), by_weight)
    if moments.layout.free.stop > moments.layout.free.start:
        rows[moments.layout.free] = family.free_scores(
            block.response, nodes.mean, block.precision, shares
        )
    return rows


def block_scores(moments: Moments) -> tuple[float, Array]:
    log_likelihood, shares = integrate(moments)
    return float(log_likelihood.sum()), row_scores(moments, shares)


def integration_errors(moments: Moments, shares: Array | None = None) -> Array:
    """How far each unit's log likelihood moves if every other node is left out."""
    block = moments.block
    shares, weights = integrate(moments)[1] if shares is None else shares, block.weights
    size = len(weights) // (1 if block.nodes is None else block.nodes.classes)
    if size < 4 * block.inner:
        return np.zeros(1)
    # Lattices of several predictors are symmetric, so alternate nodes are a fair half too.
    half = np.arange(len(weights)) % size // block.inner % 2 == 0
    ratio = shares[half].sum(axis=0) / weights[half].sum(axis=0)
    return np.abs(np.log(np.maximum(ratio, 1e-3)))

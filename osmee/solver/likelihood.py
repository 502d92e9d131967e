"""The marginal likelihood of one block, with each true value integrated out."""

from __future__ import annotations

import numpy as np

from osmee._arrays import Array
from osmee.quadrature.nodes import normalise
from osmee.solver.moments import Moments


def integrate(moments: Moments) -> tuple[Array, Array]:
    """Each unit's weighted log likelihood, and the nodes' (J, m) probabilities given y too."""
    block, log_density = moments.block, moments.log_density
    if len(log_density) == 1 and block.starts is None:
        return log_density[0] * block.counts, block.weights
    if block.starts is None:
        log_likelihood, shares = normalise(log_density + block.log_weights, 0)
        return log_likelihood * block.counts, shares
    # Integrate what is each row's own, multiply over the subject, then integrate what is shared.
    weights = block.weights.reshape(-1, block.inner, block.size)
    outer = weights.sum(axis=1)
    inner = np.where(outer[:, None] > 0, weights / outer[:, None], 1)
    by_row, inner_shares = normalise(log_density.reshape(weights.shape) + np.log(inner), 1)
    by_subject = np.add.reduceat(by_row * block.counts, block.starts, axis=1)
    log_likelihood, outer_shares = normalise(by_subject + np.log(outer[:, block.starts]), 0)
    return log_likelihood, (inner_shares * outer_shares[:, None, block.owner]).reshape(
        -1, block.size
    )


def log_likelihoods(moments: Moments) -> Array:
    return integrate(moments)[0]


def row_scores(moments: Moments, shares: Array) -> Array:
    """Each row's part in the derivative of the log likelihood, laid out as by `Moments.chain`."""
    block, family, nodes = moments.block, moments.family, moments.nodes
    rows = moments.chain(*family.scores(block.response, nodes, block.precision, shares))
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
    if len(weights) < 4 * block.inner:
        return np.zeros(1)
    # Lattices of several predictors are symmetric, so alternate nodes are a fair half too.
    half = np.arange(len(weights)) // block.inner % 2 == 0
    ratio = shares[half].sum(axis=0) / weights[half].sum(axis=0)
    return np.abs(np.log(np.maximum(ratio, 1e-3)))

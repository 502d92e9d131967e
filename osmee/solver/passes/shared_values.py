"""Whiten the working rows of a subject, which are correlated through the true value they share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.solver.passes.blocks import Block


class Whitening(NamedTuple):
    """This holds each row's whitened residual, and the share of its variance that is its own.

    That is the share which its subject's other rows leave unexplained.
    """

    residual: Array
    unexplained: Array


def whiten_subjects(rows: Array, block: Block, scatter: Array, variance: Array) -> Whitening:
    """Whiten (K, W, m) standardised rows in place. The last of the W is the residual.

    `scatter` (K, J, m) is the nodes' means less their average, and `variance` (K, m) is that of y.
    A subject's correlation is taken to have one common factor: R = diag(1 - l^2) + l l'. That is
    exact for identity and log links. With p = sqrt(1 - l^2), u = l / p and t = sqrt(1 + u'u),

        (I - u u' / (t (t + 1))) diag(1 / p)

    whitens it. With several outputs, this is done along the direction of each row's loadings.
    """
    starts, owner = block.starts, block.owner
    assert starts is not None
    loadings = _loadings(block, scatter) / np.sqrt(variance)
    length = np.sqrt((loadings**2).sum(axis=0))
    direction = loadings / np.maximum(length, 1e-280)
    p = np.sqrt(np.maximum(1 - length**2, 1e-10))
    u = length / p * np.sqrt(block.copies)
    t = np.sqrt(1 + np.add.reduceat(u**2, starts))

    along = np.einsum("km,kwm->wm", direction, rows)
    common = np.add.reduceat(along * (u / p), starts, axis=1) / (t * (t + 1))
    rows += direction[:, None] * (along / p - common[:, owner] * u - along)

    unexplained = p**2 / np.maximum(1 - (length / p / t[owner]) ** 2, p**2)
    return Whitening(rows[0, -1] / np.sqrt(np.where(block.counts, block.counts, 1)), unexplained)


def _loadings(block: Block, scatter: Array) -> Array:
    """Give each row's (K, m) covariance with its subject's most variable row, in that row's SDs."""
    weights = block.weights.reshape(-1, block.inner, block.size)
    chances = weights.sum(axis=1)  # of the shared values
    shared = (scatter.reshape(-1, *weights.shape) * weights).sum(axis=2)
    shared /= np.where(chances, chances, 1)
    variance = (shared[-1] ** 2 * chances).sum(axis=0)
    leader = np.lexsort((-variance, block.owner))[block.starts][block.owner]
    factor = shared[-1][:, leader] / np.sqrt(np.maximum(variance[leader], 1e-280))
    return np.asarray((shared * (factor * chances)).sum(axis=1))

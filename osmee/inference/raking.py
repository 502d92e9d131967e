"""Weights that make a subsample match the whole sample, and the variance of what they estimate.

This is generalised raking (Deville and Särndal, 1992), as Breslow et al. (2009) apply it to
studies of two phases.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from osmee._arrays import Array, inverse_root


def orthonormal(columns: Array, counts: Array) -> Array:
    """(k, n) centred, uncorrelated combinations of some columns, each with a variance of 1."""
    shares = counts / counts.sum()
    centred = columns - (columns @ shares)[:, None]
    return np.asarray(inverse_root((centred * shares) @ centred.T).T @ centred)


def raked_shares(columns: Array, counts: Array) -> Array | None:
    """(m,) shares, proportional to counts * exp(t @ columns), under which the columns have mean 0.

    That t minimises log sum(counts * exp(t @ columns)). None if there is no such t.
    """

    def loss(tilt: Array) -> tuple[float, Array]:
        logs = tilt @ columns + np.log(counts)
        return float(special.logsumexp(logs)), columns @ special.softmax(logs)

    found = optimize.minimize(loss, np.zeros(len(columns)), jac=True, options={"gtol": 1e-8})
    if np.abs(found.jac).max(initial=0) > 1e-4:
        return None
    return np.asarray(special.softmax(found.x @ columns + np.log(counts)))


def raked_variance(
    scores: Array, columns: Array, weights: Array, counts: Array, total: float
) -> Array:
    """(P, P), of the sum of the m rows' (P, m) scores under their raked `weights`.

    Regress the scores on the (k, m) columns. Their fitted part is known from all `total` rows, so
    only the residuals have the subsample's variance:

        sum of weight^2 e e' / (count (1 - leverage)^2)  +  (W / total) sum of weight f f',

    where W is the sum of the weights.
    """
    design = np.vstack([np.ones(len(weights)), columns])
    basis = inverse_root((design * weights) @ design.T).T @ design
    fitted = (scores * weights) @ basis.T @ basis
    leverage = np.minimum((basis**2).sum(axis=0) * weights / np.maximum(counts, 1), 0.9)
    residuals = (scores - fitted) * weights / (np.sqrt(counts) * (1 - leverage))
    return np.asarray(
        residuals @ residuals.T + weights.sum() / total * (fitted * weights) @ fitted.T
    )

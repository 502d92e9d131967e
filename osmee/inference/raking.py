"""Weights that make a subsample match the whole sample, and each row's part in the result.

This is generalised raking (Deville and Särndal, 1992), as Breslow et al. (2009) apply it to
studies of two phases.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from osmee.common.arrays import Array, inverse_root


def orthonormal(columns: Array, counts: Array) -> Array:
    """Give (k, n) centred, uncorrelated combinations of some columns, each with a variance of 1."""
    shares = counts / counts.sum()
    centred = columns - (columns @ shares)[:, None]
    return np.asarray(inverse_root((centred * shares) @ centred.T).T @ centred)


def raked_shares(columns: Array, counts: Array) -> Array | None:
    """Find (m,) shares, proportional to counts * exp(t @ columns), that give the columns mean 0.

    That t minimises log sum(counts * exp(t @ columns)). None if there is no such t.
    """

    def loss(tilt: Array) -> tuple[float, Array]:
        logs = tilt @ columns + np.log(counts)
        return float(special.logsumexp(logs)), columns @ special.softmax(logs)

    found = optimize.minimize(loss, np.zeros(len(columns)), jac=True, options={"gtol": 1e-8})
    if not np.abs(found.jac).max(initial=0) <= 1e-4:
        return None
    return np.asarray(special.softmax(found.x @ columns + np.log(counts)))


def raked_parts(scores: Array, columns: Array, weights: Array, counts: Array) -> Array:
    """Give each row's (P, n) part in the sum of the scores under the raked `weights`.

    Those are 0 outside the subsample. Regress its scores on the (k, n) columns. The fitted values f
    are known in every row, and the residuals e only there, so a row's part is

        count f (sum of weights / sum of counts)  +  weight e / (1 - leverage).
    """
    design = np.vstack([np.ones(len(weights)), columns])
    basis = inverse_root((design * weights) @ design.T).T @ design
    fitted = (scores * weights) @ basis.T @ basis
    leverage = np.minimum((basis**2).sum(axis=0) * weights / np.maximum(counts, 1), 0.9)
    known = fitted * counts * (weights.sum() / counts.sum())
    return np.asarray(known + (scores - fitted) * weights / (1 - leverage))

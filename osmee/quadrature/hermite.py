"""Each level's posterior of its random effects, by adaptive Gauss-Hermite quadrature."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from osmee.common.arrays import Array
from osmee.quadrature.nodes import normalise

#: Each level's mean (levels, D) and covariance (levels, D, D).
Normals = tuple[Array, Array]

_MOST_ROUNDS, _UNFIT = 4, 0.05
#: In the nodes' own SDs: the shift of the mean, and the factor on a variance, that they can bear.
_SHIFT, _FACTOR = 0.75, 3.0


class Prior(NamedTuple):
    """This is a prior of normal effects with (D,) precisions, and `order` nodes in each
    dimension.
    """

    precisions: Array
    order: int

    def nodes(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """Give (Q, ..., D) nodes that suit these distributions, and their (Q, ...) log prior
        masses.
        """
        z, masses = _standard_rule(len(self.precisions), self.order)
        root = np.sqrt(covariance) if z.shape[1] == 1 else np.linalg.cholesky(covariance)
        nodes = mean + np.einsum("...de,qe->q...d", root, z)
        volume = np.log(np.diagonal(root, axis1=-2, axis2=-1) * self.precisions**0.5).sum(axis=-1)
        return nodes, np.add.outer(masses, volume) - 0.5 * nodes**2 @ self.precisions


class Posteriors(NamedTuple):
    """This holds nodes (Q, ..., levels, D), their probabilities, and each level's log
    likelihood.
    """

    nodes: Array
    weights: Array
    log_likelihood: Array

    def moments(self) -> Normals:
        nodes = self.nodes.reshape(-1, *self.nodes.shape[-2:])
        weights = self.weights.reshape(nodes.shape[:2])
        mean = np.einsum("ql,qld->ld", weights, nodes)
        return mean, np.einsum("ql,qld,qle->lde", weights, nodes - mean, nodes - mean)


@cache
def _standard_rule(dimensions: int, order: int) -> tuple[Array, Array]:
    """Give the Gauss-Hermite nodes, and their log masses over the standard normal kernel."""
    z, masses = (np.array([*product(each, repeat=dimensions)]) for each in hermegauss(order))
    return z, (np.log(masses) + 0.5 * (z**2 - np.log(2 * np.pi))).sum(axis=1)


def weigh(nodes: Array, log_terms: Array) -> Posteriors:
    total, weights = normalise(np.fmax(log_terms, -1e300).reshape(-1, log_terms.shape[-1]), 0)
    return Posteriors(nodes, weights.reshape(log_terms.shape), total)


def integrate_levels(
    log_likelihoods: Callable[[Array], Array], prior: Prior, placed: Normals, adapt: bool
) -> tuple[Posteriors, Normals, Normals]:
    """Integrate each level's effects out.

    It gives the posteriors, the normals on which their nodes were placed, and the normals that
    match them.

    `log_likelihoods` takes effects (levels, D) to each level's log likelihood. With `adapt`, the
    nodes are moved until nearly all of them fit.
    """
    for left in reversed(range(_MOST_ROUNDS if adapt else 1)):
        nodes, masses = prior.nodes(*placed)
        distributions = weigh(nodes, masses + [log_likelihoods(each) for each in nodes])
        root, (mean, covariance) = np.linalg.cholesky(placed[1]), distributions.moments()
        whiten = np.linalg.inv(root)
        shift = np.abs(whiten @ (mean - placed[0])[:, :, None]).max(axis=(1, 2))
        values, vectors = np.linalg.eigh(whiten @ covariance @ whiten.swapaxes(1, 2))
        # If one node takes all the weight, the variance is small but not known.
        values = np.maximum(values, 0.1)
        axes = root @ vectors * np.sqrt(values)[:, None]
        found = mean, axes @ axes.swapaxes(1, 2)
        unfit = (shift > _SHIFT) | (np.abs(np.log(values)).max(axis=1) > np.log(_FACTOR))
        if not left or unfit.mean() < _UNFIT:
            break
        placed = found
    return distributions, placed, found

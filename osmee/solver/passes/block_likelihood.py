"""The marginal likelihood of one block, with each true value integrated out.

With node weights p, a unit's likelihood is the sum of p f(y | x). Its score is the score given x,
averaged under the nodes' shares p f / sum(p f), which are their probabilities given y as well.
"""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.response import NodeDerivatives
from osmee.solver.passes.block_fit import BlockFit


def integrate(fit: BlockFit) -> tuple[Array, Array]:
    """Give each unit's weighted log likelihood, and the nodes' (J, m) shares."""
    block = fit.block
    log_likelihood, shares = block.integrate(fit.response.log_density)
    return log_likelihood * block.unit_counts, shares


def log_likelihoods(fit: BlockFit) -> Array:
    return integrate(fit)[0]


def row_scores(fit: BlockFit, shares: Array) -> Array:
    """Give each row's (W, m) part in the derivative of the log likelihood."""
    block, response = fit.block, fit.response

    def by_log_weight() -> Array:
        """Differentiate by the log weights, which a subject has once however many rows it has."""
        if block.starts is None:
            return shares
        rows = np.add.reduceat(block.copies, block.starts).clip(1e-300)
        return np.asarray(shares / rows[block.owner])

    by_free = response.free_scores(shares) if fit.layout.has_free else None
    return fit.chain(NodeDerivatives(*response.scores(shares), by_log_weight, by_free))


def block_scores(fit: BlockFit) -> tuple[float, Array]:
    """Give the block's log likelihood, and its rows' scores."""
    log_likelihood, shares = integrate(fit)
    return float(log_likelihood.sum()), row_scores(fit, shares)


def pseudo_scores(fit: BlockFit) -> tuple[float, Array]:
    """Give the score of the log dispersion alone, were y given w normal with its variance V:

    (r^2 / V - 1) / 2, times d log V / d log dispersion.
    """
    layout, response = fit.layout, fit.response
    squares = (fit.block.response - response.mean) ** 2 / response.variance
    share = response.family.dispersion * response.variance_parts[1] / response.variance
    size = layout.n_fixed + len(fit.influences) + layout.predictors * layout.depth
    scores = np.zeros((size, fit.block.size))
    scores[layout.free] = (squares - 1) / 2 * share
    return 0.0, scores


def nuisance_statistics(fit: BlockFit) -> Array:
    return fit.response.nuisance_statistics(integrate(fit)[1])


def integration_errors(fit: BlockFit, shares: Array | None = None) -> Array:
    """Measure how far each unit's log likelihood moves if half of the nodes are left out."""
    block = fit.block
    shares, weights = integrate(fit)[1] if shares is None else shares, block.weights
    if block.nodes is None or len(weights) < 4 * block.inner * block.nodes.classes:
        return np.zeros(1)
    half = block.nodes.half
    ratio = shares[half].sum(axis=0) / weights[half].sum(axis=0)
    return np.abs(np.log(np.maximum(ratio, 1e-3)))

"""Random effects whose levels are the subjects that share true values."""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.hermite import Posteriors, Prior, weigh
from osmee.solver.passes.block_fit import BlockFit

_MOST_STEPS = 15


def integrate_subjects(
    fit: BlockFit, prior: Prior, stride: float
) -> tuple[Posteriors, list[BlockFit]]:
    """Integrate a block whose levels are its subjects, with nodes for the effects at each x.

    Given x, a subject's effects are nearly normal. Averaged over x they need not be, and nodes
    that all x shared would miss the spikes. The nodes are (Q, J, subjects, D), and each of the Q
    comes with its means. `stride` limits a step towards the modes, on the link scale.
    """
    block = fit.block
    assert block.starts is not None
    nodes, masses = prior.nodes(*_modes(fit, prior.precisions, stride))
    moved = [fit.with_effects(each[:, block.owner]) for each in nodes]
    by_row = np.array([each.response.log_density for each in moved]) * block.counts
    terms = np.add.reduceat(by_row, block.starts, axis=2) + np.log(block.weights[:, block.starts])
    return weigh(nodes, masses + terms), moved


def _modes(fit: BlockFit, precisions: Array, stride: float) -> tuple[Array, Array]:
    """Find the effects' modes and covariances for every subject and x at once, by
    Fisher scoring.
    """
    block, layout = fit.block, fit.layout
    starts, values = block.starts, block.effect_values
    assert starts is not None
    likely = block.weights[:, starts] > 1e-12
    effects = np.tile(layout.random(fit.coef)[block.unit_codes], (len(likely), 1, 1))
    leverage = np.tile(np.maximum.reduceat(np.abs(values), starts, axis=1), (layout.predictors, 1))
    for _ in range(_MOST_STEPS):
        response = fit.with_effects(effects[:, block.owner]).response
        slopes = np.einsum("kljm,dm->kldjm", response.nodes.slope, values)
        slopes = slopes.reshape(len(slopes), len(precisions), *slopes.shape[3:])
        score = response.score_by_mean() * block.counts
        weight = np.broadcast_to(response.node_information() * block.counts, score.shape)
        gradient = np.add.reduceat(np.einsum("kdjm,kjm->jmd", slopes, score), starts, axis=1)
        squares = np.einsum("kdjm,kejm->jmde", slopes * weight[:, None], slopes)
        information = np.add.reduceat(np.nan_to_num(squares), starts, axis=1)
        information = information * (1 + 1e-10 * np.eye(len(precisions))) + np.diag(precisions)
        covariance = 1 / information if len(precisions) == 1 else np.linalg.inv(information)
        penalised = np.nan_to_num(gradient) - precisions * effects
        step = np.einsum("jsde,jse->jsd", covariance, penalised)
        effects += step / np.maximum((np.abs(step) * leverage.T).sum(axis=2) / stride, 1)[..., None]
        if ((step * penalised).sum(axis=2) * likely).max() < 0.01:
            break
    return effects, covariance

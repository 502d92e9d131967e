"""The sampling error of a fitted model of the readings, as independent changes of one SE.

With curvature H, prior precision S and the units' scores u, the covariance of the coordinates is

    (H + S)^-1 (sum of u u' + S) (H + S)^-1.

The sandwich keeps it right when the criterion is not the true likelihood. The S in its middle
allows for the bias of shrinking, as it does in the bands of a curve.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from osmee.common.arrays import Array
from osmee.first_stage.likelihood.readings_likelihood import outer_sum
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.search.maxima import Maximum

#: Directions are dropped, least first, until they would hold more than this share of the variance.
_DROPPED_SHARE = 0.005
#: In SEs, the step of the differences that give a curvature.
_STEP = 0.01


def principal_directions(errors: Uncertainty, effects: Array, counts: Array) -> Uncertainty:
    """Find the principal components of (D, m) effects on the true values, which are far fewer."""
    variances, vectors = np.linalg.eigh(outer_sum(effects, counts))
    return errors.along(vectors[:, variances.cumsum() >= _DROPPED_SHARE * variances.sum()])


def uncertainty(maximum: Maximum, is_working_model: bool) -> Uncertainty:
    """Compute the sampling error of a fitted model of the readings.

    The scores' outer product stands for the information H, unless the model is only a working
    model.
    """
    search, point = maximum.search, maximum.point
    # Along the columns of `root`, that outer product plus S is the identity.
    root = point.root
    scores = search.criterion.unit_scores(maximum.model, search.axes @ root)
    prior = outer_sum(root.T, point.prior_sds**-2)
    # The matrix is close to the identity, on which LAPACK's usual, faster routine can fail.
    variances, vectors = linalg.eigh(outer_sum(scores, search.study.counts) + prior, driver="ev")
    sds = np.sqrt(np.maximum(variances, 1e-12))
    moves = vectors * sds
    if is_working_model:
        moves = np.linalg.solve(_curvature(maximum) + prior, moves)
    return Uncertainty(search.axes @ root @ moves, (vectors / sds).T @ scores)


def _curvature(maximum: Maximum) -> Array:
    """Compute the information H along the columns of the point's root, by differences
    of gradients.
    """
    point = maximum.point
    thetas = point.theta + _STEP * point.root.T
    gradients = np.array([maximum.search.derivatives(theta).gradient for theta in thetas])
    curvature = (point.likelihood.gradient - gradients) @ point.root / _STEP
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return (vectors * np.abs(values)) @ vectors.T

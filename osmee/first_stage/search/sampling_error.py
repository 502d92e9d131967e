"""The sampling error of a fitted model of the readings, as independent changes of one SE.

With curvature H, prior precision S and the units' scores u, the covariance of the coordinates is

    (H + S)^-1 (sum of u u' + S) (H + S)^-1.

The sandwich keeps it right when the criterion is not the true likelihood. The S in its middle
allows for the bias of shrinking, as it does in the bands of a curve.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from osmee.common.arrays import Array
from osmee.first_stage.likelihood.readings_likelihood import outer_sum
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.search.empirical_bayes import Point
from osmee.first_stage.search.maxima import Maximum, Search

#: Directions are dropped, least first, until they would hold more than this share of the variance.
_DROPPED_SHARE = 0.005
#: In SEs, the step of the differences that give a curvature.
_STEP = 0.01


class SamplingError(NamedTuple):
    """This holds the (P, D) `directions`, and gives the units' influences along those wanted.

    `influences` takes (D, k) orthonormal combinations of the directions to (k, u) influences.
    """

    directions: Array
    influences: Callable[[Array], Array]

    def along(self, vectors: Array) -> Uncertainty:
        return Uncertainty(self.directions @ vectors, self.influences(vectors))


def principal_directions(effects: Array, counts: Array) -> Array:
    """Find the principal components of (D, m) effects on the true values, which are far fewer."""
    variances, vectors = np.linalg.eigh(outer_sum(effects, counts))
    return vectors[:, variances.cumsum() >= _DROPPED_SHARE * variances.sum()]


def sampling_error(maximum: Maximum, is_working_model: bool) -> SamplingError:
    """Compute the sampling error of a fitted model of the readings.

    The scores' outer product stands for the information H, unless the model is only a working
    model.
    """
    search, point = maximum.search, maximum.point
    # Along these axes, that outer product plus S is the identity.
    axes = search.axes @ point.root
    scores = search.criterion.unit_scores(maximum.model, axes)
    prior = outer_sum(point.root.T, point.prior_sds**-2)
    # The matrix is close to the identity, on which LAPACK's usual, faster routine can fail.
    variances, vectors = linalg.eigh(outer_sum(scores, search.study.counts) + prior, driver="ev")
    sds = np.sqrt(np.maximum(variances, 1e-12))
    moves = vectors * sds
    if is_working_model:
        moves = np.linalg.solve(_curvature(search, point) + prior, moves)

    def influences(wanted: Array) -> Array:
        mixtures = vectors / sds @ wanted
        if (whole := search.study.stands_for) is None:
            return np.asarray(mixtures.T @ scores)
        return search.on(whole).criterion.unit_scores(maximum.model, axes @ mixtures)

    return SamplingError(axes @ moves, influences)


def _curvature(search: Search, point: Point) -> Array:
    """Compute the information H along the columns of the point's root, by differences
    of gradients.
    """
    thetas = point.theta + _STEP * point.root.T
    gradients = np.array([search.derivatives(theta).gradient for theta in thetas])
    curvature = (point.likelihood.gradient - gradients) @ point.root / _STEP
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return (vectors * np.abs(values)) @ vectors.T

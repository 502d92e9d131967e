"""Whether the data contradict a curve's stated shape."""

from __future__ import annotations

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, matrix_root

_DRAWS = 4000


def shape_test(contrasts: Array, coef: Array, covariance: Array) -> tuple[float, float]:
    """Find the most negative of the `contrasts`, in its SEs, and the chance of one so negative.

    `coef` is the estimate without the constraint. The chance is that for a truth whose contrasts
    are all 0, which is the worst case among the curves that have the shape.
    """
    if not np.isfinite(covariance.sum() + coef.sum()):
        return np.nan, np.nan
    loadings = contrasts @ matrix_root(covariance, balanced=True)
    se = np.linalg.norm(loadings, axis=1) + 1e-150
    least = float((contrasts @ coef / se).min())
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(coef))) @ (loadings.T / se)
    # Beyond the reach of the draws, Bonferroni's bound takes over.
    simulated = (1 + (draws.min(axis=1) <= least).sum()) / (1 + _DRAWS)
    return least, float(min(simulated, len(contrasts) * stats.norm.cdf(least)))

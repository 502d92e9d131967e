"""The combination of covariates along which an error's size changes.

The size of each unit's error shows in the SD of its repeats, or in a validated unit's residual. Its
regression on the covariates, at a fixed level of x, gives an index. A learned error then fits one
slope of its log SD on that index, together with everything else.
"""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array, inverse_root, least_squares_fit, log_linear_fit
from osmee.common.regression import standardised_covariates
from osmee.first_stage.measurement.error_design import ErrorSample
from osmee.quadrature.grid import normal_scores


def size_index(study: ErrorSample) -> tuple[Array, float]:
    """Estimate the index's (g,) coefficients, and its log Bayes factor over a constant size.

    The index has a mean of 0, and is about the change in the log SD. Its k coefficients share one
    prior variance, which is chosen by the evidence. For a score statistic s above k, that gives the
    log Bayes factor (s - k - k log(s / k)) / 2.
    """
    shown = study.checked & (study.data.number > 0) & (study.counts > 0)
    data, counts = study.data.take(np.flatnonzero(shown)), study.counts[shown]
    level = data.mean
    sizes = np.sqrt(data.total((data.value - level[data.unit]) ** 2) / data.number)
    is_validated = np.isfinite(data.truth).any()
    level = data.truth if is_validated else level
    powers = np.interp(level, *normal_scores(level, counts)) ** np.arange(3)[:, None]
    if is_validated:
        calibration = np.vstack([data.given, powers, level])
        sizes = np.abs(data.mean - least_squares_fit(data.mean, calibration, counts))
    if not sizes.any():
        return np.zeros(len(data.given)), 0.0

    # What the level of x does not account for, of the sizes and of the covariates.
    controls = np.vstack([powers, 1 / data.number])
    excess = sizes / log_linear_fit(sizes, controls, counts) - 1
    given, restore = standardised_covariates(data.given, counts)
    given = np.array([each - least_squares_fit(each, controls, counts) for each in given[1:]])
    given *= (given**2 @ counts > 1e-10 * counts.sum())[:, None]

    root = inverse_root((given * counts) @ given.T)
    scores = root.T @ given * excess
    coef = restore[:, 1:] @ root @ (scores @ counts)
    whiten = inverse_root((scores * counts) @ scores.T).T
    k = max(len(whiten), 1)
    statistic = max(float(((whiten @ scores @ counts) ** 2).sum()), k)
    return coef, float(statistic - k - k * np.log(statistic / k)) / 2

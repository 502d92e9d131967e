"""Quick tests of whether the readings depart from the textbook model, each at 0.5%.

They cost a few passes over the data, so textbook data never pay for the likelihood's maximum.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, stats
from scipy.special import expit

from osmee._arrays import Array, inverse_root
from osmee.exposure.automatic import normality_p_value
from osmee.measurement.unit_readings import UnitReadings

_LEVEL = 0.005
CRITICAL = float(stats.norm.isf(_LEVEL / 2))


def supported(
    target: Array, columns: Array, counts: Array, weights: Array | float = 1.0
) -> list[int]:
    """The columns (c, u) that predict `target`, by forward selection with Bonferroni's allowance.

    A skewed target misleads the ordinary and the robust variance in different ways, so a column
    must pass under both.
    """
    root = np.sqrt(weights) * np.ones(len(counts))
    chosen: list[int] = []
    critical, n = stats.norm.isf(_LEVEL / 2 / max(len(columns), 1)), counts.sum()
    rows, last = np.concatenate([target[None], columns]) * root, root
    size = rows**2 @ counts
    while len(chosen) < len(columns) and n > 10 + len(chosen):
        rows = rows - np.outer(rows @ (last * counts) / (last**2 @ counts), last)
        left, products = rows**2 @ counts, rows[1:] * rows[0]
        variance = np.maximum(products**2 @ counts, left[1:] * left[0] / n) + 1e-300
        z = np.abs(products @ counts) / np.sqrt(variance) * (left[1:] > 1e-12 * size[1:])
        if not (z.max() > critical and left[0] > 1e-20 * size[0]):
            break
        chosen.append(int(z.argmax()))
        last = rows[1 + chosen[-1]]
    return chosen


def spread_columns(residual: Array, share: Array, columns: Array, counts: Array) -> list[int]:
    """`residual` is in its own SDs, and `share` of its variance is x's."""
    return supported((residual**2 - 1) / share, columns, counts, share**2)


def is_selected(chosen: Array, residual: Array, counts: Array) -> bool:
    """Whether the units that have a further measurement were chosen by their first reading."""
    return bool(supported(1.0 * chosen, np.array([residual, np.abs(residual)]), counts))


def error_departures(error: Array, level: Array, counts: Array) -> set[str]:
    """From errors, or differences of them, beside the size of what was measured."""
    error = error - np.average(error, weights=counts)
    found = set()
    if supported(np.abs(error), level[None], counts):
        rising = np.cov(np.abs(error), level)[0, 1] > 0
        found.add("cv" if rising and np.mean(level > 0) > 0.95 else "growth")
    kurtosis = np.average(error**4, weights=counts) / np.average(error**2, weights=counts) ** 2
    if kurtosis > 3 and normality_p_value(error, counts) < _LEVEL:
        found.add("tails")
    return found


def pairs(data: UnitReadings) -> tuple[Array, Array]:
    """Positions of each unit's first measured reading, once beside each of its later ones."""
    measured = np.flatnonzero((data.weight > 0) & ~data.below)
    later = np.diff(data.unit[measured], prepend=-1) == 0
    return measured[~later][np.cumsum(~later) - 1][later], measured[later]


def repeat_departures(data: UnitReadings, counts: Array) -> set[str]:
    first, later = pairs(data)
    difference, total = data.value[later] - data.value[first], data.value[later] + data.value[first]
    weight, column = counts[data.unit[later]], data.column[later]
    if not difference.any():
        return set()
    once = np.unique(first, return_index=True)[1]  # a unit's differences are not independent
    found = error_departures(difference[once], total[once] / 2, weight[once])
    for own in (column == each for each in np.unique(column[column > 0])):
        if supported(difference[own], total[None, own], weight[own]):  # Pitman and Morgan's test
            found.add("columns")
    return found


def gap_weights(present: Array, outcome: Array, given: Array, counts: Array) -> Array | None:
    """If having a reading depends on the response, one over each unit's chance of having one."""
    outcome = outcome - np.average(outcome, 1, counts, keepdims=True)
    columns = np.concatenate([outcome, outcome**2])
    root = inverse_root((given * counts) @ given.T)
    basis = root.T @ given
    others = np.concatenate([present[None], columns])
    target, *rest = others - (others * counts) @ basis.T @ basis
    if not (chosen := supported(target, np.array(rest), counts)):
        return None
    predictors = np.concatenate([basis * counts.sum() ** 0.5, columns[chosen]])
    predictors /= np.sqrt(predictors**2 @ counts / counts.sum())[:, None]

    def loss(coef: Array) -> tuple[float, Array]:
        eta = coef @ predictors
        value = counts @ (np.logaddexp(0, eta) - present * eta) + coef @ coef / 50
        return value, predictors @ (counts * (expit(eta) - present)) + coef / 25

    coef = optimize.minimize(loss, np.zeros(len(predictors)), jac=True, method="BFGS").x
    weights = present / np.maximum(expit(coef @ predictors), 0.02)
    return weights / np.average(weights[present], weights=counts[present])

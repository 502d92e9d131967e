"""Find out how the readings were sampled: which are censored, missing, repeated or validated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, inverse_root
from osmee.common.regression import logistic_fit

#: Of the tests of whether the recording depends on the readings or on the response.
_LEVEL = 0.005
#: No unit is reweighted as if its chance of being recorded were less than this.
_LEAST_CHANCE = 0.02


@dataclass(frozen=True)
class Sampling:
    """This says how the readings came to be recorded.

    Attributes
    ----------
    censored : bool
        Some readings are known only to be under a detection limit.
    gaps : bool
        Some rows have no reading.
    selected : bool
        Units were chosen by their first reading to be repeated or validated.
    reweighted : bool
        The gaps depend on the response, so the units with readings stand in for the others.
    truncated : bool
        Only units whose reading lay in some range were kept.
    """

    censored: bool = False
    gaps: bool = False
    selected: bool = False
    reweighted: bool = False
    truncated: bool = False

    @property
    def is_complete(self) -> bool:
        """Tell whether every row has a measured reading."""
        return not (self.censored or self.gaps)

    @property
    def is_representative(self) -> bool:
        """Tell whether the recorded readings are a fair sample, as moments need them to be."""
        return not (self.selected or self.reweighted or self.truncated)


def predictive_columns(target: Array, columns: Array, counts: Array) -> list[int]:
    """Choose the (c, u) columns that predict `target`, by forward selection with Bonferroni's
    bound.

    A skewed target misleads the ordinary and the robust variance in different ways, so a column
    must pass under both.
    """
    chosen: list[int] = []
    critical, n = stats.norm.isf(_LEVEL / 2 / max(len(columns), 1)), counts.sum()
    rows, last = np.concatenate([target[None], columns]), np.ones(len(counts))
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


def is_selected(chosen: Array, residual: Array, counts: Array) -> bool:
    """Tell whether the units that have a further measurement were chosen by their first reading."""
    return bool(predictive_columns(1.0 * chosen, np.array([residual, np.abs(residual)]), counts))


def gap_weights(present: Array, outcome: Array, given: Array, counts: Array) -> Array | None:
    """Give inverse probability weights, if having a reading depends on the response."""
    outcome = outcome - np.average(outcome, 1, counts, keepdims=True)
    columns = np.concatenate([outcome, outcome**2])
    root = inverse_root((given * counts) @ given.T)
    basis = root.T @ given
    others = np.concatenate([present[None], columns])
    target, *rest = others - (others * counts) @ basis.T @ basis
    if not (chosen := predictive_columns(target, np.array(rest), counts)):
        return None
    predictors = np.concatenate([basis * counts.sum() ** 0.5, columns[chosen]])
    predictors /= np.sqrt(predictors**2 @ counts / counts.sum())[:, None]

    weights = present / np.maximum(logistic_fit(present, predictors, counts), _LEAST_CHANCE)
    return weights / np.average(weights[present], weights=counts[present])

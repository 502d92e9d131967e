"""What a fit's residuals say of its assumptions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from osmee._arrays import Array
from osmee.data.sample import Sample
from osmee.diagnostics.check import Check
from osmee.formula.specs import Formula

_LEVEL = 0.001
_FEWEST_ROWS = 30
#: At this correlation the standard errors of a slow trend are a fifth too small.
_MATERIAL_CORRELATION = 0.2


def autocorrelation_checks(formula: Formula, sample: Sample, residuals: Array) -> Iterator[Check]:
    """Along each exact smooth that looks like time: evenly spaced, with one row at each value.

    `residuals` (n,) are Pearson's. The statistic is the rank correlation of neighbouring ones.
    """
    for smooth, values in zip(formula.smooths, sample.variables, strict=True):
        if smooth.predictor is not None or smooth.by or not _is_time(values):
            continue
        ranks = stats.rankdata(residuals[np.argsort(values)])
        ranks -= ranks.mean()
        correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks + 1e-300))
        p_value = float(stats.norm.sf(correlation * len(ranks) ** 0.5))
        yield Check(
            smooth.label,
            "neighbouring residuals are independent",
            correlation,
            p_value,
            p_value < _LEVEL,
            correlation > _MATERIAL_CORRELATION,
            f"neighbouring residuals along {smooth.variable} have a correlation of "
            f"{correlation:.2f}, so the curve is too wiggly and the standard errors too small.",
            'Raise k if the curve misses a pattern. Otherwise use cov_type="cluster", with long '
            "blocks of time as the groups.",
        )


def _is_time(values: Array) -> bool:
    if len(values) < _FEWEST_ROWS or len(np.unique(values[:100])) < len(values[:100]):
        return False
    # Months differ in length by a tenth, and a series may have gaps.
    gaps = np.diff(np.sort(values))
    return bool(gaps.min() > 0 and np.mean(gaps < 1.15 * gaps.min()) > 0.7)

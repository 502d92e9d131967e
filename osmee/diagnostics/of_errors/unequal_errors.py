"""Test whether repeats are noisier in some groups, which would pass for an interaction.

A slope is flattened by the reliability of its readings. If that differs between the levels of a
by-variable, one pooled error SD corrects some levels too much and the others too little. A learned
error allows for that itself, and is tested on what it leaves.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from osmee.common.arrays import Array, inverse_root, log_linear_fit, weighted_quantile
from osmee.common.regression import standardised_covariates
from osmee.data.inputs import Inputs
from osmee.diagnostics.check import Check
from osmee.first_stage.fitted.predictor import Term

_LEVEL = 0.001
#: A difference in reliability matters once it would move one slope against another by this share.
_MOST_GAP = 0.1


def unequal_error_checks(inputs: Inputs, number: int, term: Term) -> Iterator[Check]:
    """Check the size of one term's error against each variable by which its curve may differ."""
    spec, data, units = term.predictor.spec, term.data, term.units
    if spec.error_source != "repeats" or spec.is_direct or spec.cv or data.is_limit.any():
        return
    repeated = (data.number > 1) & (units.counts > 0)
    squares = data.total((data.value - data.mean[data.unit]) ** 2)[repeated]
    squares /= np.exp(2 * term.predictor.design.log_sd_by_covariates(data.given)[repeated])
    variances, counts = squares / (data.number[repeated] - 1), units.counts[repeated]
    pairs = zip(inputs.formula.smooths, inputs.training.by, strict=True)
    for name, values in {s.by: by for s, by in pairs if s.predictor == number and s.by}.items():
        assert values is not None
        is_factor = name in inputs.linear.levels
        columns = 1.0 * (values == np.unique(values)[1:, None]) if is_factor else values[None]
        columns = standardised_covariates(units.with_constant(columns)[:, repeated], counts)[0]
        if not (variances.any() and columns[1:].any()):
            continue
        p_value = _score_test(variances, columns[1:], counts, units.head_counts[repeated])
        fitted = log_linear_fit(variances, columns, counts)
        least, most = weighted_quantile(fitted, counts, [0.05, 0.95])
        # A unit's reliability is 1 / (1 + its mean reading's error variance / that of x).
        noise = np.mean(1 / data.number[repeated]) / np.mean(term.values.prior.sd**2)
        gap = float((1 + most * noise) / (1 + least * noise) - 1)
        yield Check(
            spec.label,
            f"the error's size does not depend on {name}",
            gap,
            p_value,
            p_value < _LEVEL,
            gap > _MOST_GAP,
            f"the SD of the repeats runs from {least**0.5:.3g} to {most**0.5:.3g} with {name}, but "
            f"one SD is pooled over it. That alone can make slopes differ by {gap:.0%}.",
            "Use the mean of the repeats as the reading, and give sigma_w= a column of that "
            f"mean's error SD at each value of {name}.",
        )


def _score_test(variances: Array, columns: Array, counts: Array, head_counts: Array) -> float:
    """Test that the units' variances are uncorrelated with (k, u) centred columns.

    With each unit's score s = column * (variance - their mean), the statistic is
    (sum s)' (sum s s')^-1 (sum s). It is chi-squared on k degrees of freedom, whatever the
    shape of the error.
    """
    scores = columns * (variances / np.average(variances, weights=counts) - 1)
    root = inverse_root((scores * counts**2 / head_counts) @ scores.T)
    return float(stats.chi2.sf(((scores @ counts @ root) ** 2).sum(), max(root.shape[1], 1)))

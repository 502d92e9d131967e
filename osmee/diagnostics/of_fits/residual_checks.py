"""What a fit's residuals say of its assumptions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from osmee.common.arrays import Array
from osmee.data.design.series import in_time_order
from osmee.data.sample import Sample
from osmee.diagnostics.check import Check
from osmee.formula.specs import Formula

_LEVEL = 0.001
_FEWEST_ROWS = 30
#: At this correlation the standard errors of a slow trend are a fifth too small.
_MATERIAL_CORRELATION = 0.2
#: At this ratio of SDs, a 95% prediction interval covers about 0.92 at its worse end.
_MATERIAL_RATIO = 1.3


class _Ordering(NamedTuple):
    """This arranges the rows as series along `time`, within any `groups`.

    `label` is the term that shows it.
    """

    label: str
    time: str
    groups: str | None
    codes: Array
    times: Array


def autocorrelation_checks(formula: Formula, sample: Sample, residuals: Array) -> Iterator[Check]:
    """Test for autocorrelation along the stated series, or any exact smooth that looks like time.

    `residuals` (n,) are Pearson's, less what a stated correlation predicts. The statistic is the
    rank correlation of neighbouring ones.
    """
    for label, time, groups, codes, times in _orderings(formula, sample):
        order, gaps = in_time_order(codes, times, sample.counts > 0)
        ranks, follows = stats.rankdata(residuals[order]), np.isfinite(gaps[1:])
        ranks -= ranks.mean()
        products = (ranks[1:] * ranks[:-1])[follows]
        correlation = float(products.mean() / (np.mean(ranks**2) + 1e-300))
        p_value = float(stats.norm.sf(correlation * len(products) ** 0.5))
        names = f'"{time}"' + f', groups="{groups}"' * (groups is not None)
        remedy = f"give gam() correlation=osmee.AR1({names})"
        if groups is not None:
            remedy += f", or let each {groups} have its own curve with random=True"
        if formula.series is not None:
            remedy = "leave rho out, or add a term for what lingers"
        yield Check(
            label,
            "neighbouring residuals are independent" + ", beyond AR1" * bool(formula.series),
            correlation,
            p_value,
            p_value < _LEVEL,
            correlation > _MATERIAL_CORRELATION,
            f"neighbouring residuals along {time} have a correlation of {correlation:.2f}, so the "
            "curve is too wiggly and the standard errors too small.",
            f"Raise k if the curve misses a pattern. Otherwise {remedy}.",
        )


def scatter_checks(
    formula: Formula, sample: Sample, mean: Array, residuals: Array
) -> Iterator[Check]:
    """Test whether the sizes of Pearson's residuals follow the mean or any smooth's variable.

    The test is of a rank correlation. The statistic is the ratio of their root mean squares in the
    top and bottom thirds. Only prediction intervals rest on this, so only they warn of it.
    """
    used = (sample.counts > 0) & sample.has_readings
    counts, sizes = sample.counts[used], np.abs(residuals[used])
    if counts.sum() < _FEWEST_ROWS:
        return
    along = {
        s.variable: values for s, values in zip(formula.smooths, sample.variables, strict=True)
    }
    along |= {"the fitted mean": mean}
    ranks = {name: _ranks(each[used], counts) for name, each in along.items()}
    trends = {
        name: _correlation(each, _ranks(sizes, counts), counts) for name, each in ranks.items()
    }
    name = max(trends, key=lambda each: abs(trends[each]))
    z = abs(trends[name]) * counts.sum() ** 0.5
    p_value = min(2 * len(trends) * float(stats.norm.sf(z)), 1)
    # Tied values share a rank, so a third reaches at least to the end of the ranks.
    low = counts * (ranks[name] <= max(-1 / 6, ranks[name].min()))
    high = counts * (ranks[name] >= min(1 / 6, ranks[name].max()))
    top, bottom = (np.average(sizes**2, weights=third) for third in (high, low))
    ratio = float(np.sqrt(top / (bottom + 1e-300)))
    yield Check(
        "the response",
        "its scatter is as the family has it",
        ratio,
        p_value,
        p_value < _LEVEL,
        not 1 / _MATERIAL_RATIO < ratio < _MATERIAL_RATIO,
        f"the residuals are {ratio:.2g} times as large in the top third of {name} as in the bottom "
        "third, so prediction intervals are too narrow at one end and too wide at the other.",
        "Model the spread with dispersion=, or try another family or a transform. "
        'cov_type="HC0" mends the standard errors, but not those intervals.',
    )


def _ranks(values: Array, counts: Array) -> Array:
    """Give each value the share of the rows below it, and half of its ties, less 1/2."""
    codes = np.unique(values, return_inverse=True)[1]
    shares = np.bincount(codes, counts) / counts.sum()
    return np.asarray((shares.cumsum() - shares / 2 - 0.5)[codes])


def _correlation(first: Array, second: Array, counts: Array) -> float:
    """Correlate two columns that have a mean of 0."""
    squares = (counts @ first**2) * (counts @ second**2)
    return float(counts @ (first * second) / (np.sqrt(squares) or 1))


def _orderings(formula: Formula, sample: Sample) -> Iterator[_Ordering]:
    if formula.series is not None and (series := sample.series) is not None:
        time, groups = formula.series.time, formula.series.groups
        yield _Ordering(time, time, groups, series.codes, series.times)
        return
    groupings: dict[str | None, Array] = {None: np.zeros(len(sample.counts), int)}
    groupings |= {s.group: levels for s, levels in zip(formula.random, sample.groups, strict=True)}
    seen = set()
    for smooth, values in zip(formula.smooths, sample.variables, strict=True):
        if smooth.predictor is None and not smooth.by and smooth.label not in seen:
            seen.add(smooth.label)
            for name in [name for name, codes in groupings.items() if _is_time(values, codes)][:1]:
                yield _Ordering(smooth.label, smooth.variable, name, groupings[name], values)


def _is_time(values: Array, codes: Array) -> bool:
    """Tell whether values are evenly spaced, with one row of a series at each value."""
    first = np.column_stack([codes[:100], values[:100]])
    if len(values) < _FEWEST_ROWS or len(np.unique(first, axis=0)) < len(first):
        return False
    gaps = in_time_order(codes, values)[1]
    gaps = gaps[np.isfinite(gaps)]
    if len(gaps) < _FEWEST_ROWS - 1:
        return False
    # Months differ in length by a tenth, and a series may have gaps.
    return bool(gaps.min() > 0 and np.mean(gaps < 1.15 * gaps.min()) > 0.7)

"""Rows that follow each other in time: the public `AR1`, and the series that it names."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, is_number, name_rows, show
from osmee.data.columns.evaluator import Evaluator
from osmee.data.columns.identifiers import read_subjects
from osmee.formula.grammar import column_code
from osmee.formula.specs import Formula, SeriesSpec
from osmee.responses.autoregression import MOST_RHO, Chain

#: Lags within this of whole numbers are whole, as those between months are.
_NEARLY_WHOLE = 0.1


@dataclass(frozen=True)
class AR1:
    """This states that residuals are correlated along time, as ``correlation=`` in `osmee.gam`.

    Two residuals of one series that are d steps apart have a correlation of rho^d. A step is the
    commonest interval between neighbouring times, or the median one if none repeats. Rows may be in
    any order, and a series may have gaps.

    Parameters
    ----------
    time : str
        The column of times, as numbers or dates. No series may have a time twice.
    groups : str, optional
        The column that names each row's series, such as a subject or a site. Different series are
        independent. By default all rows are one series.
    rho : float, optional
        The correlation at one step, between -1 and 1. By default it is estimated.

    Examples
    --------
    >>> import osmee
    >>> osmee.AR1("day", groups="city")
    AR1(time='day', groups='city', rho=None)
    """

    __module__ = "osmee"  # pickles name the class by its public home
    time: str
    groups: str | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        for part, name in (("time", self.time), ("groups", self.groups)):
            if not (isinstance(name, str) or (name is None and part == "groups")):
                raise OsmeeError(
                    f"AR1: {part}={show(name)} must be the name of a column of the data, as in "
                    'AR1("day", groups="city", rho=0.5).'
                )
        if not (self.rho is None or (is_number(self.rho) and abs(self.rho) <= MOST_RHO)):
            raise OsmeeError(
                f"AR1: rho={show(self.rho)} must be a correlation from -{MOST_RHO} to {MOST_RHO}. "
                "Leave it out to estimate it."
            )


def with_series(formula: Formula, correlation: Any) -> Formula:
    if correlation is None:
        return formula
    if not isinstance(correlation, AR1):
        raise OsmeeError(
            f'correlation={show(correlation)} must be such as osmee.AR1("day"). For correlated '
            "measurement errors use error_corr=."
        )
    groups = None if correlation.groups is None else column_code(correlation.groups)
    rho = None if correlation.rho is None else float(correlation.rho)
    return replace(formula, series=SeriesSpec(column_code(correlation.time), groups, rho))


def in_time_order(codes: Array, times: Array, used: Array | None = None) -> tuple[Array, Array]:
    """Order the rows by series and time, and give each one's gap from the one before.

    The gap of a series' first row is infinite.
    """
    order = np.lexsort((times, codes))
    order = order if used is None else order[used[order]]
    is_first = np.diff(codes[order], prepend=-1) != 0
    return order, np.where(is_first, np.inf, np.diff(times[order], prepend=0))


@dataclass(frozen=True, eq=False)
class Series:
    """This holds each row's series and time, (n,) each, and the length of one step."""

    codes: Array
    times: Array
    step: float

    def chain(self, used: Array) -> Chain:
        order, gaps = in_time_order(self.codes, self.times, used)
        lags = gaps / self.step
        finite = lags[np.isfinite(lags)]
        whole = np.maximum(np.rint(finite), 1)
        is_regular = (np.abs(finite / whole - 1) < _NEARLY_WHOLE).all()
        is_regular &= np.mean(np.abs(finite - whole) < _NEARLY_WHOLE) > 0.9
        return Chain(order, np.rint(lags) if is_regular else lags)


def read_series(spec: SeriesSpec | None, evaluator: Evaluator) -> Series | None:
    if spec is None:
        return None
    rows = evaluator.training
    times, codes = evaluator.numbers(spec.time, rows), read_subjects(evaluator, spec.groups, rows)
    codes = np.zeros(len(times), int) if codes is None else codes
    order, gaps = in_time_order(codes, times)
    intervals = gaps[np.isfinite(gaps)]
    if not len(intervals):
        raise OsmeeError(
            f"AR1: each {spec.groups} has one row, so no residual follows another. Give the column "
            "that a series' rows share as groups=, or drop it for one series."
        )
    if not intervals.all():
        tied = np.isin(np.arange(len(times)), order[gaps == 0])
        raise OsmeeError(
            f"AR1: {spec.time} repeats within a series, in {name_rows(rows.labels, tied)}. Give "
            "the column that tells the series apart as groups=, or keep one row for each time."
        )
    series = Series(codes, times, _step(intervals))
    lags = series.chain(np.ones(len(times), bool)).lags
    if (spec.rho or 0) < 0 and not np.array_equal(lags, np.rint(lags)):
        raise OsmeeError(
            f"AR1: rho={spec.rho:g} is negative, which needs {spec.time} to move in whole steps. "
            "Number the times, or leave rho out."
        )
    return series


def _step(intervals: Array) -> float:
    """Find the commonest interval, to within rounding, or the median if hardly any repeat."""
    _, first, counts = np.unique(np.log(intervals).round(4), return_index=True, return_counts=True)
    is_common = counts.max() > max(1, len(intervals) / 20)
    return float(intervals[first[counts.argmax()]] if is_common else np.median(intervals))

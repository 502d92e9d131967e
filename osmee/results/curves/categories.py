"""A curve averaged over bins of its true values, such as quartiles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_count, show
from osmee.first_stage.fitted.term_posterior import DELTA
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.estimands import Estimand
from osmee.results.curves.curve_views import View, on_axis
from osmee.results.curves.pooled_posterior import (
    WeightedValues,
    moving_cells,
    noisy_predictor,
    true_values,
)
from osmee.results.curves.traces import Trace, axis_values, curve_rows, traces
from osmee.terms.curve import Curve

#: Within a bin, the curve is evaluated at the means of this many cells of equal mass.
_CELLS = 2000


class Bins(NamedTuple):
    """Bin b holds the values in (cuts[b - 1], cuts[b]]. `levels` makes them quantile groups."""

    cuts: Array
    levels: Array | None

    def averages(self, found: WeightedValues, function: Callable[[Array], Array]) -> Array:
        """Average a function, from (n,) values to (n, k), within each bin, giving (bins, k)."""
        cuts = self.cuts if self.levels is None else found.quantiles(self.levels)
        places = np.searchsorted(found.values, cuts, "right")
        parts = zip(np.split(found.values, places), np.split(found.masses, places), strict=True)
        empty = np.full(function(found.values[:1]).shape[1], np.nan)
        return np.array([_mean(*part, function) if len(part[0]) else empty for part in parts])

    def shares(self, cells: WeightedValues) -> Array:
        """Give each bin's (bins, cells) make-up. A cut splits a cell, so they change steadily."""
        below = np.append(0, cells.masses.cumsum())
        levels = self.levels
        if levels is None:
            levels = np.interp(self.cuts, cells.values, below[1:] - cells.masses / 2)
        ends = np.r_[0, levels, 1][:, None]
        overlaps = np.diff(np.clip(below, ends[:-1], ends[1:]), axis=1)
        return np.asarray(overlaps / np.maximum(overlaps.sum(axis=1, keepdims=True), 1e-12))


def _mean(values: Array, masses: Array, function: Callable[[Array], Array]) -> Array:
    masses = masses / masses.sum()
    if len(values) > _CELLS:
        cells = (masses.cumsum() * _CELLS).astype(int)
        totals, masses = np.bincount(cells, masses * values), np.bincount(cells, masses)
        values, masses = totals[masses > 0] / masses[masses > 0], masses[masses > 0]
    return masses @ function(values)


def read_bins(fitted: Fitted, curve: Curve, found: WeightedValues, bins: Any) -> Bins:
    if np.ndim(bins) == 0:
        count = check_count("bins", bins, 2, 100)
        levels = np.arange(1, count) / count
        chosen = Bins(found.quantiles(levels), levels)
    else:
        given = [each for each in bins if each not in (-np.inf, np.inf)]
        chosen = Bins(on_axis(fitted, curve, given, "bins"), None)
        if (np.diff(chosen.cuts) <= 0).any():
            raise OsmeeError(f"bins={show(bins)} must be cut points in increasing order.")
    rows = np.bincount(
        np.searchsorted(chosen.cuts, found.values), found.masses, len(chosen.cuts) + 1
    )
    if (empty := rows * fitted.nobs < 0.5).any():
        cuts = ", ".join(f"{each:.4g}" for each in chosen.cuts)
        advice = (
            "Give only the points between bins, since the first and last bins are open."
            if chosen.levels is None
            else "Too many values are tied: ask for fewer groups, or give cut points."
        )
        raise OsmeeError(
            f"bins={show(bins)} cuts {curve.label} at {cuts}, which leaves no rows in bin "
            f"{empty.argmax()}. {advice}"
        )
    return chosen


def bin_estimand(
    fitted: Fitted, curve: Curve, found: WeightedValues, bins: Bins, rows: Callable[[Array], Array]
) -> Estimand:
    """Give E[rows(x) | x in bin] times the coefficients, as an estimand."""
    estimand = Estimand.linear(bins.averages(found, rows), fitted.estimate)
    if (predictor := noisy_predictor(fitted, curve)) is None:
        return estimand
    directions, moves, _ = fitted.first_stage(rows_are_fixed=True)
    if not directions:  # the bins are those of labelled rows
        return estimand
    cells, speeds = moving_cells(fitted, predictor, found, directions)

    def averages(values: Array) -> Array:
        return bins.shares(cells._replace(values=values)) @ (rows(values) @ fitted.estimate.fixed)

    moved = np.array([averages(cells.values + DELTA * speed) for speed in speeds])
    by_moves = (moved - averages(cells.values)).T / DELTA
    return replace(estimand, jacobian=np.hstack([estimand.jacobian, by_moves])).carried(moves)


def category_frame(
    fitted: Fitted, term: Any, bins: Any, ref: Any, exp: bool, alpha: float
) -> pd.DataFrame:
    frames = {
        trace.label: _one_curve(fitted, trace, bins, ref, View(exp=exp), alpha)
        for trace in traces(fitted, term)
    }
    if len(frames) == 1:
        return next(iter(frames.values()))
    return pd.concat([frame.assign(curve=label) for label, frame in frames.items()])


def _one_curve(
    fitted: Fitted, trace: Trace, given: Any, ref: Any, view: View, alpha: float
) -> pd.DataFrame:
    curve = trace.curve
    found = true_values(fitted, curve)
    bins = read_bins(fitted, curve, found, given)
    count = len(bins.cuts) + 1
    if (
        isinstance(ref, bool)
        or not isinstance(ref, Integral | str)
        or ref
        not in (
            *range(-count, count),
            "median",
        )
    ):
        raise OsmeeError(
            f'ref={show(ref)} must be the number of a bin, from 0 to {count - 1}, or "median" for '
            "the bin that holds the median."
        )
    if ref == "median":
        ref = np.searchsorted(bins.cuts, found.quantiles(np.array(0.5)))
    against = np.eye(count) - np.eye(count)[ref]
    estimand = bin_estimand(fitted, curve, found, bins, partial(curve_rows, fitted, trace))
    is_date = fitted.setup.inputs.facts.dates[curve.smooth]
    first, last = curve.span if is_date else (-np.inf, np.inf)
    edges = axis_values(fitted, curve, np.r_[first, bins.cuts, last])
    places = {"low": edges[:-1], "high": edges[1:]}
    frame = view.tabulated(fitted, estimand.combined(against), places, alpha)
    naive = _naive_averages(fitted, trace, bins)
    frame["naive"] = np.exp(naive - naive[ref]) if view.exp else naive - naive[ref]
    return frame.rename_axis("bin")


def _naive_averages(fitted: Fitted, trace: Trace, bins: Bins) -> Array:
    """Average the naive curve over the reading's quantile groups, or between the same
    cut points.
    """
    naive = fitted.naive
    naive_trace = traces(naive, trace.label)[0]
    rows = bins.averages(
        true_values(naive, naive_trace.curve), partial(curve_rows, naive, naive_trace)
    )
    return np.asarray(rows @ naive.estimate.fixed)

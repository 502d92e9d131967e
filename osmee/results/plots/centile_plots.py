"""The centile chart: the response's distribution along one variable."""

from __future__ import annotations

from typing import Any

import numpy as np

from osmee.diagnostics.check import messages
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.new_responses import response_quantiles
from osmee.results.curves.curve_views import View
from osmee.results.curves.traces import along_variable, axis_values, likely_span, traces
from osmee.results.plots.axes import (
    axis_name,
    column_name,
    line_style,
    original_ticks,
    panels,
    plain,
)
from osmee.results.tables.evaluation import check_one_number
from osmee.terms.curve import Curve

_CENTILES = {3: "3rd", 10: "10th", 25: "25th", 50: "50th", 75: "75th", 90: "90th", 97: "97th"}
_POINTS, _MOST_ROWS = 150, 3000


def one_for_each_variable(fitted: Fitted, curves: dict[int, list[Curve]]) -> dict[int, list[Curve]]:
    """Drop each further predictor's smooth whose variable an earlier smooth has already."""
    smooths, kept, seen = fitted.setup.inputs.formula.smooths, {}, set()
    for at, of_smooth in curves.items():
        if not (smooths[at].part and smooths[at].label in seen):
            kept[at] = of_smooth
        seen.add(smooths[at].label)
    return kept


def plot_centiles(
    fitted: Fitted, term: Any, ax: Any, view: View, points: bool | None, style: dict[str, Any]
) -> Any:
    """Draw a panel for each curve of the term, with all else at its average."""
    check_one_number(fitted, 'which="centiles"')
    warn(*messages(fitted.scatter_checks))
    by_smooth: dict[int, list[Curve]] = {}
    for trace in traces(fitted, term):
        by_smooth.setdefault(trace.curve.smooth, []).append(trace.curve)
    curves = [each for own in one_for_each_variable(fitted, by_smooth).values() for each in own]
    style = dict(style)
    figure, axes = panels(len(curves), ax, size=style.pop("figsize", None))
    for panel, curve in zip(axes, curves, strict=True):
        _draw_centiles(panel, fitted, curve, style)
        if points:
            _draw_rows(panel, fitted, curve)
        panel.set_xlabel(plain(view.xlabel or axis_name(fitted, curve, view.scale.name)))
        if view.scale.function:
            original_ticks(panel.xaxis, view.scale)
    return figure


def _draw_centiles(ax: Any, fitted: Fitted, curve: Curve, style: dict[str, Any]) -> None:
    inputs, x = fitted.setup.inputs, np.linspace(*likely_span(fitted, curve), _POINTS)
    problem, levels = along_variable(fitted, curve, x).problem, [c / 100 for c in _CENTILES]
    found = response_quantiles(problem, fitted.estimate, np.zeros(len(x)), levels)
    shown, last = axis_values(fitted, curve, x), -np.inf
    for (centile, name), values in zip(_CENTILES.items(), found, strict=True):
        width = {"color": "C0", "linewidth": 2.2 if centile == 50 else 1.1}
        ax.plot(shown, values, **line_style(width, style))
        if values[-1] - last > 0.03 * np.ptp(found):  # so that the labels do not overlap
            place = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
            ax.annotate(name, (shown[-1], values[-1]), fontsize="small", **place)
            last = values[-1]
    ax.margins(x=0.08)
    ax.set_ylabel(plain(f"centiles of {column_name(inputs.formula.modelled_response)}"))
    if curve.level is not None:
        by = str(inputs.formula.smooths[curve.smooth].by)
        ax.set_title(plain(f"{by} = {inputs.linear.levels[by][curve.level]}"))


def _draw_rows(ax: Any, fitted: Fitted, curve: Curve) -> None:
    """Draw the rows as they were recorded, with no adjustment for the other terms."""
    sample = fitted.sample
    is_shown = sample.has_readings & (sample.counts > 0)
    if curve.level is not None:
        is_shown = is_shown & (sample.by[curve.smooth] == curve.level)
    rows = np.flatnonzero(is_shown)[:: is_shown.sum() // _MOST_ROWS + 1]
    x = axis_values(fitted, curve, sample.variables[curve.smooth][rows])
    ax.plot(x, sample.response[0, rows], ".", color="0.3", ms=3, alpha=0.5, zorder=1)

"""The figure of each level's random curve."""

from __future__ import annotations

from typing import Any

import numpy as np

from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.curves.curve_views import View
from osmee.results.curves.random_curves import Bundle, bundle_values, level_labels
from osmee.results.curves.traces import axis_values, likely_span
from osmee.results.plots.axes import axis_name, line_style, plain
from osmee.results.tables.intervals import interval


def draw_bundle(
    ax: Any, fitted: Fitted, bundle: Bundle, alpha: float, style: dict[str, Any]
) -> None:
    """Draw a thin line for each level. A single level has its band."""
    x, count = np.linspace(*likely_span(fitted, bundle.curve), 100), len(bundle.levels)
    (fit, se), places = (
        bundle_values(fitted, bundle, View(), x),
        axis_values(fitted, bundle.curve, x),
    )
    defaults = {"color": "C0", "linewidth": 2 if count == 1 else 1, "alpha": min(3 / count**0.5, 1)}
    properties = line_style(defaults, style)
    ax.plot(places, fit.T, **properties)
    title = f"{count} levels, each against the rest of the model"
    if count == 1:
        ends = interval(fit[0], se[0], None, alpha, fitted.df)
        ax.fill_between(places, *ends, color=properties["color"], alpha=0.18, lw=0)
        title = level_labels(fitted, bundle.label, bundle.term)[bundle.levels[0]]
    ax.axhline(0, color="0.45", lw=0.8, zorder=0)
    ax.set_title(plain(title), fontsize="medium")
    ax.set_xlabel(plain(axis_name(fitted, bundle.curve)))
    ax.set_ylabel(plain(f"{bundle.label}, link scale"))

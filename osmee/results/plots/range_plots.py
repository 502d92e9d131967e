"""One coefficient or curve, under several models of the error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.curves.curve_views import View
from osmee.results.curves.traces import likely_span
from osmee.results.plots.axes import plain, ratio_ticks
from osmee.results.plots.curve_plots import label_view, lines


def draw_curves(
    axes: Sequence[Any],
    fits: Mapping[str, Fitted],
    styles: Sequence[dict[str, Any]],
    middle: Fitted,
    labels: Sequence[str],
    which: str,
    view: View,
    alpha: float,
) -> None:
    """Draw a line for each named fit, and one envelope in place of bands that would overlap.

    `labels` are those of the curves, and the `middle` fit sets their range.
    """

    def curves(fitted: Fitted) -> list[Any]:
        return [each for each in fitted.columns.curves if each.label in labels]

    span, view = likely_span(middle, curves(middle)[0]), view.resolved(middle, curves(middle)[0])
    drawn = {
        name: lines(each, curves(each), which, alpha, span, view) for name, each in fits.items()
    }
    for number, panel in enumerate(axes):
        titles, frames = zip(*(each[number] for each in drawn.values()), strict=True)
        for name, frame, style in zip(drawn, frames, styles, strict=True):
            panel.plot(frame["x"], frame["fit"], label=plain(name), **{"lw": 2, **style})
        low, high = np.min([f["lower"] for f in frames], 0), np.max([f["upper"] for f in frames], 0)
        band = f"all {100 * (1 - alpha):g}% bands"
        panel.fill_between(frames[0]["x"], low, high, color="0.9", lw=0, zorder=-1, label=band)
        label_view(panel, middle, curves(middle)[0], which, view)
        panel.set_title(plain(titles[0]))


def draw_estimates(
    ax: Any, places: Any, frame: pd.DataFrame, exp: bool, is_across: bool = False, **style: Any
) -> None:
    """Draw points with their intervals, and a line at no effect.

    They may lie as in a forest plot.
    """
    value = frame["estimate"].to_numpy()
    margins = np.abs(frame[["lower", "upper"]].to_numpy().T - value)
    if is_across:
        ax.errorbar(value, places, xerr=margins, **{"fmt": "o", **style})
    else:
        ax.errorbar(places, value, yerr=margins, **{"fmt": "o", **style})
    (ax.axvline if is_across else ax.axhline)(int(exp), color="0.45", lw=0.8, zorder=0)
    if exp:
        (ax.set_xscale if is_across else ax.set_yscale)("log")
        ratio_ticks(ax.xaxis if is_across else ax.yaxis)

"""The table of any curve, surface or random curve that a term has."""

from __future__ import annotations

from typing import Any

import pandas as pd

from osmee.common.errors import check_alpha, check_count
from osmee.common.runtime import numerics
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.curves.curve_views import View, grid
from osmee.results.curves.random_curves import bundle_frames, bundles
from osmee.results.curves.surface_views import grid_axes, grid_frame, sheets
from osmee.results.curves.traces import scale_of


def smooth_frame(
    fitted: Fitted,
    term: Any,
    view: View,
    n: Any,
    at: Any,
    alpha: float,
    simultaneous: bool,
    original: bool,
) -> pd.DataFrame:
    """Evaluate a term on a grid, with the arguments of `GAMResults.smooth`."""
    frames, scale = {}, scale_of(fitted, term, original)
    view = view._replace(ref=scale.modelled(view.ref, "ref"))
    at = scale.modelled(at, "at")
    surfaces, alpha = sheets(fitted, term), check_alpha(alpha)
    random = [] if term is None else bundles(fitted, term)
    default, most = (40, 500) if surfaces else (200, 100_000)
    n = default if n is None else check_count("n", n, 2, most)
    with numerics():
        for sheet in surfaces:
            axes = grid_axes(fitted, sheet, n, at)
            frames[sheet.label] = grid_frame(fitted, sheet, view, axes, alpha, simultaneous)
        for bundle in random:
            x = grid(fitted, bundle.curve, n, at)
            frames |= bundle_frames(fitted, bundle, view, x, alpha, simultaneous)
        for trace in [] if surfaces or random else view.shown(fitted, term):
            x = grid(fitted, trace.curve, n, at)
            frames[trace.label] = view.frame(fitted, trace, x, alpha, simultaneous)
            frames[trace.label]["x"] = scale.shown(frames[trace.label]["x"])
    if len(frames) == 1:
        return next(iter(frames.values()))
    return pd.concat([f.assign(curve=label) for label, f in frames.items()], ignore_index=True)

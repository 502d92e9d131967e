"""The contour plot of a surface."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import binary_fill_holes
from scipy.spatial import KDTree

from osmee.common.arrays import Array
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.curves.curve_views import View
from osmee.results.curves.surface_views import Sheet, grid_frame, sheets
from osmee.results.curves.traces import along_terms, axis_values, likely_span
from osmee.results.plots.axes import axis_name, plain
from osmee.terms.curve import Curve

_GRID = 60
#: The plot is blank beyond this distance from the data, as a share of the axes.
_TOO_FAR = 0.08


def fits_shown(fitted: Fitted, sheet: Sheet) -> list[Fitted]:
    smooths = fitted.setup.inputs.formula.smooths
    noisy = any(smooths[margin.smooth].predictor is not None for margin in sheet.surface.margins)
    return [fitted, fitted.naive] if fitted.corrected and noisy else [fitted]


def draw_sheet(axes: list[Any], fitted: Fitted, sheet: Sheet, which: str, view: View) -> None:
    """Draw the corrected surface and the naive one, which share their colours."""
    from matplotlib.ticker import MaxNLocator

    margins, fits = sheet.surface.margins, fits_shown(fitted, sheet)
    grid = [np.linspace(*likely_span(fitted, margin), _GRID) for margin in margins]
    x, y = (each.ravel() for each in np.meshgrid(*grid, indexing="ij"))
    heights, far = [], _far_from_data(fitted, margins, grid)
    for each in fits:
        shown = next(other for other in sheets(each, sheet.label) if other.label == sheet.label)
        if which == "mean":
            changed = [
                (shown.surface.columns, shown.surface.design(x, y), shown.surface.margins[0])
            ]
            value = along_terms(each, shown.surface.margins[0], changed).value[
                sheet.predictor - len(fitted.setup.class_prefixes)
            ]
        else:
            value = grid_frame(each, shown, view, grid, 0.05)["fit"].to_numpy()
        heights.append(np.ma.masked_array(value, far).reshape(_GRID, _GRID).T)
    levels = MaxNLocator(12).tick_values(
        min(h.min() for h in heights), max(h.max() for h in heights)
    )
    across, up = (
        axis_values(fitted, margin, shown) for margin, shown in zip(margins, grid, strict=True)
    )
    for ax, each, height in zip(axes, fits, heights, strict=True):
        filled = ax.contourf(across, up, height, levels)
        ax.contour(across, up, height, levels, colors="w", linewidths=0.4, linestyles="solid")
        kind = "" if len(fits) == 1 else ", corrected" if each.corrected else ", naive"
        names = (plain(axis_name(each, margin)) for margin in margins)
        ax.set(title=plain(sheet.label + kind), xlabel=next(names), ylabel=next(names))
    scale = "fitted mean" if which == "mean" else "ratio" if view.exp else "link scale"
    blank = " (blank: far from any data)" if far.any() else ""
    axes[-1].figure.colorbar(filled, ax=axes[-1], label=scale + blank)


def _far_from_data(fitted: Fitted, margins: tuple[Curve, Curve], grid: list[Array]) -> Array:
    if fitted.setup.inputs.kept_facts is not None:
        return np.zeros(_GRID**2, bool)
    sample, smooths, points = fitted.sample, fitted.setup.inputs.formula.smooths, []
    for margin, along in zip(margins, grid, strict=True):
        x, q = sample.variables[margin.smooth], smooths[margin.smooth].predictor
        x = fitted.posterior.centre(q) if fitted.corrected and q is not None else x
        points.append((x - along[0]) / np.ptp(along))
    multiplier = margins[0].multiplier(sample)
    data = np.column_stack(points)[slice(None) if multiplier is None else multiplier != 0]
    cells = np.indices((_GRID, _GRID)).reshape(2, -1).T / (_GRID - 1)
    tree = KDTree(np.unique(np.rint(data * _GRID), axis=0) / _GRID)
    reach = max(_TOO_FAR, 2 * np.median(tree.query(tree.data, 3)[0][:, 2]))
    is_near = (tree.query(cells)[0] <= reach).reshape(_GRID, _GRID)
    # A gap with data all around it is interpolated, so it is drawn.
    return np.asarray(~binary_fill_holes(is_near).ravel())

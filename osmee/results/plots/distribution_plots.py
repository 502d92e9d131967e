"""The distribution of a true value, beside those of its readings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from osmee.common.arrays import Array
from osmee.results.curves.pooled_posterior import WeightedValues
from osmee.results.plots.axes import panels, plain

_BARS, _POINTS = 40, 240


def plot_distributions(
    drawn: Mapping[str, tuple[WeightedValues, ...]], xlabel: str, ax: Any
) -> Any:
    """Plot the true values, the first readings and the mean readings, in a panel for each title."""
    figure, axes = panels(len(drawn), ax)
    every = [each for group in drawn.values() for each in group if len(each.values)]
    ends = np.array([each.quantiles(np.array([0.005, 0.99])) for each in every])
    span = ends.min(), ends.max()
    for panel, (title, (true, first, mean)) in zip(axes, drawn.items(), strict=True):
        bars, cells = _bar_edges(first, span), np.linspace(*span, _POINTS + 1)
        panel.stairs(_density(first, bars), bars, fill=True, color="0.82", label="one reading")
        if not np.array_equal(first.values, mean.values):
            panel.stairs(_density(mean, bars), bars, color="0.25", label="mean of the readings")
        density = gaussian_filter1d(_density(true, cells), 2.5)
        panel.plot((cells[1:] + cells[:-1]) / 2, density, color="C0", lw=2, label="true value")
        panel.set(title=plain(title), xlabel=plain(xlabel), ylabel="density")
    for panel in axes:
        panel.set_ylim(0, max(each.get_ylim()[1] for each in axes))
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def _bar_edges(readings: WeightedValues, span: tuple[float, float]) -> Array:
    """Choose the bars' edges. Rounded readings get bars of a whole number of their steps."""
    distinct, width = np.unique(readings.values), (span[1] - span[0]) / _BARS
    if len(distinct) < 2 or (step := np.diff(distinct).min()) < width / 10:
        return np.linspace(*span, _BARS + 1)
    width = step * np.ceil(width / step)
    first = distinct[0] - step / 2 + width * np.floor((span[0] - distinct[0] + step / 2) / width)
    return np.arange(first, span[1] + width, width)


def _density(found: WeightedValues, edges: Array) -> Array:
    return np.asarray(np.histogram(found.values, edges, weights=found.masses)[0] / np.diff(edges))

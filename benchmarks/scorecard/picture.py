"""The scorecard's curves in one figure."""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

_ROWS = {
    "a stated SD": "One reading and its SD",
    "a stated reliability": "One reading and its reliability",
    "two repeats": "Two readings",
    "repeats with many zeros": "Two readings, often 0 (episodic)",
    "a table of readings": "One to six readings",
    "a shifted repeat": "Two readings, one shifted",
    "values that change": "A true value that changes",
    "a fifth validated": "A stand-in, a fifth validated",
    "pairs with two repeats": "Two exposures, read twice",
    "pairs with a fifth validated": "Two exposures, a fifth validated",
    "held out: a stated SD": "Held out: one reading and its SD",
    "held out: two repeats": "Held out: two readings",
    "held out: pairs with two repeats": "Held out: two exposures",
    "added normal noise": "Real data with added normal noise",
    "the paper's cells": "The paper's simulations",
}
_METHODS = {
    "naive": ("ordinary GAM", "x", "0.3"),
    "calibration": ("regression calibration", "s", "C1"),
    "textbook": ("textbook model", "^", "C2"),
    "default": ("osmee's default, with a line to its worst study", "o", "C0"),
}


def draw(cells: pd.DataFrame, path: Path) -> None:
    curves, places = cells.xs("curve", level="column"), np.arange(len(_ROWS))
    figure, axes = plt.subplots(1, 2, figsize=(10, 5.6), sharey=True, layout="constrained")
    for ax, score in zip(axes, ["gain", "coverage"], strict=True):
        for row in places[::2]:
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0, zorder=0)
        for method, (label, marker, colour) in _METHODS.items():
            table = curves.xs(method, level="method").loc[list(_ROWS)]
            at = places + {"calibration": -0.22, "textbook": 0.22}.get(method, 0)
            ax.plot(table[score], at, marker, color=colour, ms=6, label=label)
        ax.hlines(places, table[f"worst_{score}"], table[score], "C0", lw=1)
    names = [f"{name} ({n})" for name, n in zip(_ROWS.values(), table["studies"], strict=True)]
    axes[0].set_yticks(places, names)
    axes[0].set(xscale="log", ylim=(len(places) - 0.5, -0.5), title="Gain in accuracy")
    axes[0].set_xlabel("ordinary GAM's squared error over the method's")
    axes[0].xaxis.set_major_formatter("{x:g}")
    axes[1].set(title="Coverage", xlabel="share of the true curve inside the 95% band")
    axes[0].axvline(1, color="0.3", lw=0.8)
    axes[1].axvline(0.95, color="0.3", lw=0.8)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100, metadata={"Software": None})

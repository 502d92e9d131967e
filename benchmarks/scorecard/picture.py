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


def draw(cells: pd.DataFrame, coverage: pd.DataFrame, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 6), layout="constrained")
    _gains(left, cells.xs("curve", level="column"))
    _coverages(right, coverage)
    handles = left.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100, metadata={"Software": None})


def _rows(ax: plt.Axes, names: list[str], values: dict[str, pd.Series]) -> np.ndarray:
    """Draw each method's value on each named row."""
    places = np.arange(len(names))
    for row in places[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0, zorder=0)
    for method, each in values.items():
        label, marker, colour = _METHODS[method]
        at = places + {"calibration": -0.22, "textbook": 0.22}.get(method, 0)
        ax.plot(each, at, marker, color=colour, ms=6, label=label)
    ax.set_yticks(places, names)
    ax.set_ylim(len(places) - 0.5, -0.5)
    return places


def _gains(ax: plt.Axes, curves: pd.DataFrame) -> None:
    tables = {method: curves.xs(method, level="method").loc[list(_ROWS)] for method in _METHODS}
    ours = tables["default"]
    names = [f"{name} ({n})" for name, n in zip(_ROWS.values(), ours["studies"], strict=True)]
    places = _rows(ax, names, {method: table["gain"] for method, table in tables.items()})
    ax.hlines(places, ours["worst_gain"], ours["gain"], "C0", lw=1)
    ax.set(xscale="log", title="Gain in accuracy")
    ax.set_xlabel("ordinary GAM's squared error over the method's")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(1, color="0.3", lw=0.8)


def _coverages(ax: plt.Axes, coverage: pd.DataFrame) -> None:
    largest = coverage.xs(coverage.index.unique("n").max(), level="n")["coverage"]
    values = {m: largest.xs(m, level="method") for m in ("naive", "calibration", "default")}
    _rows(ax, [f"{name}, with {readings}" for readings, name in values["naive"].index], values)
    ax.set(title="Coverage in fresh samples of 1,000", xlabel="share of 95% intervals that cover")
    ax.axvline(0.95, color="0.3", lw=0.8)

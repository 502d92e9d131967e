"""Figures of fitted curves. Matplotlib is imported on first use."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_choice
from osmee.fitting.fitted import Fitted
from osmee.formula.grammar import parse_expression
from osmee.results.curves import axis_values, link_frame, response_frames, traces
from osmee.terms.columns import Curve

_POINTS = 200
_MOST_RUG_MARKS = 2000


def plain(text: Any) -> str:
    """Keep matplotlib from reading the user's text as mathematics, or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def column_name(code: str) -> str:
    """A quoted column without its Q()."""
    match parse_expression(code):
        case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return str(name)
    return code


def panels(count: int, ax: Any, across: int = 3) -> tuple[Any, list[Any]]:
    """A figure and `count` axes: the caller's, or new ones."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) == 1 and count > 1:  # divide its area
            axes[0].set_axis_off()
            axes = [axes[0].inset_axes([at / count, 0, 0.8 / count, 1]) for at in range(count)]
        if len(axes) < count:
            raise OsmeeError(
                f"This plot has {count} panels, but ax= holds {len(axes)}. Pass {count} axes, or "
                "choose one term."
            )
        return axes[0].figure, axes[:count]
    import matplotlib.pyplot as plt

    columns = min(count, across)
    rows = -(-count // columns)
    size = (6.4, 4.2) if count == 1 else (4.6 * columns, 3.6 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.ravel()[count:]:
        spare.remove()
    return figure, list(grid.ravel()[:count])


def lines(
    fitted: Fitted, curves: Sequence[Curve], which: str, alpha: float
) -> list[tuple[str, pd.DataFrame]]:
    """Each line of one panel, with the name that tells it from the others."""
    inputs, result = fitted.setup.inputs, []
    for curve in curves:
        by = inputs.formula.smooths[curve.smooth].by
        level = (
            ""
            if by is None or curve.level is None
            else f"{by} = {inputs.linear.levels[by][curve.level]}"
        )
        if which == "mean":
            frames = response_frames(fitted, curve, _POINTS, alpha)
        else:
            frames = [
                link_frame(fitted, t, _POINTS, alpha) for t in traces(fitted) if t.curve is curve
            ]
        response, classes = column_name(inputs.formula.response[0]), [""]
        if len(frames) > 1:
            classes = [f"{response} = {each}" for each in inputs.response.classes[-len(frames) :]]
        result += [
            (", ".join(filter(None, [level, c])), f) for c, f in zip(classes, frames, strict=True)
        ]
    return result


def label_axes(ax: Any, fitted: Fitted, curve: Curve, which: str) -> None:
    inputs = fitted.setup.inputs
    smooth, response = inputs.formula.smooths[curve.smooth], inputs.formula.response[0]
    name = column_name(smooth.variable)
    if fitted.corrected and smooth.predictor is not None:
        truth = inputs.formula.errors[smooth.predictor].truth
        name = f"{column_name(truth or smooth.variable)} (true value)"
    ax.set_xlabel(plain(name))
    kind = (
        "probability"
        if inputs.family.support == (0, 1) and inputs.family.name != "beta"
        else "mean"
    )
    term = smooth.label if curve.level is not None else curve.label
    ax.set_ylabel(
        plain(f"{kind} of {column_name(response)}" if which == "mean" else f"{term}, link scale")
    )


def frame_the_curves(ax: Any, frames: Sequence[pd.DataFrame]) -> None:
    """Let the bands run off the panel where the data end, so that they do not flatten the rest."""
    fits = np.concatenate([frame["fit"] for frame in frames])
    margin = 1.5 * max(float((frame["upper"] - frame["lower"]).quantile(0.25)) for frame in frames)
    low, high = ax.get_ylim()
    margin = max(margin, 0.25 * np.ptp(fits))
    if margin > 0:
        ax.set_ylim(max(low, fits.min() - margin), min(high, fits.max() + margin))


def plot_smooths(fitted: Fitted, term: Any, which: str, alpha: float, ax: Any) -> Any:
    check_choice("which", which, ("linear", "mean"))
    by_smooth: dict[int, list[Curve]] = {}
    for curve in dict.fromkeys(trace.curve for trace in traces(fitted, term)):
        by_smooth.setdefault(curve.smooth, []).append(curve)
    figure, axes = panels(len(by_smooth), ax)
    for panel, curves in zip(axes, by_smooth.values(), strict=True):
        _draw_smooth(panel, fitted, curves, which, alpha)
    return figure


def _draw_smooth(ax: Any, fitted: Fitted, curves: list[Curve], which: str, alpha: float) -> None:
    drawn = lines(fitted, curves, which, alpha)
    single = len(drawn) == 1
    for number, (name, frame) in enumerate(drawn):
        label = plain(name) or ("corrected" if fitted.corrected else "fit")
        ax.plot(frame["x"], frame["fit"], color=f"C{number}", lw=2, label=label)
        band = f"{100 * (1 - alpha):g}% band" if single else None
        ax.fill_between(
            frame["x"],
            frame["lower"],
            frame["upper"],
            color=f"C{number}",
            alpha=0.18,
            lw=0,
            label=band,
        )
    limits = ax.get_xlim()
    naive, naive_label = [], "naive"
    if any(spec.truth for spec in fitted.setup.inputs.formula.errors):
        naive_label += ", against the reading"
    if fitted.corrected:
        labels = [curve.label for curve in curves]
        naive = lines(
            fitted.naive,
            [c for c in fitted.naive.columns.curves if c.label in labels],
            which,
            alpha,
        )
    for number, (_, frame) in enumerate(naive):
        colour, label = "0.25" if single else f"C{number}", "" if number else naive_label
        ax.plot(frame["x"], frame["fit"], color=colour, ls="--", lw=1.3, label=label)
    frame_the_curves(ax, [frame for _, frame in drawn + naive])
    _draw_rug(ax, fitted, curves[0])
    ax.set_xlim(limits)
    label_axes(ax, fitted, curves[0], which)
    ax.legend(frameon=False, fontsize="small")


def _draw_rug(ax: Any, fitted: Fitted, curve: Curve) -> None:
    """Mark the readings or, where they are on another scale than x, the likely true values."""
    inputs = fitted.setup.inputs
    values, predictor = (
        inputs.training.variables[curve.smooth],
        inputs.formula.smooths[curve.smooth].predictor,
    )
    if fitted.corrected and predictor is not None and inputs.formula.errors[predictor].truth:
        values = fitted.posterior.centre(predictor)
    values = np.sort(values)[:: -(-len(values) // _MOST_RUG_MARKS)]
    x = axis_values(fitted, curve, values)
    ax.plot(
        x,
        np.full(len(x), 0.015),
        "|",
        color="0.2",
        alpha=0.3,
        ms=7,
        transform=ax.get_xaxis_transform(),
    )

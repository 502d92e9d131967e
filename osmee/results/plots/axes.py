"""Panels and their labels. Matplotlib is imported on first use."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np

from osmee.common.errors import OsmeeError
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import parse_expression
from osmee.formula.scales import Scale
from osmee.results.curves.traces import variable_code
from osmee.terms.curve import Curve


def plain(text: Any) -> str:
    """Keep matplotlib from reading the user's text as mathematics, or as a hidden label."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def column_name(code: str) -> str:
    """Give a quoted column's name without its Q()."""
    match parse_expression(code):
        case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return str(name)
    return code


def panels(count: int, ax: Any, across: int = 3, size: Any = None) -> tuple[Any, list[Any]]:
    """Give a figure and `count` axes, which are the caller's or else new ones."""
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
    if size is None:
        size = (6.4, 4.2) if count == 1 else (4.6 * columns, 3.6 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.ravel()[count:]:
        spare.remove()
    return figure, list(grid.ravel()[:count])


def axis_name(fitted: Fitted, curve: Curve, code: str = "") -> str:
    """Name an axis. `code` stands for the curve's variable, if that is shown in other units."""
    name = column_name(code or variable_code(fitted, curve))
    is_noisy = fitted.setup.inputs.formula.smooths[curve.smooth].predictor is not None
    return f"{name} (true value)" if fitted.corrected and is_noisy else name


def original_ticks(axis: Any, scale: Scale) -> None:
    """Round numbers in the original units, on an axis that is of their transformation."""
    from matplotlib.ticker import MaxNLocator

    ends = axis.get_view_interval().copy()
    low, high = scale.shown(ends)
    values = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    if high > 6 * low and scale.function != "sqrt":
        least = low if low > 0 else 1.0
        steps = [1, 2, 5] if high < 1000 * least else [1]
        powers = np.arange(np.floor(np.log10(least)), np.log10(high))
        values = np.append(0, np.outer(10**powers, steps))
    values = values[(values >= low) & (values <= high)]
    axis.set_ticks(scale.modelled(values, "a tick"), [f"{value:,g}" for value in values])
    axis.set_view_interval(*ends, ignore=True)


def line_style(defaults: dict[str, Any], style: dict[str, Any]) -> dict[str, Any]:
    """Lay the user's properties of a line over the defaults, under matplotlib's long names."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    for name, value in style.items():
        if not hasattr(Line2D, f"set_{name}"):
            raise OsmeeError(
                f"plot() has no argument {name}={value!r}. Beside its own, it takes figsize= and "
                "the properties of a matplotlib line, such as color=, lw=, ls= and label=."
            )
    return defaults | normalize_kwargs(style, Line2D)


def ratio_ticks(axis: Any) -> None:
    """Label a log axis with plain numbers."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1.0,) if decades > 3 else (1.0, 2.0, 5.0) if decades > 1.2 else (1.0, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(
        LogLocator(subs=steps) if decades > 0.6 else MaxNLocator(7, steps=[1, 2, 2.5, 5, 10])
    )
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")

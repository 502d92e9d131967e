"""Figures of fitted curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.errors import OsmeeError, check_choice, listing
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.specs import in_part
from osmee.results.curves.curve_views import View, on_axis
from osmee.results.curves.random_curves import Bundle, bundles
from osmee.results.curves.surface_views import sheets
from osmee.results.curves.traces import axis_values, likely_span, response_frames, traces
from osmee.results.plots.axes import (
    axis_name,
    column_name,
    line_style,
    original_ticks,
    panels,
    plain,
    ratio_ticks,
)
from osmee.results.plots.centile_plots import one_for_each_variable, plot_centiles
from osmee.results.plots.linear_plots import draw_coefficients, linear_terms
from osmee.results.plots.points import (
    check_residuals,
    draw_categories,
    draw_points,
    draw_residuals,
    label_points,
    wants_points,
)
from osmee.results.plots.random_plots import draw_bundle
from osmee.results.plots.surface_plots import draw_sheet, fits_shown
from osmee.results.tables.ratios import part_scale, ratio_name
from osmee.terms.curve import Curve

_POINTS = 200
_MOST_RUG_MARKS = 2000


def lines(
    fitted: Fitted,
    curves: Sequence[Curve],
    which: str,
    alpha: float,
    span: tuple[float, float],
    view: View | None = None,
) -> list[tuple[str, pd.DataFrame]]:
    """List each line of one panel, with the name that tells it from the others."""
    x, view = np.linspace(*span, _POINTS), view or View()
    if view.ref is not None:  # so that the band pinches there
        x = np.sort(np.append(x, on_axis(fitted, curves[0], view.ref, "ref")))
    inputs, result = fitted.setup.inputs, []
    for curve in curves:
        by = inputs.formula.smooths[curve.smooth].by
        level = (
            ""
            if by is None or curve.level is None
            else f"{by} = {inputs.linear.levels[by][curve.level]}"
        )
        if level and which != "mean" and inputs.formula.smooths[curve.smooth].is_contrast:
            level += f", less {inputs.linear.levels[str(by)][0]}"
        if which == "mean":
            frames = response_frames(fitted, curve, x, alpha)
        else:
            frames = [view.frame(fitted, t, x, alpha) for t in traces(fitted) if t.curve is curve]
        response, classes = column_name(inputs.formula.modelled_response), [""]
        if len(frames) > 1:
            classes = [f"{response} = {each}" for each in inputs.facts.classes[-len(frames) :]]
        result += [
            (", ".join(filter(None, [level, c])), f) for c, f in zip(classes, frames, strict=True)
        ]
    return result


def check_scale(which: str, view: View) -> None:
    check_choice("which", which, ("linear", "mean"))
    if which == "mean" and not view.is_plain:
        raise OsmeeError(
            'ref=, minus=, exp= and derivative= act on the link scale. Drop which="mean", or use '
            "contrast() for a difference of means."
        )


class Layers(NamedTuple):
    """This says what is drawn beside the curves, and holds the user's properties of their lines."""

    points: bool | None
    residuals: bool
    categories: Any
    style: dict[str, Any]


def plot_terms(
    fitted: Fitted, term: Any, which: str, alpha: float, ax: Any, view: View, layers: Layers
) -> Any:
    if which == "centiles":
        if not view.is_plain or layers.residuals or layers.categories is not None:
            raise OsmeeError('which="centiles" takes only points=, ax=, labels and styles.')
        return plot_centiles(fitted, term, ax, view, layers.points, layers.style)
    check_scale(which, view)
    style = dict(layers.style)
    size = style.pop("figsize", None)
    layers = layers._replace(style=line_style({}, style))
    has_smooths = fitted.columns.variables
    linear = linear_terms(fitted, term) if term is not None or not has_smooths else {}
    if linear:
        if which == "mean" or not view._replace(exp=False).is_plain or any(layers[:3]):
            raise OsmeeError(
                f"A plot of {listing(linear)} shows coefficients, so it takes only exp=, alpha=, "
                "ax= and styles. Use contrast() to compare predictions."
            )
        figure, (panel,) = panels(1, ax, size=size)
        names = [name for of_term in linear.values() for name in of_term]
        draw_coefficients(panel, fitted, names, alpha, view.exp, layers.style)
        return figure
    by_smooth: dict[int, list[Curve]] = {}
    surfaces = sheets(fitted, term)
    random = _random_panels(
        fitted, term, which == "linear" and view.is_plain and not any(layers[:3])
    )
    alone = (surfaces or random) and (term is not None or not fitted.columns.curves)
    for curve in dict.fromkeys(t.curve for t in ([] if alone else view.shown(fitted, term))):
        by_smooth.setdefault(curve.smooth, []).append(curve)
    if which == "mean" or layers.points:
        by_smooth = one_for_each_variable(fitted, by_smooth)
    view.check_one_variable(fitted, [curves[0] for curves in by_smooth.values()])
    if layers.categories is not None and (which == "mean" or layers.points):
        raise OsmeeError('categories= is on the link scale. Drop which="mean" and points=.')
    if layers.residuals:
        check_residuals(fitted, which, view)
    bare = not layers.residuals and layers.categories is None
    layers = layers._replace(
        points=(bare or layers.points) and wants_points(fitted, layers.points, view)
    )
    sizes = [len(fits_shown(fitted, sheet)) for sheet in surfaces]
    figure, axes = panels(
        len(by_smooth) + sum(sizes) + len(random), ax, 2 if 2 in sizes else 3, size
    )
    for bundle in reversed(random):
        draw_bundle(axes.pop(), fitted, bundle, alpha, layers.style)
    for sheet, count in zip(surfaces, sizes, strict=True):
        draw_sheet(axes[:count], fitted, sheet, which, view)
        axes = axes[count:]
    # Under the identity link the two scales differ by a constant, and the data are on the mean's.
    scale = "mean" if layers.points else which
    for panel, curves in zip(axes, by_smooth.values(), strict=True):
        _draw_smooth(panel, fitted, curves, scale, alpha, view.resolved(fitted, curves[0]), layers)
    return figure


def _random_panels(fitted: Fitted, term: Any, is_plain: bool) -> list[Bundle]:
    """List the panels of random curves.

    Options that suit only the other curves leave these out, unless they were asked for.
    """
    found = bundles(fitted, term)
    if found and not is_plain and (term is not None or not fitted.columns.smooths):
        raise OsmeeError(
            f"{found[0].label} is drawn only on the link scale, so it takes just alpha=, ax= and "
            "styles. For the levels' means, use predict()."
        )
    return found if is_plain else []


def draw_line(
    ax: Any,
    frame: pd.DataFrame,
    defaults: dict[str, Any],
    style: dict[str, Any],
    band: str | None = None,
    shade: float = 0.18,
) -> Any:
    """Draw a curve and its band, which `band` names in the legend. Return their colour."""
    properties = line_style({"linewidth": 2} | defaults, style)
    ax.plot(frame["x"], frame["fit"], **properties)
    fill = {"color": properties["color"], "label": band, "alpha": shade, "lw": 0}
    ax.fill_between(frame["x"], frame["lower"], frame["upper"], **fill)
    return properties["color"]


def _draw_smooth(
    ax: Any,
    fitted: Fitted,
    curves: list[Curve],
    which: str,
    alpha: float,
    view: View,
    layers: Layers,
) -> None:
    span = likely_span(fitted, curves[0])
    drawn = lines(fitted, curves, which, alpha, span, view)
    single, colours = len(drawn) == 1, []
    band = f"{100 * (1 - alpha):g}% band" if single else None
    for number, (name, frame) in enumerate(drawn):
        label = plain(name) or ("corrected" if fitted.corrected else "fit")
        defaults = {"color": f"C{number}", "label": label}
        colours.append(draw_line(ax, frame, defaults, layers.style, band))
    limits = ax.get_xlim()
    naive, naive_label = [], "naive"
    if validated := any(spec.true_scale for spec in fitted.setup.inputs.formula.errors):
        naive_label += ", against the reading"
    # A reference value of x need not be a value that the reading can take.
    if fitted.corrected and not (validated and view.ref is not None):
        labels = [curve.label for curve in curves]
        naive_curves = [curve for curve in fitted.naive.columns.curves if curve.label in labels]
        naive = lines(
            fitted.naive,
            naive_curves,
            which,
            alpha,
            naive_curves[0].span if validated else span,
            view,
        )
    for number, (_, frame) in enumerate(naive):
        colour, label = "0.25" if single else colours[number], "" if number else naive_label
        ax.plot(frame["x"], frame["fit"], color=colour, ls="--", lw=1.3, label=label)
    shown = [t for curve in curves for t in traces(fitted) if t.curve is curve]
    for trace, colour in zip(shown, colours, strict=False):
        if layers.categories is not None:
            draw_categories(ax, fitted, trace, view, layers.categories, alpha, colour)
        if layers.residuals:
            draw_residuals(ax, fitted, trace, "0.3" if single else colour)
        if layers.points:
            draw_points(ax, fitted, trace.curve, "0.3" if single else colour)
    label_view(ax, fitted, curves[0], which, view)
    if layers.points:
        label_points(ax, fitted, curves[0])
    else:
        if fitted.setup.inputs.kept_facts is None:
            _draw_rug(ax, fitted, curves[0], span)
        ax.set_xlim(limits)
    if view.scale.function:
        original_ticks(ax.xaxis, view.scale)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    above_rug = {"loc": "best", "bbox_to_anchor": (0, 0.05, 1, 0.95)}
    ax.legend(handles.values(), handles, frameon=False, fontsize="small", **above_rug)


def label_view(
    ax: Any, fitted: Fitted, curve: Curve, which: str, view: View, name: str | None = None
) -> None:
    """Label both axes. A comparison also gets its line of no difference."""
    inputs = fitted.setup.inputs
    family, smooth = inputs.family, inputs.formula.smooths[curve.smooth]
    ax.set_xlabel(plain(view.xlabel or axis_name(fitted, curve, view.scale.name)))
    kind = "probability" if family.support == (0, 1) and family.name != "beta" else "mean"
    term = name or (in_part(smooth.part, smooth.label) if curve.level is not None else curve.label)
    mean, link = f"{kind} of {column_name(inputs.formula.modelled_response)}", "link scale"
    if family.is_hazard:
        mean, link = f"{ratio_name(family)}, against the average", f"log {ratio_name(family)}"
    ratio = ratio_name(family)
    if smooth.part:
        link = part_scale(family, smooth.part)
        ratio = "odds ratio of a zero" if smooth.part == "zeros" else "ratio of dispersions"
    if view.is_plain:
        ax.set_ylabel(plain(mean if which == "mean" else f"{term}, {link}"))
        return
    kind = ratio if view.exp else "difference" if ratio == "ratio" else f"log {ratio}"
    ref = f"{view.scale.shown(view.ref):.4g}" if isinstance(view.ref, float) else view.ref
    variable = "" if view.xlabel else f"{column_name(view.scale.name or smooth.variable)} = "
    against = [] if view.minus is None else [f"{smooth.by} = {view.minus}"]
    against += [] if view.ref is None else [f"{variable}{ref}"]
    label = f"{kind}, against {' and '.join(against) or 'the average'}"
    if view.derivative:
        label = f"slope of {term}, {link}" + "".join(f", against {each}" for each in against)
    ax.set_ylabel(plain(label))
    ax.set_title(plain(name or ax.get_title()))
    ax.axhline(1 if view.exp else 0, color="0.45", lw=0.8, zorder=0)
    if view.exp:
        ax.set_yscale("log")
        ratio_ticks(ax.yaxis)


def _draw_rug(ax: Any, fitted: Fitted, curve: Curve, span: tuple[float, float]) -> None:
    """Mark the readings or, where they are on another scale than x, the likely true values."""
    sample, formula = fitted.sample, fitted.setup.inputs.formula
    values, predictor = sample.variables[curve.smooth], formula.smooths[curve.smooth].predictor
    if fitted.corrected and predictor is not None and formula.errors[predictor].true_scale:
        values = fitted.posterior.centre(predictor)
    values = np.sort(values[sample.has_readings & (values >= span[0]) & (values <= span[1])])
    x = axis_values(fitted, curve, values[:: len(values) // _MOST_RUG_MARKS + 1])
    style = {"color": "0.2", "alpha": 0.3, "ms": 7, "transform": ax.get_xaxis_transform()}
    ax.plot(x, np.full(len(x), 0.015), "|", **style)

"""Figures of fitted curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from osmee._errors import OsmeeError, check_choice, listing
from osmee.fitting.fitted import Fitted
from osmee.responses.inverse_links import link_name
from osmee.results.axes import axis_name, column_name, panels, plain
from osmee.results.curve_views import View, on_axis
from osmee.results.curves import axis_values, likely_span, response_frames, traces
from osmee.results.points import draw_points, wants_points
from osmee.results.surface_views import draw_sheet, fits_shown, sheets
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
    """Each line of one panel, with the name that tells it from the others."""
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
        if which == "mean":
            frames = response_frames(fitted, curve, x, alpha)
        else:
            frames = [view.frame(fitted, t, x, alpha) for t in traces(fitted) if t.curve is curve]
        response, classes = column_name(inputs.formula.response[0]), [""]
        if len(frames) > 1:
            classes = [f"{response} = {each}" for each in inputs.facts.classes[-len(frames) :]]
        result += [
            (", ".join(filter(None, [level, c])), f) for c, f in zip(classes, frames, strict=True)
        ]
    return result


def label_axes(ax: Any, fitted: Fitted, curve: Curve, which: str) -> None:
    inputs = fitted.setup.inputs
    smooth, response = inputs.formula.smooths[curve.smooth], inputs.formula.response[0]
    ax.set_xlabel(plain(axis_name(fitted, curve)))
    kind = (
        "probability"
        if inputs.family.support == (0, 1) and inputs.family.name != "beta"
        else "mean"
    )
    term = smooth.label if curve.level is not None else curve.label
    mean, link = f"{kind} of {column_name(response)}", "link scale"
    if inputs.family.is_hazard:
        mean, link = "hazard ratio, against the average", "log hazard ratio"
    ax.set_ylabel(plain(mean if which == "mean" else f"{term}, {link}"))


def frame_the_curves(ax: Any, frames: Sequence[pd.DataFrame], ratio: bool = False) -> None:
    """Let the bands run off the panel where the data end, so that they do not flatten the rest."""
    forward, back = (np.log, np.exp) if ratio else (np.asarray, np.asarray)
    fits = forward(np.concatenate([frame["fit"] for frame in frames]))
    widths = (np.median(forward(frame["upper"]) - forward(frame["lower"])) for frame in frames)
    low, high = forward(ax.get_ylim())
    if (margin := max(*widths, 0.25 * np.ptp(fits))) > 0:
        ax.set_ylim(back([max(low, fits.min() - margin), min(high, fits.max() + margin)]))


def plot_smooths(
    fitted: Fitted, term: Any, which: str, alpha: float, ax: Any, view: View, points: Any
) -> Any:
    check_choice("which", which, ("linear", "mean"))
    if which == "mean" and (view.ref is not None or view.minus is not None or view.exp):
        raise OsmeeError(
            'ref=, minus= and exp= act on the link scale. Drop which="mean", or use contrast() '
            "for a difference of means."
        )
    by_smooth: dict[int, list[Curve]] = {}
    surfaces = sheets(fitted, term)
    alone = surfaces and (term is not None or not fitted.columns.curves)
    for curve in dict.fromkeys(t.curve for t in ([] if alone else view.shown(fitted, term))):
        by_smooth.setdefault(curve.smooth, []).append(curve)
    smooths = fitted.setup.inputs.formula.smooths
    if view.ref is not None and len(labels := {smooths[each].label for each in by_smooth}) > 1:
        raise OsmeeError(
            f"ref= is a value of one variable. Name one term of {listing(sorted(labels))}."
        )
    points = wants_points(fitted, points, view)
    sizes = [len(fits_shown(fitted, sheet)) for sheet in surfaces]
    figure, axes = panels(len(by_smooth) + sum(sizes), ax, 2 if 2 in sizes else 3)
    for sheet, size in zip(surfaces, sizes, strict=True):
        draw_sheet(axes[:size], fitted, sheet, which, view)
        axes = axes[size:]
    for panel, curves in zip(axes, by_smooth.values(), strict=True):
        _draw_smooth(panel, fitted, curves, which, alpha, view, points)
    return figure


def _draw_smooth(
    ax: Any, fitted: Fitted, curves: list[Curve], which: str, alpha: float, view: View, points: bool
) -> None:
    span = likely_span(fitted, curves[0])
    drawn = lines(fitted, curves, which, alpha, span, view)
    single = len(drawn) == 1
    for number, (name, frame) in enumerate(drawn):
        label = plain(name) or ("corrected" if fitted.corrected else "fit")
        ax.plot(frame["x"], frame["fit"], color=f"C{number}", lw=2, label=label)
        band = {"label": f"{100 * (1 - alpha):g}% band" if single else None, "alpha": 0.18, "lw": 0}
        ax.fill_between(frame["x"], frame["lower"], frame["upper"], color=f"C{number}", **band)
    limits = ax.get_xlim()
    naive, naive_label = [], "naive"
    if validated := any(spec.truth for spec in fitted.setup.inputs.formula.errors):
        naive_label += ", against the reading"
    # A reference value of x need not be a value that the reading can take.
    if fitted.corrected and not (validated and view.ref is not None):
        labels = [curve.label for curve in curves]
        own = [curve for curve in fitted.naive.columns.curves if curve.label in labels]
        naive = lines(fitted.naive, own, which, alpha, own[0].span if validated else span, view)
    for number, (_, frame) in enumerate(naive):
        colour, label = "0.25" if single else f"C{number}", "" if number else naive_label
        ax.plot(frame["x"], frame["fit"], color=colour, ls="--", lw=1.3, label=label)
    label_axes(ax, fitted, curves[0], which)
    if view.exp or view.ref is not None or view.minus is not None:
        _mark_comparison(ax, fitted, curves[0], view)
    frame_the_curves(ax, [frame for _, frame in drawn + naive], view.exp)
    if view.exp:
        _ratio_ticks(ax)
    if points:
        ax.set_autoscaley_on(True)
        for number, curve in enumerate(curves):
            draw_points(ax, fitted, curve, which, "0.3" if single else f"C{number}")
    else:
        if fitted.setup.inputs.kept_facts is None:
            _draw_rug(ax, fitted, curves[0], span)
        ax.set_xlim(limits)
    ax.legend(frameon=False, fontsize="small")


def _mark_comparison(ax: Any, fitted: Fitted, curve: Curve, view: View) -> None:
    """The line of no difference, and a label that says what is compared with what."""
    inputs = fitted.setup.inputs
    family, smooth = inputs.family, inputs.formula.smooths[curve.smooth]
    ratio = "odds ratio" if link_name(family.link) == "logit" else "ratio"
    if family.n_predictors > 1:
        ratio = "relative risk ratio"
    elif family.is_hazard or link_name(family.link) == "cloglog":
        ratio = "hazard ratio"
    elif family.has_log_link:
        ratio = "rate ratio" if family.is_count else "ratio of means"
    kind = ratio if view.exp else "difference" if ratio == "ratio" else f"log {ratio}"
    against = [] if view.minus is None else [f"{smooth.by} = {view.minus}"]
    against += [] if view.ref is None else [f"{column_name(smooth.variable)} = {view.ref}"]
    ax.set_ylabel(plain(f"{kind}, against {' and '.join(against) or 'the average'}"))
    ax.axhline(1 if view.exp else 0, color="0.45", lw=0.8, zorder=0)
    if view.exp:
        ax.set_yscale("log")


def _ratio_ticks(ax: Any) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    decades = np.ptp(np.log10(ax.get_ylim()))
    steps = (1.0,) if decades > 3 else (1.0, 2.0, 5.0) if decades > 1.2 else (1.0, 1.5, 2, 3, 5, 7)
    ax.yaxis.set_major_locator(
        LogLocator(subs=steps) if decades > 0.6 else MaxNLocator(7, steps=[1, 2, 2.5, 5, 10])
    )
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter("{x:g}")


def _draw_rug(ax: Any, fitted: Fitted, curve: Curve, span: tuple[float, float]) -> None:
    """Mark the readings or, where they are on another scale than x, the likely true values."""
    sample, formula = fitted.sample, fitted.setup.inputs.formula
    values, predictor = sample.variables[curve.smooth], formula.smooths[curve.smooth].predictor
    if fitted.corrected and predictor is not None and formula.errors[predictor].truth:
        values = fitted.posterior.centre(predictor)
    values = np.sort(values[sample.has_readings & (values >= span[0]) & (values <= span[1])])
    x = axis_values(fitted, curve, values[:: len(values) // _MOST_RUG_MARKS + 1])
    style = {"color": "0.2", "alpha": 0.3, "ms": 7, "transform": ax.get_xaxis_transform()}
    ax.plot(x, np.full(len(x), 0.015), "|", **style)

"""Each level's random curve: its departure from the rest of the model, as a frame or a figure."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee._arrays import Array
from osmee._errors import OsmeeError
from osmee.fitting.fitted import Fitted
from osmee.formula.grammar import same_code
from osmee.results.axes import axis_name, line_style, plain
from osmee.results.curve_views import View, on_axis
from osmee.results.curves import axis_values, likely_span
from osmee.results.intervals import interval
from osmee.results.term_table import level_effects
from osmee.terms.random_curve import RandomCurve


class Bundle(NamedTuple):
    """The curves of some `levels`, for one random term and one linear predictor."""

    label: str
    curve: RandomCurve
    term: int
    predictor: int
    levels: Array


def bundles(fitted: Fitted, name: Any) -> list[Bundle]:
    """Those that are named, or all. One level is named as s(t):id[7].

    A smooth's own label means its common curve, if there is one.
    """
    inputs, found = fitted.setup.inputs, []
    common = [inputs.formula.smooths[each.smooth].label for each in fitted.columns.curves]
    for predictor, prefix in enumerate(fitted.setup.class_prefixes):
        for term, curve in fitted.columns.random_curves.items():
            smooth, label = inputs.formula.smooths[curve.smooth], prefix + curve.label
            names = [label, curve.label]
            names += [] if smooth.label in common else [smooth.label, smooth.variable]
            is_whole = name is None or any(same_code(str(name), each) for each in names)
            levels = _level_labels(fitted, label, term)
            chosen = [at for at, own in enumerate(levels) if is_whole or same_code(str(name), own)]
            found += [Bundle(label, curve, term, predictor, np.array(chosen))] * bool(chosen)
    return found


def _level_labels(fitted: Fitted, label: str, term: int) -> list[str]:
    inputs = fitted.setup.inputs
    return [f"{label}[{each}]" for each in inputs.group_levels[inputs.formula.random[term].group]]


def _values(fitted: Fitted, bundle: Bundle, view: View, x: Array) -> tuple[Array, Array]:
    """(levels, n) values and standard errors."""
    view.check()
    if view.minus is not None:
        raise OsmeeError(f"{bundle.label} takes no minus=. Use contrast() to compare two levels.")
    basis = bundle.curve.basis
    rows = (basis.derivative if view.derivative else basis)(x)
    if view.ref is not None:
        rows = rows - basis(on_axis(fitted, bundle.curve, view.ref, "ref"))
    effects, covariances = level_effects(fitted, bundle.term, bundle.predictor)
    variances = np.einsum("lnd,nd->ln", rows @ covariances[bundle.levels], rows)
    return effects[bundle.levels] @ rows.T, np.sqrt(np.maximum(variances, 0))


def bundle_frames(
    fitted: Fitted, bundle: Bundle, view: View, x: Array, alpha: float, simultaneous: bool
) -> dict[str, pd.DataFrame]:
    """By the label of each level's curve."""
    if simultaneous:
        raise OsmeeError(f"{bundle.label} has only pointwise bands. Drop simultaneous=.")
    fit, se = _values(fitted, bundle, view, x)
    low, high = interval(fit, se, None, alpha, fitted.df)
    if view.exp:
        fit, low, high = np.exp([fit, low, high])
        se = se * fit
    labels, places = (
        _level_labels(fitted, bundle.label, bundle.term),
        axis_values(fitted, bundle.curve, x),
    )
    return {
        labels[level]: pd.DataFrame(
            {"x": places, "fit": fit[at], "se": se[at], "lower": low[at], "upper": high[at]}
        )
        for at, level in enumerate(bundle.levels)
    }


def draw_bundle(
    ax: Any, fitted: Fitted, bundle: Bundle, alpha: float, style: dict[str, Any]
) -> None:
    """A thin line for each level. A single level has its band."""
    x, count = np.linspace(*likely_span(fitted, bundle.curve), 100), len(bundle.levels)
    (fit, se), places = _values(fitted, bundle, View(), x), axis_values(fitted, bundle.curve, x)
    defaults = {"color": "C0", "linewidth": 2 if count == 1 else 1, "alpha": min(3 / count**0.5, 1)}
    own = line_style(defaults, style)
    ax.plot(places, fit.T, **own)
    title = f"{count} levels, each against the rest of the model"
    if count == 1:
        ends = interval(fit[0], se[0], None, alpha, fitted.df)
        ax.fill_between(places, *ends, color=own["color"], alpha=0.18, lw=0)
        title = _level_labels(fitted, bundle.label, bundle.term)[bundle.levels[0]]
    ax.axhline(0, color="0.45", lw=0.8, zorder=0)
    ax.set_title(plain(title), fontsize="medium")
    ax.set_xlabel(plain(axis_name(fitted, bundle.curve)))
    ax.set_ylabel(plain(f"{bundle.label}, link scale"))

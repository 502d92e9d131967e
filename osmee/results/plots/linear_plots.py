"""Figures of factors and other linear terms: each coefficient beside its naive one."""

from __future__ import annotations

from typing import Any

import numpy as np

from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import same_code
from osmee.results.plots.axes import line_style, plain, ratio_ticks
from osmee.results.tables.coefficients import coefficient_frame
from osmee.results.tables.ratios import ratio_name


def linear_terms(fitted: Fitted, term: Any) -> dict[str, list[str]]:
    """List the coefficients of the term that is named, or of every term but the intercept."""
    linear = fitted.setup.inputs.linear
    found: dict[str, list[str]] = {}
    for prefix in fitted.setup.class_prefixes:
        columns = zip(linear.names, linear.term_names, linear.is_intercept, strict=True)
        for name, owner, is_intercept in columns:
            is_named = term is not None and owner and same_code(str(term), owner)
            if is_named or (term is None and not is_intercept):
                found.setdefault(owner, []).append(prefix + name)
    reported = set(fitted.setup.parameter_names(fitted.columns))
    kept = {owner: [n for n in names if n in reported] for owner, names in found.items()}
    return {owner: names for owner, names in kept.items() if names}


def draw_coefficients(
    ax: Any, fitted: Fitted, names: list[str], alpha: float, exp: bool, style: dict[str, Any]
) -> None:
    table = coefficient_frame(fitted, alpha, exp).loc[names]
    places, gap = -np.arange(len(names)), 0.1 * fitted.corrected
    label = "corrected" if fitted.corrected else "fit"
    properties = line_style({"color": "C0", "marker": "o", "linestyle": "", "label": label}, style)
    ax.hlines(places + gap, table["lower"], table["upper"], color=properties["color"], lw=2)
    ax.plot(table["estimate"], places + gap, **properties)
    if fitted.corrected:
        ax.hlines(places - gap, table["naive_lower"], table["naive_upper"], color="0.4", lw=1)
        ax.plot(table["naive"], places - gap, "o", color="0.4", mfc="white", label="naive")
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    ax.axvline(1 if exp else 0, color="0.45", lw=0.8, zorder=0)
    ax.set_yticks(places, [plain(name) for name in names])
    kind = ratio_name(fitted.estimate.family) if exp else "coefficient"
    ax.set(xlabel=f"{kind}, with its {100 * (1 - alpha):g}% interval", ylim=(places[-1] - 0.6, 0.6))
    if exp:
        ax.set_xscale("log")
        ratio_ticks(ax.xaxis)

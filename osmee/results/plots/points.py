"""The data beside a curve: rows with their error bars, partial residuals, and categories."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from osmee.common.errors import OsmeeError
from osmee.fitting.finished.finished_fit import Fitted
from osmee.responses.families.measured import ErrorBars
from osmee.responses.inverse_links import link_name
from osmee.results.curves.categories import bin_estimand, read_bins
from osmee.results.curves.curve_views import View
from osmee.results.curves.pooled_posterior import noisy_predictor, true_values
from osmee.results.curves.traces import Trace, axis_values, curve_rows, response_frames
from osmee.results.plots.axes import axis_name, column_name, plain
from osmee.results.tables.evaluation import Evaluation
from osmee.terms.curve import Curve

#: By default, more rows than this are not drawn: their bars would hide the curve.
_MOST_BY_DEFAULT, _MOST = 500, 5000


def wants_points(fitted: Fitted, points: Any, view: View) -> bool:
    inputs = fitted.setup.inputs
    possible = link_name(inputs.family.link) == "identity" and view.is_plain
    if points is None:
        few = inputs.kept_facts is None and fitted.nobs <= _MOST_BY_DEFAULT
        return possible and few and inputs.formula.response_error is not None
    if points and not possible:
        raise OsmeeError(
            "points=True needs a response with the identity link, and no ref=, minus= or exp=. "
            "For other models, residuals=True shows partial residuals."
        )
    return bool(points)


def draw_points(ax: Any, fitted: Fitted, curve: Curve, colour: str) -> None:
    """Draw each row at its reading, with what the other terms explain taken from its response."""
    sample, formula = fitted.sample, fitted.setup.inputs.formula
    x, sd = sample.variables[curve.smooth], np.zeros(len(sample.counts))
    if fitted.corrected and (q := formula.smooths[curve.smooth].predictor) is not None:
        term = fitted.setup.error_model.terms(sample.readings, sample.counts)[q]
        x, sd = map(term.units.to_rows, term.summary[:2])
        if formula.errors[q].form.is_logged:
            x, sd = np.exp(x), np.exp(x) * sd
    multiplier = curve.multiplier(sample)
    rows = np.isfinite(sd) & (sample.counts > 0) & (True if multiplier is None else multiplier == 1)
    rows = np.flatnonzero(rows)[:: rows.sum() // _MOST + 1]
    if len(rows) == 0:
        return
    problem = fitted.problem(sample, observed=True, plug_in=True)
    residual = sample.response[0] - Evaluation(fitted, problem, linear=True).value[0]
    # The fitted values are at the posterior means, so the curve is added back there.
    at = sample.variables[curve.smooth]
    if fitted.corrected and q is not None:
        at = fitted.posterior.centre(q)
    level = response_frames(fitted, curve, at[rows], 0.05)[0]["fit"].to_numpy()
    bars = sample.details if isinstance(sample.details, ErrorBars) else ErrorBars(0 * sd, 0 * sd)
    variance, below = bars.variance, bars.is_limit
    x, y, below = axis_values(fitted, curve, x[rows]), level + residual[rows], below[rows] > 0
    style = {"color": colour, "alpha": 0.7 if len(rows) < 100 else 0.3, "zorder": 1, "ms": 3}
    across = None if fitted.setup.inputs.facts.dates[curve.smooth] else sd[rows]
    ax.errorbar(x, y, np.sqrt(variance[rows]) * ~below, across, "none", lw=0.6, **style)
    ax.plot(x[~below], y[~below], "o", label="readings", **style)
    if below.any():
        ax.plot(x[below], y[below], "v", label="upper limit", **style | {"ms": 5})


def label_points(ax: Any, fitted: Fitted, curve: Curve) -> None:
    """Label the axes with the variables alone, since they hold readings as well as true values."""
    formula = fitted.setup.inputs.formula
    has_others = len(fitted.columns.kept) + len(formula.smooths) + len(formula.random) > 2
    response = (
        column_name(formula.modelled_response) + ", adjusted for the other terms" * has_others
    )
    ax.set_xlabel(plain(axis_name(fitted, curve).removesuffix(" (true value)")))
    ax.set_ylabel(plain(response))


def check_residuals(fitted: Fitted, which: str, view: View) -> None:
    family = fitted.estimate.family
    if (
        which == "mean"
        or not view.is_plain
        or family.is_hazard
        or family.n_outputs > 1
        or family.parts
    ):
        raise OsmeeError(
            "residuals=True needs a response with one mean and one linear predictor, and the plain "
            "curve on the link scale. "
            'Drop which="mean", ref=, minus=, exp= and derivative=, or use plot_diagnostics().'
        )


def draw_residuals(ax: Any, fitted: Fitted, trace: Trace, colour: str) -> None:
    """Draw partial residuals, f(x) + (y - mean) g'(mean), at each row's expected true value x."""
    sample, curve = fitted.sample, trace.curve
    number, multiplier = noisy_predictor(fitted, curve), curve.multiplier(sample)
    x = sample.variables[curve.smooth] if number is None else fitted.posterior.centre(number)
    problem = fitted.problem(sample, observed=True, plug_in=True)
    mean = Evaluation(fitted, problem, linear=False).value[0]
    working = (sample.response[0] - mean) * fitted.estimate.family.link_slope(mean)
    used = (sample.counts > 0) & (True if multiplier is None else multiplier == 1)
    rows = np.flatnonzero(used)[:: used.sum() // _MOST + 1]
    y = curve_rows(fitted, trace, x[rows]) @ fitted.estimate.fixed + working[rows]
    style = {"color": colour, "alpha": 0.4, "zorder": 1, "ms": 3, "label": "partial residuals"}
    ax.plot(axis_values(fitted, curve, x[rows]), y, ".", **style)


def draw_categories(
    ax: Any, fitted: Fitted, trace: Trace, view: View, given: Any, alpha: float, colour: str
) -> None:
    """Draw each bin's average of the plotted curve, at the bin's mean true value."""
    curve = trace.curve
    found = true_values(fitted, curve)
    bins = read_bins(fitted, curve, found, given)
    estimand = bin_estimand(fitted, curve, found, bins, partial(view.rows, fitted, trace))
    table = view.tabulated(fitted, estimand, {}, alpha)
    x = axis_values(fitted, curve, bins.averages(found, lambda x: x[:, None])[:, 0])
    ax.vlines(x, table["lower"], table["upper"], color=colour, lw=1.5)
    ax.plot(x, table["fit"], "s", color=colour, mfc="white", label="average in each bin")
    for cut in axis_values(fitted, curve, bins.cuts):
        ax.axvline(cut, color="0.8", lw=0.8, ls=":", zorder=0)

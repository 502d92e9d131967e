"""The data beside a curve: each row's reading and partial residual, with their error bars."""

from __future__ import annotations

from typing import Any

import numpy as np

from osmee._errors import OsmeeError
from osmee.fitting.fitted import Fitted
from osmee.responses.inverse_links import link_name
from osmee.responses.measured import ErrorBars
from osmee.results.curve_views import View
from osmee.results.curves import Trace, axis_values, curve_rows, response_frames
from osmee.results.prediction import Evaluation
from osmee.terms.curve import Curve

#: By default, more rows than this are not drawn: their bars would hide the curve.
_MOST_BY_DEFAULT, _MOST = 500, 5000


def wants_points(fitted: Fitted, points: Any, view: View) -> bool:
    inputs = fitted.setup.inputs
    possible = link_name(inputs.family.link) == "identity" and view == View()
    if points is None:
        few = inputs.kept_facts is None and fitted.nobs <= _MOST_BY_DEFAULT
        return possible and few and inputs.formula.response_error is not None
    if points and not possible:
        raise OsmeeError(
            "points=True needs a response with the identity link, and no ref=, minus= or exp=. "
            "For other models, plot_diagnostics() shows the residuals."
        )
    return bool(points)


def draw_points(ax: Any, fitted: Fitted, curve: Curve, which: str, colour: str) -> None:
    """A row is drawn at its reading, with what the other terms explain taken from its response."""
    sample, formula = fitted.sample, fitted.setup.inputs.formula
    x, sd = sample.variables[curve.smooth], np.zeros(len(sample.counts))
    if fitted.corrected and (q := formula.smooths[curve.smooth].predictor) is not None:
        data, units = fitted.setup.error_model.calibrated(sample.readings, sample.counts)
        x, sd = (units[q].to_rows(each) for each in data[q][:2])
        if formula.errors[q].error == "multiplicative":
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
    if which == "mean":
        level = response_frames(fitted, curve, at[rows], 0.05)[0]["fit"].to_numpy()
    else:
        level = curve_rows(fitted, Trace("", curve, 0), at[rows]) @ fitted.estimate.fixed
    bars = sample.details if isinstance(sample.details, ErrorBars) else ErrorBars(0 * sd, 0 * sd)
    variance, below = bars.variance, bars.is_limit
    x, y, below = axis_values(fitted, curve, x[rows]), level + residual[rows], below[rows] > 0
    style = {"color": colour, "alpha": 0.7 if len(rows) < 100 else 0.3, "zorder": 1, "ms": 3}
    across = None if fitted.setup.inputs.facts.dates[curve.smooth] else sd[rows]
    ax.errorbar(x, y, np.sqrt(variance[rows]) * ~below, across, "none", lw=0.6, **style)
    ax.plot(x[~below], y[~below], "o", **style)
    if below.any():
        ax.plot(x[below], y[below], "v", label="upper limit", **style | {"ms": 5})

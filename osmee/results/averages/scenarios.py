"""The mean response if everyone's true value were changed, and the attributable fraction.

Each row's mean is averaged over its possible true values, as they are and as they would be:

    observed = mean_i E[mu(x, z_i) | readings],
    scenario = mean_i E[mu(change(x), z_i) | readings].
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, show
from osmee.diagnostics.of_data.new_rows import change_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.standardisation import Standardisation
from osmee.fitting.finished.worlds import Change, World, codes_of_the_mean
from osmee.formula.grammar import same_code
from osmee.formula.scales import Scale
from osmee.formula.specs import SmoothSpec
from osmee.inference.predictive.averaging import Averages
from osmee.inference.predictive.means import FINE
from osmee.results.averages.comparisons import Outcomes, pair_tables, stacked_tables
from osmee.results.curves.pooled_posterior import true_values
from osmee.results.curves.traces import variable_code
from osmee.terms.curve import Curve

#: The quantiles of the true value past which a change is beyond the data.
_ENDS = np.array([0.001, 0.999])


def scenario_frame(
    fitted: Fitted, term: Any, change: Any, times: Any, original: bool, alpha: float
) -> pd.DataFrame:
    inputs, outcomes = fitted.setup.inputs, Outcomes.read(fitted, "scenario()", times)
    curve = _curve_of(fitted, term)
    smooth = inputs.formula.smooths[curve.smooth]
    found = true_values(fitted, curve)
    on_scale = _checked(
        change,
        Scale.of(variable_code(fitted, curve), original),
        found.quantiles(np.linspace(0, 1, 41)[1:-1]),
    )
    low, high = found.quantiles(_ENDS)
    moved = on_scale(found.values)
    beyond = found.masses @ (
        ((moved < low) | (moved > high)) & ~np.isclose(moved, found.values, 0, 1e-9 * (high - low))
    )
    if not smooth.period:
        warn(*change_cautions(smooth.label, beyond, (low, high)))

    def worlds(fit: Fitted) -> tuple[World, World]:
        actual = World.actual(fit, needs_shape=True)
        return actual, _changed(actual, smooth, on_scale)

    ours, naive = (
        Standardisation(f, times=outcomes.times, rule=FINE) for f in (fitted, fitted.naive)
    )
    both = ours.finished(Averages.stacked([*map(ours.of, worlds(fitted))]))
    plain = np.concatenate([*map(naive.values, worlds(fitted.naive))])
    tables = pair_tables(ours, both, plain, ["observed", "scenario"], alpha)
    return stacked_tables([*map(_with_attributable, tables)], outcomes.labels)


def _changed(world: World, smooth: SmoothSpec, change: Change) -> World:
    """Change a smooth's variable. An exact column changes in every term that uses it."""
    inputs = world.fitted.setup.inputs
    names = inputs.evaluator.columns_of(smooth.variable)
    others = [code for code in codes_of_the_mean(inputs.formula) if code != smooth.variable]
    others = [code for code in others if set(inputs.evaluator.columns_of(code)) & set(names)]
    is_linear = smooth.variable in inputs.formula.linear_codes
    is_by = any(smooth.variable == each.by for each in inputs.formula.smooths)
    is_slope = any(smooth.variable == each.slope for each in inputs.formula.random)
    if smooth.predictor is not None or not (others or is_linear or is_by or is_slope):
        return world.with_variable(smooth.label, change)
    inside = Scale.inside(smooth.variable)
    column = inputs.evaluator.columns.get(inside.name)
    if column is None or column.dtype.kind not in "iuf":
        raise OsmeeError(
            f"{smooth.label}: other terms use {listing(names)} too, and cannot follow a change of "
            f"{smooth.variable}. Compute it as a column of numbers, and use that in every term."
        )
    values = inputs.evaluator.numbers(smooth.variable, inputs.evaluator.training)
    return world.with_column(inside.name, pd.Series(inside.shown(change(values))))


def _with_attributable(table: pd.DataFrame) -> pd.DataFrame:
    ratio = table.loc["ratio"]
    table.loc["attributable"] = 1 - ratio
    table.loc["attributable", ["se", "lower", "upper"]] = ratio.se, 1 - ratio.upper, 1 - ratio.lower
    return table


def _curve_of(fitted: Fitted, term: Any) -> Curve:
    smooths = fitted.setup.inputs.formula.smooths
    for curve in fitted.columns.variables:
        smooth = smooths[curve.smooth]
        if any(same_code(str(term), name) for name in (smooth.label, smooth.variable)):
            return curve
    raise OsmeeError(
        f"{show(term)} is not an me() or s() term. The model has: "
        f"{listing(dict.fromkeys(s.label for s in smooths)) or 'none'}. To change another column, "
        "use effect()."
    )


def _checked(change: Any, scale: Scale, typical: Array) -> Change:
    """Put the user's function on the model's scale. It must treat each value on its own."""
    advice = "Write a function of an array, as in lambda x: np.minimum(x, 25) or lambda x: 0.9 * x."

    def apply(x: Array) -> Array:
        try:
            result = np.broadcast_to(np.asarray(change(scale.shown(x.copy())), float), x.shape)
        except Exception as error:  # the code is the user's, so it may raise anything
            raise OsmeeError(
                f"change= failed ({type(error).__name__}: {error}). {advice}"
            ) from error
        # A node far in a normal tail may be a value that the function was not meant for.
        result = result if scale.function is None else getattr(np, scale.function)(result)
        is_typical = (x >= typical[0]) & (x <= typical[-1])
        if (bad := ~np.isfinite(result) & is_typical).any():
            raise OsmeeError(
                f"change= gives no usable value at {scale.shown(x[bad][0]):.4g}. It must give a "
                f"possible value of {scale.name} for every true value."
            )
        return np.asarray(np.where(np.isfinite(result), result, x))

    if not np.allclose(apply(typical)[:9], apply(typical[:9]), rtol=1e-12, atol=0):
        raise OsmeeError(
            "change= must give each true value its new one whatever the others are, so it cannot "
            "use their mean or quantiles. Take such a number from distribution() first."
        )
    return apply

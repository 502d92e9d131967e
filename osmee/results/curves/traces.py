"""Fitted curves on a grid, on the link scale and on the response scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array, weighted_quantile
from osmee.common.errors import OsmeeError, listing, show, suggest
from osmee.data.columns.dtypes import to_dates
from osmee.first_stage.fitted.densities import densities
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import same_code
from osmee.formula.scales import Scale
from osmee.formula.specs import in_part
from osmee.results.tables.evaluation import Evaluation
from osmee.terms.curve import Curve

#: The share of the true values that a plot leaves out at either end.
_TAIL = 0.005


class Trace(NamedTuple):
    """This is one curve of one linear predictor."""

    label: str
    curve: Curve
    predictor: int


def traces(fitted: Fitted, term: Any = None) -> list[Trace]:
    """List the curves of a term, named by its label, its variable or one curve's label; or all."""
    smooths = fitted.setup.inputs.formula.smooths
    found = [
        Trace(prefix + curve.label, curve, predictor)
        for predictor, prefix in enumerate(fitted.setup.class_prefixes)
        for curve in fitted.columns.curves
    ]
    random = [each.label for each in fitted.columns.random_curves.values()]
    if any(same_code(str(term), label) for label in random):
        raise OsmeeError(f"{term} is a random curve, which only a fit's smooth() and plot() take.")
    if not found:
        others = listing([*(each.label for each in fitted.columns.surfaces), *random])
        kind = "surfaces" if fitted.columns.surfaces else "random curves"
        advice = f" smooth() and plot() take its {kind}: {others}." if others else ""
        raise OsmeeError(
            f"The model has no {'common curve' if random else 's() or me() term'}, so there is no "
            f"curve to show.{advice}"
        )
    if term is None:
        return found
    for name in (
        lambda trace: trace.label,
        lambda trace: trace.curve.label,
        lambda trace: smooths[trace.curve.smooth].label,
        lambda trace: smooths[trace.curve.smooth].variable,
    ):
        if chosen := [trace for trace in found if same_code(str(term), name(trace))]:
            return chosen
    labels = list(
        dict.fromkeys(
            [
                *(s.label for s in smooths if s.is_curve),
                *random,
                *(t.label for t in found),
                *(s.label for s in fitted.columns.surfaces),
            ]
        )
    )
    raise OsmeeError(
        f"{show(term)} is not a smooth term.{suggest(term, labels)} Use one of {listing(labels)}."
    )


def variable_code(fitted: Fitted, curve: Curve) -> str:
    """Name a curve's variable. That of a validated or referenced reading is the other column."""
    formula = fitted.setup.inputs.formula
    smooth = formula.smooths[curve.smooth]
    is_noisy = fitted.corrected and smooth.predictor is not None
    return (is_noisy and formula.errors[smooth.predictor or 0].true_scale) or smooth.variable


def scale_of(fitted: Fitted, term: Any, original: bool) -> Scale:
    """Give the scale on which a term's values are to be shown."""
    return (
        Scale.of(variable_code(fitted, traces(fitted, term)[0].curve), True)
        if original
        else Scale("")
    )


def axis_values(fitted: Fitted, curve: Curve, x: Array) -> Any:
    """Give `x` as the user knows it, which is dates again if the variable is a date."""
    return to_dates(x) if fitted.setup.inputs.facts.dates[curve.smooth] else x


def likely_span(fitted: Fitted, curve: Curve) -> tuple[float, float]:
    """Give the span of the true values. Readings reach further, where no data bear on the curve."""
    inputs = fitted.setup.inputs
    number = inputs.formula.smooths[curve.smooth].predictor
    if number is None or not fitted.corrected:
        return curve.span
    predictor = fitted.setup.error_model.predictors[number]
    if not predictor.is_noisy:
        return curve.span
    kept = fitted.statistics[0].get("likely_values") if fitted.statistics else None
    ends = likely_values(fitted, number) if kept is None else kept[number]
    low, high = np.clip(predictor.spec.form.from_working_scale(ends), *curve.span)
    return (low, high) if high > low else curve.span


def likely_values(fitted: Fitted, number: int) -> Array:
    """Find the central 99% of a predictor's true values, on its working scale."""
    model = fitted.setup.error_model
    predictor, levels = model.predictors[number], [_TAIL, 1 - _TAIL]
    if fitted.setup.inputs.kept_facts is not None or not predictor.is_noisy:
        return np.asarray(predictor.centre + predictor.spread * stats.norm.ppf(levels))
    found = densities(model, number, fitted.sample.readings, fitted.sample.counts)
    ends = np.interp(levels, found.true.cumsum() / found.true.sum(), found.grid)
    if (spec := predictor.spec).is_direct:
        return np.asarray(ends)
    # A fitted tail can outrun the readings' own.
    low, high = weighted_quantile(found.values, found.counts, levels)
    return np.asarray(np.clip(ends, -np.inf if spec.lod else low, np.inf if spec.upper else high))


def curve_rows(fitted: Fitted, trace: Trace, x: Array, derivative: bool = False) -> Array:
    """Give the (n, P) combinations of the fixed coefficients that make a curve at `x`."""
    curve, columns = trace.curve, fitted.columns
    contrast = np.zeros((len(x), len(fitted.estimate.fixed)))
    of_predictor = contrast[:, trace.predictor * columns.width :]
    of_predictor[:, curve.columns] = (curve.basis.derivative if derivative else curve.basis)(x)
    if not derivative:
        add_multiplier(fitted, curve, of_predictor)
    return contrast


def add_multiplier(fitted: Fitted, curve: Curve, rows: Array) -> None:
    """Add a numeric by-variable's own coefficient to the centred curve that multiplies it."""
    columns, smooth = fitted.columns, fitted.setup.inputs.formula.smooths[curve.smooth]
    by = in_part(smooth.part, smooth.by or "")
    if curve.level is None and by in (names := columns.names[: len(columns.kept)]):
        rows[:, names.index(by)] = 1 / columns.scale[names.index(by)]


def along_variable(fitted: Fitted, curve: Curve, x: Array) -> Evaluation:
    """Give the mean as a curve's variable takes these values, in every curve that has it."""
    smooths = fitted.setup.inputs.formula.smooths
    same = (
        c for c in fitted.columns.curves if smooths[c.smooth].label == smooths[curve.smooth].label
    )
    return along_terms(fitted, curve, [(c.columns, c.basis(x), c) for c in same])


def response_frames(fitted: Fitted, curve: Curve, x: Array, alpha: float) -> list[pd.DataFrame]:
    """Tabulate the mean along a curve, for each output."""
    evaluation = along_variable(fitted, curve, x)
    return [
        pd.DataFrame({"x": axis_values(fitted, curve, x), "fit": fit, "lower": low, "upper": high})
        for fit, low, high in zip(evaluation.value, *evaluation.interval(alpha), strict=True)
    ]


def along_terms(
    fitted: Fitted, curve: Curve, changed: Sequence[tuple[slice, Array, Curve]]
) -> Evaluation:
    """Give the mean as some columns take these (n, k) values, times their curves' multipliers.

    All else is at its average in the rows of `curve`.
    """
    sample = fitted.sample
    problem, multiplier = (
        fitted.problem(sample, observed=True, plug_in=True),
        curve.multiplier(sample),
    )
    weights = sample.people * (1 if curve.level is None or multiplier is None else multiplier)
    weights = weights / weights.sum()
    ones = np.ones(n := len(changed[0][1]))
    exact = np.outer(problem.exact @ weights, ones)
    exact[len(fitted.columns.names) :] = 0
    for place, values, other in changed:
        by = other.multiplier(sample)
        exact[place] = values.T * (1 if by is None else by @ weights)
    effects = problem.effects and replace(
        problem.effects, codes=np.full(n, -1), values=problem.effects.values[:, :1] * ones
    )
    response = np.zeros((len(problem.response), n))
    grid = replace(
        problem,
        response=response,
        precision=ones,
        counts=ones,
        offset=sample.offset @ weights * ones,
        exact=exact,
        effects=effects,
        details=None,
        known_slopes={},
    )
    return Evaluation(fitted, grid, linear=False)

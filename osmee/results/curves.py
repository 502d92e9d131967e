"""Fitted curves on a grid, on the link scale and on the response scale."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee._arrays import Array, matrix_root
from osmee._errors import OsmeeError, listing, show, suggest
from osmee.data.dtypes import to_dates
from osmee.fitting.fitted import Fitted
from osmee.formula.grammar import same_code
from osmee.results.coefficients import interval
from osmee.results.prediction import Evaluation
from osmee.terms.columns import Curve

_BAND_DRAWS, _BAND_POINTS = 10_000, 500


class Trace(NamedTuple):
    """One curve of one linear predictor."""

    label: str
    curve: Curve
    predictor: int


def traces(fitted: Fitted, term: Any = None) -> list[Trace]:
    """The curves of a term, named by its label, its variable or one curve's label; or all."""
    smooths = fitted.setup.inputs.formula.smooths
    found = [
        Trace(prefix + curve.label, curve, predictor)
        for predictor, prefix in enumerate(fitted.setup.class_prefixes)
        for curve in fitted.columns.curves
    ]
    if not found:
        raise OsmeeError("The model has no s() or me() term, so there is no curve to show.")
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
    labels = list(dict.fromkeys([*(s.label for s in smooths), *(trace.label for trace in found)]))
    raise OsmeeError(
        f"{show(term)} is not a smooth term.{suggest(term, labels)} Use one of {listing(labels)}."
    )


def axis_values(fitted: Fitted, curve: Curve, x: Array) -> Any:
    """`x` as the user knows it: dates again, if the variable is a date."""
    inputs = fitted.setup.inputs
    code = inputs.formula.smooths[curve.smooth].variable
    value = inputs.evaluator.evaluate(code, inputs.evaluator.training)
    return to_dates(x) if getattr(value, "dtype", np.dtype(float)).kind == "M" else x


def link_frame(
    fitted: Fitted,
    trace: Trace,
    n: int,
    alpha: float,
    simultaneous: bool = False,
    derivative: bool = False,
) -> pd.DataFrame:
    curve, columns, estimate = trace.curve, fitted.columns, fitted.estimate
    x = np.linspace(*curve.span, n)
    contrast = np.zeros((n, len(estimate.fixed)))
    own = contrast[:, trace.predictor * columns.width :]
    own[:, curve.columns] = (curve.basis.derivative if derivative else curve.basis)(x)
    by, names = (
        fitted.setup.inputs.formula.smooths[curve.smooth].by,
        columns.names[: len(columns.kept)],
    )
    if curve.level is None and by in names and not derivative:
        # What multiplies a number is its own coefficient plus the centred curve.
        own[:, names.index(by)] = 1 / columns.scale[names.index(by)]
    fit = contrast @ estimate.fixed
    se = np.sqrt(np.maximum(((contrast @ estimate.covariance) * contrast).sum(axis=1), 0))
    draws = None if fitted.draws is None else fitted.draws @ contrast.T
    low, high = interval(fit, se, draws, alpha)
    if simultaneous:
        standard = (contrast / np.where(se, se, np.inf)[:, None])[:: -(-n // _BAND_POINTS)]
        if fitted.draws is None:
            used = np.flatnonzero(standard.any(axis=0))
            root = standard[:, used] @ matrix_root(estimate.covariance[np.ix_(used, used)])
            errors = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(used))) @ root.T
        else:
            errors = (fitted.draws - estimate.fixed) @ standard.T
        critical = np.quantile(np.abs(errors).max(axis=1), 1 - alpha)
        low, high = np.minimum(low, fit - critical * se), np.maximum(high, fit + critical * se)
    return pd.DataFrame(
        {"x": axis_values(fitted, curve, x), "fit": fit, "se": se, "lower": low, "upper": high}
    )


def response_frames(fitted: Fitted, curve: Curve, n: int, alpha: float) -> list[pd.DataFrame]:
    """For each output, the mean along a curve, with all else at its average in the curve's rows."""
    sample = fitted.sample
    problem, multiplier = (
        fitted.problem(sample, observed=True, plug_in=True),
        curve.multiplier(sample),
    )
    weights = sample.counts * (1 if curve.level is None or multiplier is None else multiplier)
    weights = weights / weights.sum()
    x, ones = np.linspace(*curve.span, n), np.ones(n)
    exact = np.outer(problem.exact @ weights, ones)
    exact[len(fitted.columns.names) :] = 0
    smooths = fitted.setup.inputs.formula.smooths
    for other in fitted.columns.curves:
        if smooths[other.smooth].label == smooths[curve.smooth].label:
            by = other.multiplier(sample)
            exact[other.columns] = other.basis(x).T * (1 if by is None else by @ weights)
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
    )
    evaluation = Evaluation(fitted, grid, linear=False)
    return [
        pd.DataFrame({"x": axis_values(fitted, curve, x), "fit": fit, "lower": low, "upper": high})
        for fit, low, high in zip(evaluation.value, *evaluation.interval(alpha), strict=True)
    ]

"""A surface on a grid."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, show
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import same_code
from osmee.inference.predictive.estimands import Estimand
from osmee.results.curves.curve_views import View, on_axis
from osmee.results.curves.traces import add_multiplier, axis_values
from osmee.terms.surface import Surface


class Sheet(NamedTuple):
    """This is one surface of one linear predictor."""

    label: str
    surface: Surface
    predictor: int


def sheets(fitted: Fitted, term: Any = None) -> list[Sheet]:
    """List a term's surfaces, named by its label or one surface's, or all but mere products."""
    formula, found = fitted.setup.inputs.formula, []
    for predictor, prefix in enumerate(fitted.setup.class_prefixes):
        for surface in fitted.columns.surfaces:
            spec = formula.surface_of(surface.margins[0].smooth)
            names = prefix + surface.label, surface.label, spec.label
            if any(same_code(str(term), name) for name in names) or (
                term is None and not spec.is_product
            ):
                found.append(Sheet(names[0], surface, predictor))
    return found


def _pair(value: Any, name: str, sheet: Sheet) -> Any:
    if isinstance(value, str) or not (
        isinstance(value, tuple | list | np.ndarray) and len(value) == 2
    ):
        raise OsmeeError(
            f"{name}={show(value)} must be a pair for {sheet.label}, with a part for each variable."
        )
    return value


def _rows(fitted: Fitted, sheet: Sheet, x: Array, y: Array) -> Array:
    columns, rows = fitted.columns, np.zeros((len(x), len(fitted.estimate.fixed)))
    of_predictor = rows[:, sheet.predictor * columns.width :]
    of_predictor[:, sheet.surface.columns] = sheet.surface.design(x, y)
    add_multiplier(fitted, sheet.surface.margins[0], of_predictor)
    return rows


def grid_frame(
    fitted: Fitted,
    sheet: Sheet,
    view: View,
    axes: list[Array],
    alpha: float,
    simultaneous: bool = False,
) -> pd.DataFrame:
    if view.derivative or view.minus is not None:
        raise OsmeeError(
            f"derivative= and minus= are for curves, and {sheet.label} is a surface. Use "
            "contrast() or get_margeff()."
        )
    (x, y), margins = (
        (each.ravel() for each in np.meshgrid(*axes, indexing="ij")),
        sheet.surface.margins,
    )
    rows = _rows(fitted, sheet, x, y)
    if view.ref is not None:
        ref = (view.ref, view.ref) if isinstance(view.ref, str) else view.ref
        pairs = zip(margins, _pair(ref, "ref", sheet), strict=True)
        rows -= _rows(fitted, sheet, *(on_axis(fitted, margin, at, "ref") for margin, at in pairs))
    places = {"x": axis_values(fitted, margins[0], x), "y": axis_values(fitted, margins[1], y)}
    return view.tabulated(
        fitted, Estimand.linear(rows, fitted.estimate), places, alpha, simultaneous
    )


def grid_axes(fitted: Fitted, sheet: Sheet, n: int, at: Any) -> list[Array]:
    if at is None:
        return [np.linspace(*margin.span, n) for margin in sheet.surface.margins]
    pairs = zip(sheet.surface.margins, _pair(at, "at", sheet), strict=True)
    return [on_axis(fitted, margin, given, "at") for margin, given in pairs]

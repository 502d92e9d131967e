"""Each level's random curve: its departure from the rest of the model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import same_code
from osmee.results.curves.curve_views import View, on_axis
from osmee.results.curves.traces import axis_values
from osmee.results.tables.intervals import interval
from osmee.results.tables.term_table import level_effects
from osmee.terms.random_curve import RandomCurve


class Bundle(NamedTuple):
    """This holds the curves of some `levels`, for one random term and one linear predictor."""

    label: str
    curve: RandomCurve
    term: int
    predictor: int
    levels: Array


def bundles(fitted: Fitted, name: Any) -> list[Bundle]:
    """List the random curves that are named, or all. One level is named as s(t):id[7].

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
            levels = level_labels(fitted, label, term)
            chosen = [
                at for at, each in enumerate(levels) if is_whole or same_code(str(name), each)
            ]
            found += [Bundle(label, curve, term, predictor, np.array(chosen))] * bool(chosen)
    return found


def level_labels(fitted: Fitted, label: str, term: int) -> list[str]:
    inputs = fitted.setup.inputs
    return [f"{label}[{each}]" for each in inputs.group_levels[inputs.formula.random[term].group]]


def bundle_values(fitted: Fitted, bundle: Bundle, view: View, x: Array) -> tuple[Array, Array]:
    """Give the (levels, n) values and standard errors."""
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
    """Tabulate each level's curve, by its label."""
    if simultaneous:
        raise OsmeeError(f"{bundle.label} has only pointwise bands. Drop simultaneous=.")
    fit, se = bundle_values(fitted, bundle, view, x)
    low, high = interval(fit, se, None, alpha, fitted.df)
    labels = level_labels(fitted, bundle.label, bundle.term)
    places = {"x": axis_values(fitted, bundle.curve, x)}
    rows = zip(bundle.levels, fit, se, low, high, strict=True)
    return {labels[level]: view.table(places, *numbers) for level, *numbers in rows}

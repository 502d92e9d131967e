"""What each smooth and random term came to."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from osmee._runtime import numerics
from osmee.fitting.fitted import Fitted
from osmee.inference.smooth_tests import smooth_test

#: Chi-squared, its degrees of freedom and the p-value.
_Test = tuple[float, int, float]
_NO_TEST = (np.nan, 0, np.nan)


class TermRow(NamedTuple):
    """`penalty` is lambda, and `variance` that of a random effect. Lines have neither."""

    label: str
    edf: float
    penalty: float | None = None
    variance: float | None = None
    levels: int = 0
    components: int | None = None  # where a spline's test is among the estimate's
    has_line: bool = True
    shape: str = "curve"  # or a "cycle" or a "surface", which have no test of linearity
    lambdas: tuple[tuple[str, float], ...] = ()  # a surface's, by label


def term_rows(fitted: Fitted) -> list[TermRow]:
    setup, estimate = fitted.setup, fitted.estimate
    penalties = {p.label: (number, p.random) for number, p in enumerate(setup.penalties())}
    rows, splines = [], 0
    for prefix in setup.class_prefixes:
        for curve in fitted.columns.curves:
            label = prefix + curve.label
            if not curve.is_spline:
                rows.append(TermRow(label, 1.0))
                continue
            number = penalties[label][0]
            edf, precision = (
                curve.free + estimate.penalised_edf[number],
                estimate.precisions[number],
            )
            rows.append(
                TermRow(
                    label,
                    edf,
                    precision * estimate.family.scale,
                    components=splines,
                    has_line=curve.free > 0,
                    shape="curve" if curve.basis.period is None else "cycle",
                )
            )
            splines += 1
    for prefix, surface in product(setup.class_prefixes, fitted.columns.surfaces):
        label = prefix + surface.label
        names = [name for name in penalties if name.startswith(label + "[")][
            : len(surface.penalties)
        ]
        own = [penalties[name][0] for name in names]
        row = TermRow(label, surface.blocks[0] + estimate.penalised_edf[own].sum())
        if own:
            lambdas = tuple(
                zip(names, estimate.precisions[own] * estimate.family.scale, strict=True)
            )
            row, splines = (
                row._replace(components=splines, shape="surface", lambdas=lambdas),
                splines + 2,
            )
        rows.append(row)
    for label, (number, term) in penalties.items():
        if term is not None:
            precision, levels = (
                estimate.precisions[number],
                len(setup.inputs.group_levels[setup.inputs.formula.random[term].group]),
            )
            penalty = precision * estimate.family.scale
            rows.append(
                TermRow(label, estimate.penalised_edf[number], penalty, 1 / precision, levels)
            )
    return rows


def curve_tests(fitted: Fitted, row: TermRow) -> tuple[_Test, _Test]:
    """The test of a spline's flatness, and that of its linearity or of a surface's additivity."""
    estimate, number = fitted.estimate, row.components
    assert number is not None
    df_resid = fitted.nobs - estimate.edf if estimate.family.estimated else None
    df_resid = df_resid if fitted.df == np.inf else fitted.df
    with numerics():
        flatness, linearity = fitted.test_components
    flat = smooth_test(flatness[number], df_resid)
    if row.shape == "cycle":
        return flat, _NO_TEST
    if row.shape == "surface":
        joint = flatness[number + 1]
        return flat, smooth_test(joint, df_resid) if len(joint) else _NO_TEST
    wiggles = linearity[number] if row.has_line else flatness[number]
    return flat, smooth_test(wiggles, df_resid) if len(wiggles) else (0.0, 0, 1.0)


def smooth_test_frame(fitted: Fitted, p_values: pd.Series) -> pd.DataFrame:
    """`p_values` are the coefficients'. A linear me() has no test of linearity."""
    found = {}
    for row in term_rows(fitted):
        if row.components is not None:
            flat, straight = curve_tests(fitted, row)
            second = "p_interaction" if row.shape == "surface" else "p_linear"
            found[row.label] = {"edf": row.edf, "p_flat": flat[2], second: straight[2]}
        elif row.variance is None:
            found[row.label] = {"edf": row.edf, "p_flat": p_values.get(row.label, np.nan)}
    names = ["edf", "p_flat", "p_linear"] + ["p_interaction"] * any(
        "p_interaction" in each for each in found.values()
    )
    return pd.DataFrame(list(found.values()), list(found), names, float)


def random_effect_frames(fitted: Fitted) -> dict[str, pd.DataFrame]:
    setup, estimate, columns = fitted.setup, fitted.estimate, fitted.columns
    frames = {}
    for predictor, prefix in enumerate(setup.class_prefixes):
        for term, spec in enumerate(setup.inputs.formula.random):
            if term in columns.dense:
                places = predictor * columns.width + np.r_[columns.dense[term]]
                effect, variance = estimate.fixed[places], estimate.covariance.diagonal()[places]
            else:
                at = predictor * len(columns.block) + columns.block.index(term)
                effect, gain = estimate.random[:, at], estimate.gain[:, at]
                variance = estimate.conditional[:, at, at] + (
                    (gain @ estimate.covariance) * gain
                ).sum(1)
            index = setup.inputs.group_levels[spec.group].rename(spec.group)
            frames[prefix + spec.label] = pd.DataFrame(
                {"effect": effect, "sd": variance**0.5}, index
            )
    return frames

"""What each smooth and random term came to."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from osmee.common.arrays import Array, inverse_root
from osmee.common.runtime import numerics
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.smooth_tests import smooth_test

#: Chi-squared, its degrees of freedom and the p-value.
_Test = tuple[float, int, float]
_NO_TEST = (np.nan, 0, np.nan)


class TermRow(NamedTuple):
    """This is one term's row. `penalty` is lambda, and `variance` that of a random effect.

    Lines have neither.
    """

    label: str
    edf: float
    penalty: float | None = None
    variance: float | None = None
    levels: int = 0
    components: int | None = None  # where a spline's test is among the estimate's
    has_line: bool = True
    shape: str = "curve"  # or a "cycle" or a "surface", which have no test of linearity
    lambdas: tuple[tuple[str, float], ...] = ()  # a surface's or a random curve's, by label
    powers: slice | None = None  # where a polynomial's coefficients are
    parts: tuple[TermRow, ...] = ()  # a random curve's, one for each variance

    @property
    def is_tested(self) -> bool:
        return self.components is not None or self.powers is not None


def term_rows(fitted: Fitted) -> list[TermRow]:
    setup, estimate = fitted.setup, fitted.estimate
    penalties = {p.label: number for number, p in enumerate(setup.penalties())}
    rows, splines = [], 0
    for predictor, prefix in enumerate(setup.class_prefixes):
        for curve in fitted.columns.curves:
            label = prefix + curve.label
            if not curve.is_spline:
                start = predictor * fitted.columns.width + curve.columns.start
                powers = slice(start, start + curve.free) if curve.free > 1 else None
                rows.append(TermRow(label, float(curve.free), powers=powers))
                continue
            number = penalties[label]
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
        of_term = [penalties[name] for name in names]
        row = TermRow(label, surface.blocks[0] + estimate.penalised_edf[of_term].sum())
        if of_term:
            lambdas = tuple(
                zip(names, estimate.precisions[of_term] * estimate.family.scale, strict=True)
            )
            row, splines = (
                row._replace(components=splines, shape="surface", lambdas=lambdas),
                splines + 2,
            )
        rows.append(row)
    return rows + _random_rows(fitted)


def _random_rows(fitted: Fitted) -> list[TermRow]:
    setup, estimate = fitted.setup, fitted.estimate
    parts: dict[str, list[TermRow]] = {}
    for number, name in enumerate(setup.penalties()):
        if name.random is not None:
            precision, edf = estimate.precisions[number], estimate.penalised_edf[number]
            levels = len(setup.inputs.group_levels[setup.inputs.formula.random[name.random].group])
            row = TermRow(name.label, edf, precision * estimate.family.scale, 1 / precision, levels)
            is_curve = name.random in fitted.columns.random_curves
            parts.setdefault(row.label.rpartition("[")[0] if is_curve else row.label, []).append(
                row
            )
    return [
        part[0]
        if part[0].label == label
        else TermRow(
            label,
            sum(each.edf for each in part),
            lambdas=tuple((each.label, float(each.penalty or 0)) for each in part),
            parts=tuple(part),
        )
        for label, part in parts.items()
    ]


def wald_test(values: Array, covariance: Array, df: float) -> _Test:
    """Test that all the values are 0, giving the chi-squared, its rank and the p-value.

    For a finite `df` the p-value is from the F distribution.
    """
    root = inverse_root(covariance)
    chi2, rank = float(((values @ root) ** 2).sum()), root.shape[1]
    p_value = stats.chi2.sf(chi2, rank) if df == np.inf else stats.f.sf(chi2 / rank, rank, df)
    return chi2, rank, float(p_value)


def curve_tests(fitted: Fitted, row: TermRow) -> tuple[_Test, _Test]:
    """Test a curve's flatness, and its linearity or a surface's additivity."""
    if (place := row.powers) is not None:
        coef, covariance = fitted.estimate.fixed[place], fitted.estimate.covariance[place, place]
        bends = wald_test(coef[1:], covariance[1:, 1:], fitted.df)
        return wald_test(coef, covariance, fitted.df), bends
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


def with_unidentified_bends(fitted: Fitted) -> list[str]:
    """List the noisy terms whose test of linearity rests on an error's shape that is not known.

    One reading cannot tell a skewed x from a skewed error, and the second bends a true line.
    """
    smooths = fitted.setup.inputs.formula.smooths
    tested = (each for each in fitted.columns.curves if each.is_spline or each.free > 1)
    curved = {smooths[each.smooth].predictor for each in tested} if fitted.corrected else set()
    return [
        predictor.spec.label
        for place, predictor in enumerate(fitted.setup.error_model.predictors)
        if place in curved and predictor.is_noisy and predictor.spec.has_only_size
    ]


def smooth_test_frame(fitted: Fitted, p_values: pd.Series) -> pd.DataFrame:
    """Tabulate the smooths' tests.

    `p_values` are the coefficients'. A linear me() has no test of linearity.
    """
    found = {}
    for row in term_rows(fitted):
        if row.is_tested:
            flat, straight = curve_tests(fitted, row)
            second = "p_interaction" if row.shape == "surface" else "p_linear"
            found[row.label] = {"edf": row.edf, "p_flat": flat[2], second: straight[2]}
        elif row.variance is None and not row.parts:
            found[row.label] = {"edf": row.edf, "p_flat": p_values.get(row.label, np.nan)}
    names = ["edf", "p_flat", "p_linear"] + ["p_interaction"] * any(
        "p_interaction" in each for each in found.values()
    )
    return pd.DataFrame(list(found.values()), list(found), names, float)


def level_effects(fitted: Fitted, term: int, predictor: int) -> tuple[Array, Array]:
    """Give a random term's (levels, d) effects, and each level's (d, d) covariance."""
    estimate, columns = fitted.estimate, fitted.columns
    if term in columns.dense:
        places = predictor * columns.width + np.r_[columns.dense[term]]
        places = places.reshape(columns.depth(term), -1).T
        return estimate.fixed[places], estimate.covariance[places[:, :, None], places[:, None]]
    at = predictor * sum(map(columns.depth, columns.block)) + np.r_[columns.in_block[term]]
    gain = estimate.gain[:, at]
    inherited = gain @ estimate.covariance @ gain.swapaxes(1, 2)
    return estimate.random[:, at], estimate.conditional[:, at[:, None], at] + inherited


def random_effect_frames(fitted: Fitted) -> dict[str, pd.DataFrame]:
    setup, frames = fitted.setup, {}
    for predictor, prefix in enumerate(setup.class_prefixes):
        for term, spec in enumerate(setup.inputs.formula.random):
            if spec.smooth is None:
                effect, variance = map(np.ravel, level_effects(fitted, term, predictor))
                index = setup.inputs.group_levels[spec.group].set_names(list(spec.codes))
                columns = {"effect": effect, "sd": variance**0.5}
                frames[prefix + spec.label] = pd.DataFrame(columns, index)
    return frames

"""What each smooth and random term came to."""

from __future__ import annotations

from typing import NamedTuple

from osmee.fitting.fitted import Fitted
from osmee.inference.smooth_tests import smooth_test


class TermRow(NamedTuple):
    """`penalty` is lambda, and `variance` that of a random effect. Lines have neither."""

    label: str
    edf: float
    penalty: float | None = None
    variance: float | None = None
    levels: int = 0
    components: int | None = None  # where a spline's test is among the estimate's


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
            rows.append(TermRow(label, edf, precision * estimate.family.scale, components=splines))
            splines += 1
    for label, (number, term) in penalties.items():
        if term is not None:
            precision, levels = estimate.precisions[number], setup.inputs.training.levels[term]
            penalty = precision * estimate.family.scale
            rows.append(
                TermRow(label, estimate.penalised_edf[number], penalty, 1 / precision, levels)
            )
    return rows


def flatness_test(fitted: Fitted, components: int) -> tuple[float, int, float]:
    """Chi-squared, its degrees of freedom, and the p-value for "this curve is flat"."""
    estimate = fitted.estimate
    df_resid = fitted.sample.counts.sum() - estimate.edf
    return smooth_test(
        estimate.components[components], df_resid if estimate.family.estimated else None
    )

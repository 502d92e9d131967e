"""Look at the values before fitting, for what would mislead a fit without stopping it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from osmee.bases import LINEAR
from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing
from osmee.data.inputs import Inputs
from osmee.data.sample import is_nested
from osmee.diagnostics.of_data.outliers import outlier_cautions
from osmee.diagnostics.of_data.survival_checks import period_cautions
from osmee.diagnostics.of_data.value_checks import value_cautions
from osmee.diagnostics.of_data.weight_checks import frequency_cautions
from osmee.formula.specs import SmoothSpec


def data_cautions(inputs: Inputs, collinear: Sequence[str]) -> Iterator[str]:
    """Warn of suspect values, outliers, heavy ties, and values copied onto a subject's rows."""
    if collinear:
        yield (
            f"Collinear columns were left out: {listing(collinear)}. Each is a combination of "
            f"earlier ones{' or of the strata' * bool(inputs.formula.strata)}, "
            "which now carry its effect. Remove it from the formula."
        )
    yield from inputs.cautions
    yield from value_cautions(inputs)
    yield from outlier_cautions(inputs)
    yield from frequency_cautions(inputs)
    yield from period_cautions(inputs)
    yield from _shared_records(inputs)
    yield from _cycles(inputs)
    yield from _missing_level(inputs)
    sample, formula = inputs.training, inputs.formula
    seen = set()
    for smooth, values in zip(formula.smooths, sample.variables, strict=True):
        if smooth.label in seen:
            continue
        seen.add(smooth.label)
        spec = None if smooth.predictor is None else formula.errors[smooth.predictor]
        rows = np.ones(len(values), bool)
        if smooth.predictor is not None:
            readings = sample.readings[smooth.predictor]
            rows = np.isfinite(readings.first)
            rows &= True if readings.is_limit is None else ~readings.is_limit[0]
            yield from _shared_readings(inputs, smooth.predictor, values)
        if spec is not None and not spec.form.is_measured:
            continue
        is_noisy = spec is not None and inputs.sigmas[smooth.predictor or 0] != 0
        if is_noisy and _is_two_valued(values[rows]):
            yield (
                f"{smooth.label}: {smooth.variable} has only two values, so its error cannot be "
                "normal, and this correction is wrong. For a misclassified factor write "
                f"mc({smooth.variable}, sensitivity=..., specificity=...)."
            )
        elif rows.any() and (spec is not None or smooth.bs != LINEAR):
            learned = spec is not None and (spec.learns_shape or spec.is_regressed)
            yield from _ties(smooth, values[rows], sample.counts[rows], learned)
    yield from () if formula.is_conditional else _copied_response(inputs)


def _is_two_valued(values: Array) -> bool:
    return len(values) > 0 and bool(np.isin(values, (values.min(), values.max())).all())


def _shared_records(inputs: Inputs) -> Iterator[str]:
    """Warn if a class was recorded once for a subject, and so has one error for all its rows."""
    sample, formula = inputs.training, inputs.formula
    for spec, readings in zip(formula.factors, sample.recorded, strict=True):
        record = readings.values[0]
        found = [
            term.group
            for term, codes, levels in zip(
                formula.random, sample.groups, sample.levels, strict=True
            )
            if levels <= 0.8 * len(record) and is_nested(codes, record)
        ]
        if formula.entry is not None:
            rows = inputs.follow_up
            periods = rows.entry[1:] == rows.exit[:-1]
            if periods.mean() > 0.1 and (record[1:] == record[:-1])[periods].all():
                found.append("the subject's identifier")
        if found and spec.group is None:
            yield (
                f"{spec.label}: {spec.reading} is the same in all of a subject's rows, but each "
                f"row is taken to have its own true class and error. Add group= with {found[0]}."
            )


def _missing_level(inputs: Inputs) -> Iterator[str]:
    """Warn if nothing carries the response's mean, which the centred curves cannot."""
    formula, sample = inputs.formula, inputs.training
    curves = [s for s in formula.smooths if not (s.powers or s.by or s.is_random)]
    if not curves or () in formula.linear or inputs.family.has_own_level:
        return
    ones = np.ones(len(sample.counts))
    fitted = sample.linear.T @ np.linalg.lstsq(sample.linear.T, ones, rcond=None)[0]
    if not np.allclose(fitted, ones):
        yield (
            f"{curves[0].label} is centred, and the formula has no intercept, so the fit cannot "
            "reach the level of the data. Remove the 0 or -1 from the formula."
        )


def _cycles(inputs: Inputs) -> Iterator[str]:
    for smooth, values in zip(inputs.formula.smooths, inputs.training.variables, strict=True):
        if (period := smooth.period) is None:
            continue
        if np.ptp(values) < period / 4:
            yield (
                f"{smooth.label}: {smooth.variable} spans only {np.ptp(values):.3g}, "
                f"a small part of period={period:g}. Check that both are in the same units; dates "
                "count in days."
            )
        elif smooth.predictor is not None and 0.95 * period < np.ptp(values) <= period:
            spec = inputs.formula.errors[smooth.predictor]
            if spec.form.is_measured and inputs.sigmas[smooth.predictor] != 0:
                yield (
                    f"{smooth.label}: the readings fill exactly one cycle, so they seem to have "
                    "been wrapped, which the error model ignores. That biases the curve near the "
                    'ends. If true values are spread evenly round the cycle, use error="berkson".'
                )


def _ties(smooth: SmoothSpec, values: Array, counts: Array, learned: bool) -> Iterator[str]:
    """Warn of heavily tied readings, unless the error's shape is `learned`, which
    allows for them.
    """
    middle, lowest, noisy = np.median(values), values.min(), smooth.predictor is not None
    if not learned and (share := np.average(values == middle, weights=counts)) > 0.5:
        effect = "The rest of the curve rests on the other rows."
        if noisy:
            effect = (
                "Readings with continuous error do not tie, so the correction may not suit them."
            )
            effect += " If that is a detection limit, give it as lod=." * bool(middle == lowest)
        yield (
            f"{smooth.label}: heavy ties: {share:.0%} of {smooth.variable} is {middle:g}. "
            f"{effect} Consider a separate model or indicator for that value."
        )


def _shared_readings(inputs: Inputs, predictor: int, values: Array) -> Iterator[str]:
    """Warn if one reading is copied onto a subject's rows, and so has one error for them all."""
    spec, sample = inputs.formula.errors[predictor], inputs.training
    if spec.group or spec.key or not spec.form.is_measured or inputs.sigmas[predictor] == 0:
        return
    for term, codes, levels in zip(
        inputs.formula.random, sample.groups, sample.levels, strict=True
    ):
        if levels <= 0.8 * len(values) and is_nested(codes, values):
            yield (
                f"{spec.label}: {spec.reading} is the same in all rows of each {term.group}, but "
                "each row is taken to have its own true value and error. If they share one "
                f"reading, add group={term.group}."
            )
            return


def _copied_response(inputs: Inputs) -> Iterator[str]:
    """Warn if a subject's one response is copied onto its rows, and would count once for each."""
    sample, formula, family = inputs.training, inputs.formula, inputs.family
    groupings = dict(zip((term.group for term in formula.random), sample.groups, strict=True))
    has_effects = set(groupings)
    if sample.subjects is not None:
        groupings[formula.subject] = sample.subjects
    for name, codes in groupings.items():
        y = np.arange(1, len(sample.response) + 1) @ sample.response
        if formula.survival:  # rows with no event may well end together
            y = y * (1 + np.unique(inputs.follow_up.exit, return_inverse=True)[1])
        if not is_nested(codes, y):
            continue
        _, first_rows, sizes = np.unique(codes, return_index=True, return_counts=True)
        each = y[first_rows[sizes > 1]]
        # A rare event can be absent from every larger subject by chance.
        if len(each) - np.unique(each, return_counts=True)[1].max(initial=0) < 5:
            continue
        message = (
            f"The response {formula.response_label} is the same in all rows of each {name}, so one "
            f"value is counted many times. Keep one row for each {name}, with any repeat readings "
            "as columns in replicates=, or in a table of their own as readings=."
        )
        if name in has_effects and family.estimated and family.dispersion_is_scale:
            raise OsmeeError(message)
        yield message
        return

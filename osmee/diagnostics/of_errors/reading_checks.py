"""Whether a predictor's readings can be what the formula says they are."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from osmee.common.arrays import Array, inverse_root, weighted_quantile, weighted_variance
from osmee.data.inputs import Inputs
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.diagnostics.check import Check
from osmee.first_stage.fitted.predictor import Predictor, working_scale
from osmee.formula.specs import ErrorSpec

_LEVEL = 0.001
#: The least share of the rows in a pile, or within one error SD of a cut, that is worth a warning.
_MATERIAL_SHARE = 0.03
_MANY_VALUES, _MANY_ZEROS = 20, 0.25
_MOST_ROWS, _MOST_COLUMNS = 1000, 30


def reading_checks(inputs: Inputs, predictor: Predictor, raw: Readings) -> Iterator[Check]:
    spec, counts = predictor.spec, inputs.training.counts
    if spec.is_direct or not predictor.is_noisy:
        return
    yield from _spikes(predictor)
    if spec.learns_shape and spec.form.is_additive and spec.error_source == "repeats":
        yield from _zeros(spec, raw)
    readings = working_scale(spec, raw)
    measured = np.isfinite(readings.first) & (counts > 0)
    measured &= True if readings.is_limit is None else ~readings.is_limit[0]
    measured &= True if readings.sigma is None else readings.sigma > 0
    if len(np.unique(readings.first[measured])) > _MANY_VALUES:
        piles = list(_piles(spec, raw.first[measured], counts[measured]))
        yield from piles
        # A scale ends where its items do, whichever rows were chosen.
        is_stated = not (spec.learns_size or spec.items) and predictor.has_normal_error
        if is_stated and not any(each.failed for each in piles):
            # A subject's copies of one reading are no evidence, and nor is one vast error SD.
            once = np.zeros(len(measured), bool)
            once[Units(counts, readings.subjects).first_rows] = True
            rows = measured & (once | predictor.design.repeats)
            sds = predictor.design.sigma if readings.sigma is None else readings.sigma[rows]
            units = readings.units(counts)
            head_counts = (
                units.copies if predictor.design.repeats else units.to_rows(units.head_counts)
            )
            typical = weighted_quantile(sds * np.ones(rows.sum()), head_counts[rows], 0.5)
            yield from _cuts(spec, readings.first[rows], head_counts[rows], float(typical))
        if spec.truth is None:
            yield from _derived_columns(inputs, predictor, raw.first, measured)
    if readings.outside is not None:
        yield _outside_scale(spec, raw.first, raw.outside.first if raw.outside else raw.first)


def _spikes(predictor: Predictor) -> Iterator[Check]:
    """Check for readings that are too peaked for their error.

    A flexible x can imitate them only by collapsing.
    """
    spec, model_weights = predictor.spec, predictor.model_weights
    is_forced = spec.x_dist == "flexible" or (spec.x_dist, spec.error_dist) == ("auto", "normal")
    if not (is_forced and model_weights.not_normal) or spec.learns_size:
        return
    yield Check(
        spec.label,
        "a normal error of this size could give the readings",
        model_weights.normal_error,
        np.nan,
        model_weights.normal_error == 0,
        True,
        f"{spec.reading} is sharper than a normal error with an SD of {predictor.design.sigma:.3g} "
        "allows. That forces the distribution of x into a spike, which distorts the curve.",
        "Leave out x_dist= and error_dist=, so that the error may have another shape, or check "
        "whether sigma_w is overstated.",
    )


def _zeros(spec: ErrorSpec, readings: Readings) -> Iterator[Check]:
    """Check for an excess of zeros.

    Readings with only a few values are counts or classes instead.
    """
    values = readings.values[np.isfinite(readings.values)]
    if values.min() != 0 or spec.lod or len(np.unique(values)) <= _MANY_VALUES:
        return
    share = float(np.mean(values == 0))
    yield Check(
        spec.label,
        "few of the readings are 0",
        share,
        np.nan,
        share > _MANY_ZEROS,
        True,
        f"{share:.0%} of the readings are 0. A model of one amount can then bend the curve, and "
        "make the true values too alike.",
        'If 0 means none on that occasion, add error="episodic". If it is a detection limit, give '
        "that as lod=.",
    )


def _piles(spec: ErrorSpec, values: Array, counts: Array) -> Iterator[Check]:
    """Check for a pile of readings at one value, far higher than at the values beside it.

    Rounded readings tie everywhere, and so make no pile.

    An error whose shape is learned allows for a ceiling, and for readings that are truly 0.
    """
    distinct, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    shares = np.bincount(codes, counts) / counts.sum()
    for at, end, meaning, advice in (
        (0, "minimum", "readings under a detection limit", "Give the limit as lod=."),
        (
            -1,
            "maximum",
            "readings over a ceiling",
            f"Give the ceiling as upper={distinct[-1]:g}.",
        ),
    ):
        if spec.learns_shape and (at == -1 or distinct[0] == 0):
            continue
        yield Check(
            spec.label,
            f"the readings are not piled at their {end}",
            shares[at],
            np.nan,
            sizes[at] >= max(5 * sizes[1:-1].max(), 8),
            shares[at] > _MATERIAL_SHARE,
            f"{shares[at]:.0%} of {spec.reading} is piled at its {end}, {distinct[at]:g}. If that "
            f"stands for {meaning}, the curve is biased.",
            advice,
        )


def _cuts(spec: ErrorSpec, values: Array, counts: Array, sd: float) -> Iterator[Check]:
    """Check for a sharp edge in the readings, which normal noise cannot leave whatever x is like.

    The most extreme of n readings lies about z = sqrt(2 log n) error SDs out. There the density
    falls by exp(-z / 4) in a quarter of an SD, so the number of readings that close is geometric.
    """
    n, ends = counts.sum(), [("highest", values.max())] * (spec.upper is None)
    ends += [("lowest", values.min())] * (spec.lod is None)
    if not ends:
        return
    near = [counts @ (np.abs(values - end) <= sd / 4) - 1 for _, end in ends]
    number, (side, end) = max(near), ends[int(np.argmax(near))]
    # Rounding can gather a whole step's readings at the end.
    step = np.diff(np.unique(values)).min()
    reach = (2 * np.log(n)) ** 0.5 * (0.25 + step / sd)
    p_value = min(len(ends) * (-np.expm1(-reach)) ** number, 1.0)
    end = spec.form.from_working_scale(end)
    yield Check(
        spec.label,
        "the rows were not chosen by their reading",
        number,
        p_value,
        p_value < _LEVEL**2,
        4 * number / n > _MATERIAL_SHARE,
        f"the readings stop abruptly at their {side} value, {end:.4g}, which an error SD of "
        f"{sd:.3g} cannot give. If rows were chosen by {spec.reading}, the curve is too steep.",
        "Give their range as selected=, or fit all the rows. If no row was left out, the error is "
        "smaller than stated at that end.",
    )


def _derived_columns(
    inputs: Inputs, predictor: Predictor, reading: Array, measured: Array
) -> Iterator[Check]:
    """Check for a covariate that was computed from the reading, and so shares its error."""
    sample, spec, formula = inputs.training, predictor.spec, inputs.formula
    columns = dict(zip(inputs.linear.names, sample.linear, strict=True))
    for smooth, values in zip(formula.smooths, sample.variables, strict=True):
        if smooth.predictor is None:
            columns[smooth.variable] = values
    rows = np.flatnonzero(measured)
    rows = rows[np.argsort(reading[rows])][:: len(rows) // _MOST_ROWS + 1]
    varying = [name for name, values in columns.items() if np.ptp(values[rows])][:_MOST_COLUMNS]
    if not varying or len(rows) < 10 * len(varying) + 40 or predictor.reliability > 0.97:
        return
    explained = _explained_by_reading(
        np.array([columns[name][rows] for name in varying]), reading[rows]
    )
    name = varying[int(explained.argmax())]
    yield Check(
        spec.label,
        "no covariate is computed from the reading",
        float(explained.max()),
        np.nan,
        explained.max() > 0.995,
        True,
        f"{name} is computed from {spec.reading}, so it shares that error, but it is taken as "
        "exact. Both effects are then wrong, even in sign.",
        f"Remove it. The curve includes any power or threshold of {spec.reading}, and by= gives "
        "its interactions.",
    )


def _explained_by_reading(columns: Array, reading: Array) -> Array:
    """Measure how well the reading explains each of (p, n) columns, which are in its order.

    That is the share of what the other columns leave, that is explained by functions of the reading
    and its products with them.
    """
    both = np.vstack([columns, reading])
    both = (both - both.mean(axis=1, keepdims=True)) / both.std(axis=1, keepdims=True)
    z, w, size, rank = both[:-1], both[-1], len(columns), np.linspace(-1, 1, len(reading))
    functions = [
        w,
        w**2,
        w**3,
        np.abs(reading),
        *(np.cos(k * np.arccos(rank)) for k in range(1, 6)),
    ]
    design = np.vstack([z, np.ones(len(w)), z * w, functions])
    gram, explained = design @ design.T, np.zeros(size)

    def left(column: int, among: Array) -> float:
        projected = inverse_root(gram[np.ix_(among, among)]).T @ gram[among, column]
        return float(gram[column, column] - projected @ projected)

    for at in range(size):
        others = np.delete(np.arange(len(design)), [at, size + 1 + at])
        before = left(at, others[:size])
        explained[at] = 1 - left(at, others) / before if before > 1e-6 * len(w) else 0
        # A band of the reading changes value only at its own edges.
        levels = np.unique(columns[at], return_counts=True)[1]
        if levels.min() >= 10 and np.count_nonzero(np.diff(columns[at])) <= len(levels):
            explained[at] = 1
    return explained


def _outside_scale(spec: ErrorSpec, main: Array, outside: Array) -> Check:
    """Check that an outside study's readings are in the same units.

    Other people may differ from the main study's, but seldom by as much as other units do.
    """
    main, outside = (each[np.isfinite(each)] for each in (main, outside))
    sds = [weighted_variance(each, np.ones(len(each))) ** 0.5 + 1e-300 for each in (main, outside)]
    ratio, shift = sds[1] / sds[0], abs(outside.mean() - main.mean()) / max(sds)
    return Check(
        spec.label,
        "the outside study has the same units",
        ratio,
        np.nan,
        not 0.4 < ratio < 2.5 or shift > 2,
        True,
        f"{spec.reading} has a mean of {outside.mean():.3g} and an SD of {sds[1]:.3g} in the "
        f"outside study, against {main.mean():.3g} and {sds[0]:.3g} here, so its error may not "
        "carry over.",
        "Check that both are in the same units, and cover the same range.",
    )

"""How many columns each term needs, and whether the model can hold them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from osmee._arrays import Array
from osmee._errors import OsmeeError
from osmee._limits import check_size
from osmee.bases import LEAST_K, LINEAR
from osmee.bases.cyclic import distinct_values
from osmee.data.inputs import Inputs
from osmee.data.sample import is_nested
from osmee.formula.specs import SmoothSpec


def dimension(smooth: SmoothSpec, values: Array) -> int:
    if smooth.bs == LINEAR:
        return 2
    wanted, least = smooth.k or smooth.default_k, LEAST_K[smooth.bs]
    distinct = distinct_values(values.ravel()[: 20 * wanted], smooth.period)
    distinct = distinct if distinct >= wanted else distinct_values(values, smooth.period)
    if distinct < (smooth.k or least):
        advice = f"k={distinct} or less" if distinct >= least else 'bs="linear", or a factor'
        advice += ", which is mc() if it is misclassified" * (smooth.predictor is not None)
        if smooth.period is not None:
            advice = f"a smaller k, and check that period={smooth.period:g} is in its units"
            distinct -= 1
        raise OsmeeError(
            f"{smooth.label}: {smooth.variable} has only {distinct} distinct values, too few for "
            f"a spline with k={smooth.k or least}. Use {advice}."
        )
    return min(wanted, distinct)


def curve_labels(
    inputs: Inputs, smooth: SmoothSpec, label: str = ""
) -> Iterator[tuple[str, int | None]]:
    label = label or smooth.label
    if smooth.by is None:
        yield label, None
    elif smooth.by not in inputs.linear.levels:
        yield f"{label}:{smooth.by}", None
    else:
        for number, level in enumerate(inputs.linear.levels[smooth.by]):
            yield f"{label}:{smooth.by}[{level}]", number


def n_curves(inputs: Inputs, smooth: SmoothSpec) -> int:
    return sum(1 for _ in curve_labels(inputs, smooth))


def block_terms(inputs: Inputs) -> tuple[int, ...]:
    """The re() terms of the group with most levels, among those that keep subjects whole."""
    sample, specs = inputs.training, inputs.formula.random
    for spec, levels in zip(specs, sample.levels, strict=True):
        if levels < 2:
            raise OsmeeError(f"{spec.label}: {spec.group} is constant, with one level. Remove it.")
    whole = [
        t
        for t in range(len(specs))
        if sample.subjects is None or is_nested(sample.subjects, sample.groups[t])
    ]
    largest = max(whole, key=sample.levels.__getitem__, default=None)
    return tuple(t for t in whole if largest is not None and specs[t].group == specs[largest].group)


def check_width(inputs: Inputs, dimensions: Sequence[int], block: tuple[int, ...]) -> None:
    formula, sample = inputs.formula, inputs.training
    parts = {"the linear terms": len(inputs.linear.names)}
    terms = [
        (smooth.label, smooth, k)
        for smooth, k in zip(formula.smooths, dimensions, strict=True)
        if not smooth.is_margin
    ]
    for spec in formula.surfaces:
        first, second = spec.margins
        terms.append((spec.label, formula.smooths[first], dimensions[first] * dimensions[second]))
    for label, smooth, k in terms:
        parts[label + (f" by {smooth.by}" if smooth.by else "")] = (k - 1) * n_curves(
            inputs, smooth
        )
    parts |= {re.label: sample.levels[t] for t, re in enumerate(formula.random) if t not in block}
    total = sum(parts.values()) * inputs.family.n_predictors
    check_size(total, len(sample.counts), max(parts, key=parts.__getitem__))

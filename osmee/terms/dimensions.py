"""How many columns each term needs, and whether the model can hold them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from osmee.bases import LEAST_K
from osmee.bases.cyclic import distinct_values
from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.common.limits import check_size
from osmee.data.inputs import Inputs
from osmee.formula.specs import SmoothSpec, in_part


def dimension(smooth: SmoothSpec, values: Array) -> int:
    if smooth.powers:
        if smooth.powers > 1 and (distinct := len(np.unique(values))) <= smooth.powers:
            raise OsmeeError(
                f"{smooth.label}: {smooth.variable} has only {distinct} distinct values, too few "
                f"for degree={smooth.powers}. Use a lower degree, or a factor."
            )
        return smooth.dimension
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
    label = label or in_part(smooth.part, smooth.label)
    if smooth.by is None:
        yield label, None
    elif smooth.by not in inputs.linear.levels:
        yield f"{label}:{smooth.by}", None
    else:
        levels = [*enumerate(inputs.linear.levels[smooth.by])]
        for number, level in levels[smooth.is_contrast :]:
            yield f"{label}:{smooth.by}[{'T.' * smooth.is_contrast}{level}]", number


def n_curves(inputs: Inputs, smooth: SmoothSpec) -> int:
    return sum(1 for _ in curve_labels(inputs, smooth))


def check_width(inputs: Inputs, dimensions: Sequence[int], dense: Mapping[str, int]) -> None:
    """Refuse a model with too many columns. `dense` has those of random terms outside the block."""
    formula, sample = inputs.formula, inputs.training
    parts = {"the linear terms": len(inputs.linear.names)}
    terms = [
        (in_part(smooth.part, smooth.label), smooth, k)
        for smooth, k in zip(formula.smooths, dimensions, strict=True)
        if smooth.is_curve
    ]
    for spec in formula.surfaces:
        first, second = spec.margins
        terms.append((spec.label, formula.smooths[first], dimensions[first] * dimensions[second]))
    for label, smooth, k in terms:
        parts[label + (f" by {smooth.by}" if smooth.by else "")] = (k - 1) * n_curves(
            inputs, smooth
        )
    parts |= dense
    total = sum(parts.values()) * inputs.family.n_predictors
    check_size(total, len(sample.counts), max(parts, key=parts.__getitem__))

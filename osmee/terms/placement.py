"""Lay out a model's columns over its training data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array, weighted_variance
from osmee._errors import OsmeeError
from osmee._limits import check_size
from osmee.bases import LINEAR, SPLINES, centred_spline, line
from osmee.data.inputs import Inputs
from osmee.data.sample import is_nested
from osmee.formula.specs import SmoothSpec
from osmee.terms.collinearity import Span
from osmee.terms.columns import Columns, Curve, dense_columns


def learn_columns(inputs: Inputs, variables: Sequence[Array]) -> tuple[Columns, list[str]]:
    """Place each smooth's basis over `variables`: (n,) values, or several (r, n) for each row.

    Also returns the names of the collinear columns that were left out.
    """
    smooths, nobs = inputs.formula.smooths, inputs.training.counts.sum()
    dimensions = [_dimension(smooth, x) for smooth, x in zip(smooths, variables, strict=True)]
    block = _block_terms(inputs)
    _check_width(inputs, dimensions, block)
    builder = _Builder(inputs)
    for number, (values, k) in enumerate(zip(variables, dimensions, strict=True)):
        builder.add_smooth(number, values, k)
    if builder.span.size >= nobs:
        raise OsmeeError(
            f"There are {nobs:g} usable rows, too few for {builder.span.size} or more unpenalised "
            "coefficients. Use more rows or fewer terms."
        )
    if len(builder.names) <= inputs.family.is_hazard:
        raise OsmeeError(
            "The formula has no terms to estimate. Add one"
            + ("." if inputs.family.is_hazard else ", or an intercept: y ~ 1.")
        )
    return builder.finish(block), builder.lost


class _Builder:
    """Starts with the linear columns, standardised and independent; curves are then added."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, linear = inputs, inputs.linear
        matrix, counts, constant = inputs.training.linear, inputs.training.counts, _constant(inputs)
        centre = matrix @ counts / counts.sum() * (constant == 0) * constant.any()
        centred = matrix - centre[:, None]
        scale = np.sqrt(centred**2 @ counts / counts.sum())
        scale = np.where(scale > 1e-14 * np.abs(centre), scale, np.inf)
        smooths = inputs.formula.smooths
        self.span = Span(counts, len(matrix) + sum(_n_curves(inputs, each) for each in smooths))
        accepted = self.span.add_all(self._own(centred / scale[:, None], constant == 0))
        self.kept, self.centre, self.scale = (
            np.flatnonzero(accepted),
            centre[accepted],
            scale[accepted],
        )
        self.to_raw = np.diag(1 / self.scale) - np.outer(
            constant[accepted], self.centre / self.scale
        )
        self.names = [linear.names[j] for j in self.kept]
        implied = {(smooth.by,) for smooth in smooths}  # added by us, so dropped in silence
        self.lost = [
            linear.names[j] for j in np.flatnonzero(~accepted) if linear.terms[j] not in implied
        ]
        self.curves: list[Curve] = []
        #: For each linear curve's column, what its centring adds to the linear coefficients.
        self.shifts: dict[int, Array] = {}

    def _own(self, columns: Array, which: Array | bool = True) -> Array:
        """What the baseline hazards of a survival model's strata cannot take up."""
        sample = self.inputs.training
        if (strata := sample.strata) is None:
            return columns
        sizes = np.bincount(strata, sample.counts)
        means = np.array([np.bincount(strata, each * sample.counts) / sizes for each in columns])
        within = columns - means[:, strata] * np.reshape(which, (-1, 1))
        return np.asarray(within * (np.abs(within).max(axis=1, keepdims=True) > 1e-9))

    def add_smooth(self, number: int, values: Array, k: int) -> None:
        smooth, sample = self.inputs.formula.smooths[number], self.inputs.training
        flat, counts = values.ravel(), np.resize(sample.counts, values.size)
        if smooth.bs == LINEAR:
            basis = line(
                float(counts @ flat / counts.sum()), weighted_variance(flat, counts) ** 0.5
            )
        else:
            basis = centred_spline(smooth.bs, k, flat, counts)
        for label, level in _curve_labels(self.inputs, smooth):
            curve = Curve(label, number, level, basis, slice(0), 1, (flat.min(), flat.max()))
            multiplier, start = curve.multiplier(sample), len(self.names)
            weight = np.ones(len(sample.counts)) if multiplier is None else multiplier
            if smooth.bs == LINEAR:
                curve = self._centre_if_possible(curve, weight)
            trend = (np.atleast_2d(values).mean(axis=0) - curve.basis.origin) / basis.unit
            if not self.span.add_all(self._own(weight * trend[None]))[0]:
                curve = _without_line(curve, smooth)
                self.lost += [f"the linear trend of {label}"] if smooth.by is None else []
            size = curve.basis.size
            self.names += [f"{label}[{j}]" for j in range(size)] if curve.is_spline else [label]
            self.curves.append(replace(curve, columns=slice(start, start + size)))

    def _centre_if_possible(self, curve: Curve, weight: Array) -> Curve:
        """A single slope may be centred only if the linear terms can absorb the shift."""
        basis, absorbed = curve.basis, self.span.coefficients(weight, len(self.kept))
        if absorbed is None:
            basis, absorbed = line(0.0, basis.unit), np.zeros(len(self.kept))
        self.shifts[len(self.names)] = -basis.origin / basis.unit * self.to_raw @ absorbed
        return replace(curve, basis=basis)

    def finish(self, block: tuple[int, ...]) -> Columns:
        size = len(self.kept)
        transform = np.eye(len(self.names))
        transform[:size, :size] = self.to_raw
        for curve in self.curves:
            if (column := curve.columns.start) in self.shifts:
                transform[:size, column] = self.shifts[column]
                transform[column, column] = 1 / curve.basis.unit
        skip = 1 if self.inputs.family.n_cuts else 0  # cut points replace the intercept
        names = tuple(self.names[skip:])
        return Columns(
            self.kept[skip:],
            self.centre[skip:],
            self.scale[skip:],
            tuple(
                replace(c, columns=slice(c.columns.start - skip, c.columns.stop - skip))
                for c in self.curves
            ),
            dense_columns(len(names), self.inputs.training.levels, block),
            block,
            names,
            transform[skip:, skip:],
            bool(self.inputs.family.named_cuts) * transform[0, skip:],
        )


def _constant(inputs: Inputs) -> Array:
    """Marks the linear columns that add up to 1: the intercept, or a factor's full dummies."""
    linear = inputs.linear
    for term in dict.fromkeys(linear.terms):
        own = np.array([each == term for each in linear.terms], float)
        if (
            all(code in linear.levels for code in term)
            and (own @ inputs.training.linear == 1).all()
        ):
            return own
    return np.zeros(len(linear.names))


def _dimension(smooth: SmoothSpec, values: Array) -> int:
    if smooth.bs == LINEAR:
        return 2
    wanted, least = smooth.k or smooth.default_k, SPLINES[smooth.bs][1]
    distinct = len(np.unique(values.ravel()[: 20 * wanted]))
    distinct = distinct if distinct >= wanted else len(np.unique(values))
    if distinct < (smooth.k or least):
        advice = f"k={distinct} or less" if distinct >= least else 'bs="linear", or a factor'
        advice += ", which is mc() if it is misclassified" * (smooth.predictor is not None)
        raise OsmeeError(
            f"{smooth.label}: {smooth.variable} has only {distinct} distinct values, too few for "
            f"a spline with k={smooth.k or least}. Use {advice}."
        )
    return min(wanted, distinct)


def _curve_labels(inputs: Inputs, smooth: SmoothSpec) -> Iterator[tuple[str, int | None]]:
    if smooth.by is None:
        yield smooth.label, None
    elif smooth.by not in inputs.linear.levels:
        yield f"{smooth.label}:{smooth.by}", None
    else:
        for number, level in enumerate(inputs.linear.levels[smooth.by]):
            yield f"{smooth.label}:{smooth.by}[{level}]", number


def _n_curves(inputs: Inputs, smooth: SmoothSpec) -> int:
    return sum(1 for _ in _curve_labels(inputs, smooth))


def _without_line(curve: Curve, smooth: SmoothSpec) -> Curve:
    if smooth.bs == LINEAR:
        raise OsmeeError(
            f"{curve.label} is collinear with the terms before it, so its slope cannot be "
            "estimated. Remove one of them."
        )
    return replace(curve, basis=replace(curve.basis, coef=curve.basis.coef[:, :, 1:]), free=0)


def _block_terms(inputs: Inputs) -> tuple[int, ...]:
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


def _check_width(inputs: Inputs, dimensions: Sequence[int], block: tuple[int, ...]) -> None:
    formula, sample = inputs.formula, inputs.training
    parts = {"the linear terms": len(inputs.linear.names)}
    for smooth, k in zip(formula.smooths, dimensions, strict=True):
        parts[smooth.label + (f" by {smooth.by}" if smooth.by else "")] = (k - 1) * _n_curves(
            inputs, smooth
        )
    parts |= {re.label: sample.levels[t] for t, re in enumerate(formula.random) if t not in block}
    total = sum(parts.values()) * inputs.family.n_predictors
    check_size(total, len(sample.counts), max(parts, key=parts.__getitem__))

"""Lay out a model's columns over its training data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from osmee.bases import centred_spline
from osmee.bases.cyclic import cyclic_spline
from osmee.bases.piecewise import Piecewise
from osmee.bases.polynomial import centred_powers, powers, raw_coefficients
from osmee.bases.shapes import is_monotone
from osmee.common.arrays import Array, weighted_variance
from osmee.common.errors import OsmeeError
from osmee.common.limits import check_effects
from osmee.data.inputs import Inputs
from osmee.formula.specs import SmoothSpec, SurfaceSpec, in_part
from osmee.terms.collinearity import Span
from osmee.terms.curve import Curve
from osmee.terms.dimensions import check_width, curve_labels, dimension, n_curves
from osmee.terms.effects import block_terms
from osmee.terms.random_curve import RandomCurve, random_curve
from osmee.terms.surface import Surface, as_margin, with_constant
from osmee.terms.term_columns import Columns


def learn_columns(inputs: Inputs, variables: Sequence[Array]) -> tuple[Columns, list[str]]:
    """Place each smooth's basis over `variables`: (n,) values, or several (r, n) for each row.

    Also returns the names of the collinear columns that were left out.
    """
    smooths, nobs = inputs.formula.smooths, inputs.training.counts.sum()
    dimensions = [dimension(smooth, x) for smooth, x in zip(smooths, variables, strict=True)]
    random, levels = inputs.formula.random, inputs.training.levels
    random_curves = _random_curves(inputs, variables, dimensions)
    depths = [random_curves[t].basis.size if t in random_curves else 1 for t in range(len(random))]
    block = block_terms(inputs, depths)
    dense = {s.label: levels[t] * depths[t] for t, s in enumerate(random) if t not in block}
    check_width(inputs, dimensions, dense)
    if block:
        deepest, effects = max(block, key=depths.__getitem__), sum(depths[t] for t in block)
        check_effects(levels[deepest], effects * inputs.family.n_predictors, random[deepest].label)
    builder = _Builder(inputs)
    for number, (values, k) in enumerate(zip(variables, dimensions, strict=True)):
        if smooths[number].is_curve:
            builder.add_smooth(number, values, k)
    for spec in inputs.formula.surfaces:
        builder.add_surface(spec, [(variables[at], dimensions[at]) for at in spec.margins])
    if (size := sum(span.size for span in builder.spans)) >= nobs:
        raise OsmeeError(
            f"There are {nobs:g} usable rows, too few for {size} or more unpenalised "
            "coefficients. Use more rows or fewer terms."
        )
    if len(builder.names) <= inputs.family.is_hazard:
        raise OsmeeError(
            "The formula has no terms to estimate. Add one"
            + ("." if inputs.family.is_hazard else ", or an intercept: y ~ 1.")
        )
    columns = replace(builder.finish(), block=block, random_curves=random_curves)
    return columns.with_levels(levels), builder.lost


def _random_curves(
    inputs: Inputs, variables: Sequence[Array], dimensions: Sequence[int]
) -> dict[int, RandomCurve]:
    """Build the random curves.

    A level has one constant: that of its re() if there is one, or else of its first curve.
    """
    formula, found = inputs.formula, {}
    has_constant = {s.group for s in formula.random if s.slope is None and s.smooth is None}
    for term, spec in enumerate(formula.random):
        if (at := spec.smooth) is not None:
            basis = _basis(
                formula.smooths[at], variables[at], dimensions[at], inputs.training.people
            )
            curve = _curve(spec.label, at, None, basis, variables[at])
            found[term] = random_curve(curve, variables[at], spec.group not in has_constant)
            has_constant.add(spec.group)
    return found


class _Builder:
    """This starts with the linear columns, standardised and independent, and then adds curves."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, linear = inputs, inputs.linear
        matrix, counts, constant = inputs.training.linear, inputs.training.counts, _constant(inputs)
        parts = np.array([*map(inputs.formula.part_number, linear.owners)], int)
        has_constant = np.isin(parts, parts[constant > 0])
        centre = matrix @ counts / counts.sum() * (constant == 0) * has_constant
        centred = matrix - centre[:, None]
        scale = np.sqrt(centred**2 @ counts / counts.sum())
        scale = np.where(scale > 1e-14 * np.abs(centre), scale, np.inf)
        smooths = inputs.formula.smooths
        most = len(matrix) + sum(_most_free(inputs, each) for each in smooths)
        #: Each linear predictor's columns must be independent among themselves.
        self.spans = [Span(counts, most) for _ in range(1 + len(inputs.formula.parts))]
        candidates = self._own(centred / scale[:, None], constant == 0)
        candidates[_unasked(inputs)] = 0
        accepted = np.concatenate(
            [span.add_all(candidates[parts == part]) for part, span in enumerate(self.spans)]
        )
        self.parts: list[int] = parts[accepted].tolist()
        self.kept, self.centre, self.scale = (
            np.flatnonzero(accepted),
            centre[accepted],
            scale[accepted],
        )
        self.to_raw = np.diag(1 / self.scale) - np.outer(
            constant[accepted], self.centre / self.scale
        ) * np.equal.outer(self.parts, self.parts)
        self.names = [linear.names[j] for j in self.kept]
        implied = {(in_part(s.part, s.by),) for s in smooths if s.by}  # ours, so dropped in silence
        self.lost = [
            linear.names[j] for j in np.flatnonzero(~accepted) if linear.terms[j] not in implied
        ]
        self.curves: list[Curve] = []
        self.surfaces: list[Surface] = []
        #: By a polynomial's first column, the linear coefficients that make a constant of 1.
        self.constants: dict[int, Array] = {}
        #: For each product's column, the coefficients of the user's columns that it stands for.
        self.products: dict[int, dict[int, float]] = {}

    def _own(self, columns: Array, which: Array | bool = True) -> Array:
        """Keep the part of some columns that the strata's baseline hazards cannot take up."""
        sample = self.inputs.training
        if (strata := sample.strata) is None:
            return columns
        sizes = np.bincount(strata, sample.counts)
        means = np.array([np.bincount(strata, each * sample.counts) / sizes for each in columns])
        within = columns - means[:, strata] * np.reshape(which, (-1, 1))
        return np.asarray(within * (np.abs(within).max(axis=1, keepdims=True) > 1e-9))

    def add_smooth(self, number: int, values: Array, k: int) -> None:
        smooth, sample = self.inputs.formula.smooths[number], self.inputs.training
        basis = _basis(smooth, values, k, sample.people)
        part = self.inputs.formula.part_number(smooth.part)
        for label, level in curve_labels(self.inputs, smooth):
            curve = _curve(label, number, level, basis, values)
            multiplier, start = curve.multiplier(sample), len(self.names)
            weight = np.ones(len(sample.counts)) if multiplier is None else multiplier
            x = np.atleast_2d(values).mean(axis=0)
            if smooth.powers:
                curve = self._centre_if_possible(replace(curve, free=basis.size), weight, part)
                trends = curve.basis(x).T
            else:
                trends = (x[None] - basis.origin) / basis.unit
            if curve.free and not self.spans[part].add_all(self._own(weight * trends)).all():
                curve = _without_line(curve, smooth)
                self.lost += [f"the linear trend of {label}"] if smooth.by is None else []
            size = curve.basis.size
            self.names += _names(curve, smooth)
            self.parts += [part] * size
            curve = replace(curve, shape=smooth.shape)
            self.curves.append(replace(curve, columns=slice(start, start + size)))

    def add_surface(self, spec: SurfaceSpec, margins: Sequence[tuple[Array, int]]) -> None:
        smooths, sample = (
            [self.inputs.formula.smooths[at] for at in spec.margins],
            self.inputs.training,
        )
        bases = [
            _basis(s, *margin, sample.people) for s, margin in zip(smooths, margins, strict=True)
        ]
        a, b = (np.atleast_2d(values).mean(axis=0) for values, _ in margins)
        bases = self._product_lines(smooths, bases) if spec.is_product else [*map(as_margin, bases)]
        for label, level in curve_labels(self.inputs, smooths[0], spec.label):
            first, second = (
                _curve(label, at, level, basis, values)
                for at, basis, (values, _) in zip(spec.margins, bases, margins, strict=True)
            )
            pairs = np.indices((first.basis.size + 1, second.basis.size + 1)).reshape(2, -1)
            pairs = pairs[:, -1:] if spec.is_product else pairs[:, 1:]
            block = (pairs[0] > first.free) + 2 * (pairs[1] > second.free)
            values = [with_constant(each.basis(x)) for each, x in ((first, a), (second, b))]
            means = ((values[0].T * sample.people) @ values[1] / sample.people.sum())[
                pairs[0], pairs[1]
            ]
            means, multiplier = means * (not spec.is_product), first.multiplier(sample)
            lines = np.flatnonzero(block == 0)
            trends = (
                values[0][:, pairs[0, lines]] * values[1][:, pairs[1, lines]] - means[lines]
            ).T
            trends = (
                self._own(trends if multiplier is None else trends * multiplier)
                if len(lines)
                else trends
            )
            block[lines[~self.spans[0].add_all(trends)]] = 4  # the terms before it have that part
            kept = np.argsort(block, kind="stable")[: (block < 4).sum()]
            if len(kept) == 0:
                raise OsmeeError(
                    f"{label} is collinear with the terms before it. Remove one of them."
                )
            place, sizes = (
                slice(len(self.names), len(self.names) + len(kept)),
                np.bincount(block, minlength=4),
            )
            self.surfaces.append(
                Surface(
                    label,
                    (first, second),
                    pairs[:, kept],
                    means[kept],
                    place,
                    tuple(sizes[:4].tolist()),
                )
            )
            self.parts += [0] * len(kept)
            self.names += (
                [label] if spec.is_product else [f"{label}[{j}]" for j in range(len(kept))]
            )

    def _product_lines(
        self, smooths: Sequence[SmoothSpec], lines: list[Piecewise]
    ) -> list[Piecewise]:
        """Add a product of lines, centred only if both slopes and a constant can absorb
        the shifts.
        """
        slopes = {c.label: c.columns.start for c in self.curves if not c.is_spline}
        constant = self._combination(np.ones(len(self.inputs.training.counts)), 0)
        size = 1 / (lines[0].unit * lines[1].unit)
        raw = self.products[len(self.names)] = {len(self.names): size}
        if constant is None or any(each.label not in slopes for each in smooths):
            return [powers(0.0, each.unit, 1) for each in lines]
        raw |= dict(enumerate(lines[0].origin * lines[1].origin * size * self.to_raw @ constant))
        raw |= {
            slopes[s.label]: -other.origin * size
            for s, other in zip(smooths, lines[::-1], strict=True)
        }
        return lines

    def _combination(self, target: Array, part: int) -> Array | None:
        """Find the combination of one predictor's linear columns that equals `target`, if any."""
        is_own, found = np.equal(self.parts[: len(self.kept)], part), np.zeros(len(self.kept))
        if (own := self.spans[part].coefficients(target, is_own.sum())) is None:
            return None
        found[is_own] = own
        return found

    def _centre_if_possible(self, curve: Curve, weight: Array, part: int) -> Curve:
        """Centre a line or a polynomial, if the linear terms can absorb the shift."""
        basis, absorbed = curve.basis, self._combination(weight, part)
        if absorbed is None:
            basis, absorbed = powers(0.0, basis.unit, basis.size), np.zeros(len(self.kept))
        self.constants[len(self.names)] = self.to_raw @ absorbed
        return replace(curve, basis=basis)

    def finish(self) -> Columns:
        """Give the columns, which as yet have no random terms."""
        size = len(self.kept)
        transform = np.eye(len(self.names))
        transform[:size, :size] = self.to_raw
        for curve in self.curves:
            if (constant := self.constants.get(curve.columns.start)) is not None:
                raw = raw_coefficients(curve.basis)
                transform[:size, curve.columns] = np.outer(constant, raw[0])
                transform[curve.columns, curve.columns] = raw[1:]
        for column, parts in self.products.items():
            transform[list(parts), column] = list(parts.values())
        skip = int(self.inputs.family.has_own_level)  # that takes the intercept's place
        names = tuple(self.names[skip:])

        def moved(place: slice) -> slice:
            return slice(place.start - skip, place.stop - skip)

        return Columns(
            self.kept[skip:],
            self.centre[skip:],
            self.scale[skip:],
            tuple(replace(c, columns=moved(c.columns)) for c in self.curves),
            {},
            (),
            names,
            transform[skip:, skip:],
            bool(self.inputs.family.n_cuts) * transform[0, skip:],
            tuple(replace(each, columns=moved(each.columns)) for each in self.surfaces),
            parts=np.array(self.parts) if any(self.parts) else None,
        )


def _basis(smooth: SmoothSpec, values: Array, k: int, counts: Array) -> Piecewise:
    flat, counts = values.ravel(), np.resize(counts, values.size)
    if smooth.powers:
        return centred_powers(smooth.powers, flat, counts, weighted_variance(flat, counts) ** 0.5)
    if smooth.period is not None:
        return cyclic_spline(k, smooth.period, flat, counts)
    return centred_spline(smooth.bs, k, flat, counts)


def _curve(label: str, smooth: int, level: int | None, basis: Piecewise, values: Array) -> Curve:
    """Build a curve, which as yet has no columns. A cycle has no line."""
    free, span = int(basis.period is None), (values.min(), values.max())
    return Curve(label, smooth, level, basis, slice(0), free, span)


def _most_free(inputs: Inputs, smooth: SmoothSpec) -> int:
    """Bound the number of unpenalised columns that a smooth or a margin brings."""
    return max(smooth.powers or 0, 2) * n_curves(inputs, smooth)


def _names(curve: Curve, smooth: SmoothSpec) -> list[str]:
    if curve.is_spline:
        return [f"{curve.label}[{j}]" for j in range(curve.basis.size)]
    by = curve.label.removeprefix(label := in_part(smooth.part, smooth.label))
    return [curve.label, *(f"{label}^{j}{by}" for j in range(2, curve.basis.size + 1))]


def _unasked(inputs: Inputs) -> Array:
    """Mark the linear columns that are read only to be multiplied by a line, as g in g:me(w).

    A product of factors, g:h, was coded as if g were there, so it keeps g.
    """
    linear = inputs.linear
    bys = [(s.has_level, in_part(s.part, s.by)) for s in inputs.formula.smooths if s.by]
    products = (t for t in linear.terms if len(t) > 1 and all(c in linear.levels for c in t))
    asked = {by for has_level, by in bys if has_level} | {c for term in products for c in term}
    unasked = {(by,) for _, by in bys if by not in asked}
    return np.array([term in unasked for term in linear.terms], bool)


def _constant(inputs: Inputs) -> Array:
    """Mark the linear columns that add up to 1: the intercept, or a factor's full dummies.

    A further linear predictor always has an intercept.
    """
    linear = inputs.linear
    further = linear.is_intercept & np.array([bool(part) for part in linear.owners], bool)
    for term in dict.fromkeys(linear.terms):
        in_term = np.array([each == term for each in linear.terms], float)
        if (
            all(code in linear.levels for code in term)
            and not _unasked(inputs) @ in_term
            and (in_term @ inputs.training.linear == 1).all()
        ):
            return np.asarray(in_term + further)
    return np.zeros(len(linear.names)) + further


def _without_line(curve: Curve, smooth: SmoothSpec) -> Curve:
    if smooth.powers or (smooth.shape and is_monotone(smooth.shape)):
        raise OsmeeError(
            f"{curve.label} is collinear with the terms before it, so its slope cannot be "
            "estimated. Remove one of them."
        )
    return replace(curve, basis=replace(curve.basis, coef=curve.basis.coef[:, :, 1:]), free=0)

"""A curve as it is published: against a reference, as a ratio, and at its nadir."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_choice, listing, show, suggest
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Rows
from osmee.diagnostics.of_data.new_rows import far_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.formula.grammar import same_code
from osmee.formula.scales import Scale
from osmee.inference.predictive.estimands import Estimand
from osmee.results.curves.pooled_posterior import true_values
from osmee.results.curves.traces import Trace, axis_values, curve_rows, likely_span, traces
from osmee.results.tables.intervals import draws_of, summarised
from osmee.terms.curve import Curve

_TURNING_POINTS, _TURNING_DRAWS = 801, 4000


class View(NamedTuple):
    """This says what is asked of a curve, in the user's terms."""

    ref: Any = None
    minus: Any = None
    exp: bool = False
    derivative: bool = False
    #: For a plot: the units of its axis, and the user's name for them.
    scale: Scale = Scale("")
    xlabel: str | None = None

    @property
    def is_plain(self) -> bool:
        return self.ref is None and self.minus is None and not (self.exp or self.derivative)

    def check(self) -> None:
        if self.derivative and (self.exp or self.ref is not None):
            raise OsmeeError(
                "A slope has no reference value or ratio. Drop ref= and exp=, or derivative=."
            )

    def shown(self, fitted: Fitted, term: Any) -> list[Trace]:
        """List the term's curves, without the one that is subtracted from the others."""
        self.check()
        found = traces(fitted, term)
        if self.minus is None:
            return found
        found = [each for each in found if each.curve.level is not None]
        if not found:
            raise OsmeeError(
                f"minus={show(self.minus)} subtracts one level's curve from another's, so it needs "
                "a term with by= a factor, such as me(w, 1, by=C(group))."
            )
        others = [each for each in found if each != self._subtracted(fitted, each)]
        if not others:
            raise OsmeeError(f"minus={show(self.minus)} is the curve itself. Name another level.")
        return others

    def frame(
        self, fitted: Fitted, trace: Trace, x: Array, alpha: float, simultaneous: bool = False
    ) -> pd.DataFrame:
        places = {"x": axis_values(fitted, trace.curve, x)}
        estimand = Estimand.linear(self.rows(fitted, trace, x), fitted.estimate)
        return self.tabulated(fitted, estimand, places, alpha, simultaneous)

    def resolved(self, fitted: Fitted, curve: Curve) -> View:
        """Replace "median" by its value, so that other fits are compared at that value."""
        if not _is_median(self.ref):
            return self
        median = axis_values(fitted, curve, on_axis(fitted, curve, self.ref, "ref"))
        return self._replace(ref=median[0])

    def check_one_variable(self, fitted: Fitted, curves: Iterable[Curve]) -> None:
        labels = {fitted.setup.inputs.formula.smooths[curve.smooth].label for curve in curves}
        asked = {"ref": self.ref is not None and not _is_median(self.ref)}
        asked |= {"original": self.scale.function is not None, "xlabel": self.xlabel is not None}
        for name in filter(asked.get, asked) if len(labels) > 1 else ():
            raise OsmeeError(
                f"{name}= is of one variable. Name one term of {listing(sorted(labels))}."
            )

    def tabulated(
        self,
        fitted: Fitted,
        estimand: Estimand,
        places: dict[str, Any],
        alpha: float,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        return self.table(places, *summarised(fitted, estimand, alpha, simultaneous))

    def table(
        self, places: dict[str, Any], fit: Array, se: Array, low: Array, high: Array
    ) -> pd.DataFrame:
        """Make the view's table from numbers on the link scale."""
        if self.exp:
            fit, low, high = np.exp([fit, low, high])
            se = se * fit
        return pd.DataFrame(places | {"fit": fit, "se": se, "lower": low, "upper": high})

    def rows(self, fitted: Fitted, trace: Trace, x: Array) -> Array:
        """Give the (n, P) combinations of the fixed coefficients that make this view at `x`."""
        if self.ref is not None:
            at = np.append(x, on_axis(fitted, trace.curve, self.ref, "ref"))
            rows = self._replace(ref=None).rows(fitted, trace, at)
            return rows[:-1] - rows[-1]
        rows = curve_rows(fitted, trace, x, self.derivative)
        if self.minus is None:
            return rows
        other = self._subtracted(fitted, trace)
        rows -= curve_rows(fitted, other, x, self.derivative)
        if not self.derivative:
            gap = _level_means(fitted, trace.curve) - _level_means(fitted, other.curve)
            owners = fitted.columns.owners
            gap *= owners[: len(gap)] == owners[trace.curve.columns.start]
            rows[:, trace.predictor * fitted.columns.width :][:, : len(gap)] += gap
        return rows

    def _subtracted(self, fitted: Fitted, trace: Trace) -> Trace:
        """Find the curve that `minus` names, by its level or by its label."""
        inputs, curve = fitted.setup.inputs, trace.curve
        levels = inputs.linear.levels[str(inputs.formula.smooths[curve.smooth].by)]
        level = dtypes.level_codes(pd.Series([self.minus], dtype=object), levels)[0]
        for each in traces(fitted):
            named = any(
                same_code(str(self.minus), label) for label in (each.label, each.curve.label)
            )
            same = each.curve.smooth == curve.smooth and each.predictor == trace.predictor
            if same and (named or each.curve.level == level):
                return each
        if level == 0:
            raise OsmeeError(
                f"minus={show(self.minus)} is the reference level of a product, so {trace.label} "
                "is the difference from it already. For a curve in each level, write by=."
            )
        raise OsmeeError(
            f"minus={show(self.minus)} is not a level of {trace.label}'s factor."
            f"{suggest(self.minus, levels)} Use one of {listing(levels)}."
        )


def _level_means(fitted: Fitted, curve: Curve) -> Array:
    """Average each linear column, as if every row were at this curve's level."""
    inputs, sample = fitted.setup.inputs, fitted.sample
    rows, by = inputs.evaluator.training, str(inputs.formula.smooths[curve.smooth].by)
    example = np.full(
        len(rows.labels), np.argmax(np.asarray(sample.by[curve.smooth]) == curve.level)
    )
    same = {
        n: rows.columns[n].iloc[example].reset_index(drop=True)
        for n in inputs.evaluator.columns_of(by)
    }
    linear = inputs.linear.matrix(inputs.evaluator, Rows(rows.columns | same, rows.labels))
    return (
        fitted.columns.linear(replace(sample, linear=linear)) @ sample.people / sample.people.sum()
    )


def _is_median(value: Any) -> bool:
    return isinstance(value, str) and value == "median"


def on_axis(fitted: Fitted, curve: Curve, values: Any, name: str) -> Array:
    """Convert the user's numbers or dates to those that the basis takes."""
    if name == "ref" and _is_median(values):
        return true_values(fitted, curve).quantiles(np.array([0.5]))
    inputs = fitted.setup.inputs
    smooth, dated = inputs.formula.smooths[curve.smooth], inputs.facts.dates[curve.smooth]
    try:
        column = pd.Series(values if np.ndim(values) else [values]).reset_index(drop=True)
        if dated:
            trained = inputs.evaluator.columns.get(smooth.variable)
            zone = getattr(getattr(trained, "dtype", None), "tz", None)
            column = dtypes.in_zone(dtypes.as_dates(column), zone)
        x = dtypes.as_numbers(column, name, column.index)
    except (TypeError, ValueError):
        x = np.zeros(0)
    if not (len(x) and np.isfinite(x).all()) or (name == "ref" and len(x) > 1):
        wanted = f"{'one value' if name == 'ref' else 'values'} of {smooth.variable}"
        raise OsmeeError(f"{name}={show(values)} must be {wanted}, with nothing missing.")
    warn(*(() if smooth.period else far_cautions(smooth.label, x, curve.span, column.index)))
    return x


def grid(fitted: Fitted, curve: Curve, n: int, at: Any) -> Array:
    """Give the user's values, or else n values over the range of the data."""
    return np.linspace(*curve.span, n) if at is None else on_axis(fitted, curve, at, "at")


def find_turning_point(fitted: Fitted, term: Any, kind: str, alpha: float) -> pd.Series:
    sign = 1 if check_choice("kind", kind, ("min", "max")) == "min" else -1
    trace, *others = traces(fitted, term)
    if others:
        labels = listing(each.label for each in (trace, *others))
        raise OsmeeError(f"{show(term)} has several curves. Name one of {labels}.")
    x = np.linspace(*likely_span(fitted, trace.curve), _TURNING_POINTS)
    estimand = Estimand.linear(sign * curve_rows(fitted, trace, x), fitted.estimate)
    places = draws_of(fitted, estimand, _TURNING_DRAWS).argmin(axis=1)
    ends = np.quantile(x[places], [alpha / 2, 1 - alpha / 2])
    found = axis_values(fitted, trace.curve, np.array([_lowest(x, estimand.value), *ends]))
    interior = np.mean((places > 0) & (places < len(x) - 1))
    return pd.Series([*found, interior], ["x", "lower", "upper", "interior"], name=trace.label)


def _lowest(x: Array, values: Array) -> float:
    """Find the vertex of the parabola through the lowest of even points and its neighbours."""
    at = int(values.argmin())
    if not 0 < at < len(x) - 1:
        return float(x[at])
    before, here, after = values[at - 1 : at + 2]
    return float(x[at] + (x[1] - x[0]) * (before - after) / (2 * (before - 2 * here + after)))

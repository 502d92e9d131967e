"""What was learned about the data's columns, and the one way from rows to a `Sample`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from osmee._arrays import Array
from osmee._errors import OsmeeError, name_rows
from osmee.bases.piecewise import Piecewise
from osmee.data import dtypes
from osmee.data.evaluator import Evaluator, Labels, Rows
from osmee.data.linear import LinearDesign, factor_values
from osmee.data.outcome import Response, read_response
from osmee.data.readings import Readings
from osmee.data.sample import Sample
from osmee.formula.specs import ErrorSpec, Formula
from osmee.responses.family import Family


@dataclass(frozen=True, eq=False)
class Inputs:
    """
    Attributes
    ----------
    arguments : dict
        The code for each of offset, exposure, var_weights and freq_weights that was given.
    aliases : dict
        For an argument passed as a named Series, that name: new data may have such a column.
    group_levels : dict
        The levels of each re() group.
    sigmas : tuple
        For each noisy predictor, sigma_w if it is one number.
    given : dict
        The terms of each explicit given=.
    given_splines : dict
        By the variable of each s() term, the functions that stand for it in the default given.
    dropped : tuple of int
        How many rows had missing values, and how many had no weight.
    """

    formula: Formula
    family: Family
    evaluator: Evaluator
    arguments: dict[str, str]
    aliases: dict[str, str]
    linear: LinearDesign
    group_levels: dict[str, pd.Index]
    sigmas: tuple[float | None, ...]
    given: dict[str, LinearDesign]
    given_splines: dict[str, Piecewise]
    dropped: tuple[int, int]

    @cached_property
    def response(self) -> Response:
        return read_response(self.evaluator, self.formula.response, self.family)

    @cached_property
    def training(self) -> Sample:
        rows = self.evaluator.training
        precision, counts = (read_weights(self.evaluator, self.arguments, name) for name in WEIGHTS)
        return replace(
            self.sample(rows, observed=True),
            response=self.response.values,
            precision=precision * self.response.trials,
            counts=counts,
        )

    def has(self, rows: Rows, code: str) -> bool:
        return all(name in rows.columns for name in self.evaluator.columns_of(code))

    def sample(self, rows: Rows, observed: bool) -> Sample:
        """The predictors of complete rows. If `observed`, me() columns are noisy readings."""
        evaluator, formula, ones = self.evaluator, self.formula, np.ones(len(rows.labels))
        readings = [self._readings(q, rows) for q in range(len(formula.errors))] if observed else []
        sample = Sample(
            rows.labels,
            np.zeros((self.family.n_outputs, len(ones))),
            ones,
            ones,
            self._offset(rows),
            self.linear.matrix(evaluator, rows),
            tuple(
                readings[s.predictor].first
                if observed and s.predictor is not None
                else evaluator.numbers(s.variable, rows)
                for s in formula.smooths
            ),
            tuple(self._by(s.label, s.by, rows) if s.by else None for s in formula.smooths),
            tuple(self._groups(spec.group, rows) for spec in formula.random),
            tuple(evaluator.numbers(s.slope, rows) if s.slope else ones for s in formula.random),
            tuple(len(self.group_levels[spec.group]) for spec in formula.random),
        )
        completed = (
            replace(own, given=self._given(spec, rows, sample, readings))
            for spec, own in zip(formula.errors, readings, strict=False)
        )
        return replace(sample, readings=tuple(completed))

    def _by(self, label: str, code: str, rows: Rows) -> Array:
        values = factor_values(self.evaluator, code, rows, self.linear.levels.get(code))
        if values.ndim > 1:
            raise OsmeeError(f"{label}: by={code} has several columns. Give one number or factor.")
        return values

    def _offset(self, rows: Rows) -> Array:
        total = np.zeros(len(rows.labels))
        for code in [*self.formula.offsets, *filter(None, [self.arguments.get("offset")])]:
            total += self.evaluator.numbers(code, rows, scalar=True)
        if code := self.arguments.get("exposure", ""):
            exposure = self.evaluator.numbers(code, rows)
            _refuse(exposure <= 0, exposure, _argument("exposure", code), "above 0", rows)
            total += np.log(exposure)
        return total

    def _groups(self, code: str, rows: Rows) -> Array:
        if not self.has(rows, code):
            return np.full(len(rows.labels), -1)
        return dtypes.level_codes(read_labels(self.evaluator, code, rows), self.group_levels[code])

    def _readings(self, predictor: int, rows: Rows) -> Readings:
        spec, n = self.formula.errors[predictor], len(rows.labels)

        def optional(code: str) -> Array:
            known = self.has(rows, code)
            return self.evaluator.numbers(code, rows, gaps=True) if known else np.full(n, np.nan)

        values = np.array([optional(code) for code in spec.reading_names])
        dtypes.check_finite(np.fmax.reduce(values), spec.reading, rows.labels)
        sigma = subjects = None
        if (constant := self.sigmas[predictor]) is not None:
            sigma = np.full(n, constant)
        elif spec.sigma_w is not None:
            sigma = optional(spec.sigma_w)
            what = f"{spec.label}: sigma_w={spec.sigma_w}"
            _refuse(
                np.isnan(sigma),
                sigma,
                what,
                "known, not missing, wherever there is a reading",
                rows,
            )
            _refuse(sigma < 0, sigma, what, "a standard deviation, so not negative", rows)
        if spec.group is not None:
            subjects = np.arange(n)
            if self.has(rows, spec.group):
                column = read_labels(self.evaluator, spec.group, rows)
                subjects = dtypes.level_codes(column, dtypes.levels_of(column))
        truth = None if spec.truth is None else optional(spec.truth)
        return Readings(values, np.zeros((0, n)), rows.labels, sigma, truth, subjects)

    def _given(
        self, spec: ErrorSpec, rows: Rows, sample: Sample, readings: list[Readings]
    ) -> Array:
        """What the true value depends on: by default, everything else that is known of a row."""
        if spec.given is not None:
            return self.given[spec.given].matrix(self.evaluator, rows)[1:]
        parts = [sample.linear[[bool(term) for term in self.linear.terms]]]
        if self.formula.offsets or {"offset", "exposure"} & set(self.arguments):
            parts.append(sample.offset[None])
        for smooth, values in zip(self.formula.smooths, sample.variables, strict=True):
            if smooth.predictor is None:
                spline = self.given_splines.get(smooth.variable)
                parts.append(values[None] if spline is None else spline(values).T)
        parts += [
            x[None] for re, x in zip(self.formula.random, sample.slopes, strict=True) if re.slope
        ]
        # Readings of the same kind are modelled jointly with this one; the rest are covariates.
        for other, own in zip(self.formula.errors, readings, strict=True):
            if other.kind != spec.kind:
                logged = other.error == "multiplicative"
                parts.append((np.log(np.abs(own.first) + 1e-300) if logged else own.first)[None])
        return np.concatenate(parts)


WEIGHTS = ("var_weights", "freq_weights")


def _argument(name: str, code: str) -> str:
    return name if name + "=" in code else f"{name}={code}"


def _refuse(bad: Array, values: Array, what: str, wanted: str, rows: Rows) -> None:
    if bad.any():
        raise OsmeeError(
            f"{what} is {values[bad][0]:g} in {name_rows(rows.labels, bad)}, but must be "
            f"{wanted}. Correct or drop those rows."
        )


def read_weights(evaluator: Evaluator, arguments: dict[str, str], name: str) -> Array:
    if name not in arguments:
        return np.ones(len(evaluator.labels))
    weights = evaluator.numbers(arguments[name], evaluator.training)
    what = _argument(name, arguments[name])
    _refuse(weights < 0, weights, what, "0 or more, never negative", evaluator.training)
    return weights


def read_labels(evaluator: Evaluator, code: str, rows: Rows) -> pd.Series:
    value = evaluator.value(code, rows, label=True)
    if not isinstance(value, Labels) or dtypes.is_missing(value.values).any():
        raise OsmeeError(f"{code} must give one label for each row. Use a column of identifiers.")
    return value.values

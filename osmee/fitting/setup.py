"""A model that is ready to fit: all that is learned before the response is explained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from osmee._arrays import Array
from osmee._errors import OsmeeError, is_number, listing, show
from osmee.calibration.error_model import ErrorModel
from osmee.calibration.estimation import estimate_error_model
from osmee.data.inputs import Inputs
from osmee.data.readings import Units
from osmee.data.roles import check_roles, refuse_constants
from osmee.data.sample import Sample
from osmee.diagnostics.error_checks import error_cautions
from osmee.diagnostics.screening import data_cautions
from osmee.diagnostics.warn import warn
from osmee.formula.grammar import same_code
from osmee.formula.specs import Formula
from osmee.terms.columns import Columns
from osmee.terms.placement import learn_columns

#: Where no reading marks a true value, as under Berkson error, the basis reaches this many SDs.
_REACH = 1.5


class PenaltyName(NamedTuple):
    """One lambda's label, that of its term, and the re() term's number if it is one."""

    label: str
    term: str
    random: int | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """`columns` serve the corrected fit, and `naive_columns` the uncorrected one.

    They are one object unless true values and readings lie in different places.
    `cautions` are reasons to doubt the error model.
    """

    inputs: Inputs
    error_corr: Array
    error_model: ErrorModel
    columns: Columns
    naive_columns: Columns
    cautions: tuple[str, ...]

    @property
    def class_prefixes(self) -> list[str]:
        """What starts the labels of each linear predictor."""
        if self.inputs.family.n_cuts or self.inputs.family.n_outputs == 1:
            return [""]
        return [f"{each}:" for each in self.inputs.facts.classes[1:]]

    def parameter_names(self, columns: Columns) -> list[str]:
        names = [prefix + name for prefix in self.class_prefixes for name in columns.names]
        cuts = pairwise(self.inputs.facts.classes) if self.inputs.family.named_cuts else ()
        return names + [f"{low}/{high}" for low, high in cuts]

    def columns_for(self, method: str) -> Columns:
        return self.naive_columns if method == "naive" else self.columns

    def penalties(self) -> list[PenaltyName]:
        """In the solver's order."""
        columns, formula = self.columns, self.inputs.formula
        own = [
            PenaltyName(c.label, formula.smooths[c.smooth].label)
            for c in columns.curves
            if c.is_spline
        ]
        labels = [spec.label for spec in formula.random]
        own += [
            PenaltyName(labels[term], labels[term], term)
            for term in (*columns.dense, *columns.block)
        ]
        return [p._replace(label=prefix + p.label) for prefix in self.class_prefixes for p in own]

    def with_sigma(self, predictor: int, sigma: float) -> Setup:
        """The same model with one error SD replaced."""
        inputs = self.inputs
        errors, sigmas = list(inputs.formula.errors), list(inputs.sigmas)
        errors[predictor] = replace(errors[predictor], sigma_w=f"{sigma:g}", reliability=None)
        sigmas[predictor] = sigma
        formula = replace(inputs.formula, errors=tuple(errors))
        inputs = replace(inputs, formula=formula, sigmas=tuple(sigmas))
        check_roles(inputs)
        return _with_errors(inputs, self.error_corr, self.naive_columns)


def learn_errors(formula: Formula, sample: Sample, error_corr: Array) -> ErrorModel:
    dimensions = [
        max((s.k or s.default_k for s in formula.smooths if s.predictor == q), default=1)
        for q in range(len(formula.errors))
    ]
    return estimate_error_model(formula.errors, sample, error_corr, dimensions)


def prepare(inputs: Inputs, error_corr: Any) -> Setup:
    correlation = _error_correlation(inputs.formula, error_corr)
    check_roles(inputs)
    refuse_constants(inputs)
    columns, collinear = learn_columns(inputs, inputs.training.variables)
    setup = _with_errors(inputs, correlation, columns)
    warn(*data_cautions(inputs, collinear), *setup.cautions)
    return setup


def _with_errors(inputs: Inputs, error_corr: Array, naive: Columns) -> Setup:
    sample, columns = inputs.training, naive
    model = learn_errors(inputs.formula, sample, error_corr)
    cautions = error_cautions(inputs.formula, sample, model)
    variables = list(sample.variables)
    for number, smooth in enumerate(inputs.formula.smooths):
        if smooth.predictor is None:
            continue
        predictor = model.predictors[smooth.predictor]
        if predictor.spec.truth is not None or {"limit", "gaps"} & set(predictor.pieces):
            variables[number] = _likely_values(model, smooth.predictor, sample)
        elif predictor.spec.error == "berkson" and predictor.design.sigma > 0:
            reach = _REACH * predictor.design.sigma * np.linspace(-1, 1, 5)
            variables[number] = variables[number] + reach[:, None]
    if any(new is not old for new, old in zip(variables, sample.variables, strict=True)):
        columns = learn_columns(inputs, variables)[0]
    return Setup(inputs, error_corr, model, columns, naive, tuple(cautions))


def _likely_values(model: ErrorModel, predictor: int, sample: Sample) -> Array:
    """The readings on the scale of x. Where there is none, or only a limit, (r, n) true values."""
    own, readings = model.predictors[predictor], sample.readings[predictor]
    units = Units(sample.counts, readings.subjects)
    values = units.to_rows(own.calibrate(readings, units).value)
    vague = np.isnan(readings.first) | (False if readings.below is None else readings.below[0])
    if vague.any():
        marginal = model.posterior(sample.readings, sample.counts).marginals[predictor]
        likely = marginal.mean + marginal.sd * _REACH * np.linspace(-1, 1, 5)[:, None]
        values = np.where(vague, units.to_rows(likely), values)
    return np.exp(values) if own.spec.error == "multiplicative" else values


def find_predictor(formula: Formula, name: Any) -> int | None:
    """The noisy predictor with this label or reading."""
    for number, spec in enumerate(formula.errors):
        if isinstance(name, str) and any(
            same_code(own, known)
            for own in (name, f"Q({name!r})")
            for known in (spec.label, spec.reading)
        ):
            return number
    return None


def _error_correlation(formula: Formula, pairs: Any) -> Array:
    matrix = np.eye(len(formula.errors))
    if pairs is None:
        return matrix
    example = 'error_corr={("a", "b"): 0.3}'
    if not isinstance(pairs, Mapping):
        raise OsmeeError(f"error_corr={show(pairs)} must map pairs to numbers, as in {example}.")
    for pair, value in pairs.items():
        found = [find_predictor(formula, name) for name in pair] if isinstance(pair, tuple) else []
        if len(found) != 2 or None in found or found[0] == found[1]:
            raise OsmeeError(
                f"error_corr: {show(pair)} must name two different me() predictors, as in "
                f"{example}. The model has: {listing(s.reading for s in formula.errors) or 'none'}."
            )
        if not (is_number(value) and -1 < value < 1):
            raise OsmeeError(f"error_corr: {show(value)} for {pair} must lie between -1 and 1.")
        if matrix[found[0], found[1]] not in (0, value):
            raise OsmeeError(f"error_corr gives {pair} two different values. Keep one.")
        matrix[found[0], found[1]] = matrix[found[1], found[0]] = value
    if len(matrix) and np.linalg.eigvalsh(matrix)[0] <= 1e-8:
        raise OsmeeError(
            f"error_corr={show(pairs)} is not positive definite: no errors can have all those "
            "correlations at once. Use weaker ones."
        )
    return matrix

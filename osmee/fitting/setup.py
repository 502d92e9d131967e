"""A model that is ready to fit: all that is learned before the response is explained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array, least_squares_fit
from osmee.common.errors import OsmeeError
from osmee.data.columns.linear import learn_linear
from osmee.data.inputs import Inputs
from osmee.data.labels import check_labels, within_reach
from osmee.data.readings.error_columns import correlations
from osmee.data.readings.reading_arrays import Readings
from osmee.data.roles import check_roles, refuse_constants
from osmee.data.sample import Sample
from osmee.data.training import constant_sigma
from osmee.diagnostics.of_data.screening import data_cautions
from osmee.diagnostics.of_errors.error_checks import error_cautions
from osmee.diagnostics.warn import warn
from osmee.first_stage.estimators.class_likelihood import estimate_classes
from osmee.first_stage.estimators.estimation import estimate_error_model
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.likelihood.labelling import labelled_sample
from osmee.first_stage.search.choice import SecondStage
from osmee.formula.parse import parse_given
from osmee.formula.specs import ClassSpec, ErrorSpec, Formula
from osmee.responses.family import Family
from osmee.responses.inverse_links import link_name
from osmee.terms.placement import learn_columns
from osmee.terms.term_columns import Columns

#: Where no reading marks a true value, as under Berkson error, the basis reaches this many SDs.
_REACH = 1.5


class PenaltyName(NamedTuple):
    """This holds one lambda's label, that of its term, and the random term's number if
    it is one.
    """

    label: str
    term: str
    random: int | None = None


@dataclass(frozen=True, eq=False)
class Setup:
    """This is all that `gam()` learns before any coefficient is fitted.

    `columns` serve the corrected fit, and `naive_columns` the uncorrected one.

    They are one object unless true values and readings lie in different places.
    `cautions` are reasons to doubt the data or the error model.
    """

    inputs: Inputs
    error_model: ErrorModel
    columns: Columns
    naive_columns: Columns
    cautions: tuple[str, ...]

    @property
    def class_prefixes(self) -> list[str]:
        """Give the text that starts the labels of each linear predictor."""
        if self.inputs.family.n_cuts or self.inputs.family.n_outputs == 1:
            return [""]
        return [f"{each}:" for each in self.inputs.facts.classes[1:]]

    def parameter_names(self, columns: Columns) -> list[str]:
        names = [prefix + name for prefix in self.class_prefixes for name in columns.names]
        cuts = pairwise(self.inputs.facts.classes) if self.inputs.family.n_cuts else ()
        return names + [f"{low}/{high}" for low, high in cuts]

    def columns_for(self, method: str) -> Columns:
        return self.naive_columns if method == "naive" else self.columns

    def penalties(self) -> list[PenaltyName]:
        """Name the penalties, in the solver's order."""
        columns, formula = self.columns, self.inputs.formula
        of_smooths = [
            PenaltyName(c.label, formula.smooths[c.smooth].label)
            for c in columns.curves
            if c.is_spline
        ]
        for surface in columns.surfaces:
            a, b = (formula.smooths[margin.smooth].variable for margin in surface.margins)
            term = formula.surface_of(surface.margins[0].smooth).label
            directions = compress((a, b, f"{a}:{b}"), surface.blocks[1:])
            of_smooths += [PenaltyName(f"{surface.label}[{each}]", term) for each in directions]
        for number, run in columns.variances:
            term = formula.random[number].label
            of_smooths.append(PenaltyName(f"{term}[{run}]" if run else term, term, number))
        return [
            p._replace(label=prefix + p.label) for prefix in self.class_prefixes for p in of_smooths
        ]

    @property
    def with_uncertainty(self) -> Setup:
        """Estimate the first stage's sampling error, if the setup came from a file that lacks it.

        That is then learned again, as any fit needs it.
        """
        # Caching itself would make a cycle, and keep the rows in memory after the model is gone.
        return self if self.error_model.has_uncertainty else self._learned_again

    @cached_property
    def _learned_again(self) -> Setup:
        inputs = self.inputs
        return replace(
            self, error_model=learn_errors(inputs.formula, inputs.family, inputs.training)
        )

    def without_rows(self) -> Setup:
        inputs, model = self.inputs.without_rows(), self.error_model.without_rows()
        return replace(self, inputs=inputs, error_model=model)

    def with_errors(self, specs: Mapping[int, ErrorSpec]) -> Setup:
        """Give the same model with the errors of some predictors described anew."""
        if not specs:
            return self
        inputs = self.inputs
        errors = tuple(specs.get(q, present) for q, present in enumerate(inputs.formula.errors))
        texts = {text for spec in errors for text in spec.covariate_terms} - inputs.given.keys()
        inputs = replace(
            inputs,
            formula=replace(inputs.formula, errors=errors),
            sigmas=tuple(constant_sigma(spec, inputs.evaluator) for spec in errors),
            given=inputs.given | {t: learn_linear(inputs.evaluator, parse_given(t)) for t in texts},
        )
        check_roles(inputs)
        return _with_errors(inputs, self.naive_columns)

    def with_sigma(self, number: int, sigma: float) -> Setup:
        """Change the size of one term's error, and nothing else about it.

        A stated error is stated anew. One that the first stage has learned something of is learned
        as before, and then multiplied, as `first_stage/fitted/resizing.py` describes.
        """
        predictor = self.error_model.predictors[number]
        spec, design = predictor.spec, predictor.design
        if sigma == predictor.sigma:
            return self
        is_number = self.inputs.sigmas[number] is not None and not spec.cv
        if sigma == 0 or design.sigma == 0 or is_number:
            spec = spec.with_stated_size(sigma)
        elif spec.learns_size or design.explains_ses or spec.error_factor != 1:
            spec = replace(spec, error_factor=float(sigma / design.sigma))
        else:
            spec = spec.with_multiplied_size(float(sigma / design.sigma))
        if spec.reliability is not None and spec.reliability <= 0:
            raise OsmeeError(
                f"{spec.label}: sigma_w={sigma:.4g} is more than the SD of {spec.reading}, which "
                "leaves no true variation. Try a smaller one."
            )
        return self.with_errors({number: spec})

    def with_factor(self, number: int, spec: ClassSpec) -> Setup:
        """Give the same model with one misclassified factor's rates replaced."""
        formula = self.inputs.formula
        factors = (*formula.factors[:number], spec, *formula.factors[number + 1 :])
        inputs = replace(self.inputs, formula=replace(formula, factors=factors))
        return _with_errors(inputs, self.naive_columns)


def _second_stage(formula: Formula, family: Family, predictor: int) -> SecondStage:
    smooths = [each for each in formula.smooths if each.predictor == predictor]
    is_line = all(each.dimension == 2 and each.is_curve and not each.by for each in smooths)
    is_censored = formula.response_error is not None and formula.response_error.lod is not None
    is_gaussian = family.name == "gaussian" and link_name(family.link) == "identity"
    is_gaussian &= not family.parts
    is_paired = any((a, b) == (predictor, len(formula.errors)) for a, b, _ in formula.correlations)
    return SecondStage(
        dimension=max((each.dimension for each in smooths), default=1),
        is_gaussian_line=is_line and is_gaussian and not is_censored,
        may_reshape=not is_paired,
    )


def learn_errors(formula: Formula, family: Family, sample: Sample) -> ErrorModel:
    """Learn the first stage. Under differential error, it only describes the labelled rows."""
    if formula.is_differential and formula.latent:
        labelled = labelled_sample(sample)
        sample = labelled.reweighed(labelled.counts)
    second_stages = [_second_stage(formula, family, q) for q in range(len(formula.errors))]
    model = estimate_error_model(formula, sample, second_stages)
    if not formula.factors:
        return model
    posterior = model.posterior(sample)
    sample = replace(sample, recorded=tuple(each.to_learn_from for each in sample.recorded))
    return replace(model, classes=estimate_classes(formula.factors, sample, posterior))


def prepare(inputs: Inputs) -> Setup:
    correlations(inputs.formula, inputs.evaluator, inputs.evaluator.training, False)  # checks them
    check_roles(inputs)
    refuse_constants(inputs)
    if inputs.formula.is_differential:
        check_labels(inputs.formula, inputs.training, inputs.linear.names, inputs.response.classes)
    columns, collinear = learn_columns(inputs, inputs.training.variables)
    # These come first, since a fault in the data may be why the error model cannot be fitted.
    warn(*(of_data := [*data_cautions(inputs, collinear)]))
    setup = _with_errors(inputs, columns)
    warn(*setup.cautions)
    return replace(setup, cautions=(*of_data, *setup.cautions))


def _with_errors(inputs: Inputs, naive: Columns) -> Setup:
    model = learn_errors(inputs.formula, inputs.family, inputs.training)
    return replace(placed(inputs, model, naive), cautions=tuple(error_cautions(inputs, model)))


def placed(inputs: Inputs, model: ErrorModel, naive: Columns | None = None) -> Setup:
    """Place the corrected fit's bases where this error model has the true values."""
    sample = inputs.training
    columns = naive = naive or learn_columns(inputs, sample.variables)[0]
    variables = list(sample.variables)
    for number, smooth in enumerate(inputs.formula.smooths):
        if smooth.predictor is None:
            continue
        predictor = model.predictors[smooth.predictor]
        if predictor.spec.differential:
            variables[number] = _calibrated(sample.readings[smooth.predictor], sample.counts)
        elif (
            predictor.spec.is_regressed
            or predictor.spec.truth
            or predictor.spec.time
            or not predictor.sampling.is_complete
        ):
            variables[number] = _likely_values(model, smooth.predictor, sample)
        elif not predictor.spec.form.is_measured and predictor.design.sigma > 0:
            reach = _REACH * predictor.design.sigma * np.linspace(-1, 1, 5)
            variables[number] = variables[number] + reach[:, None]
    if any(new is not old for new, old in zip(variables, sample.variables, strict=True)):
        columns = learn_columns(inputs, variables)[0]
    return Setup(inputs, model, columns, naive, ())


def _calibrated(readings: Readings, counts: Array) -> Array:
    """Give the true values where they are known, and elsewhere their line on the reading."""
    known = np.isfinite(truth := np.asarray(readings.truth))
    guess = within_reach(readings.first, known)
    line = least_squares_fit(np.nan_to_num(truth), np.array([1 + 0 * guess, guess]), counts * known)
    return np.where(known, truth, line)


def _likely_values(model: ErrorModel, predictor: int, sample: Sample) -> Array:
    """Give the readings on the scale of x, or (r, n) likely true values where there is none.

    A reading of which only a limit is known counts as none.
    """
    fitted_term, readings = model.predictors[predictor], sample.readings[predictor]
    term = fitted_term.applied_to(readings, sample.counts)
    units, values = term.units, term.units.to_rows(term.summary.value)
    vague = np.isnan(readings.first) | (
        False if readings.is_limit is None else readings.is_limit[0]
    )
    # A calibration that may be curved does not always lead back to one value of x.
    vague |= not term.values.is_normal and fitted_term.spec.truth is not None
    vague |= fitted_term.spec.is_direct
    if vague.any():
        marginal = model.posterior(sample).marginals[predictor]
        likely = marginal.mean + marginal.sd * _REACH * np.linspace(-1, 1, 5)[:, None]
        values = np.where(vague, units.to_rows(likely), values)
    return fitted_term.spec.form.from_working_scale(values)

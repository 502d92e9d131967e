"""Learn a formula's inputs from its training data."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from osmee.bases import CYCLIC, LEAST_K, LINEAR, centred_spline
from osmee.bases.cyclic import cyclic_spline, distinct_values
from osmee.common.arrays import Array, weighted_quantile
from osmee.common.errors import OsmeeError, name_rows, show
from osmee.common.limits import MAX_CLASSES, check_size
from osmee.common.refusals import refuse_pairs
from osmee.data.clustered_values import learn_level_means
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator
from osmee.data.columns.identifiers import combinations_of, learn_groups, read_labels
from osmee.data.columns.linear import LinearDesign, learn_linear
from osmee.data.columns.names import uses
from osmee.data.columns.table import Table
from osmee.data.design.replicate_weights import read_replicates
from osmee.data.design.selection import Needs, complete_rows, occasion_codes, select_training
from osmee.data.design.survey import Clusters, Survey, read_design
from osmee.data.design.weights import WEIGHTS, read_weights
from osmee.data.features import model_features
from osmee.data.inputs import OFFSET, Inputs
from osmee.data.matched_sets import are_matched
from osmee.data.outcome.follow_up import check_periods
from osmee.data.outcome.guessed_response import read_any_response
from osmee.data.outcome.response_values import check_varies
from osmee.data.raw_columns import table_cautions
from osmee.data.readings.items import with_scale_errors
from osmee.data.readings.outside import read_outside
from osmee.data.readings.reading_arrays import Units
from osmee.data.readings.visit_table import Link, with_keys
from osmee.data.response_errors import are_computed
from osmee.data.sample import Sample
from osmee.formula.grammar import parse_expression
from osmee.formula.parse import parse_given
from osmee.formula.specs import ErrorSpec, Formula
from osmee.responses.cox.hazards import ConditionalLogit
from osmee.responses.families.measured import ErrorBars, MeasuredGaussian
from osmee.responses.family import Family
from osmee.responses.inverse_links import is_log, link_name

#: Dimension of the spline by which a true value may depend on the variable of an s() term.
_GIVEN_K = 6
#: The response of a model that has none. It is a constant, and no sign of an event.
NO_RESPONSE = "_no_response"


def learn_inputs(
    formula: Formula,
    family: Family,
    data: Any,
    namespace: Mapping[str, Any],
    arguments: dict[str, Any],
    missing: str,
    validation: Any = None,
    survey: Any = None,
    subset: Any = None,
    readings: Any = None,
) -> Inputs:
    table, link, cautions = Table(data), None, []
    tables = {"The data": table}
    if readings is not None:
        tables["readings="] = Table(readings, what="readings")
        formula = with_keys(formula, table, tables["readings="])
        link = Link(formula, table, tables["readings="])
        cautions = [*link.orphan_cautions(), *link.zone_cautions()]
        table = link.completed_data()
        if missing == "raise":
            link.refuse_blank_occasions()
    if is_alone := formula.response == (NO_RESPONSE,):
        used = [
            use.name
            for use in uses(parse_expression(formula.errors[0].key or formula.errors[0].reading))
        ]
        table = table.with_columns({NO_RESPONSE: pd.Series(0.5, range(len(table.index(used))))})
    if formula.is_conditional:
        family = _conditional(formula, family)
    _check_arguments(formula, family, arguments)
    optional = {**arguments, "survey": survey, "validation": validation, "readings": readings}
    given = [name for name, value in optional.items() if value is not None]
    refuse_pairs(model_features(formula, family, given))
    if survey is not None:
        if not isinstance(survey, Survey):
            raise OsmeeError(
                f'survey={show(survey)} must be a design, such as osmee.Survey(weights="weight").'
            )
        arguments = arguments | {"weights": survey.weights}
    outside = None if validation is None else Table(validation, what="validation")
    evaluator, codes, incomplete, index, positions, gaps, unwanted = select_training(
        formula, table, namespace, arguments, missing, outside.names if outside else (), subset
    )
    tables |= {} if outside is None else {"validation=": outside}
    cautions += table_cautions(formula, evaluator, tables, survey)
    precision, repeats, sampling = (read_weights(evaluator, codes, name) for name in WEIGHTS)
    counts = repeats * (sampling if survey is None else sampling / (sampling.mean() or 1))
    if not (precision * counts).any():
        raise OsmeeError("Every row has a weight of 0. Check the weights.")
    formula, reversed_items = with_scale_errors(
        formula, evaluator, counts * (precision > 0), counts / np.where(repeats, repeats, 1)
    )
    cautions += reversed_items
    response = read_any_response(evaluator, formula, family, counts)
    weighted = precision * counts * response.trials > 0
    if not weighted.any():
        raise OsmeeError("Every row has a weight of 0, or no trials. Check the weights.")
    if not weighted.all():
        evaluator = Evaluator(*evaluator.training.take(weighted), evaluator.variables)
        counts = counts[weighted]
        response = read_any_response(evaluator, formula, family, counts)
    if not is_alone:
        check_varies(response, formula.response_label, family)
    if (bars := response.errors) is not None and (bars.variance.any() or bars.is_limit.any()):
        family = _measured(formula, family, response.values[0], bars, precision[weighted], counts)
        family = replace(family, error_df=response.error_df)
        refuse_pairs(model_features(formula, family, given))
    seen = response.values if response.truth is None else np.fmax(response.values, response.truth)
    rows, family = (
        evaluator.training,
        family.prepared(seen if family.support[1] > 1 else response.values, counts),
    )
    # Cut points or a baseline stand for the intercept, so factors are coded as if there were one.
    terms = ((), *filter(None, formula.linear)) if family.has_own_level else formula.linear
    linear = learn_linear(evaluator, terms)
    for part in formula.parts:
        linear = linear.joined(part.name, learn_linear(evaluator, part.linear))
    _check_total_size(formula, evaluator, linear, family)
    splines = {}
    for smooth in formula.smooths:
        if smooth.predictor is None and smooth.bs != LINEAR and formula.latent:
            values = evaluator.numbers(smooth.variable, rows)
            k = min(_GIVEN_K, distinct_values(values, smooth.period))
            if smooth.period and k >= LEAST_K[CYCLIC]:
                splines[smooth.variable] = cyclic_spline(k, smooth.period, values, counts)
            elif k >= LEAST_K["cr"]:
                splines[smooth.variable] = centred_spline("cr", k, values, counts)
    named = {name: getattr(value, "name", None) for name, value in arguments.items()}
    covariates = {text for spec in formula.latent for text in spec.covariate_terms}
    stratifiers = {c: dtypes.levels_of(read_labels(evaluator, c, rows)) for c in formula.strata}
    if survey and formula.has_subjects and survey.psu is None and not survey.replicates:
        survey = replace(survey, psu=evaluator.columns_of(formula.subject)[0])
    design_reader = read_replicates if survey and survey.replicates else read_design
    visits = (
        Evaluator(*link.visits_of(rows, positions[weighted]), evaluator.variables) if link else None
    )
    inputs = Inputs(
        formula,
        family,
        evaluator,
        codes,
        {
            name: column
            for name, column in named.items()
            if isinstance(column, str) and _is_column(data, column, arguments[name])
        },
        linear,
        {re.group: learn_groups(evaluator, re.codes) for re in formula.random},
        tuple(constant_sigma(spec, evaluator) for spec in formula.errors),
        {text: learn_linear(evaluator, parse_given(text)) for text in sorted(covariates)},
        splines,
        (incomplete, int((~weighted).sum())),
        outside=None if outside is None else read_outside(formula, evaluator, outside),
        strata_levels=stratifiers,
        strata=np.unique(combinations_of(evaluator, rows, stratifiers)) if stratifiers else None,
        survey=survey and design_reader(survey, Table(data), index, positions[weighted]),
        positions=positions[weighted],
        gaps=gaps,
        outside_subset=unwanted,
        visits=visits,
        occasions={
            spec.label: _learn_occasions(spec, visits if spec.key and visits else evaluator)
            for spec in formula.errors
            if isinstance(spec.occasion, str)
        },
        cautions=tuple(cautions),
    )
    if inputs.survey is not None and formula.has_subjects:
        _check_sampled_whole(inputs.survey, inputs.training, formula.subject)
    if formula.survival and (subjects := inputs.training.subjects) is not None:
        check_periods(formula, inputs.follow_up, subjects, inputs.training.labels)
    if formula.strata and not formula.has_subjects and are_matched(inputs.follow_up):
        inputs = replace(inputs, is_matched=True)
    inputs = _without_hindsight(inputs) if formula.latent else inputs
    if formula.random and not inputs.is_matched:
        means = (*learn_level_means(formula, inputs.training),)
        inputs = replace(inputs, level_means=means) if means else inputs  # a copy reads rows again
    return inputs


def _learn_occasions(spec: ErrorSpec, evaluator: Evaluator) -> LinearDesign:
    """Code the occasions of the rows that have one, and a reading."""
    occasions = [*map(evaluator.columns_of, occasion_codes(spec))]
    needs = Needs(occasions, [[*map(evaluator.columns_of, spec.reading_names)]], [])
    rows = evaluator.training.take(complete_rows(evaluator.columns, needs, len(evaluator.labels)))
    design = learn_linear(Evaluator(*rows, evaluator.variables), parse_given(str(spec.occasion)))
    if len(design.names) < 2:
        raise OsmeeError(f"{spec.label}: occasion={spec.occasion!r} has no terms. Drop it.")
    return design


def _conditional(formula: Formula, family: Family) -> Family:
    term = f"strata({', '.join(formula.strata)})"
    if family.name != "binomial" or link_name(family.link) != "logit":
        raise OsmeeError(
            f'{term} needs the response Surv(time, event), or family="binomial" for matched sets. '
            "In any other model, give each level an intercept with C() or re()."
        )
    return ConditionalLogit(links.Log())


def _measured(
    formula: Formula, family: Family, y: Array, bars: ErrorBars, precision: Array, counts: Array
) -> MeasuredGaussian:
    censored = bool(bars.is_limit.any())
    is_correlated = any(b == len(formula.errors) for _, b, _ in formula.correlations)
    is_share = formula.response_error is not None and bool(formula.response_error.cv)
    return MeasuredGaussian(
        family.link,
        estimated=True,
        typical=float(weighted_quantile(bars.variance * precision, counts, 0.5)),
        censored=censored,
        computed=is_share
        or (not (censored or is_correlated) and are_computed(y, bars.variance, counts)),
    )


def _check_sampled_whole(design: Clusters, sample: Sample, subject: str) -> None:
    parts = {"weight": sample.counts, "PSU": design.codes, "replicate weight": design.ratios}
    for name, values in parts.items():
        units = Units(sample.counts, sample.subjects)
        if values is not None and (differs := units.varies(np.atleast_2d(values))).any():
            raise OsmeeError(
                f"Survey: the {name} differs within a subject of {subject} in "
                f"{name_rows(sample.labels, differs)}, but group= means that subjects were sampled "
                f"whole. Give all of a subject's rows its {name}."
            )


def _without_hindsight(inputs: Inputs) -> Inputs:
    """Keep from the model of x what shows how long a subject waited for its event.

    That is the offset of a 0/1 response and, if a subject has several rows and at most one event,
    whatever changes between them.
    """
    sample, formula = inputs.training, inputs.formula
    y, subjects = sample.response[0], sample.subjects
    if len(sample.response) > 1 or not np.isin(y, (0, 1)).all():
        return inputs
    periods = subjects is not None and (
        formula.survival or np.bincount(subjects, y).max() <= 1 < np.bincount(subjects).max()
    )
    left_out = []
    for spec, readings in zip(formula.latent, (*sample.readings, *sample.recorded), strict=True):
        units, shared = Units(sample.counts, readings.subjects), periods and spec.group
        shared = shared and readings.history is None  # a path takes covariates at their own times
        pairs = enumerate(zip(readings.names, readings.given, strict=True))
        left_out.append(
            tuple(
                number
                for number, (name, values) in pairs
                if spec.given is None
                and (name == OFFSET or (shared and units.varies(values[None]).any()))
            )
        )
    timed = bool(np.ptp(sample.offset)) and not inputs.family.is_probability
    if not (periods or timed or any(left_out)):
        return inputs
    return replace(
        inputs,
        left_out=tuple(left_out),
        event_history=bool(periods or timed) and not formula.survival,
    )


def _check_total_size(
    formula: Formula, evaluator: Evaluator, linear: LinearDesign, family: Family
) -> None:
    """Refuse factors and smooths that pass a limit together, before any column is made."""
    parts = dict(Counter(linear.term_names))
    for smooth in (each for each in formula.smooths if each.is_curve):
        k = smooth.dimension
        if (curves := len(linear.levels.get(smooth.by or "", [0]))) > 1 and smooth.k is None:
            values = evaluator.numbers(smooth.variable, evaluator.training, gaps=True)
            k = min(k, len(np.unique(values)))
        parts[smooth.label + (f" by {smooth.by}" if smooth.by else "")] = (k - 1) * curves
    for spec in formula.surfaces:
        a, b = (formula.smooths[at] for at in spec.margins)
        size = a.dimension * b.dimension
        parts[spec.label] = (size - 1) * len(linear.levels.get(a.by or "", [0]))
    if (classes := math.prod(len(linear.levels[s.label]) for s in formula.factors)) > MAX_CLASSES:
        raise OsmeeError(
            f"{', '.join(spec.label for spec in formula.factors)}: {classes} combinations of true "
            f"classes are over the limit of {MAX_CLASSES}. Merge levels; for a number use me()."
        )
    if parts:
        largest = max(parts, key=parts.__getitem__)
        check_size(sum(parts.values()) * family.n_predictors, len(evaluator.labels), largest)


def _is_column(data: Any, name: str, values: Any) -> bool:
    """Tell whether an array is a column of the data.

    np.log(df["t"]) is also named "t", so the name alone does not make it that column.
    """
    return isinstance(data, pd.DataFrame) and name in data.columns and data[name].equals(values)


def constant_sigma(spec: ErrorSpec, evaluator: Evaluator) -> float | None:
    if spec.sigma_w is None or spec.bars:
        return None
    sigma = evaluator.numbers(spec.sigma_w, evaluator.training, gaps=True, scalar=True)
    if not isinstance(sigma, float):
        return None
    if not 0 <= sigma < np.inf:
        raise OsmeeError(
            f"{spec.label}: sigma_w={sigma:g} cannot be used. It is a standard deviation, so "
            "finite and not negative; 0 means an exact predictor."
        )
    return sigma


def _check_arguments(formula: Formula, family: Family, arguments: dict[str, Any]) -> None:
    if formula.survival != family.is_hazard:
        raise OsmeeError(
            f"{formula.response_label} is a survival response, so leave out family={family.name!r}."
            if formula.survival
            else 'family="cox" needs the response Surv(time, event), or Surv(entry, exit, event).'
        )
    if arguments["exposure"] is not None and not formula.survival and not is_log(family.link):
        raise OsmeeError(
            f"exposure needs a log link, but the link is {link_name(family.link)}. Use offset= "
            "for a term on the link scale."
        )

"""Refit several models so that all know the same things about x.

A likelihood of y given the readings also conditions on whatever the model of x uses. Dropping a
covariate from both then costs its information on x, even if it has no effect on y.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.data.inputs import OFFSET
from osmee.data.matched_sets import before_sets, in_sets, without_sets
from osmee.data.readings.reading_arrays import Readings
from osmee.data.sample import Sample
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.job import Job
from osmee.fitting.running.procedure import fit
from osmee.fitting.setup import learn_errors
from osmee.formula.specs import ErrorSpec
from osmee.inference.estimate import Estimate
from osmee.solver.problem import Problem
from osmee.terms.collinearity import Span


def check_same_rows(fits: Sequence[Fitted]) -> list[Array]:
    """Give each fit's rows in the order of the first fit's, and refuse fits to other rows."""
    first, orders = fits[0].sample, []
    for number, each in enumerate(each.sample for each in fits):
        order = np.arange(len(each.labels))
        if not each.labels.equals(first.labels) and each.labels.is_unique:
            order = each.labels.get_indexer(first.labels)
        rows = len(each.labels) == len(first.labels) and each.labels[order].equals(first.labels)
        if not (rows and np.array_equal(each.counts[order], first.counts)):
            raise OsmeeError(
                f"Models 1 and {number + 1} were fitted to different rows or weights "
                f"({first.counts.sum():g} and {each.counts.sum():g} observations), so they cannot "
                "be compared. Drop the rows that any of them lacks, and fit again."
            )
        same = first.details is None
        if each.details is not None:
            same = each.details.take(order).is_like(first.details)
        if not (same and np.array_equal(each.response[:, order], first.response)):
            raise OsmeeError(
                f"Models 1 and {number + 1} have different responses or strata, so their "
                "likelihoods cannot be compared. Give them the same one."
            )
        orders.append(order)
    return orders


def common_fits(fits: Sequence[Fitted]) -> Iterator[tuple[Problem, Estimate] | None]:
    """Refit each fit on the common model of x, or give None if it has that model already."""
    orders = check_same_rows(fits)
    _check_same_factors([each for each in fits if each.corrected])
    samples = [each.sample.take(order) for each, order in zip(fits, orders, strict=True)]
    if fits[0].setup.inputs.is_matched:
        samples = [replace(s, readings=tuple(map(before_sets, s.readings))) for s in samples]
    known: dict[str, tuple[ErrorSpec, Readings]] = {}
    for each, sample in zip(fits, samples, strict=True):
        for spec, readings in zip(each.setup.inputs.formula.errors, sample.readings, strict=True):
            if each.corrected and spec.reading not in known:
                known[spec.reading] = spec, readings
    common = {name: _with_all_covariates(name, known, fits, samples) for name in known}
    for each, sample in zip(fits, samples, strict=True):
        accounts = {
            s.reading: (s, r)
            for s, r in zip(each.setup.inputs.formula.errors, sample.readings, strict=True)
        }
        merged = {
            name: _merged(accounts.get(name), common[name])
            for name in accounts | common
            if name in common
        }
        same = merged.keys() == accounts.keys() and all(
            spec == accounts[name][0] and set(readings.names) == set(accounts[name][1].names)
            and len(readings.given) <= len(accounts[name][1].given)
            for name, (spec, readings) in merged.items()
        )  # fmt: skip
        yield None if same or not each.corrected else _refit(each, sample, list(merged.values()))


def _check_same_factors(fits: Sequence[Fitted]) -> None:
    """Refuse fits that differ in their model of a true class or in their correlations by row.

    Those are not refitted.
    """

    def known(fitted: Fitted) -> tuple[set[str], dict[str, set[str]]]:
        formula = fitted.setup.inputs.formula
        pairs = zip(formula.factors, fitted.sample.recorded, strict=True)
        return {s.label for s in formula.errors}, {s.label: set(r.names) for s, r in pairs}

    formulas = [each.setup.inputs.formula for each in fits]
    special = any(f.factors or f.correlation_columns(True) for f in formulas)
    special |= any(f.response_error and f.correlations for f in formulas)
    if special and any(known(each) != known(fits[0]) for each in fits):
        raise OsmeeError(
            "With mc(), or with error_corr by row or on the response, the models must have the "
            "same me() and mc() terms, and each mc() the same given=. To test one of those "
            "terms, use wald_test_terms()."
        )


def _with_all_covariates(
    name: str,
    known: dict[str, tuple[ErrorSpec, Readings]],
    fits: Sequence[Fitted],
    samples: Sequence[Sample],
) -> tuple[ErrorSpec, Readings]:
    spec, readings = known[name]
    jointly = {other.reading for other, _ in known.values() if other.kind == spec.kind}
    pairs: list[tuple[str, Array]] = []
    for each, sample in zip(fits, samples, strict=True):
        inputs = each.setup.inputs
        of_each = [
            r
            for s, r in zip(inputs.formula.errors, sample.readings, strict=True)
            if s.reading == name
        ]
        if of_each:
            pairs += zip(of_each[0].names, of_each[0].given, strict=True)
        elif spec.given is None:
            found = inputs.default_covariates(
                spec, sample, list(sample.readings), readings.subjects
            )
            pairs += [pair for pair in found if pair[0] not in jointly and pair[0] != OFFSET]
    span = Span(samples[0].counts, len(pairs) + 1)
    given = np.array([np.ones(len(samples[0].counts)), *(v - v.mean() for _, v in pairs)])
    kept = list(compress(pairs, span.add_all(given)[1:]))
    given = np.reshape([values for _, values in kept], (len(kept), given.shape[1]))
    outside = readings.outside
    if outside is not None and tuple(name for name, _ in kept) != readings.names:
        blank = np.zeros((len(kept), len(outside.index)))
        if spec.truth is not None:
            raise OsmeeError(
                f"{spec.label} is calibrated on an outside study, with other covariates in each "
                "model. Give all of them the same given=, and compare again."
            )
        outside = replace(outside, given=blank, has_covariates=False)
    return spec, replace(readings, given=given, names=tuple(n for n, _ in kept), outside=outside)


def _merged(
    present: tuple[ErrorSpec, Readings] | None, common: tuple[ErrorSpec, Readings]
) -> tuple[ErrorSpec, Readings]:
    """Combine a model's own account of the error with the common account of x."""
    if present is None:
        return common
    spec, shared = common
    readings = replace(
        present[1], given=shared.given, names=shared.names, spread=shared.spread,
        spread_names=shared.spread_names, outside=shared.outside,
    )  # fmt: skip
    return replace(present[0], x_dist=spec.x_dist, spread=spec.spread), readings


def _refit(
    fitted: Fitted, sample: Sample, predictors: Sequence[tuple[ErrorSpec, Readings]]
) -> tuple[Problem, Estimate]:
    setup, (specs, readings) = fitted.setup, zip(*predictors, strict=True)
    formula, sample = (
        replace(setup.inputs.formula, errors=specs),
        replace(sample, readings=readings),
    )
    if setup.inputs.is_matched:
        padded = replace(sample, readings=tuple(map(without_sets, readings)))
        sample = in_sets(formula, padded)
    job = replace(
        Job.of(setup, fitted.settings),
        formula=formula,
        sample=sample,
        error_model=learn_errors(formula, setup.inputs.family, sample),
        checks_family=False,
    )
    return job.problem(corrected=True), fit(job, fitted.naive_estimate)[0]

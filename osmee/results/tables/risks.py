"""Absolute risks from Cox models, with their intervals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.common.runtime import progress
from osmee.data.new_data import at_readings, read_new_data
from osmee.data.sample import Sample
from osmee.diagnostics.of_data.new_rows import new_row_cautions
from osmee.diagnostics.of_data.survival_checks import late_time_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.absolute_risk import Incidence, Jumps, Periods, incidence
from osmee.inference.predictive.estimands import mean_estimands
from osmee.quadrature.nodes import Rule
from osmee.results.tables.intervals import interval
from osmee.results.tables.population import population_shares
from osmee.results.tables.survival import read_times
from osmee.solver.passes.blocks import Blocks
from osmee.solver.problem import Layout

#: Rows are taken a few at a time, so that no array of theirs has many more cells than this.
_CELLS = 200_000
#: Competing causes are followed through at most this many periods, besides those of the times.
_PERIODS = 500


class _Cause(NamedTuple):
    """This is one cause's model. `strata` are those of the `sample`'s rows, each with `periods`."""

    fitted: Fitted
    sample: Sample
    strata: Array
    periods: dict[int, Periods]

    @classmethod
    def of(cls, fitted: Fitted, sample: Sample, jumps: Jumps, cuts: Array) -> _Cause:
        strata = np.zeros(len(sample.counts), int) if sample.strata is None else sample.strata
        return cls(fitted, sample, strata, {at: jumps.merged(at, cuts) for at in np.unique(strata)})

    def variance(self, by_coef: Array, parts: Mapping[int, Sequence[Array]], ends: Array) -> Array:
        """Give the (m, T) variances.

        `parts` holds each stratum's `within` and `later` of `Incidence`.
        """
        variance = np.zeros(by_coef.shape[:2])
        for stratum, (within, later) in parts.items():
            slopes, of_jumps = self.periods[stratum].through(within, later, ends)
            by_coef, variance = by_coef + slopes, variance + of_jumps
        return variance + (by_coef @ self.fitted.estimate.covariance * by_coef).sum(axis=-1)


class _Piece(NamedTuple):
    """This holds rows with the same strata, and each cause's (J or 1, m, P) columns at nodes."""

    rows: Array
    strata: Array
    found: Incidence
    columns: list[Array]


def risk_frame(
    fits: Sequence[Fitted],
    data: Any,
    times: Any,
    average: bool,
    at: str | None,
    readings: Any,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate absolute risks. `fits` are the cause of interest, and then its competitors."""
    observed = at_readings(at, readings)
    _check_models(fits, observed)
    labels, values = read_times(fits[0].setup.inputs, times)
    arguments = {"offset": None, "exposure": None}
    found = [
        read_new_data(each.setup.inputs, data, observed, arguments, True, readings) for each in fits
    ]
    complete = np.all([rows.complete for rows in found], axis=0)
    index = pd.Index(["average"]) if average else found[0].labels
    risk, se = np.full((2, len(index), len(values)), np.nan)
    if complete.any():
        jumps = [Jumps.of(each.problem(each.sample, True), each.estimate) for each in fits]
        cuts, causes = _cuts(values, jumps), []
        for fitted, rows, cause_jumps in zip(fits, found, jumps, strict=True):
            assert rows.sample is not None
            columns = fitted.setup.naive_columns if observed else fitted.columns
            warn(*new_row_cautions(fitted.setup.inputs, columns, rows))
            sample = rows.sample.take(np.flatnonzero(complete[rows.complete]))
            causes.append(_Cause.of(fitted, sample, cause_jumps, cuts))
        warn(*late_time_cautions(values, jumps[0].events.last[[*causes[0].periods]]))
        ends = np.searchsorted(cuts, values)
        pieces = _pieces(causes, ends, observed)
        if average:
            shares = population_shares(fits[0].setup.inputs, data, found[0].labels, complete)
            risk, se = _averaged(pieces, causes, shares, ends)
        else:
            risk[complete], se[complete] = _by_row(pieces, causes, ends)
    lower, upper = _interval(risk, se, alpha)
    table = {"risk": risk, "se": se, "lower": lower, "upper": upper}
    keys = {"row": index.to_flat_index().repeat(len(values)), "time": np.tile(labels, len(index))}
    return pd.DataFrame(keys | {name: each.ravel() for name, each in table.items()})


def _check_models(fits: Sequence[Fitted], observed: bool) -> None:
    for fitted in fits:
        inputs = fitted.setup.inputs
        if not inputs.formula.survival or inputs.is_matched:
            raise OsmeeError(
                f"An absolute risk needs a Cox model of a cohort, but {inputs.formula.text} is not "
                "one. Write the response as Surv(time, event). Matched sets give only ratios."
            )
        inputs.refuse({"get_risk()": True, "cov_type=": fitted.clusters is not None})
    formulas = [each.setup.inputs.formula for each in fits]
    if len({each.response[-1] for each in formulas}) < len(fits):
        raise OsmeeError("competing= must hold the fits of the other causes, each once.")
    if len({each.response[:-1] for each in formulas}) > 1:
        raise OsmeeError("Competing causes must share their times. Use the same columns in Surv().")
    if observed and len(fits) > 1:
        raise OsmeeError('Competing causes need true values. Drop at="observed".')


def _cuts(times: Array, jumps: Sequence[Jumps]) -> Array:
    """Choose the ends of the periods.

    The order of events in one matters only to competing causes.
    """
    events = np.unique(np.concatenate([each.events.times for each in jumps]))
    events = events[(events < times.max()) & (len(jumps) > 1)]
    return np.union1d(times, events[:: 1 + len(events) // _PERIODS])


def _pieces(causes: Sequence[_Cause], ends: Array, observed: bool) -> Iterator[_Piece]:
    problem, *others = (each.fitted.problem(each.sample, observed) for each in causes)
    pairs = zip(others, causes[1:], strict=True)
    competing = [mean_estimands(other, each.fitted.estimate, True)[0] for other, each in pairs]
    estimate, strata = causes[0].fitted.estimate, np.array([each.strata for each in causes])
    layout, size = Layout(problem, estimate.family), len(estimate.fixed)
    numbers = np.arange(problem.n_rows)
    with progress("risks", problem.n_rows) as advance:
        for block in Blocks(problem, estimate.family, Rule(refine=2)).one_by_one():
            rows, ones = numbers[block.rows], np.ones(block.weights.shape)
            by_row, by_node = block.predictors(layout, estimate.coef)
            etas = [by_row[0] + by_node[0], *(each.value[rows] for each in competing)]
            eta, nodes = np.array([each * ones for each in etas]), np.eye(len(ones))[:, :, None]
            first = np.array([block.contract(layout, (at * ones)[None])[:size].T for at in nodes])
            columns = [first, *(each.jacobian[None, rows] for each in competing)]
            cells = max(ends.max() + 1, len(ends)) * max(len(ones), size)
            for shared_strata, at in _runs(strata[:, rows], max(_CELLS // cells, 1)):
                jumps = [
                    each.periods[s].hazards for each, s in zip(causes, shared_strata, strict=True)
                ]
                found = incidence(np.array(jumps), eta[..., at], block.weights[:, at], ends)
                yield _Piece(rows[at], shared_strata, found, [each[:, at] for each in columns])
                advance(len(at))


def _runs(strata: Array, size: int) -> Iterator[tuple[Array, Array]]:
    """Yield each combination of the (C, m) strata, with at most `size` of its rows at a time."""
    for combination in np.unique(strata, axis=1).T:
        rows = np.flatnonzero((combination == strata.T).all(axis=1))
        yield from (
            (combination, rows[start : start + size]) for start in range(0, len(rows), size)
        )


def _by_row(pieces: Iterator[_Piece], causes: Sequence[_Cause], ends: Array) -> tuple[Array, Array]:
    """Give the (n, T) risks and their standard errors."""
    risk, variance = np.zeros((2, len(causes[0].strata), len(ends)))
    for rows, strata, found, columns in pieces:
        risk[rows] = found.risk
        for k, cause in enumerate(causes):
            by_coef = found.by_eta[k].transpose(1, 2, 0) @ columns[k].transpose(1, 0, 2)
            parts = {strata[k]: (found.within[k], found.later[k])}
            variance[rows] += cause.variance(by_coef, parts, ends)
    return risk, np.sqrt(variance)


def _averaged(
    pieces: Iterator[_Piece], causes: Sequence[_Cause], shares: Array, ends: Array
) -> tuple[Array, Array]:
    """Give the (1, T) average risks and their standard errors."""
    risk = np.zeros((1, len(ends)))
    by_coef = [np.zeros((1, len(ends), len(each.fitted.estimate.fixed))) for each in causes]
    parts: list[dict[int, list[Any]]] = [{} for _ in causes]
    for rows, strata, found, columns in pieces:
        weights = shares[None, rows]
        risk += weights @ found.risk
        for k, of_cause in enumerate(columns):
            by_coef[k] += np.tensordot(found.by_eta[k], of_cause * weights.T, ((0, 1), (0, 1)))
            totals = parts[k].setdefault(strata[k], [0.0, 0.0])
            totals[0] += weights @ found.within[k]
            totals[1] += weights @ found.later[k]
    variance = sum(each.variance(by_coef[k], parts[k], ends) for k, each in enumerate(causes))
    return risk, np.sqrt(variance)


def _interval(risk: Array, se: Array, alpha: float) -> Array:
    """Give an interval that is symmetric in log(-log(1 - risk)), so that it stays
    within 0 and 1.
    """
    hazard = -np.log1p(-np.minimum(risk, 1 - 1e-12))
    relative = se / np.maximum(np.exp(-hazard) * hazard, 1e-300)
    ends = interval(np.zeros(risk.shape), np.minimum(relative, 100), None, alpha, np.inf)
    return np.asarray(-np.expm1(-hazard * np.exp(ends)))

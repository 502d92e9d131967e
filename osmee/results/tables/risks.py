"""Absolute risks from Cox models, with their intervals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from osmee._arrays import Array
from osmee._errors import OsmeeError
from osmee.data.new_data import at_readings, read_new_data
from osmee.data.sample import Sample
from osmee.diagnostics.new_rows import new_row_cautions
from osmee.diagnostics.survival_checks import late_time_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.fitted import Fitted
from osmee.inference.absolute_risk import Jumps, incidence
from osmee.inference.estimands import mean_estimands
from osmee.quadrature.nodes import Rule
from osmee.results.tables.intervals import interval
from osmee.results.tables.population import population_shares
from osmee.results.tables.survival import read_times
from osmee.solver.blocks import Blocks
from osmee.solver.problem import Layout

#: Rows are taken a few at a time, so that rows times event times stays under this.
_CELLS = 20_000


class _Cause(NamedTuple):
    fitted: Fitted
    jumps: Jumps
    sample: Sample

    @property
    def strata(self) -> Array:
        strata = self.sample.strata
        return np.zeros(len(self.sample.counts), int) if strata is None else strata


class _Piece(NamedTuple):
    """Some rows' (T, m) risks. For each cause: the (T, m, P) derivatives by its coefficients, the
    places of the jumps that they meet, and the (T, m, k) derivatives by the logs of those."""

    rows: Array
    risk: Array
    slopes: list[tuple[Array, Array, Array]]


def risk_frame(
    fits: Sequence[Fitted],
    data: Any,
    times: Any,
    average: bool,
    at: str | None,
    readings: Any,
    alpha: float,
) -> pd.DataFrame:
    """`fits` are the cause of interest, and then those that compete with it."""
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
        causes = []
        for fitted, rows in zip(fits, found, strict=True):
            assert rows.sample is not None
            columns = fitted.setup.naive_columns if observed else fitted.columns
            warn(*new_row_cautions(fitted.setup.inputs, columns, rows))
            jumps = Jumps.of(fitted.problem(fitted.sample, True), fitted.estimate)
            sample = rows.sample.take(np.flatnonzero(complete[rows.complete]))
            causes.append(_Cause(fitted, jumps, sample))
        warn(*late_time_cautions(values, causes[0].jumps.events.last[np.unique(causes[0].strata)]))
        pieces = _pieces(causes, values, observed)
        if average:
            shares = population_shares(fits[0].setup.inputs, data, found[0].labels, complete)
            pieces = iter([_averaged(pieces, causes, shares)])
        for piece in pieces:
            places = piece.rows if average else np.flatnonzero(complete)[piece.rows]
            risk[places], se[places] = piece.risk.T, _standard_errors(piece, causes).T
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
        if inputs.formula.random or fitted.clusters is not None:
            raise OsmeeError(
                "The interval of a risk takes the rows as independent, so the model may have no "
                "re(), survey= or cov_type=. predict_survival() gives the estimate alone."
            )
    formulas = [each.setup.inputs.formula for each in fits]
    if len({each.response[-1] for each in formulas}) < len(fits):
        raise OsmeeError("competing= must hold the fits of the other causes, each once.")
    if len({each.response[:-1] for each in formulas}) > 1:
        raise OsmeeError("Competing causes must share their times. Use the same columns in Surv().")
    if observed and len(fits) > 1:
        raise OsmeeError('Competing causes need true values. Drop at="observed".')


def _pieces(causes: Sequence[_Cause], times: Array, observed: bool) -> Iterator[_Piece]:
    """By each combination of the causes' strata."""
    combinations = np.array([cause.strata for cause in causes])
    for strata in np.unique(combinations, axis=1).T:
        pairs = zip(causes, strata, strict=True)
        places = [np.arange(*cause.jumps.events.starts[at : at + 2]) for cause, at in pairs]
        rows = np.flatnonzero((strata == combinations.T).all(axis=1))
        size = max(_CELLS // (1 + sum(map(len, places))), 1)
        for start in range(0, len(rows), size):
            yield from _in_one_stratum(causes, places, rows[start : start + size], times, observed)


def _in_one_stratum(
    causes: Sequence[_Cause], places: list[Array], rows: Array, times: Array, observed: bool
) -> Iterator[_Piece]:
    own_times = [cause.jumps.events.times[at] for cause, at in zip(causes, places, strict=True)]
    grid = np.unique(np.concatenate(own_times))
    slots, jumps = (
        [np.searchsorted(grid, each) for each in own_times],
        np.zeros((len(causes), len(grid))),
    )
    for k, cause in enumerate(causes):
        jumps[k, slots[k]] = cause.jumps.hazards[places[k]]
    problem, *others = (each.fitted.problem(each.sample.take(rows), observed) for each in causes)
    pairs = zip(others, causes[1:], strict=True)
    competing = [mean_estimands(other, each.fitted.estimate, True)[0] for other, each in pairs]
    estimate = causes[0].fitted.estimate
    layout = Layout(problem, estimate.family)
    for block in Blocks(problem, estimate.family, Rule(refine=2)).map(lambda b: b, keep=False):
        by_row, by_node = block.predictors(layout, estimate.coef)
        ones = np.ones(block.weights.shape)
        eta = [by_row[0] + by_node[0], *(each.value[block.rows] for each in competing)]
        passed = np.searchsorted(grid, times, "right")
        found = incidence(jumps, np.array([each * ones for each in eta]), block.weights, passed)
        first = [
            block.contract(layout, each[None])[: len(estimate.fixed)].T
            for each in found.by_eta[:, 0]
        ]
        by_coef = [np.array(first)]
        for k, each in enumerate(competing, 1):
            by_coef.append(found.by_eta[:, k, 0, :, None] * each.jacobian[block.rows])
        slopes = [
            (by_coef[k], places[k], found.by_log_jump[:, k][..., slots[k]])
            for k in range(len(causes))
        ]
        yield _Piece(rows[block.rows], found.risk, slopes)


def _averaged(pieces: Iterator[_Piece], causes: Sequence[_Cause], shares: Array) -> _Piece:
    risk: Any = 0.0
    by_coef: list[Any] = [0.0] * len(causes)
    by_jump: dict[int, Array] = {}
    for piece in pieces:
        weights = shares[None, piece.rows]
        risk = risk + piece.risk @ weights.T
        for k, (coef, places, jump) in enumerate(piece.slopes):
            by_coef[k] = by_coef[k] + weights @ coef
            every = by_jump.setdefault(k, np.zeros((len(risk), 1, len(causes[k].jumps.hazards))))
            every[..., places] += weights @ jump
    slopes = [(by_coef[k], np.arange(each.shape[-1]), each) for k, each in by_jump.items()]
    return _Piece(np.zeros(1, int), risk, slopes)


def _standard_errors(piece: _Piece, causes: Sequence[_Cause]) -> Array:
    variance = np.zeros(piece.risk.shape)
    for cause, (by_coef, places, by_jump) in zip(causes, piece.slopes, strict=True):
        total = by_coef - by_jump @ cause.jumps.risk_set_means[places]
        variance += (total @ cause.fitted.estimate.covariance * total).sum(axis=-1)
        variance += by_jump**2 @ cause.jumps.variances[places]
    return np.sqrt(variance)


def _interval(risk: Array, se: Array, alpha: float) -> Array:
    """Symmetric in the log of the cumulative hazard, -log(1 - risk), so it stays within 0 and 1."""
    hazard = -np.log1p(-np.minimum(risk, 1 - 1e-12))
    relative = se / np.maximum(np.exp(-hazard) * hazard, 1e-300)
    ends = interval(np.zeros(risk.shape), np.minimum(relative, 100), None, alpha, np.inf)
    return np.asarray(-np.expm1(-hazard * np.exp(ends)))

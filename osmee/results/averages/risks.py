"""Absolute risks from Cox models, with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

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
from osmee.fitting.finished.standardisation import Standardisation, design_covariance, strata_of
from osmee.inference.estimate import Estimate
from osmee.inference.predictive import averaging
from osmee.inference.predictive.estimands import mean_estimands
from osmee.inference.predictive.risk_outcomes import Competitor, Risks
from osmee.quadrature.nodes import Rule
from osmee.results.averages.population import population_shares, warn_of_readings
from osmee.results.tables.intervals import interval
from osmee.results.tables.survival import read_times
from osmee.solver.passes.blocks import Blocks
from osmee.solver.problem import Layout, Problem

_RULE = Rule(refine=2)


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
        samples = []
        for fitted, rows in zip(fits, found, strict=True):
            assert rows.sample is not None
            columns = fitted.setup.naive_columns if observed else fitted.columns
            warn(*new_row_cautions(fitted.setup.inputs, columns, rows))
            samples.append(rows.sample.take(np.flatnonzero(complete[rows.complete])))
        problem, risks = fits[0].problem(samples[0], observed), _risks(fits, samples, values)
        if average:
            warn_of_readings(fits[0], found[0], observed)
            shares = population_shares(fits[0], data, found[0], complete)
            mean = averaging.average(problem, fits[0].estimate, risks, shares, _RULE).estimand
            risk, se = mean.value, mean.se(fits[0].estimate)
        else:
            risk[complete], se[complete] = _by_row(problem, fits[0].estimate, risks)
    return risk_table(fits[0], index, labels, risk.ravel(), se.ravel(), alpha)


def risk_table(
    fitted: Fitted, rows: pd.Index, times: pd.Index, risk: Array, se: Array, alpha: float
) -> pd.DataFrame:
    """Tabulate each row's risk at each time.

    The interval is symmetric in log(-log(1 - risk)), so that it stays within 0 and 1.
    """
    hazard = -np.log1p(-np.minimum(risk, 1 - 1e-12))
    relative = se / np.maximum(np.exp(-hazard) * hazard, 1e-300)
    ends = interval(np.zeros(risk.shape), np.minimum(relative, 100), None, alpha, fitted.df)
    lower, upper = -np.expm1(-hazard * np.exp(ends))
    keys = {"row": rows.to_flat_index().repeat(len(times)), "time": np.tile(times, len(rows))}
    return pd.DataFrame(keys | {"risk": risk, "se": se, "lower": lower, "upper": upper})


def _check_models(fits: Sequence[Fitted], observed: bool) -> None:
    for fitted in fits:
        inputs = fitted.setup.inputs
        if not inputs.formula.survival or inputs.is_matched:
            raise OsmeeError(
                f"An absolute risk needs a Cox model of a cohort, but {inputs.formula.text} is not "
                "one. Write the response as Surv(time, event). Matched sets give only ratios."
            )
        inputs.refuse({"get_risk()": True})
    formulas = [each.setup.inputs.formula for each in fits]
    if len({each.response[-1] for each in formulas}) < len(fits):
        raise OsmeeError("competing= must hold the fits of the other causes, each once.")
    if len({each.response[:-1] for each in formulas}) > 1:
        raise OsmeeError("Competing causes must share their times. Use the same columns in Surv().")
    if observed and len(fits) > 1:
        raise OsmeeError('Competing causes need true values. Drop at="observed".')


def _risks(fits: Sequence[Fitted], samples: Sequence[Sample], times: Array) -> Risks:
    populations = [*map(Standardisation, fits)]
    jumps = [each.jumps for each in populations]
    strata = np.array([*map(strata_of, samples)])
    warn(*late_time_cautions(times, jumps[0].events.last[np.unique(strata[0])]))
    competitors = [
        Competitor(
            mean_estimands(fit.problem(rows, False), fit.estimate, True)[0], fit.estimate.covariance
        )
        for fit, rows in zip(fits[1:], samples[1:], strict=True)
    ]
    risks = Risks.by(times, jumps, [*map(design_covariance, fits)], strata)
    pairs = zip(risks.periods, populations, strict=True)
    periods = [each.carried(population.directions.moves) for each, population in pairs]
    return replace(risks, periods=periods, competitors=competitors)


def _by_row(problem: Problem, estimate: Estimate, risks: Risks) -> tuple[Array, Array]:
    """Give the (n, T) risks and their standard errors."""
    layout, numbers = Layout(problem, estimate.family), np.arange(problem.n_rows)
    covariances = [estimate.covariance, *(each.covariance for each in risks.competitors)]
    risk, variance = np.zeros((2, problem.n_rows, len(risks.ends)))
    with progress("risks", problem.n_rows) as advance:
        for block in Blocks(problem, estimate.family, _RULE).one_by_one():
            # Each cause's (J or 1, m, P) columns at the nodes.
            ones, rows = np.ones(block.weights.shape), numbers[block.rows]
            nodes = np.eye(len(ones))[:, :, None]
            first = [block.contract(layout, (at * ones)[None])[: layout.n_fixed].T for at in nodes]
            columns = [np.array(first), *(c.eta.jacobian[None, rows] for c in risks.competitors)]
            for at, strata, found in risks.pieces(block, layout, estimate):
                risk[rows[at]] = found.risk.sum(axis=0)
                for k, (periods, covariance) in enumerate(
                    zip(risks.periods, covariances, strict=True)
                ):
                    slopes, own = periods.through(
                        strata[k], found.within[k], found.later[k], risks.ends
                    )
                    slopes += found.by_eta[k].transpose(1, 2, 0) @ columns[k][:, at].transpose(
                        1, 0, 2
                    )
                    variance[rows[at]] += own + (slopes @ covariance * slopes).sum(axis=-1)
                advance(len(at))
    return risk, np.sqrt(variance)

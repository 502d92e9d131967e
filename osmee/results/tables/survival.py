"""Survival curves, and the check of proportional hazards."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, show
from osmee.data.columns import dtypes
from osmee.data.inputs import Inputs
from osmee.data.new_data import at_readings, read_new_data, training_rows
from osmee.data.outcome.follow_up import is_dated
from osmee.diagnostics.of_data.new_rows import new_row_cautions
from osmee.diagnostics.of_data.survival_checks import late_time_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.predictive.means import FINE
from osmee.responses.cox.hazards import Cox
from osmee.solver.passes.blocks import Block, Blocks
from osmee.solver.problem import Layout


def survival_frame(
    fitted: Fitted, data: Any, times: Any, at: str | None, readings: Any
) -> pd.DataFrame:
    inputs, estimate = fitted.setup.inputs, fitted.estimate
    if not isinstance(family := estimate.family, Cox) or inputs.formula.is_conditional:
        raise OsmeeError(
            f"predict_survival needs a survival model, but this one is {family.name}. Write the "
            "response as Surv(time, event)."
        )
    observed = at_readings(at, readings)
    labels, values = read_times(inputs, times)
    if data is None and readings is None:
        rows = training_rows(inputs, observed and fitted.corrected)
    else:
        arguments = {"offset": None, "exposure": None}
        rows = read_new_data(inputs, data, observed, arguments, True, readings)
        columns = fitted.setup.naive_columns if observed else fitted.columns
        warn(*new_row_cautions(inputs, columns, rows))
    result = np.full((len(rows.labels), len(values)), np.nan)
    if (sample := rows.sample) is not None:
        problem, baseline = fitted.problem(sample, observed), family.baseline
        assert baseline is not None
        layout = Layout(problem, family)
        stratum = np.zeros(problem.n_rows, int) if sample.strata is None else sample.strata
        present, stratum = np.unique(stratum, return_inverse=True)
        warn(*late_time_cautions(values, baseline.events.last[present]))
        hazards = baseline.cumulative[baseline.events.latest(present[:, None], values)]

        def visit(block: Block) -> tuple[Array | slice, Array]:
            by_row, by_node = block.predictors(layout, estimate.coef)
            ratio = np.exp(np.minimum(by_row[0] + by_node[0] + family.log_level, 200))
            each = (np.exp(-ratio * hazard) for hazard in hazards[stratum[block.rows]].T)
            return block.rows, np.array([(block.weights * s).sum(axis=0) for s in each]).T

        survival = np.empty((problem.n_rows, len(values)))
        for place, of_block in Blocks(problem, family, FINE).map(visit, keep=False):
            survival[place] = np.minimum(of_block, 1)
        result[rows.complete] = survival
    return pd.DataFrame(result, rows.labels, labels)


def read_times(inputs: Inputs, times: Any) -> tuple[pd.Index, Array]:
    code = inputs.formula.response[-2]
    dated = is_dated(inputs.evaluator, code)
    try:
        labels = pd.Index(times if np.ndim(times) else [times])
        column = pd.Series(labels)
        column = dtypes.as_dates(column) if dated else dtypes.tidy(column, "times", labels)
        values = dtypes.as_numbers(column, "times", labels)
        usable = len(values) and (dated or (column.dtype.kind != "M" and values.min() >= 0))
    except (TypeError, ValueError):
        usable = False
    if not (usable and np.isfinite(values).all()):
        raise OsmeeError(
            f"times={show(times)} must list {'dates' if dated else 'times of 0 or more'} on the "
            f"scale of {code}, with nothing missing."
        )
    return labels, values


def plotted_times(fitted: Fitted) -> Any:
    """Choose times from the origin, or from just before a late first event, to the last event."""
    family, inputs = fitted.estimate.family, fitted.setup.inputs
    if not isinstance(family, Cox) or family.baseline is None or inputs.formula.is_conditional:
        return np.zeros(1)  # get_risk() refuses such a model
    first, last = family.baseline.events.times.min(), family.baseline.events.times.max()
    times = np.linspace(max(first - (last - first) / 99, min(first, 0)), last, 100)
    is_date = is_dated(inputs.evaluator, inputs.formula.response[-2])
    return dtypes.to_dates(times) if is_date else times

"""The difference or ratio of the predictions for two frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_choice
from osmee.data.new_data import read_new_data
from osmee.diagnostics.of_data.new_rows import new_row_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.inference.estimate import Estimate
from osmee.inference.predictive import averaging
from osmee.inference.predictive.estimands import Estimand, mean_estimands
from osmee.inference.predictive.means import predict
from osmee.results.averages.population import population_shares, warn_of_readings
from osmee.results.prediction import PredictionTable
from osmee.results.tables.intervals import summarised
from osmee.solver.problem import Problem


class ContrastResults(PredictionTable):
    """This holds differences or ratios of predictions, from `GAMResults.contrast`."""

    def __init__(
        self, fitted: Fitted, a: Any, b: Any, which: str, average: bool, ratio: bool
    ) -> None:
        linear = check_choice("which", which, ("mean", "linear")) == "linear"
        if ratio and linear:
            raise OsmeeError('ratio=True divides means, or hazards. Drop which="linear".')
        inputs, arguments = fitted.setup.inputs, {"offset": None, "exposure": None}
        sides = [read_new_data(inputs, each, False, arguments) for each in (a, b)]
        sizes = [len(each.labels) for each in sides]
        if len(set(sizes) - {1}) > 1:
            raise OsmeeError(
                f"contrast pairs rows by position, but a has {sizes[0]} and b has {sizes[1]}. Give "
                "them the same number, or give one of them a single row."
            )
        labels, complete = sides[np.argmax(sizes)].labels, sides[0].complete & sides[1].complete
        found, problems = [], []
        largest = int(np.argmax(sizes))
        shares = (
            population_shares(fitted, (a, b)[largest], sides[largest], complete)
            if average
            else None
        )
        for rows in sides:
            warn(*new_row_cautions(inputs, fitted.columns, rows))
            if rows.sample is not None and complete.any():
                places = np.broadcast_to(rows.complete.cumsum() - 1, complete.shape)[complete]
                problems.append(fitted.problem(rows.sample.take(places), observed=False))
                found.append(_estimands(problems[-1], fitted.estimate, linear, shares))
        if average and len(problems) == 2 and _rows_differ(problems, fitted, linear, ratio):
            warn_of_readings(fitted, sides[largest])
        if average:
            labels, complete = pd.Index(["average"]), np.array([bool(found)])
        super().__init__(fitted, labels, complete, linear)
        self._fitted, self._ratio = fitted, ratio
        self._of_hazards = inputs.family.is_hazard and not (linear or ratio)
        self._estimands = [
            _logarithm(a) - _logarithm(b) if ratio else a - b for a, b in zip(*found, strict=True)
        ]

    def _frame(self, alpha: float, **more: Any) -> pd.DataFrame:
        frame = super()._frame(alpha, **more)
        if not self._of_hazards:
            return frame
        named = frame.rename(columns=lambda name: name.replace("mean", "hr_difference"))
        return pd.concat([named, frame], axis=1)

    def _summary(self, alpha: float) -> Array:
        return np.stack([summarised(self._fitted, each, alpha) for each in self._estimands], axis=1)

    def _value(self) -> Array:
        values = np.array([each.value for each in self._estimands])
        return np.exp(values) if self._ratio else values

    def _se(self) -> Array:
        errors = np.array([each.se(self._fitted.estimate) for each in self._estimands])
        return errors * self._value() if self._ratio else errors

    def _interval(self, alpha: float) -> Sequence[Array]:
        ends = self._summary(alpha)[2:]
        return list(np.exp(ends) if self._ratio else ends)


def _rows_differ(sides: Sequence[Problem], fitted: Fitted, linear: bool, ratio: bool) -> bool:
    """Tell whether the rows have different contrasts. If not, it does not matter what they hold."""
    a, b = (predict(each, fitted.estimate, linear).value for each in sides)
    with np.errstate(all="ignore"):
        each = a / b if ratio else a - b
    return not np.allclose(each, each[:, :1], rtol=1e-8, atol=0)


def _estimands(
    problem: Problem, estimate: Estimate, linear: bool, shares: Array | None
) -> list[Estimand]:
    """Give each output's predictions for the rows or, with `shares`, their average."""
    if shares is None:
        return mean_estimands(problem, estimate, linear)
    found = averaging.average(problem, estimate, averaging.Means(linear), shares).estimand
    return [found.combined(output[None]) for output in np.eye(len(found.value))]


def _logarithm(means: Estimand) -> Estimand:
    """Take the log of an estimand by the delta method, d log(m) = dm / m."""
    if (means.value <= 0).any():
        raise OsmeeError(
            f"ratio=True needs positive predictions, but one is {means.value.min():.4g}. Drop it "
            "for the difference."
        )
    shape = len(means.value), len(means.value)
    return replace(
        means.combined(sparse.dia_array((1 / means.value[None], [0]), shape)),
        value=np.log(means.value),
    )

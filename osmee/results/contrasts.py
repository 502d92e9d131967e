"""The difference between the predictions for two frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from osmee._arrays import Array
from osmee._errors import OsmeeError, check_choice
from osmee.data.new_data import read_new_data
from osmee.diagnostics.new_rows import new_row_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.fitted import Fitted
from osmee.inference.estimands import mean_estimands
from osmee.results.intervals import summarised
from osmee.results.prediction import PredictionTable


class ContrastResults(PredictionTable):
    """Differences of predictions with their uncertainty, from `GAMResults.contrast`."""

    def __init__(self, fitted: Fitted, a: Any, b: Any, which: str, average: bool) -> None:
        linear = check_choice("which", which, ("mean", "linear")) == "linear"
        inputs, arguments = fitted.setup.inputs, {"offset": None, "exposure": None}
        sides = [read_new_data(inputs, each, False, arguments) for each in (a, b)]
        sizes = [len(each.labels) for each in sides]
        if len(set(sizes) - {1}) > 1:
            raise OsmeeError(
                f"contrast pairs rows by position, but a has {sizes[0]} and b has {sizes[1]}. Give "
                "them the same number, or give one of them a single row."
            )
        labels, complete = sides[np.argmax(sizes)].labels, sides[0].complete & sides[1].complete
        found = []
        for rows in sides:
            warn(*new_row_cautions(inputs, fitted.columns, rows))
            if rows.sample is not None and complete.any():
                places = np.broadcast_to(rows.complete.cumsum() - 1, complete.shape)[complete]
                problem = fitted.problem(rows.sample.take(places), observed=False)
                weights = np.full(len(places), 1 / len(places)) if average else None
                found.append(mean_estimands(problem, fitted.estimate, linear, weights))
        if average:
            labels, complete = pd.Index(["average"]), np.array([bool(found)])
        super().__init__(fitted, labels, complete, linear)
        self._fitted, self._estimands = fitted, [a - b for a, b in zip(*found, strict=True)]

    def _summary(self, alpha: float) -> Array:
        return np.stack([summarised(self._fitted, each, alpha) for each in self._estimands], axis=1)

    def _value(self) -> Array:
        return np.array([each.value for each in self._estimands])

    def _se(self) -> Array:
        return np.array([each.se(self._fitted.estimate) for each in self._estimands])

    def _interval(self, alpha: float) -> Sequence[Array]:
        return list(self._summary(alpha)[2:])

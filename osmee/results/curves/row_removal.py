"""Drop a fit's training rows, and keep what its summary and its curves need of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.curves.traces import likely_values
from osmee.results.tables.fit_statistics import TOTALS, FitStatistics


def without_rows(fitted: Fitted) -> Fitted:
    statistics = tuple(map(_kept_statistics, (fitted, fitted.naive)))
    clusters = fitted.clusters and fitted.clusters.without_rows()
    setup = fitted.setup.without_rows()
    return replace(fitted, setup=setup, statistics=statistics, clusters=clusters)


def _kept_statistics(fitted: Fitted) -> dict[str, Any]:
    statistics, (flatness, wiggles) = FitStatistics(fitted), fitted.test_components
    noisy = range(len(fitted.setup.error_model.predictors) * fitted.corrected)
    return {name: statistics.total(name) for name in TOTALS} | {
        "flatness": [*flatness],
        "wiggles": [*wiggles],
        "proportionality": fitted.proportionality,
        "likely_values": [likely_values(fitted, number) for number in noisy],
    }

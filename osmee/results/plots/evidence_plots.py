"""The evidence for each error model: repeats, validated rows and stated standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.data.readings.history import latest
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.first_stage.fitted.predictor import Predictor, working_scale
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.fitting.finished.finished_fit import Fitted
from osmee.results.plots.axes import column_name, plain

_MOST_POINTS, _PATHS = 3000, 5


def evidence_panels(fitted: Fitted) -> Iterator[Callable[[Any], None]]:
    """Give, for each panel, a function that draws it on some axes."""
    for predictor, raw in zip(
        fitted.setup.error_model.predictors, fitted.sample.readings, strict=True
    ):
        if predictor.spec.time:
            yield partial(_paths, predictor, raw)
            continue
        readings = working_scale(predictor.spec, predictor.adjusted(raw).with_outside())
        units = Units(np.ones(len(readings.index)), readings.subjects)
        data = UnitReadings.of(readings, units, predictor.design.repeats)
        if np.isfinite(data.truth).any():
            yield partial(_validation, predictor, data)
        elif len(data.pairs[0]):
            yield partial(_repeats, predictor, data)
        if data.se is not None and np.ptp(data.se[data.weight > 0]):
            yield partial(_standard_errors, predictor, data)


def _scatter(ax: Any, x: Array, y: Array, title: str, labels: tuple[str, str]) -> None:
    shown = np.argsort(x)[:: -(-len(x) // _MOST_POINTS)]
    ax.plot(x[shown], y[shown], ".", color="0.55", ms=3, alpha=0.5)
    ax.set(title=plain(title), xlabel=plain(labels[0]), ylabel=plain(labels[1]))


def _name(predictor: Predictor, code: str | None) -> str:
    return "log " * predictor.spec.form.is_logged + column_name(str(code))


def _repeats(predictor: Predictor, data: UnitReadings, ax: Any) -> None:
    (first, later), design = data.pairs, predictor.design
    mean, difference = (
        (data.value[first] + data.value[later]) / 2,
        data.value[later] - data.value[first],
    )
    labels = "mean of two readings", "later reading minus first"
    _scatter(ax, mean, difference, f"Repeats of {_name(predictor, predictor.spec.reading)}", labels)
    x = np.linspace(mean.min(), mean.max(), 100)
    sd = 2**0.5 * design.mean_and_sd(data, x)[1]
    ax.axhline(0, color="0.2", lw=0.8)
    ax.plot(x, 2 * sd, color="C0", label="± 2 SD, as fitted")
    ax.plot(x, -2 * sd, color="C0")
    ax.legend(frameon=False, fontsize="small")


def _paths(predictor: Predictor, recorded: Readings, ax: Any) -> None:
    """Draw subjects that lie evenly from low to high, among those with the most readings."""
    assert recorded.history is not None
    history, spec = recorded.history, predictor.spec
    sizes = np.bincount(history.subject)
    long = np.flatnonzero(sizes >= np.median(sizes[sizes > 0]))
    long = long[np.argsort(np.bincount(history.subject, history.value)[long] / sizes[long])]
    for number, subject in enumerate(long[(np.arange(_PATHS) * 2 + 1) * len(long) // (2 * _PATHS)]):
        is_subject = history.subject == subject
        times = np.linspace(history.time[is_subject].min(), history.time[is_subject].max(), 60)
        rows = np.flatnonzero(history.row_subject == subject)
        rows = rows[latest(0 * rows, history.row_time[rows], np.zeros(60, int), times)]
        along = recorded.take(rows, 0 * rows)
        assert along.history is not None
        along = replace(along, history=replace(along.history, row_time=times, is_prospective=False))
        ax.plot(history.time[is_subject], history.value[is_subject], ".", color=f"C{number}")
        ax.plot(times, predictor.adjusted(along).first, color=f"C{number}")
    reading, time = (plain(column_name(str(code))) for code in (spec.reading, spec.time))
    ax.set(title="Some subjects' readings and paths", xlabel=time, ylabel=reading)


def _validation(predictor: Predictor, data: UnitReadings, ax: Any) -> None:
    spec, design, truth = predictor.spec, predictor.design, data.truth[data.unit]
    rows = np.isfinite(truth) & (data.weight > 0)
    labels = _name(predictor, spec.truth), _name(predictor, spec.reading)
    _scatter(ax, truth[rows], data.value[rows], f"Validation of {labels[1]}", labels)
    x = np.linspace(truth[rows].min(), truth[rows].max(), 200)
    ax.plot(x, design.mean_and_sd(data, x)[0], color="C0", lw=2, label="calibration")
    ax.legend(frameon=False, fontsize="small")


def _standard_errors(predictor: Predictor, data: UnitReadings, ax: Any) -> None:
    assert data.se is not None
    rows, name = data.weight > 0, _name(predictor, predictor.spec.reading)
    labels = name, column_name(str(predictor.spec.sigma_w))
    _scatter(ax, data.value[rows], data.se[rows], f"Standard errors of {name}", labels)
    if data.se[rows].max() > 30 * data.se[rows].min() > 0:
        ax.set_yscale("log")

"""Reasons to doubt an average over a frame of rows that the caller has made."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.data.design.selection import mean_codes
from osmee.data.inputs import Inputs
from osmee.data.new_data import NewData
from osmee.data.sample import Sample
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.predictor import Predictor

#: Fewer rows than this are taken as cases that were written by hand, and not as a sample.
_FEWEST_AVERAGED = 20


def averaged_reading_cautions(
    inputs: Inputs, model: ErrorModel, rows: NewData, observed: bool
) -> Iterator[str]:
    """Warn of an average over rows that does not standardise as its caller will suppose.

    At true values, the rows may hold readings, which vary too much. At readings, a covariate may
    have been set to another value, which moves the true value's distribution along with it.
    """
    if rows.rows is None or rows.sample is None or len(rows.rows.labels) < _FEWEST_AVERAGED:
        return
    advice = "For a mean or a risk that is standardised over the true values, use effect()."
    own, formula = inputs.evaluator.columns, inputs.formula
    columns = {name: each for name, each in rows.rows.columns.items() if name in own}
    matched = _among_the_fitted(inputs, rows.rows.labels)
    is_same = {name: _is_same(each, own[name], matched) for name, each in columns.items()}
    noisy = {each.spec.label: each for each in model.predictors if each.is_noisy}
    for spec in (s for s in formula.latent if s.label in noisy or s in formula.factors):
        names = [name for name in inputs.evaluator.columns_of(spec.reading) if name in columns]
        are_fitted = all(is_same[name] for name in names)
        if not observed and any(columns[name].nunique() > 1 for name in names):
            if are_fitted or (
                spec.label in noisy and _varies_as_readings(inputs, rows.sample, noisy[spec.label])
            ):
                yield (
                    f"{spec.label}: the average takes {spec.reading} as the true value, but these "
                    f"rows seem to hold readings, so it is biased. {advice}"
                )
        elif observed:
            for name in (name for name in columns if name not in names):
                is_set = columns[name].nunique() == 1 < own[name].nunique() and not is_same[name]
                if is_set and name in _given_columns(inputs):
                    yield (
                        f"{spec.label}: {name} has one value in all these rows. If you set it so, "
                        f'at="observed" moves the true {spec.reading} with it, which brings its '
                        f"confounding back. {advice}"
                    )


def _among_the_fitted(inputs: Inputs, labels: pd.Index) -> Array:
    """Find each row's place among the rows of the fit, by its label, or give -1."""
    own = inputs.evaluator.labels
    if own.equals(labels):
        return np.arange(len(own))
    return own.get_indexer(labels) if own.is_unique else np.full(len(labels), -1)


def _is_same(column: pd.Series, own: pd.Series, places: Array) -> bool:
    """Tell whether most rows are rows of the fit, and hold the value that they had in it."""
    values, found = column.to_numpy(object)[places >= 0], own.to_numpy(object)[places[places >= 0]]
    return 2 * len(values) > len(places) and bool(np.mean(values == found) > 0.99)


def _given_columns(inputs: Inputs) -> list[Hashable]:
    codes = [*mean_codes(inputs.formula), *inputs.formula.strata]
    return [name for code in codes for name in inputs.evaluator.columns_of(code)]


def _varies_as_readings(inputs: Inputs, sample: Sample, predictor: Predictor) -> bool:
    """Tell whether some rows' values vary more as readings would than as true values would.

    An even grid is neither.
    """
    smooths = zip(inputs.formula.smooths, sample.variables, strict=True)
    values = next((x for smooth, x in smooths if smooth.label == predictor.spec.label), np.zeros(1))
    if len(steps := np.diff(values)) == 0 or np.allclose(steps, steps[0]):
        return False
    values = np.log(np.abs(values) + 1e-300) if predictor.spec.form.is_logged else values
    return bool(values.var() > predictor.spread**2 + predictor.design.sigma_in_x**2 / 2)

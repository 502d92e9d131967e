"""The response as its family needs it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, name_rows, show
from osmee.common.limits import MAX_CLASSES
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator, Labels
from osmee.data.readings.detection_limits import is_below, read_limit, read_reading
from osmee.data.readings.error_bars import read_bars
from osmee.formula.specs import ErrorSpec, Formula
from osmee.responses.families.categorical import Categorical
from osmee.responses.families.counts import Binomial
from osmee.responses.families.measured import ErrorBars
from osmee.responses.family import Family

_BINARY_WORDS = ({"no": 0, "yes": 1}, {"false": 0, "true": 1}, {"n": 0, "y": 1}, {"0": 0, "1": 1})


class Response(NamedTuple):
    """This holds the (K, n) `values` of the response.

    `classes` name its rows, or are the non-event and the event.

    `errors` are those of a measured response. If repeats gave them their size, that estimate has
    `error_df` degrees of freedom. `guesses` and `truth` are as in `Sample`.
    """

    values: Array
    trials: Array | float = 1.0
    classes: tuple[object, ...] = ()
    errors: ErrorBars | None = None
    error_df: float | None = None
    guesses: Array | None = None
    truth: Array | None = None


def read_response(
    evaluator: Evaluator, formula: Formula, family: Family, counts: Array
) -> Response:
    """Read the response. The rows' `counts` serve only to pool the variance of its repeats."""
    codes, rows, name = formula.response, evaluator.training, formula.response_label
    if formula.response_error is not None:
        return _measured(evaluator, formula.response_error, counts)
    if formula.is_conditional:
        return _cases(evaluator, name)
    if family.is_hazard:
        return _events(evaluator, codes)
    if len(codes) == 2:
        return _counts(
            np.array([evaluator.numbers(code, rows) for code in codes]), name, family, rows.labels
        )
    value = evaluator.value(name, rows)
    if isinstance(family, Categorical):
        return _classes(value, name, family)
    if isinstance(value, Labels) and isinstance(family, Binomial):
        return _binary(value, name)
    if not isinstance(value, Labels) and value.ndim == 2:
        return _counts(value.T, name, family, rows.labels)
    y = evaluator.numbers(name, rows)
    if (bad := ~family.allows(y)).any():
        raise OsmeeError(
            f"The response {name} is {y[bad][0]:g} in {name_rows(rows.labels, bad)}, but the "
            f"{family.name} family needs values {family.allowed}. Correct them, or choose "
            "another family."
        )
    return Response(y[None])


def _measured(evaluator: Evaluator, spec: ErrorSpec, counts: Array) -> Response:
    rows = evaluator.training
    limit, sd = read_limit(evaluator, spec, rows), np.zeros(len(rows.labels))
    y, error_df = read_reading(evaluator, spec.reading, limit, rows), None
    if spec.replicates:
        y, sd, error_df = _mean_of_repeats(evaluator, spec, counts)
    elif spec.bars:
        bars = read_bars(evaluator, spec, rows)
        y, sd = y + np.nan_to_num(bars.mean), bars.sd
    elif spec.sigma_w:
        sd += evaluator.numbers(spec.sigma_w, rows, gaps=True, scalar=True)
    if spec.cv and not spec.replicates:
        sd = np.hypot(sd, spec.cv * y)
    below = is_below(y, limit, spec) | (np.isnan(y) & ~np.isnan(limit))
    y = np.where(below, limit, y)
    dtypes.check_finite(y, spec.reading, rows.labels)
    if (~below).sum() < 3 and below.any():
        raise OsmeeError(
            f"{spec.label}: {spec.reading} is under its detection limit in nearly every row. "
            f"Check that lod={spec.lod} is on its scale."
        )
    if (bad := (sd < 0) | np.isinf(sd) | (np.isnan(sd) & ~below)).any():
        raise OsmeeError(
            f"{spec.label}: sigma_w={spec.sigma_w} is {sd[bad][0]:g} in "
            f"{name_rows(rows.labels, bad)}, but must be a standard deviation: known, and not "
            "negative. Correct or drop those rows."
        )
    sd = np.where(np.isnan(sd), np.nanmedian(sd), sd)
    return Response(y[None], errors=ErrorBars(sd**2, below > 0), error_df=error_df)


def _mean_of_repeats(
    evaluator: Evaluator, spec: ErrorSpec, counts: Array
) -> tuple[Array, Array, float]:
    """Give the mean of each row's repeated responses, its SD, and that SD's degrees of freedom.

    One reading's SD is the stated share of that mean, or else is pooled.
    """
    rows = evaluator.training
    values = np.array([evaluator.numbers(code, rows, gaps=True) for code in spec.reading_names])
    number = np.isfinite(values).sum(axis=0)
    mean = np.nansum(values, axis=0) / number
    if spec.cv:
        return mean, spec.cv * np.abs(mean) / np.sqrt(number), np.inf
    if not (squares := np.nansum((values - mean) ** 2, axis=0) @ counts):
        raise OsmeeError(
            f"{spec.label}: no row has two different readings among "
            f"{', '.join(spec.reading_names)}, so the error variance cannot be estimated. Check "
            "that the columns are not copies of each other, or state sigma_w instead."
        )
    df = float(counts @ (number - 1))
    return mean, np.sqrt(squares / df / number), df


def _cases(evaluator: Evaluator, name: str) -> Response:
    if isinstance(value := evaluator.value(name, evaluator.training), Labels):
        return _binary(value, name)
    if value.ndim > 1 or not np.isin(value, (0, 1)).all():
        raise OsmeeError(f"In matched sets, {name} must be 1 for a case and 0 for a control.")
    return Response(value[None])


def _events(evaluator: Evaluator, codes: tuple[str, ...]) -> Response:
    name, rows = codes[-1], evaluator.training
    if isinstance(value := evaluator.value(name, rows), Labels):
        found = list(_levels(value))
        if any({str(each).strip().lower() for each in found} <= set(w) for w in _BINARY_WORDS):
            return Response(_binary(value, name).values)
    elif value.ndim == 1 and np.isin(value, (0, 1)).all():
        return Response(value[None])
    else:
        found = [int(each) if each.is_integer() else each for each in np.unique(value).tolist()]
    # Numbers put the event last, as R's 1 and 2 do. Words may come in either order.
    events = found[:4] if isinstance(value, Labels) else found[-1:]
    spellings = [f"Surv({', '.join(codes[:-1])}, {name} == {show(each)})" for each in events]
    raise OsmeeError(
        f"Surv: the event {name} is coded {listing(found)}, but must be 0 for censored and 1 for "
        f"an event, or False and True. Say which value is the event, as in "
        f"{' or '.join(spellings)}. The event comes last."
    )


def check_varies(response: Response, name: str, family: Family) -> None:
    y = response.values[0]
    if family.is_hazard and not y.any():
        raise OsmeeError(
            f"{name} has no events, so there is no hazard to estimate. Check that 1 marks an "
            "event, and which rows were dropped."
        )
    if np.ptp(y) == 0 and (family.estimated or y[0] in family.support):
        value = show(response.classes[int(y[0])]) if response.classes else f"{y[0]:g}"
        raise OsmeeError(
            f"The response {name} is constant (every row is {value}), so there is nothing to "
            "explain. Check the column, and which rows were dropped."
        )
    if "zeros" in family.parts:
        _check_zeros(y, name)


def _counts(counts: Array, name: str, family: Family, index: pd.Index) -> Response:
    if not isinstance(family, Binomial) or len(counts) != 2:
        raise OsmeeError(
            f"The response {name} has {len(counts)} columns. Only a binomial family takes two "
            f"(successes + failures); give the {family.name} family one, such as I(a + b)."
        )
    if (bad := (counts < 0).any(axis=0)).any():
        raise OsmeeError(
            f"The response {name} has the negative count {counts[:, bad][:, 0].min():g} in "
            f"{name_rows(index, bad)}. Its columns are successes and failures."
        )
    trials = counts.sum(axis=0)
    return Response(counts[:1] / np.where(trials, trials, 1), trials)


def _levels(labels: Labels) -> pd.Index:
    found = dtypes.levels_of(labels.values)
    if labels.levels is None:
        return found
    stated = [level for level in labels.levels if level in found]
    if len(stated) < len(found):
        raise OsmeeError(f"levels={show(labels.levels)} must list all of {listing(found)}.")
    return pd.Index(stated, dtype=object)


def _binary(labels: Labels, name: str) -> Response:
    levels = _levels(labels)
    codes = dtypes.level_codes(labels.values, levels)
    words = [str(level).strip().lower() for level in levels]
    for meaning in _BINARY_WORDS:
        if set(words) <= set(meaning):
            classes = tuple(
                levels[words.index(word)] if word in words else word for word in meaning
            )
            return Response(
                np.array([meaning[word] for word in words], float)[None, codes], 1.0, classes
            )
    if len(levels) > 2:
        raise OsmeeError(
            f"The response {name} has {len(levels)} labels ({listing(levels)}), but a binomial "
            'needs two. Recode it, or use family="ordinal" or family="multinomial".'
        )
    return Response(codes[None].astype(float), 1.0, tuple(levels))


def _classes(value: Array | Labels, name: str, family: Family) -> Response:
    if not isinstance(value, Labels):
        if value.ndim == 2:
            raise OsmeeError(f"The {family.name} response {name} must be one column of classes.")
        value = Labels(pd.Series(value.astype(np.int64) if (value % 1 == 0).all() else value))
    if family.n_cuts and value.levels is None and dtypes.reads_as_codes(value.values):
        value = Labels(value.values.astype(np.int64))
    column, levels = value.values, _levels(value)
    if not 2 <= len(levels) <= MAX_CLASSES:
        raise OsmeeError(
            f"The {family.name} response {name} has {len(levels)} distinct values "
            f"({listing(levels)}); the limit is 2 to {MAX_CLASSES}. Merge classes, or choose "
            "another family."
        )
    numeric = pd.api.types.infer_dtype(levels) in ("integer", "floating", "boolean")
    ordered = getattr(column.dtype, "ordered", False) or value.levels is not None
    if family.n_cuts and not (ordered or numeric):
        raise OsmeeError(
            f"The ordinal response {name} has labels with no order ({listing(levels)}). Give it "
            f"one: pd.Categorical(df[{name!r}], categories=[...], ordered=True)."
        )
    codes = dtypes.level_codes(column, levels)
    return Response(1.0 * (codes == np.arange(len(levels))[:, None]), 1.0, tuple(levels))


def _check_zeros(y: Array, name: str) -> None:
    if y.all():
        raise OsmeeError(f"zeros= has nothing to explain, since {name} is never 0. Drop it.")
    if np.ptp(positive := y[y > 0]) == 0:
        raise OsmeeError(
            f"zeros= cannot be told from the main part, since {name} is always 0 or "
            f'{positive[0]:g}. Fit I({name} > 0) with family="binomial".'
        )

"""Two standardised means side by side, with their difference and their ratio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, show
from osmee.diagnostics.of_data.survival_checks import late_time_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.standardisation import Standardisation
from osmee.inference.predictive.estimands import Estimand
from osmee.responses.cox.hazards import Cox
from osmee.results.tables.intervals import interval
from osmee.results.tables.survival import read_times


class Outcomes(NamedTuple):
    """This holds a Cox model's times, and the labels of the outcomes if there are several."""

    times: Array | None
    labels: pd.Index | None

    @classmethod
    def read(cls, fitted: Fitted, call: str, times: Any) -> Outcomes:
        """Check that a fit has a mean to average. No time may be before the first event."""
        inputs, family = fitted.setup.inputs, fitted.estimate.family
        inputs.require_rows()
        inputs.refuse(
            {call: True, "matched sets": inputs.is_matched or inputs.formula.is_conditional}
        )
        if inputs.formula.survival != (times is not None):
            raise OsmeeError(
                f"In a Cox model, {call} is of the risk by some time. Give it, as in times=5."
                if times is None
                else "times= is for Cox models. Drop it."
            )
        if times is None:
            classes = pd.Index(inputs.facts.classes, name="class")
            return cls(None, classes if family.n_outputs > 1 else None)
        assert isinstance(family, Cox) and family.baseline is not None
        labels, values = read_times(inputs, times)
        warn(*late_time_cautions(values, family.baseline.events.last))
        if values.min() < family.baseline.events.times.min():
            raise OsmeeError(
                f"times={show(labels[values.argmin()])} is before the first event, so the risk is "
                "0. Give a later one."
            )
        return cls(values, labels.rename("time") if np.ndim(times) else None)


def stacked_tables(tables: Sequence[pd.DataFrame], *levels: pd.Index | None) -> pd.DataFrame:
    """Stack a table for each combination of those `levels` that are not None, the last fastest."""
    named = [each for each in levels if each is not None]
    if not named:
        return tables[0]
    index = pd.MultiIndex.from_product([*named, tables[0].index])
    return pd.concat(tables).set_axis(index)


def estimate_frame(
    fitted: Fitted, estimand: Estimand, naive: Array, rows: Sequence[str], alpha: float
) -> pd.DataFrame:
    """Tabulate some quantities with symmetric intervals."""
    se = estimand.se(fitted.estimate)
    lower, upper = interval(estimand.value, se, None, alpha, fitted.df)
    table = {"estimate": estimand.value, "se": se, "lower": lower, "upper": upper, "naive": naive}
    return pd.DataFrame(table, list(rows))


def pair_tables(
    standardisation: Standardisation,
    both: Estimand,
    naive: Array,
    names: Sequence[str],
    alpha: float,
) -> list[pd.DataFrame]:
    """Compare the first half of some averages with the second half, pair by pair.

    The interval of a probability is made for its logit. If the response cannot be negative, that
    of a mean or a ratio is made for its log.
    """
    fitted, tables = standardisation.fitted, []
    family, count = fitted.estimate.family, len(naive) // 2
    is_risk = family.is_hazard and not standardisation.is_restricted_mean
    for pair in np.eye(2 * count).reshape(2, count, -1).transpose(1, 0, 2):
        (a, b), (naive_a, naive_b) = pair @ both.value, pair @ naive
        slopes = np.array([[1, 0], [0, 1], [-1, 1], [-b / a**2, 1 / a]])
        found = both.combined(slopes @ pair)
        found.value[3] = b / a
        plain = np.array([naive_a, naive_b, naive_b - naive_a, naive_b / naive_a])
        table = estimate_frame(fitted, found, plain, [*names, "difference", "ratio"], alpha)
        value, se, ends = (
            found.value,
            table["se"].to_numpy(),
            table[["lower", "upper"]].to_numpy(copy=True).T,
        )
        if family.support[0] >= 0:
            logs = np.array(interval(np.log(value), se / value, None, alpha, fitted.df))
            ends[:, [0, 1, 3]] = np.exp(logs[:, [0, 1, 3]])
        if (is_risk or family.support == (0, 1)) and max(a, b) < 1:
            logits = interval(logit(value), se / (value * (1 - value)), None, alpha, fitted.df)
            ends[:, :2] = expit(logits)[:, :2]
        tables.append(table.assign(lower=ends[0], upper=ends[1]))
    return tables

"""The rates of a misclassified response, mc(y, ...): as stated, or from its validated rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, name_rows
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator, Labels
from osmee.formula.specs import ClassSpec, GuessSpec
from osmee.responses.families.misclassified import Misclassification

_LEAST_VALIDATED = 5


def read_misclassified(
    evaluator: Evaluator, spec: ClassSpec, classes: tuple[object, ...], y: Array, counts: Array
) -> tuple[Array, Misclassification]:
    """Read the (n,) response, with the true values in its validated rows, and its details."""
    if not np.isin(y, (0, 1)).all():
        raise OsmeeError(
            f"{spec.label}: a misclassified response must be 0 or 1, or have two labels, but "
            f"{spec.reading} is {y[~np.isin(y, (0, 1))][0]:g} in some rows. Give each trial a row."
        )
    if spec.truth is None:
        details = Misclassification(y, y < 0, _stated_rates(spec, y, counts))
    else:
        truth = true_classes(evaluator, spec, classes or (0, 1))
        details = _estimated(spec, y, truth, counts)
        y = np.where(details.is_validated, truth, y)
    if sum(details.rates) >= 1:
        a, b = details.rates
        raise OsmeeError(
            f"{spec.label}: a sensitivity of {1 - b:.3g} and a specificity of {1 - a:.3g} are no "
            "better than chance; their sum must be above 1. Check which level is the event."
        )
    return y, details


def _stated_rates(spec: ClassSpec, y: Array, counts: Array) -> tuple[float, float]:
    (_, a), (b, _) = spec.rates
    share = float(np.average(y, weights=counts))
    if a + b < 1 and not a < share < 1 - b:
        raise OsmeeError(
            f"{spec.label}: {share:.1%} of {spec.reading} are events, but these rates give between "
            f"{a:.1%} and {1 - b:.1%} whatever the truth. Check the sensitivity and specificity."
        )
    return a, b


def true_classes(
    evaluator: Evaluator, spec: ClassSpec | GuessSpec, classes: tuple[object, ...]
) -> Array:
    """Give each row's true class, as its place among the `classes`, or NaN."""
    rows, code = evaluator.training, str(spec.truth)
    value = evaluator.value(code, rows, label=True)
    assert isinstance(value, Labels)
    known = ~dtypes.is_missing(value.values) & ~evaluator.compares_a_blank(code, rows)
    truth = np.full(len(known), np.nan)
    if known.any():
        truth[known] = dtypes.level_codes(value.values[known], pd.Index(classes))
    if (truth < 0).any():
        raise OsmeeError(
            f"{spec.label}: {code} is not one of {listing(classes)} in "
            f"{name_rows(rows.labels, truth < 0)}. Code it as {spec.reading} is coded, with blanks "
            "where it is not known."
        )
    return truth


def _estimated(spec: ClassSpec, y: Array, truth: Array, counts: Array) -> Misclassification:
    """Estimate the rates from P(wrong | recorded), by Bayes' rule.

    The validated rows may therefore be chosen by their record.

    Each such share has half a row added to both of its counts, which keeps it off 0.
    """
    known, share = np.isfinite(truth), np.average(y, weights=counts)
    sizes = np.array([counts @ (known & (y == level)) for level in (0, 1)])
    if sizes.min() < _LEAST_VALIDATED:
        raise OsmeeError(
            f"{spec.label}: {spec.truth} is known for {sizes[1]:.3g} recorded events and "
            f"{sizes[0]:.3g} other rows, but each needs at least {_LEAST_VALIDATED}. Validate "
            "more, or state sensitivity= and specificity=."
        )
    mistakes = np.array([counts @ ((truth == 1 - level) & (y == level)) for level in (0, 1)])
    wrong = (mistakes + 0.5) / (sizes + 1)

    def rates(wrong: Array) -> Array:
        missed, false = wrong * (1 - share, share)
        events = share - false + missed
        return np.array([false / (1 - events), missed / events])

    steps = 1e-3 * np.diag(np.sqrt(wrong * (1 - wrong) / (sizes + 1)))
    changes = tuple(tuple((rates(wrong + step) - rates(wrong)) / 1e-3) for step in steps)
    a, b = rates(wrong)
    return Misclassification(y, known, (float(a), float(b)), changes)

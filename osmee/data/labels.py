"""The labelled rows, in which the true values of guessed variables are known."""

from __future__ import annotations

import numpy as np

from osmee.common.arrays import Array, inverse_root
from osmee.common.errors import OsmeeError, name_rows, refuse_rows, show
from osmee.data.columns.evaluator import Evaluator
from osmee.data.sample import Sample
from osmee.formula.specs import Formula

#: The labelled rows must be at least this many more than the model's linear columns.
_SPARE_LABELS = 8


def read_label_chances(evaluator: Evaluator, formula: Formula) -> Array | None:
    """Read truth_prob=, which may be blank where it is not needed."""
    if (spec := next((each for each in formula.labelled if each.truth_prob), None)) is None:
        return None
    stated = evaluator.numbers(str(spec.truth_prob), evaluator.training, gaps=True, scalar=True)
    chances, what = (
        stated + np.zeros(len(evaluator.labels)),
        f"{spec.label}: truth_prob={spec.truth_prob}",
    )
    wanted = "a chance above 0 and at most 1, since every row must have had some chance"
    refuse_rows((chances <= 0) | (chances > 1), chances, what, wanted, evaluator.labels)
    return np.asarray(chances)


def is_labelled(sample: Sample) -> Array:
    return np.asarray(_are_known(sample).all(axis=0))


def _are_known(sample: Sample) -> Array:
    """Mark where each guessed variable is known, in the order of `Formula.labelled`."""
    truths = [each.truth for each in (*sample.readings, *sample.recorded)]
    truths += [] if sample.true_response is None else [sample.true_response[0]]
    return np.array([np.isfinite(each) for each in truths if each is not None])


def guesses_of(sample: Sample) -> Array:
    """Stack the (G, n) guesses of the predictors and the response, with classes as indicators."""
    numbers = [each.first[None] for each in sample.readings]
    classes = [each.first == np.arange(1, len(each.levels))[:, None] for each in sample.recorded]
    return np.vstack(
        [*numbers, *classes, *([] if sample.guesses is None else [sample.guesses])], dtype=float
    )


def within_reach(guesses: Array, known: Array) -> Array:
    """Hold guesses within one range of the labelled rows' own, so that a wild one does no harm."""
    low, high = (f(guesses[..., known], axis=-1, keepdims=True) for f in (np.min, np.max))
    return np.asarray(np.clip(guesses, 2 * low - high, 2 * high - low))


def exact_covariates(formula: Formula, sample: Sample) -> Array:
    """Stack a constant, the exact linear columns, the variables of s() terms and the offset."""
    smooths = zip(formula.smooths, sample.variables, strict=True)
    columns = [*np.delete(sample.linear, sample.changing, axis=0), sample.offset]
    columns += [values for smooth, values in smooths if smooth.predictor is None]
    return np.array([np.ones(len(sample.counts)), *(each for each in columns if np.ptp(each))])


def check_labels(formula: Formula, sample: Sample, names: tuple[str, ...], classes: tuple) -> None:
    """Refuse labelled rows that cannot determine the model, whose linear columns have `names`."""
    known, (first, *_) = _are_known(sample), formula.labelled
    rows = is_labelled(sample)
    if (partly := known.any(axis=0) & ~rows).any():
        truths = " and ".join(str(each.truth) for each in formula.labelled)
        raise OsmeeError(
            f"{truths} must be known on the same rows, but only some of them are in "
            f"{name_rows(sample.labels, partly)}. Label the rest there, or blank them all."
        )
    if (count := rows.sum()) < (needed := len(names) + len(formula.smooths) + _SPARE_LABELS):
        raise OsmeeError(
            f"{first.label}: {first.truth} is known in only {count} labelled rows, but this model "
            f"needs at least {needed}. Label more rows, or use fewer terms."
        )
    if (chances := sample.label_chance) is not None:
        what, wanted = f"{first.label}: truth_prob", "known in every labelled row"
        refuse_rows(np.isnan(chances) & rows, chances, what, wanted, sample.labels)
    _check_classes(formula, sample, rows, classes)
    exact = np.delete(np.arange(len(names)), sample.changing)
    for size in (
        range(1, len(exact) + 1) if _rank(sample.linear[exact][:, rows]) < len(exact) else ()
    ):
        columns = sample.linear[exact[:size]]
        if _rank(columns[:, rows]) < _rank(columns):
            raise OsmeeError(
                f"{first.label}: the labelled rows say nothing of {names[exact[size - 1]]}, which "
                "does not vary freely among them. Label some rows of every level, or merge levels."
            )


def _rank(columns: Array) -> int:
    return int(inverse_root(columns @ columns.T).shape[1]) if len(columns) else 0


def _check_classes(formula: Formula, sample: Sample, rows: Array, classes: tuple) -> None:
    """Refuse a class that no labelled row has, and a true value that is constant."""
    found = [
        (spec, each.truth, each.levels)
        for spec, each in zip(formula.latent, (*sample.readings, *sample.recorded), strict=True)
    ]
    if (y := sample.true_response) is not None:
        is_class = bool(classes) or bool(np.isin(y[:, rows], (0, 1)).all())
        codes = y[0] if len(y) == 1 else np.nan_to_num(y).argmax(axis=0)
        found.append((formula.guessed, codes, (classes or (0, 1)) if is_class else None))  # type: ignore[arg-type]
    for spec, truth, levels in found:
        seen = np.unique(np.asarray(truth)[rows])
        absent = [
            level for at, level in enumerate([] if levels is None else levels) if at not in seen
        ]
        if absent or len(seen) == 1:
            fault = f"is never {show(absent[0])}" if absent else "is constant"
            raise OsmeeError(
                f"{spec.label}: {spec.truth} {fault} in the {rows.sum()} labelled rows, so the "
                "model cannot be learned from them. Label more rows, or merge classes."
            )

"""A response that is guessed in every row, and known in the labelled ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array, least_squares_fit
from osmee.common.errors import OsmeeError
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Evaluator
from osmee.data.outcome.recorded_response import true_classes
from osmee.data.outcome.response_values import Response, read_response
from osmee.formula.specs import Formula, GuessSpec
from osmee.responses.family import Family


def read_any_response(
    evaluator: Evaluator, formula: Formula, family: Family, counts: Array
) -> Response:
    """Read the response. If it is guessed, its `values` are what the naive fit takes for it."""
    if (spec := formula.guessed) is None:
        return read_response(evaluator, formula, family, counts)
    if not spec.is_class:
        return _guessed_number(evaluator, formula, spec, family, counts)
    guess = read_response(evaluator, formula, family, counts)
    if not np.isin(guess.values, (0, 1)).all():
        raise OsmeeError(
            f"{spec.label}: {spec.reading} must hold classes. For a score or a number, write "
            f"me({spec.reading}, truth={spec.truth})."
        )
    codes = true_classes(evaluator, spec, guess.classes or (0, 1))
    classes = np.arange(len(guess.values))[:, None] + (len(guess.values) == 1)
    truth = np.where(np.isnan(codes), np.nan, codes == classes)
    return guess._replace(guesses=guess.values[len(classes) > 1 :], truth=truth)


def _guessed_number(
    evaluator: Evaluator, formula: Formula, spec: GuessSpec, family: Family, counts: Array
) -> Response:
    """Read a guess on any scale. The naive fit calibrates one that the family cannot take."""
    rows, names = evaluator.training, evaluator.columns_of(spec.truth)
    known = np.all([~dtypes.is_missing(rows.columns[name]) for name in names], axis=0)
    if family.n_outputs > 1 or family.name in ("ordinal", "multinomial"):
        raise OsmeeError(
            f"{spec.label}: a {family.name} response is a class. Write mc({spec.reading}, "
            f"truth={spec.truth}, differential=True)."
        )
    if not (names and known.any()):
        raise OsmeeError(f"{spec.label}: {spec.truth} is known in no row. Label some rows.")
    labelled = Evaluator(*rows.take(known), evaluator.variables)
    found = read_response(labelled, replace(formula, response=(spec.truth,)), family, counts[known])
    truth, guess = np.full((1, len(known)), np.nan), evaluator.numbers(spec.reading, rows)
    truth[:, known], naive = found.values, guess
    if not family.allows(guess).all():
        line = least_squares_fit(
            np.nan_to_num(truth[0]), np.array([1 + 0 * guess, guess]), counts * known
        )
        naive = np.clip(line, found.values.min(), found.values.max())
    return Response(naive[None], classes=found.classes, guesses=guess[None], truth=truth)

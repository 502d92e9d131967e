"""The fit under differential error, which assumes nothing of how a reading relates to the truth.

The model is fitted to the validated rows, on their true values. They are reweighted to match all
the rows in the response, the reading, and the scores of the naive fit. Those scores resemble the
true model's, so matching them removes much of the subsample's chance error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmee._arrays import Array, matrix_root
from osmee._errors import OsmeeError
from osmee.data.sample import Sample
from osmee.inference.raking import orthonormal, raked_shares, raked_variance
from osmee.solver.runs import Solved

#: Each column that is matched needs this many validated rows.
_ROWS_PER_COLUMN = 10


class Raking(NamedTuple):
    """The validated `rows`, their (m,) weights and counts, and the (k, m) columns matched."""

    rows: Array
    weights: Array
    counts: Array
    columns: Array
    total: float

    def sample(self, whole: Sample) -> Sample:
        """The other rows stay, with no weight, so that a Cox model keeps its event times."""
        counts = np.zeros(len(whole.counts))
        counts[self.rows] = self.weights
        return replace(whole, counts=counts)

    def score_variance(self, solved: Solved) -> Array:
        scores = row_scores(solved)[:, self.rows]
        return raked_variance(scores, self.columns, self.weights, self.counts, self.total)


def row_scores(solved: Solved) -> Array:
    """(P, n): each row's score, for one count."""
    objective, state = solved.objective, solved.path.state
    result = np.zeros((objective.layout.n_fixed, objective.problem.n_rows))
    for block, scores in objective.row_scores(state):
        result[:, block.rows] = scores / state.excess / np.where(block.counts, block.counts, 1)
    return result


def rake(label: str, sample: Sample, solve_naive: Callable[[], Solved]) -> Raking:
    (readings,) = (*sample.readings, *sample.recorded)
    assert readings.truth is not None
    rows, counts = np.flatnonzero(np.isfinite(readings.truth)), sample.counts
    naive = solve_naive()
    # A penalised fit has about as many free combinations of its scores as its EDF.
    standard = matrix_root(naive.path.solution.covariance).T @ row_scores(naive)
    leading = np.linalg.eigh((standard * counts) @ standard.T)[1][:, ::-1]
    scores = leading[:, : int(np.ceil(naive.path.solution.edf.sum() - 1e-6))].T @ standard
    reading = readings.first[None]
    if readings.levels is not None:
        reading = 1.0 * (reading == np.arange(1, len(readings.levels))[:, None])
    always = np.vstack([sample.response, reading])
    room = max(len(rows) // _ROWS_PER_COLUMN - len(always), 0)
    for wanted in (np.vstack([always, scores[:room]]), always):
        columns = orthonormal(wanted, counts)[:, rows]
        if (shares := raked_shares(columns, counts[rows])) is not None:
            weights = shares * counts[rows].sum()
            return Raking(rows, weights, counts[rows], columns, float(counts.sum()))
    raise OsmeeError(
        f"{label}: differential=True needs validated rows of every kind, but no weights make these "
        f"{len(rows)} match the other rows' responses and readings. Validate a random sample."
    )

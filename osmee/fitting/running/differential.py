"""The fit under differential error, which assumes nothing of how a reading relates to the truth.

The model is fitted to the validated rows, on their true values. They are reweighted to match all
the rows in the response, the reading, and the scores of the naive fit. Those scores resemble the
true model's, so matching them removes much of the subsample's chance error.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array, matrix_root
from osmee.common.errors import OsmeeError
from osmee.data.sample import Sample
from osmee.fitting.job import Job
from osmee.fitting.model_matrix import build_problem
from osmee.fitting.running.single_fit import SandwichRule, concluded, model_based
from osmee.inference.conclusion import FirstStage
from osmee.inference.estimate import Estimate
from osmee.inference.raking import orthonormal, raked_parts, raked_shares
from osmee.inference.sandwich import Independent, RowParts, variance_of_total
from osmee.solver.iteration.runs import Solved
from osmee.solver.iteration.stages import solve
from osmee.solver.iteration.start import null_start

#: Each column that is matched needs this many validated rows.
_ROWS_PER_COLUMN = 10


class Raking(NamedTuple):
    """This holds the (n,) raked weights, the counts they replace, and the (k, n) columns matched.

    Rows that are not validated stay, with no weight, so that a Cox model keeps its event times.
    """

    weights: Array
    counts: Array
    columns: Array

    def score_variance(self, solved: Solved, units: Independent) -> Array:
        parts = raked_parts(row_scores(solved), self.columns, self.weights, self.counts)
        edf = float(solved.path.solution.edf.sum())
        rows = RowParts(slice(None), self.counts, parts)
        return variance_of_total([rows], units, self.counts.sum(), edf)


def fit_differential(job: Job, sandwich: SandwichRule = model_based) -> Estimate:
    """Rake the validated rows to the naive fit, and fit the model to their true values."""
    uncorrected = replace(job, columns=job.naive_columns).problem(corrected=False)
    naive = solve(job.task(uncorrected), null_start(uncorrected, job.family))
    raking = rake(job.formula.latent[0].label, job.sample, naive)

    # A validated row's posterior mean is its true value.
    raked = replace(job.sample, counts=raking.weights)
    posterior = job.error_model.posterior(job.sample)
    problem = build_problem(job.formula, job.columns, raked, posterior, True)
    solved = solve(job.task(problem), null_start(problem, job.family))

    middle = sandwich(job, solved, True)
    middle = Independent(None, None, False) if middle is None else middle
    if isinstance(middle, Independent):
        middle = raking.score_variance(solved, middle)
    return concluded(job, solved, FirstStage((), problem), middle)


def row_scores(solved: Solved) -> Array:
    """Give the (P, n) scores of the rows, each for one count."""
    objective, state = solved.objective, solved.path.state
    result = np.zeros((objective.layout.n_fixed, objective.problem.n_rows))
    for block, scores in objective.row_scores(state):
        result[:, block.rows] = scores / state.excess / np.where(block.counts, block.counts, 1)
    return result


def rake(label: str, sample: Sample, naive: Solved) -> Raking:
    (readings,) = (*sample.readings, *sample.recorded)
    assert readings.truth is not None
    rows, counts = np.flatnonzero(np.isfinite(readings.truth)), sample.counts
    # A penalised fit has about as many free combinations of its scores as its EDF.
    standard = matrix_root(naive.path.solution.covariance).T @ row_scores(naive)
    leading = np.linalg.eigh((standard * counts) @ standard.T)[1][:, ::-1]
    scores = leading[:, : int(np.ceil(naive.path.solution.edf.sum() - 1e-6))].T @ standard
    reading = readings.first[None]
    if readings.levels is not None:
        reading = 1.0 * (reading == np.arange(1, len(readings.levels))[:, None])
    always = np.vstack([sample.response, reading])
    head_counts = readings.units(counts).head_counts
    room = np.clip(head_counts[rows].sum() / _ROWS_PER_COLUMN - len(always), 0, len(scores))

    def raked(size: int) -> Raking | None:
        columns = orthonormal(np.vstack([always, scores[:size]]), counts)
        if (shares := raked_shares(columns[:, rows], counts[rows])) is None:
            return None
        return Raking(np.bincount(rows, shares * counts[rows].sum(), len(counts)), counts, columns)

    # A column for which there is only partly room is matched in part.
    fewer, part = raked(int(room)), room % 1
    if fewer is not None and part and (more := raked(int(room) + 1)) is not None:
        return fewer._replace(weights=(1 - part) * fewer.weights + part * more.weights)
    if (found := fewer or raked(0)) is not None:
        return found
    raise OsmeeError(
        f"{label}: differential=True needs validated rows of every kind, but no weights make these "
        f"{len(rows)} match the other rows' responses and readings. Validate a random sample."
    )

"""Refit on resampled rows or subjects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError
from osmee.common.runtime import numerics, parallel_map
from osmee.data.design.survey import Clusters
from osmee.data.sample import Sample, is_nested
from osmee.diagnostics.of_fits.convergence import bootstrap_cautions
from osmee.diagnostics.warn import warn
from osmee.fitting.clustering import sharing_units
from osmee.fitting.job import Job
from osmee.fitting.running.procedure import fit
from osmee.fitting.stated_errors import Stated, moves
from osmee.quadrature.nodes import Membership

_MOST_TASKS = 50


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """This holds the (reps, P) coefficients of the resamples that were fitted, converged or not."""

    draws: Array
    unit: str
    failed: int
    unconverged: int


def resample(job: Job, reps: int, seed: int, n_jobs: int | None) -> Bootstrap:
    """Refit on resamples. Each has its own seed, so it does not matter how they are shared out."""
    codes, name = sharing_units(job.formula, job.sample) or (None, "rows")
    clusters = job.clusters or Clusters("HC0", name, codes)
    name = {"survey": "PSUs within strata", "cluster": "clusters"}.get(clusters.kind, name)
    job = replace(job, checks_family=False, clusters=None, is_final=False)
    batches = np.array_split(np.arange(reps), min(reps, _MOST_TASKS))
    tasks = [(job, clusters, seed, batch) for batch in batches]
    outcomes = [
        each for batch in parallel_map(_refit, tasks, "bootstrap", n_jobs) for each in batch
    ]
    fits = [each for each in outcomes if not isinstance(each, str)]
    reasons = [each for each in outcomes if isinstance(each, str)]
    if len(fits) < max(2, reps / 2):
        raise OsmeeError(
            f"{len(reasons)} of {reps} bootstrap resamples could not be fitted. The first: "
            + reasons[0]
        )
    unconverged = sum(not converged for _, converged in fits)
    warn(*bootstrap_cautions(reps, unconverged, reasons))
    return Bootstrap(np.array([coef for coef, _ in fits]), name, len(reasons), unconverged)


def _draw_psus(sample: Sample, design: Clusters, rng: np.random.Generator) -> Sample:
    """Draw Rao and Wu's bootstrap: one PSU fewer than a stratum has, with the weights scaled up."""
    assert design.strata is not None
    sizes = np.bincount(design.strata)
    owners = np.repeat(np.arange(len(sizes)), sizes - 1)
    drawn = (sizes.cumsum() - sizes)[owners] + rng.integers(sizes[owners])
    times = np.bincount(drawn, minlength=sizes.sum())[design.codes]
    counts = sample.counts * times * (sizes / (sizes - 1))[design.strata][design.codes]
    return sample.reweighed(counts)


def _draw(job: Job, design: Clusters, rng: np.random.Generator) -> Sample:
    sample, clusters = job.sample, design.codes
    if design.strata is not None:
        return _draw_psus(sample, design, rng)
    if clusters is None:
        total = sample.counts.sum()
        counts = rng.multinomial(round(total), sample.counts / total)
        return sample.reweighed(counts)
    size = int(clusters.max()) + 1
    times = rng.multinomial(size, np.full(size, 1 / size))[clusters]
    rows = np.repeat(np.arange(len(times)), times)
    copies = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
    renumber = tuple(t for t, codes in enumerate(sample.groups) if is_nested(codes, clusters))
    return sample.take(rows, copies, renumber)


def _with_outside_drawn(sample: Sample, rng: np.random.Generator) -> Sample:
    """Resample any outside study on its own, by its rows or subjects."""
    drawn = []
    for readings in sample.readings:
        if (outside := readings.outside) is not None:
            codes = np.arange(len(outside.index)) if outside.subjects is None else outside.subjects
            rows, owner, _ = Membership(codes).rows(
                rng.integers(0, codes.max() + 1, codes.max() + 1)
            )
            readings = replace(readings, outside=outside.take(rows, np.asarray(owner)))
        drawn.append(readings)
    return replace(sample, readings=tuple(drawn))


def _refit(job: Job, clusters: Clusters, seed: int, batch: Array) -> list[tuple[Array, bool] | str]:
    """Fit one resample. The bases stay, so that coefficients compare, and all else is estimated."""
    outcomes: list[tuple[Array, bool] | str] = []
    for number in batch:
        rng = np.random.default_rng([seed, number])
        sample = replace(_with_outside_drawn(_draw(job, clusters, rng), rng), design_effect=2.0)
        columns = job.columns.with_levels(sample.levels)
        is_same = job.naive_columns is job.columns
        naive = columns if is_same else job.naive_columns.with_levels(sample.levels)
        try:
            _check_identified(job, sample)
            stated = Stated(job.formula, sample)
            for move in [*moves(stated)]:
                stated = move(stated, rng.normal())
            with numerics():
                resampled = replace(job.restated(stated), columns=columns, naive_columns=naive)
                estimate = fit(resampled)[0]
        except OsmeeError as error:
            outcomes.append(str(error))
            continue
        outcomes.append((estimate.fixed[columns.reported(job.family)], estimate.converged))
    return outcomes


def _check_identified(job: Job, sample: Sample) -> None:
    linear = job.columns.linear(sample)
    lost = len(linear) > 0 and np.linalg.matrix_rank(linear @ linear.T, hermitian=True) < len(
        linear
    )
    if lost or np.isin(sample.response.mean(axis=1), job.family.support).any():
        raise OsmeeError("A rare level or response class was not drawn. Merge it with another.")

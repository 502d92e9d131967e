"""The criterion for an error that is learned from repeats.

The joint likelihood of a unit's repeats is fragile. Real repeats tie, and some units are steadier
than others, and the likelihood would give up the variance of x to explain such things. So the model
is fitted to the two things that repeats prove whatever their shape: the distribution of one reading
w, and the regression

    E[mean of the unit's other readings | w, z] = E[x | w, z],

which holds if the errors are independent and unbiased. Each reading adds

    log p(w | z) - (mean of the others - E[x | w, z])^2 / (2 s^2)

to the criterion, divided by its unit's number of readings. This is a composite likelihood (Varin,
Reid and Firth 2011). The variances s^2 are fixed beforehand. They affect only its efficiency.

A unit has the same weight however many readings it has, so three of them stand for the rest as w.
All of them count among the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np

from osmee.common.arrays import Array, least_squares_fit, log_linear_fit
from osmee.common.runtime import thread_map
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.likelihood.readings_likelihood import Batch, ReadingsLikelihood, outer_sum
from osmee.first_stage.likelihood.readings_model import Contribution, Criterion, ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.quadrature.grid import normal_scores

_MOST_READINGS = 3


class CompositeLikelihood(Criterion):
    """This is the criterion for repeats, which is maximised in place of their full likelihood.

    `near` and `prior` place the nodes. `filler` fills in readings beyond a limit.
    """

    def __init__(
        self, study: Study, near: ReadingsModel, prior: Exposure, filler: ReadingsModel
    ) -> None:
        self.study, data = study, study.data
        chosen = (data.weight > 0) & _is_among_a_few(data)
        if study.sampling.selected:  # only the first reading is then a fair draw
            chosen = (data.weight > 0) & (np.diff(data.unit, prepend=-1) > 0)
        # Like readings go together, so that a batch has few kinds of them.
        readings = np.flatnonzero(chosen)
        keys = data.value, data.column, data.number[data.unit] > 1
        readings = readings[np.lexsort([key[readings] for key in keys])]
        self.owners = owners = data.unit[readings]
        weight = data.weight[readings]
        self.shares = weight / np.bincount(owners, weight)[owners]
        singles = replace(study.singly(readings), counts=study.counts[owners] * self.shares)
        self.batches = ReadingsLikelihood(singles, near, prior).batches

        values, others = _uncensored(study, filler, prior), data.number[owners] - 1
        self.targets = (data.total(values)[owners] - values[readings]) / np.where(others, others, 1)
        self.precisions, paired = np.zeros(len(owners)), others > 0
        self.precisions[paired] = _precisions(
            self.targets[paired],
            np.vstack([singles.data.given[:, paired], values[readings[paired]]]),
            singles.counts[paired],
        )

    def contributions(self, model: ReadingsModel, axes: Array) -> Iterator[Contribution]:
        def visit(batch: Batch) -> Contribution:
            integral, readings = batch.integrate(model), batch.units
            weights, precision = batch.study.counts * batch.study.weights, self.precisions[readings]
            value = integral.log_likelihood @ weights
            scores = integral.scores(integral.chances, axes)
            information = outer_sum(scores, weights)
            if precision.any():
                mean = (integral.nodes * integral.chances).sum(axis=0)
                residual = self.targets[readings] - mean
                value -= precision * residual**2 @ weights / 2
                # A posterior mean's derivative is the posterior covariance of x with the score.
                of_mean = integral.scores(integral.chances * (integral.nodes - mean), axes)
                information += outer_sum(of_mean, weights * precision)
                of_mean *= precision * residual
                scores += of_mean
                scores *= self.shares[readings]
            return Contribution(self.owners[readings], value, scores, information)

        return thread_map(visit, self.batches, len(self.batches) > 2)


def _is_among_a_few(data: UnitReadings) -> Array:
    """Mark a short run of each unit's readings.

    The run starts at the unit's rank, so that every column has its turn.
    """
    sizes, rank = np.bincount(data.unit), np.argsort(np.argsort(data.mean, kind="stable"))
    place = np.arange(len(data.unit)) - data.starts[data.unit]
    return np.asarray((place + rank[data.unit]) % sizes[data.unit] < _MOST_READINGS)


def _uncensored(study: Study, filler: ReadingsModel, prior: Exposure) -> Array:
    """Replace each censored reading by E[w | x, w beyond its limit].

    x is averaged over its distribution given its unit's readings.
    """
    data, values = study.data, study.data.value.copy()
    if not data.is_limit.any():
        return values
    likelihood = ReadingsLikelihood(study, filler, prior)
    for units, (nodes, chances) in likelihood.integrals(filler, attrgetter("nodes", "chances")):
        censored = np.flatnonzero(data.is_limit & np.isin(data.unit, units))
        owner = np.searchsorted(units, data.unit[censored])
        x = np.broadcast_to(nodes, chances.shape)[:, owner]
        expected = filler.error.mean_beyond(values[censored], data.side[censored], x)
        values[censored] = (expected * chances[:, owner]).sum(axis=0)
    return values


def _precisions(targets: Array, predictors: Array, counts: Array) -> Array:
    """Estimate 1 / s^2 from the squared residuals of the targets' least-squares regression.

    log s^2 is a quadratic in the normal scores of the fitted values, fitted as a gamma GLM is.
    """
    fitted = least_squares_fit(targets, predictors, counts)
    squares = (targets - fitted) ** 2
    scores = np.interp(fitted, *normal_scores(fitted, counts))
    return 1 / log_linear_fit(squares, scores ** np.arange(3)[:, None], counts)

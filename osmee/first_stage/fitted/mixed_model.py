"""A linear mixed model of single readings: fixed effects, each subject's path, and an error.

The fixed effects are found by generalized least squares, and the variances by Fisher scoring on
the filter's innovations v, which are independent with variances f:

    log likelihood = -sum(log f + v^2 / f) / 2,    information = sum(df df' / 2 f^2 + dv dv' / f).

It is valid if whether a visit takes place depends on the earlier readings. Readings and times must
come in units of their typical spreads, for which the weak priors are stated.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from osmee.common.arrays import Array, inverse_root
from osmee.data.readings.history import places_within
from osmee.first_stage.measurement.estimates import Uncertainty
from osmee.first_stage.measurement.paths import Process, Timeline, filtered

#: The coordinates are the log of the error SD, and then those of a `Process`: logs too, but for the
#: correlation's atanh. The priors lean towards straight lines, and keep the variances off 0.
ERROR, LEVEL, SLOPE, SWING, SPEED, CORRELATION, STEP, BEND = range(8)
_PRIOR_MEAN = np.array([-1.0, 0.0, -1.0, -3.0, -3.0, 0.0, -3.0, -3.0, 0.0, 0.0])
_PRIOR_SD = np.array([3.0, 3.0, 3.0, 3.0, 3.0, 1.5, 3.0, 3.0, 1.0, 1.5])
N_VARIANCES = len(_PRIOR_MEAN)
#: Held values that leave a path no swing, and the coordinates that a straight path still has.
NO_SWING = np.where(np.isin(np.arange(N_VARIANCES), (SWING, SPEED, STEP, BEND)), -20.0, 0)
OF_A_LINE = np.isin(np.arange(N_VARIANCES), (ERROR, LEVEL, SLOPE, CORRELATION))
_STEP, _TOLERANCE, _MAXITER = 1e-5, 1e-4, 200
#: Two exact readings at one time must not have a variance of 0.
_LEAST_ERROR = 1e-10


def process_at(theta: Array) -> Process:
    parameters = np.exp(theta)
    parameters[CORRELATION] = np.tanh(theta[CORRELATION])
    return Process(*parameters[1:])


def error_variances(theta: Array, relative: Array) -> Array:
    return np.asarray(np.exp(2 * theta[ERROR]) * relative**2 + _LEAST_ERROR)


class _Point(NamedTuple):
    """This holds the best fixed effects at `theta`, their covariance's root, and the
    innovations.
    """

    theta: Array
    coef: Array
    root: Array
    of_columns: sparse.csc_array
    residual: Array
    variance: Array
    value: float


class MixedFit(NamedTuple):
    """This is a fitted mixed model. Its `uncertainty` is that of `theta` and then of `coef`."""

    theta: Array
    coef: Array
    uncertainty: Uncertainty
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class MixedModel:
    """This is the mixed model of N readings, which are in the order of their timeline.

    Attributes
    ----------
    values, subject : (N,) arrays
    columns : sparse (p, N) array
        A factor of many occasions has few columns that are not 0 in any one subject's readings.
    relative : (N,) array
        Each error SD is this times exp(theta[ERROR]).
    counts : (u,) array
        The subjects' weights.
    """

    line: Timeline
    values: Array
    columns: sparse.csc_array
    relative: Array
    subject: Array
    counts: Array

    @classmethod
    def of(
        cls,
        values: Array,
        columns: sparse.csc_array,
        relative: Array,
        subject: Array,
        time: Array,
        counts: Array,
    ) -> MixedModel:
        """Build the model from readings in any order."""
        line = Timeline.of(subject, time)
        at = line.order
        return cls(line, values[at], columns[:, at], relative[at], subject[at], counts)

    @cached_property
    def _weights(self) -> Array:
        return np.asarray(self.counts[self.subject])

    @cached_property
    def _packed(self) -> tuple[Array, Array]:
        """Pack each subject's own columns into S slots, giving their (S, N) values and numbers."""
        entries, size = self.columns.tocoo(), self.columns.shape[0]
        keys, which = np.unique(self.subject[entries.col] * size + entries.row, return_inverse=True)
        owner, column = np.divmod(keys, size)
        slot = places_within(owner)
        values = np.zeros((slot.max() + 1, len(self.values)))
        values[slot[which], entries.col] = entries.data
        numbers = np.zeros((len(self.counts), len(values)), np.int32)
        numbers[owner, slot] = column
        return values, numbers[self.subject].T

    def _unpacked(self, values: Array) -> sparse.csc_array:
        starts = len(values) * np.arange(values.shape[1] + 1)
        parts = values.T.ravel(), self._packed[1].T.ravel(), starts
        return sparse.csc_array(parts, self.columns.shape)

    def _innovations(self, theta: Array, values: Array) -> tuple[Array, Array]:
        errors = error_variances(theta, self.relative)
        found = filtered(process_at(theta), self.line, values, errors)
        return values - found.mean, found.variance + errors

    def _point(self, theta: Array, free: Array) -> _Point:
        both, variance = self._innovations(theta, np.vstack([self.values, self._packed[0]]))
        columns = self._unpacked(both[1:])
        weighted = self._unpacked(both[1:] * (self._weights / variance))
        root = inverse_root((weighted @ columns.T).toarray())
        coef = root @ (root.T @ (weighted @ both[0]))
        residual = both[0] - coef @ columns
        deviance = self._weights @ (np.log(variance) + residual**2 / variance)
        deviance += (((theta - _PRIOR_MEAN) / _PRIOR_SD)[free] ** 2).sum()
        return _Point(theta, coef, root, columns, residual, variance, float(-deviance / 2))

    def _scores(self, point: _Point, free: Array) -> tuple[Array, Array]:
        """Give each reading's (F, N) scores for the free coordinates, and their information."""
        left, v, f = (self.values - point.coef @ self.columns)[None], point.residual, point.variance
        dv, df = np.empty((2, len(free), len(v)))
        for row, step in enumerate(_STEP * np.eye(N_VARIANCES)[free]):
            moved, variance = self._innovations(point.theta + step, left)
            dv[row], df[row] = (moved[0] - v) / _STEP, (variance / f - 1) / _STEP
        information = (df * self._weights) @ df.T / 2 + (dv * (self._weights / f)) @ dv.T
        return df * (v**2 / f - 1) / 2 - dv * v / f, information + np.diag(_PRIOR_SD[free] ** -2)

    def fit(self, is_free: Array, held: Array) -> MixedFit:
        """Maximise the likelihood.

        The coordinates that are not free keep their values in `held`.
        """
        free = np.flatnonzero(is_free)
        # A variance that starts near 0 has too little slope to leave it.
        point = self._point(np.where(is_free, np.maximum(_PRIOR_MEAN, -1), held), free)
        for _ in range(_MAXITER):
            scores, information = self._scores(point, free)
            gradient = scores @ self._weights - ((point.theta - _PRIOR_MEAN) / _PRIOR_SD**2)[free]
            step = np.linalg.solve(information, gradient)
            if gradient @ step < _TOLERANCE or (better := self._ahead(point, free, step)) is None:
                break
            point = better
        root, readings = inverse_root(information), np.arange(len(self.subject))
        shape = len(readings), len(self.counts)
        members = sparse.csr_array((np.ones(len(readings)), (readings, self.subject)), shape)
        by_coef = point.of_columns @ members.multiply((point.residual / point.variance)[:, None])
        influences = np.vstack([root.T @ scores @ members, point.root.T @ by_coef])
        directions = block_diag(np.eye(N_VARIANCES)[:, free] @ root, point.root)
        uncertainty = Uncertainty(directions, influences).decorrelated(self.counts)
        deviance = self._weights @ (np.log(point.variance) + point.residual**2 / point.variance)
        return MixedFit(point.theta, point.coef, uncertainty, float(-deviance / 2))

    def _ahead(self, point: _Point, free: Array, step: Array) -> _Point | None:
        """Find a better point along the step, which changes no SD by more than a factor of e."""
        change = np.zeros(N_VARIANCES)
        change[free] = step / max(np.abs(step).max(), 1)
        for halvings in range(12):
            if (trial := self._point(point.theta + change / 2**halvings, free)).value > point.value:
                return trial
        return None

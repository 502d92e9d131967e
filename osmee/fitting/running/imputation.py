"""Rows whose guessed variables are replaced by what the labelled rows predict of their truth.

The variables are taken in turn: the classes, each number, and then the response. Each is regressed,
by least squares on the labelled rows, on all that is known and on the true values before it. A row
then splits into one copy for each class, and into two for a number, at its prediction plus and
minus the residual SD. Nothing rests on these regressions being right.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array, inverse_root
from osmee.common.regression import standardised_covariates
from osmee.data.labels import exact_covariates, guesses_of, within_reach
from osmee.data.sample import Sample
from osmee.formula.specs import Formula
from osmee.responses.cox.hazards import FollowUp


class Imputed(NamedTuple):
    """This holds J copies of n rows, one after another, and each copy's (J, n) share of its row.

    `columns` is the size of the largest regression that made them.
    """

    sample: Sample
    shares: Array
    columns: int

    def weighted(self, rows: Array | slice, counts: Array) -> Sample:
        """Take the copies of some rows, which are to have these counts."""
        shares, places = (
            self.shares[:, rows],
            np.arange(self.shares.size).reshape(self.shares.shape),
        )
        sample = (
            self.sample if shares.size == places.size else self.sample.take(places[:, rows].ravel())
        )
        if isinstance(details := sample.details, FollowUp):  # a row's copies are one person
            details = replace(details, tied=details.tied * shares.ravel())
        return replace(sample, counts=np.ravel(shares * counts), details=details)


class _Copies(NamedTuple):
    """This holds (J, n) shares, and the (V, J, n) values of the variables that are imputed so far.

    `truths` (V, m) are their true values in the m labelled `rows`, which have these `counts`.
    """

    rows: Array
    counts: Array
    shares: Array
    values: Array
    truths: Array

    def predicted(self, targets: Array, known: Array) -> tuple[Array, Array, int]:
        """Regress (T, m) targets on the (g, n) `known` columns and on the variables so far.

        Returns the (T, J, n) predictions, the (T,) residual SDs and the rank.
        """
        columns, coding = standardised_covariates(
            np.vstack([known[:, self.rows], self.truths]), self.counts
        )
        root = inverse_root((columns * self.counts) @ columns.T)
        coef = (targets * self.counts) @ columns.T @ root @ root.T
        sds = np.sqrt(np.average((targets - coef @ columns) ** 2, 1, self.counts))
        of_known, of_values = np.split(coef @ coding.T, [len(known)], axis=1)
        return (
            (of_known @ known)[:, None] + np.tensordot(of_values, self.values, 1),
            sds,
            root.shape[1],
        )

    def split(self, shares: Array, values: Array, truths: Array) -> _Copies:
        """Split each copy into S, with (S, J, n) shares of it and (V, S, J, n) further values."""
        size, n = len(shares) * len(self.shares), self.shares.shape[1]
        values = np.broadcast_to(values, (len(values), len(shares), *self.shares.shape))
        return self._replace(
            shares=np.reshape(shares * self.shares, (size, n)),
            values=np.vstack(
                [np.tile(self.values, (1, len(shares), 1)), values.reshape(-1, size, n)]
            ),
            truths=np.vstack([self.truths, truths]),
        )


def at_true_values(formula: Formula, labelled: Sample) -> Sample:
    """Give the rows as an exact model sees them. Any that are not labelled keep their guesses."""
    classes = _true_classes(labelled) if labelled.recorded else None
    numbers = [
        np.where(np.isnan(e.truth), e.first, e.truth)
        for e in labelled.readings
        if e.truth is not None
    ]
    return _with_values(formula, labelled, classes, numbers)


def _true_classes(sample: Sample) -> Array:
    """Give each row's combination of true classes, or of recorded ones where those are unknown."""
    codes = [
        np.where(np.isnan(e.truth), e.first, e.truth)
        for e in sample.recorded
        if e.truth is not None
    ]
    return np.asarray(
        np.ravel_multi_index(
            tuple(np.array(codes, int)), [len(each.levels) for each in sample.recorded]
        )
    )


def _with_values(
    formula: Formula, sample: Sample, classes: Array | None, numbers: list[Array]
) -> Sample:
    """Make exact rows with these classes and numbers, which may be for copies of the rows."""
    n, changes = len(sample.counts), sample.reclassified
    sample = replace(
        sample, readings=(), recorded=(), reclassified=None, guesses=None, true_response=None
    )
    rows = (
        np.arange(max(map(len, [*numbers, *([] if classes is None else [classes])]), default=n)) % n
    )
    sample = sample.take(rows) if len(rows) > n else sample
    linear = sample.linear
    if changes is not None:
        linear = linear.copy()
        linear[[*sample.changing]] += changes[classes, :, rows].T
    pairs = zip(formula.smooths, sample.variables, strict=True)
    variables = tuple(own if s.predictor is None else numbers[s.predictor] for s, own in pairs)
    return replace(sample, linear=linear, variables=variables)


def impute(
    formula: Formula,
    labelled: Sample,
    support: tuple[float, float],
    mean_of: Callable[[Sample], Array],
) -> Imputed:
    """Impute every row. `mean_of` gives exact rows' (K, n) means, by the labelled rows' fit."""
    rows, n = np.flatnonzero(labelled.counts), len(labelled.counts)
    known = _known_columns(formula, labelled)
    copies = _Copies(
        rows, labelled.counts[rows], np.ones((1, n)), np.zeros((0, 1, n)), np.zeros((0, len(rows)))
    )
    ranks, count = [0], 0 if labelled.reclassified is None else len(labelled.reclassified)

    if count:
        indicators = np.eye(count)[:, _true_classes(labelled)[rows]]
        chances, _, rank = copies.predicted(indicators, known)
        chances = np.clip(chances, 1e-9, 1)
        copies = copies.split(
            chances / chances.sum(axis=0), np.eye(count)[:, :, None, None], indicators
        )
        ranks.append(rank)
    for readings in labelled.readings:
        truth = np.asarray(readings.truth)[None, rows]
        mean, (sd,), rank = copies.predicted(truth, known)
        nodes = np.concatenate([mean - sd, mean + sd])
        copies = copies.split(np.full((2, 1, 1), 0.5), nodes[None], truth)
        ranks.append(rank)

    values = copies.values.reshape(len(copies.values), copies.shares.size)
    sample = _with_values(
        formula, labelled, values[:count].argmax(axis=0) if count else None, [*values[count:]]
    )
    if formula.guessed is not None:
        # The model's own mean is a regressor too, so that a useless guess changes nothing.
        means = mean_of(sample).reshape(-1, *copies.shares.shape)
        true_means = mean_of(at_true_values(formula, labelled.take(rows)))
        copies = copies.split(np.ones((1, 1, 1)), means[:, None], true_means)
        y, _, rank = copies.predicted(labelled.response[:, rows], known)
        margin = 1e-6 * np.abs(y).mean()
        y = np.clip(y.reshape(len(y), -1), support[0] + margin, support[1] - margin)
        sample = replace(sample, response=y / y.sum(axis=0) if len(y) > 1 else y)
        ranks.append(rank)
    return Imputed(sample, copies.shares, max(ranks))


def _known_columns(formula: Formula, sample: Sample) -> Array:
    """Stack what is known of every row. Under recall bias, an error differs by the response."""
    guesses = within_reach(guesses_of(sample), sample.counts > 0)
    columns = [exact_covariates(formula, sample)]
    if formula.guessed is None:
        y = sample.response[len(sample.response) > 1 :]
        columns += [y, np.reshape(y[:, None] * guesses, (-1, y.shape[1]))]
    if isinstance(sample.details, FollowUp):
        columns.append(sample.details.exit[None])
    return np.vstack([*columns, guesses])

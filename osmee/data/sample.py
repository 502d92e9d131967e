"""A data set's rows as arrays, before any basis is applied."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.data.design.series import Series
from osmee.data.readings.reading_arrays import Readings
from osmee.responses.details import Details


@dataclass(frozen=True, eq=False)
class Sample:
    """This holds a data set as arrays, whose last axis is the n rows.

    Attributes
    ----------
    response, linear : (K, n) and (p, n) arrays
    precision, counts, offset : (n,) arrays
    variables : tuple of arrays
        For each smooth, its variable; for me(), the reading.
    by : tuple of arrays or None
        For each smooth, the by-variable: numbers, or positions among its levels.
    groups, slopes : tuples of arrays
        For each re() term, the level (-1 if unseen) and what the effect multiplies.
    levels : tuple of int
        For each re() term, the number of levels.
    readings : tuple of Readings
        For each noisy predictor; empty if the rows hold true values.
    details : Details or None
        What else the response holds, such as error bars or follow-up.
    strata, entry : (n,) arrays or None
        For a survival model, each row's stratum and the start of its follow-up.
    corr : (2, Q, n) array or None
        The correlation of the response's error with each noisy predictor's, and its standardised
        regression on all of them.
    recorded : tuple of Readings
        For each misclassified factor; empty if the rows hold true classes.
    reclassified : (C, k, n) array or None
        How the linear columns that have such a factor, at `changing`, would differ under each
        true class.
    design_effect : float
        The variance of a mean over these rows, over what their counts imply. It is 2 for a
        bootstrap resample, which varies around a sample that itself varies.
    series : Series or None
        If the residuals are autocorrelated, and these are the rows of a fit.
    has_trials : bool
        Whether the `precision` of a row is its number of binomial trials.
    guesses, true_response : (G, n) and (K, n) arrays or None
        If the response is guessed: the guess, and the truth, which is NaN unless it is labelled.
        `response` is then what the naive fit takes.
    label_chance : (n,) array or None
        Each row's stated chance of having been labelled.
    """

    labels: Any
    response: Array
    precision: Array
    counts: Array
    offset: Array
    linear: Array
    variables: tuple[Array, ...]
    by: tuple[Array | None, ...]
    groups: tuple[Array, ...]
    slopes: tuple[Array, ...]
    levels: tuple[int, ...]
    readings: tuple[Readings, ...] = ()
    details: Details | None = None
    strata: Array | None = None
    entry: Array | None = None
    corr: Array | None = None
    reclassified: Array | None = None
    recorded: tuple[Readings, ...] = ()
    changing: tuple[int, ...] = ()
    design_effect: float = 1.0
    series: Series | None = None
    has_trials: bool = False
    guesses: Array | None = None
    true_response: Array | None = None
    label_chance: Array | None = None

    @property
    def people(self) -> Array:
        """Count the people for whom each row stands, by which every average over rows is weighted.

        That is its frequency or sampling weight, times its trials if the response is binomial.
        """
        return self.counts * self.precision if self.has_trials else self.counts

    @property
    def subjects(self) -> Array | None:
        both = (*self.readings, *self.recorded)
        return next((each.subjects for each in both if each.subjects is not None), None)

    @property
    def joined(self) -> Array | None:
        """Code the rows that must be fitted together, which are a subject's or those of
        a series.
        """
        return self.subjects if self.series is None else self.series.codes

    @property
    def has_readings(self) -> Array:
        present = [np.isfinite(each.first) for each in self.readings]
        return np.all([np.ones(len(self.counts), bool), *present], axis=0)

    @property
    def complete_cases(self) -> Sample:
        """Give the sample as an uncorrected fit sees it, where a row with no reading
        has no weight.
        """
        rows, sample = self.has_readings, self
        if self.details is not None:
            response, details = self.details.uncorrected(self.response)
            sample = replace(self, response=response, details=details)
        return sample if rows.all() else replace(sample, counts=self.counts * rows)

    @cached_property
    def sorted_rows(self) -> Array:
        """Give an order of the rows that depends only on their values."""
        return np.argsort(sum(self.variables, self.offset + self.linear.sum(axis=0) * 1e-9))

    def reweighed(self, counts: Array) -> Sample:
        """Reweigh the rows, and drop those that then have no weight."""
        return replace(self.take(np.flatnonzero(counts)), counts=counts[counts > 0].astype(float))

    def take(
        self, rows: Array, copies: Array | None = None, renumber: tuple[int, ...] = ()
    ) -> Sample:
        """Take some rows.

        Where `copies` differ, the same subject counts as different ones, and so does the same level
        of the re() terms listed in `renumber`.
        """

        def distinct(codes: Array) -> Array:
            part = codes[rows] if copies is None else codes[rows] + (codes.max() + 1) * copies
            return np.unique(part, return_inverse=True)[1]

        subjects = None if self.subjects is None else distinct(self.subjects)
        groups = [
            distinct(each) if at in renumber else each[rows] for at, each in enumerate(self.groups)
        ]
        levels = [
            int(groups[at].max()) + 1 if at in renumber else n for at, n in enumerate(self.levels)
        ]
        optional: tuple[str, ...] = ("strata", "entry", "corr", "reclassified")
        optional += ("guesses", "true_response", "label_chance")
        others: dict[str, Any] = {name: getattr(self, name) for name in optional}
        return Sample(
            self.labels[rows],
            self.response[:, rows],
            self.precision[rows],
            self.counts[rows],
            self.offset[rows],
            self.linear[:, rows],
            tuple(each[rows] for each in self.variables),
            tuple(None if each is None else each[rows] for each in self.by),
            tuple(groups),
            tuple(each[rows] for each in self.slopes),
            tuple(levels),
            tuple(each.take(rows, subjects) for each in self.readings),
            **{name: part[..., rows] for name, part in others.items() if part is not None},
            details=None if self.details is None else self.details.take(rows),
            recorded=tuple(each.take(rows, subjects) for each in self.recorded),
            changing=self.changing,
            has_trials=self.has_trials,
            series=self.series
            and Series(distinct(self.series.codes), self.series.times[rows], self.series.step),
        )


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether all rows with one `inner` code have one `outer` code."""
    lookup = np.empty(inner.max() + 1, outer.dtype)
    lookup[inner] = outer
    return bool((lookup[inner] == outer).all())

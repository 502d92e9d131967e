"""Readings with the occasions and the times at which they were taken."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from osmee.common.arrays import Array


class Occasions(NamedTuple):
    """These are the circumstances that may shift a reading without being part of x.

    Attributes
    ----------
    which : array
        For each reading, its place among the K occasions.
    covariates : (k, K) array
        Without a constant. They are all 0 on the reference occasion.
    names : tuple of str
    """

    which: Array
    covariates: Array
    names: tuple[str, ...] = ()

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Occasions:
        return cls(np.zeros(shape, int), np.zeros((0, 1)))

    def take(self, places: Any) -> Occasions:
        return self._replace(which=self.which[places])


@dataclass(frozen=True, eq=False)
class History:
    """This holds N dated readings, by subject and time, and the n rows whose x is wanted.

    Attributes
    ----------
    subject, time, value : (N,) arrays
    se : (N,) array or None
        The stated error SDs.
    row_subject, row_time : (n,) arrays
    is_prospective : bool
        Whether a row may use only the readings up to its own time.
    """

    subject: Array
    time: Array
    value: Array
    se: Array | None
    occasions: Occasions
    row_subject: Array
    row_time: Array
    is_prospective: bool = False

    @property
    def readings_of_the_error(self) -> int:
        """Count the readings that show the error: those beyond a subject's second, or at one time.

        Two readings at different times fit a line exactly, so they show nothing of it.
        """
        is_again = (np.diff(self.subject) == 0) & (np.diff(self.time) == 0)
        beyond_a_line = np.maximum(np.bincount(self.subject) - 2, 0).sum()
        return int(max(beyond_a_line, is_again.sum()))

    def of_readings(self, places: Array) -> History:
        return replace(
            self,
            subject=self.subject[places],
            time=self.time[places],
            value=self.value[places],
            se=None if self.se is None else self.se[places],
            occasions=self.occasions.take(places),
        )

    def take(self, rows: Array, subjects: Array) -> History:
        """Take some rows, whose `subjects` are numbered anew, with all of those
        subjects' readings.
        """
        old = self.row_subject[rows][np.unique(subjects, return_index=True)[1]]
        starts, ends = (np.searchsorted(self.subject, old, side) for side in ("left", "right"))
        owner = np.repeat(np.arange(len(old)), ends - starts)
        places = np.arange(len(owner)) + (ends - np.cumsum(ends - starts))[owner]
        kept = self.of_readings(places)
        return replace(kept, subject=owner, row_subject=subjects, row_time=self.row_time[rows])

    def carried_forward(self) -> Array:
        """Give each row's latest reading.

        A row with none yet takes the next, if it may use that.
        """
        at = latest(self.subject, self.time, self.row_subject, self.row_time)
        value, time = np.append(self.value, np.nan)[at], np.append(self.time, np.nan)[at]
        return np.where(self.is_prospective & (time > self.row_time), np.nan, value)


def latest(subject: Array, time: Array, at_subject: Array, at_time: Array) -> Array:
    """Find, for each wanted subject and time, the place of that subject's latest entry up to then.

    If there is none so early it is the subject's first, and if there is none at all it is -1.
    """
    distinct, ranks = np.unique(np.append(time, at_time), return_inverse=True)
    keys, wanted = np.split(np.append(subject, at_subject) * len(distinct) + ranks, [len(time)])
    order = np.argsort(keys, kind="stable")
    first, end = (np.searchsorted(subject[order], at_subject, side) for side in ("left", "right"))
    found = np.maximum(np.searchsorted(keys[order], wanted, "right") - 1, first)
    return np.where(end > first, np.append(order, -1)[found], -1)


def places_within(owner: Array) -> Array:
    """Count, for each entry, the earlier ones that have the same owner."""
    order = np.argsort(owner, kind="stable")
    places = np.empty(len(owner), int)
    places[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    return places

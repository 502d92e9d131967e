"""What was recorded about each noisy predictor, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, name_rows
from osmee.data.readings.history import History, Occasions


@dataclass(frozen=True, eq=False)
class Units:
    """These are the things that have one true value each: rows, or subjects.

    Attributes
    ----------
    row_counts : (n,) array
        The rows' weights.
    codes : (n,) array or None
        Each row's subject, numbered from 0 without gaps. None if each row is its own unit.
    is_sampled : bool
        Whether a row's weight is its subject's sampling weight. If not, it repeats the row.
    """

    row_counts: Array
    codes: Array | None = None
    is_sampled: bool = False

    @cached_property
    def copies(self) -> Array:
        """Say how often each of the n rows counts within its subject."""
        return 1.0 * (self.row_counts > 0) if self.is_sampled else self.row_counts

    @cached_property
    def counts(self) -> Array:
        if self.codes is None:
            return self.row_counts
        if not self.is_sampled:
            return np.ones(self.codes.max() + 1)
        rows = np.bincount(self.codes, self.copies)
        return np.asarray(np.bincount(self.codes, self.row_counts) / np.maximum(rows, 1))

    @cached_property
    def first_rows(self) -> Array:
        if self.codes is None:
            return np.arange(len(self.row_counts))
        return np.unique(self.codes, return_index=True)[1]

    @cached_property
    def head_counts(self) -> Array:
        """Say how many units each of the u is in the data, whatever its sampling weight."""
        return 1.0 * (self.counts > 0) if self.is_sampled else self.counts

    def total(self, values: Array) -> Array:
        """Sum over each unit's rows, counting a repeated row each time."""
        if self.codes is None:
            return values
        return np.bincount(self.codes, values * self.copies)

    def mean(self, values: Array) -> Array:
        return self.total(values) / self.total(np.ones(len(values)))

    def to_rows(self, values: Array) -> Array:
        return values if self.codes is None else values[..., self.codes]

    def by_row(self, scores: Array) -> tuple[Array | None, float]:
        """Put each unit's score on its first row. Also returns the variance of any further ones,
        which are an outside study's; or 1 if there are no scores."""
        if not len(scores):
            return None, 1.0
        main, outside = np.split(scores, [len(self.counts)])
        rows = np.zeros(len(self.row_counts), np.float32)
        rows[self.first_rows] = main if self.codes is None else main / self.copies[self.first_rows]
        return rows, float(outside @ outside)

    def with_constant(self, covariates: Array) -> Array:
        """Stack a constant and each unit's mean of (g, n) covariates, as (1 + g, u)."""
        return np.array([np.ones(len(self.counts)), *map(self.mean, covariates)])

    def known(self, values: Array | None) -> Array:
        """Give each unit's value, from whichever of its rows holds one."""
        result = np.full(len(self.counts), np.nan)
        if values is not None:
            held = np.isfinite(values)
            result[self.to_rows(np.arange(len(result)))[held]] = values[held]
        return result

    def varies(self, values: Array) -> Array:
        """Mark the rows where any of `values` (R, n) differs from its subject's first row."""
        first = self.to_rows(values[:, self.first_rows])
        return ((values != first) & ~(np.isnan(values) & np.isnan(first))).any(axis=0)


@dataclass(frozen=True, eq=False)
class Readings:
    """This holds one noisy predictor's data.

    Missing values are NaN, and a factor's values are places in `levels`.

    Attributes
    ----------
    values : (R, n) array
        The reading, then its replicates.
    given : (g, n) array
        Covariates that the true value depends on, without a constant.
    sigma, truth, subjects : (n,) arrays or None
    index
        Row labels, for messages.
    is_limit, is_above : (R, n) arrays or None
        The first marks readings beyond a limit, which stands in for them in `values`. The second
        marks those of them that are over a ceiling; the others are under a detection limit.
    spread : (h, n) array or None
        Covariates that the SD of the true value depends on, if the formula says which.
    corr : (Q, n) array or None
        If they differ by row, its error's correlations with those of each predictor of its kind.
    names, spread_names : tuples of str
        Of the rows of `given` and `spread`.
    outside : Readings or None
        Those of an outside study. Unless it `has_covariates`, they are mere placeholders.
    given_to_learn : (g, n) array or None
        If the error model is learned at other values of `given` than it is used at, those.
    bars : (2, n) array or None
        The sides of asymmetric error bars. `values` and `sigma` are then their mean and SD.
    references, instruments : (R, n) arrays or None
    is_sampled : bool
        As in `Units`.
    occasions : Occasions or None
        Of each of `values`.
    history : History or None
        If x changes with time, all the readings. `values` then has the last one, carried forward.
    """

    values: Array
    given: Array
    index: Any
    sigma: Array | None = None
    truth: Array | None = None
    subjects: Array | None = None
    is_limit: Array | None = None
    spread: Array | None = None
    names: tuple[str, ...] = ()
    spread_names: tuple[str, ...] = ()
    outside: Readings | None = None
    has_covariates: bool = True
    corr: Array | None = None
    levels: Any = None
    references: Array | None = None
    instruments: Array | None = None
    is_above: Array | None = None
    bars: Array | None = None
    given_to_learn: Array | None = None
    is_sampled: bool = False
    occasions: Occasions | None = None
    history: History | None = None

    def units(self, counts: Array) -> Units:
        return Units(counts, self.subjects, self.is_sampled)

    @cached_property
    def first(self) -> Array:
        """Give each row's first recorded reading, which is what an uncorrected fit uses."""
        if len(self.values) == 1:
            return np.asarray(self.values[0])
        return np.take_along_axis(self.values, np.isnan(self.values).argmin(axis=0)[None], 0)[0]

    @property
    def at_known_spike(self) -> Array:
        """Mark rows that are stated to be exact and mostly share one value, as the unexposed do.

        They are another population than the noisy rows, and say nothing of those rows' true values.
        """
        exact = np.zeros(self.values.shape[1], bool) if self.sigma is None else self.sigma == 0
        exact &= np.isfinite(self.first) & (True if self.is_limit is None else ~self.is_limit[0])
        if exact.all() or not exact.any() or self.subjects is not None:
            return np.zeros_like(exact)
        values, sizes = np.unique(self.first[exact], return_counts=True)
        is_spike = sizes.max() > max(exact.sum() / 2, 1)
        return exact & (self.first == values[sizes.argmax()]) & is_spike

    @property
    def stand_ins(self) -> Array:
        """Give the (k, n) columns on which x is regressed, under reference= or instrument=."""
        return self.values if self.instruments is None else self.instruments

    @property
    def unchecked(self) -> Readings:
        """Drop the true values, and any other unbiased reading beside a stand-in."""
        name = "values" if self.instruments is not None else "references"
        name = name if self.truth is None else "truth"
        if (checks := getattr(self, name)) is None:
            return self
        blank: Any = np.full(checks.shape, np.nan)
        return replace(self, **{name: blank})

    @property
    def to_learn_from(self) -> Readings:
        if self.given_to_learn is None:
            return self
        return replace(self, given=self.given_to_learn, given_to_learn=None)

    def take(self, rows: Array, subjects: Array | None) -> Readings:
        parts = {name: array[..., rows] for name, array in self._by_row().items()}
        shared = None if self.subjects is None else subjects
        parts["occasions"] = self.occasions and self.occasions.take((slice(None), rows))
        parts["history"] = self.history and self.history.take(rows, np.asarray(subjects))
        return replace(self, **parts, index=self.index[rows], subjects=shared)

    def with_outside(self) -> Readings:
        """Append the outside study's rows to these."""
        if (other := self.outside) is None:
            return self
        theirs, subjects = other._by_row(), self.subjects
        parts = {name: np.append(array, theirs[name], -1) for name, array in self._by_row().items()}
        if subjects is not None:
            subjects = np.append(subjects, subjects.max() + 1 + np.asarray(other.subjects))
        index = self.index.to_flat_index().append(other.index.to_flat_index())
        return replace(
            self, **parts, index=index, subjects=subjects, has_covariates=other.has_covariates
        )

    def _by_row(self) -> dict[str, Any]:
        names = ["values", "given", "sigma", "truth", "is_limit", "spread", "corr"]
        names += ["references", "instruments", "is_above", "bars", "given_to_learn"]
        return {name: array for name in names if (array := getattr(self, name)) is not None}

    def logged(self, label: str, names: tuple[str, ...]) -> Readings:
        """Put the readings on the log scale.

        `names` are those of `values`, then that of `truth`.
        """
        columns = [*self.values, *([] if self.truth is None else [self.truth])]
        for name, column in zip(names, columns, strict=False):
            if (bad := column <= 0).any():
                raise OsmeeError(
                    f'{label}: error="multiplicative" needs values above 0, but {name} is '
                    f"{column[bad][0]:g} in {name_rows(self.index, bad)}. Drop those rows, or "
                    'use error="classical".'
                )
        truth = None if self.truth is None else np.log(self.truth)
        return replace(self, values=np.log(self.values), truth=truth)

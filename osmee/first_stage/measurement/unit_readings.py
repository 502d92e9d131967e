"""Every reading of every unit, laid end to end, for designs that need more than their mean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from osmee.common.arrays import Array, columns_at
from osmee.data.readings.reading_arrays import Readings, Units
from osmee.quadrature.nodes import Membership


@dataclass(frozen=True, eq=False)
class UnitReadings:
    """This holds N readings of u units, in the order of their units.

    Attributes
    ----------
    value, is_limit, is_above : (N,) arrays
        A reading beyond a limit has that limit as its value, as in `Readings`.
    weight : (N,) array
        How often it counts. A unit with no reading has one of weight 0.
    column, unit : (N,) arrays
    se : (N,) array or None
        The stated error SDs.
    truth : (u,) array
        NaN unless validated.
    given : (g, u) array
        The covariates, after a constant.
    bars : (2, N) array or None
        The sides of asymmetric error bars.
    """

    value: Array
    is_limit: Array
    is_above: Array
    weight: Array
    column: Array
    unit: Array
    se: Array | None
    truth: Array
    given: Array
    bars: Array | None = None

    @classmethod
    def of(cls, readings: Readings, units: Units, repeats: bool) -> UnitReadings:
        rows, column, weight, unit = _in_order(np.isfinite(readings.values), units, repeats)
        value = np.where(weight, readings.values[column, rows], 0)
        marks = (
            np.zeros(len(rows), bool) if each is None else each[column, rows]
            for each in (readings.is_limit, readings.is_above)
        )
        se = None if readings.sigma is None else np.where(weight, readings.sigma[rows], 1)
        truth, given = units.known(readings.truth), units.with_constant(readings.given)
        is_limit, is_above = marks
        bars = None if readings.bars is None else np.where(weight, readings.bars[:, rows], 1)
        return cls(value, is_limit, is_above, weight, column, unit, se, truth, given, bars)

    @cached_property
    def _members(self) -> Membership:
        return Membership(self.unit)

    @cached_property
    def is_single(self) -> bool:
        """Tell whether each unit has just one reading."""
        return len(self.unit) == len(self.truth) and bool((self.weight == 1).all())

    @property
    def side(self) -> Array:
        """Give -1 for each reading that is over a ceiling, and 1 for the others."""
        return 1 - 2.0 * self.is_above

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    @cached_property
    def number(self) -> Array:
        """Count each unit's readings."""
        return self.total(np.ones(len(self.unit)))

    @cached_property
    def mean(self) -> Array:
        """Give each unit's mean reading, or 0 if it has none."""
        return self.total(self.value) / np.where(self.number, self.number, 1)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Give the position of each unit's first measured reading, beside each of its
        later ones.
        """
        measured = np.flatnonzero((self.weight > 0) & ~self.is_limit)
        later = np.diff(self.unit[measured], prepend=-1) == 0
        return measured[~later][np.cumsum(~later) - 1][later], measured[later]

    def take(self, units: Array) -> UnitReadings:
        rows, owner, _ = self._members.rows(units)
        names = ("value", "is_limit", "is_above", "weight", "column")
        parts = {name: getattr(self, name)[rows] for name in names}
        se, truth, given = self.se, self.truth[units], columns_at(self.given, units)
        se = None if se is None else se[rows]
        parts["bars"] = None if self.bars is None else self.bars[:, rows]
        return UnitReadings(**parts, unit=np.asarray(owner), se=se, truth=truth, given=given)

    def singly(self, readings: Array) -> UnitReadings:
        """Take the readings at these positions, each as a unit of its own."""
        owners = self.unit[readings]
        return UnitReadings(
            value=self.value[readings],
            is_limit=self.is_limit[readings],
            is_above=self.is_above[readings],
            weight=np.ones(len(readings)),
            column=self.column[readings],
            unit=np.arange(len(readings)),
            se=None if self.se is None else self.se[readings],
            truth=self.truth[owners],
            given=columns_at(self.given, owners),
        )

    def spread_out(self, by_unit: Array) -> Array:
        """Copy (J, u or 1) values from the units to their readings, giving (J, N or 1)."""
        return by_unit if by_unit.shape[-1] in (1, len(self.unit)) else by_unit[..., self.unit]

    def total(self, by_reading: Array) -> Array:
        """Sum (..., N) values over each unit's readings, with their weights."""
        if self.is_single:
            return by_reading
        return np.add.reduceat(by_reading * self.weight, self.starts, axis=-1)


def _in_order(is_read: Array, units: Units, repeats: bool) -> tuple[Array, Array, Array, Array]:
    """Give the row, column, weight and unit of each marked reading, in the order of the units.

    The marks are (R, n).
    """
    columns = len(is_read)
    owner = units.to_rows(np.arange(len(units.counts)))
    rows, column = np.nonzero(is_read.T)
    if units.codes is not None and not repeats:  # a subject's rows hold copies
        once = np.unique(owner[rows] * columns + column, return_index=True)[1]
        rows, column = rows[once], column[once]
    empty = np.flatnonzero(np.bincount(owner[rows], minlength=len(units.counts)) == 0)
    weight = np.append(units.copies[rows] if repeats else np.ones(len(rows)), 0 * empty)
    rows, column = np.append(rows, units.first_rows[empty]), np.append(column, 0 * empty)
    order = np.argsort(owner[rows], kind="stable")
    return rows[order], column[order], weight[order], owner[rows[order]]

"""A long table of readings, and how its rows are linked to the subjects of the data.

The data are given each subject's first entry in the table's columns. Those stand in wherever only
a column's name and type matter, as in telling which rows are complete.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, listing, name_rows, show
from osmee.data.columns import dtypes
from osmee.data.columns.evaluator import Rows
from osmee.data.columns.names import uses
from osmee.data.columns.table import Table
from osmee.data.columns.text import identity, look
from osmee.data.design.selection import occasion_codes, tidy_rows
from osmee.formula.grammar import parse_expression
from osmee.formula.specs import ErrorSpec, Formula


def _names(codes: Iterable[str | None]) -> list[Hashable]:
    found = (use for code in codes if code for use in uses(parse_expression(code)))
    return list(dict.fromkeys(use.name for use in found if use.role != "call"))


def _described(spec: ErrorSpec) -> list[Hashable]:
    """List the names that may describe a single reading, apart from its subject and its time."""
    options = spec.sigma_w, spec.lod, spec.upper, spec.truth
    return _names([*spec.reading_names, *options, *occasion_codes(spec)])


def with_keys(formula: Formula, data: Table, visits: Table) -> Formula:
    """Mark the terms that are read from the table.

    If each subject has one row of data, a row is its own unit, as it is with repeats in columns.
    """
    errors = []
    for spec in formula.errors:
        is_listed = [name in visits.names for name in _names([spec.reading])]
        if any(is_listed) and spec.group is not None:
            ids = _tidied(data, _key_column(spec.group, data, visits))
            is_shared = spec.time is not None or ids[~dtypes.is_missing(ids)].duplicated().any()
            spec = replace(spec, key=spec.group, group=spec.group if is_shared else None)
        elif any(is_listed) and not set(_names([spec.reading])) & set(data.names):
            raise OsmeeError(
                f"{spec.label}: {spec.reading} is in readings=, so name the column that links both "
                f"tables, as in me({spec.reading}, group=id)."
            )
        errors.append(spec)
    if not (keys := sorted({spec.key for spec in errors if spec.key})):
        raise OsmeeError(
            "readings= needs a term me(w, group=id), where w is one of its columns and id is in "
            f"both tables. It has the columns {listing(visits.names)}."
        )
    if len(keys) > 1:
        raise OsmeeError(f"readings= is linked by {listing(keys)}. Give all terms one group=.")
    return replace(formula, errors=tuple(errors))


def _key_column(code: str, data: Table, visits: Table) -> Hashable:
    tree = parse_expression(code)
    if not (names := [use.name for use in uses(tree) if use.node is tree]):
        raise OsmeeError(f"group={code} must be one column, which links data to readings=.")
    for what, table in ("The data have", data), ("readings= has", visits):
        if names[0] not in table.names:
            raise OsmeeError(
                f"{what} no column {names[0]!r}, which links a subject to its readings. The "
                f"columns are {listing(table.names)}. If it is the index, use reset_index()."
            )
    return names[0]


def _tidied(table: Table, name: Hashable) -> pd.Series:
    index = table.index([name])
    return dtypes.tidy(table.column(name, index), name, index)


@dataclass(frozen=True, eq=False)
class Link:
    """This links the `visits` to the subjects in `data`, for a formula that has its keys."""

    formula: Formula
    data: Table
    visits: Table

    @cached_property
    def specs(self) -> list[ErrorSpec]:
        return [spec for spec in self.formula.errors if spec.key]

    @cached_property
    def key(self) -> Hashable:
        return _key_column(str(self.specs[0].key), self.data, self.visits)

    @cached_property
    def labels(self) -> pd.Index:
        return self.visits.index([self.key])

    @cached_property
    def _codes(self) -> tuple[Array, Array]:
        """Number the subject of each row of data and of each visit, with -1 where there is none."""
        ours, theirs = (_tidied(table, self.key) for table in (self.data, self.visits))
        of_rows, subjects = pd.factorize(ours.mask(dtypes.is_missing(ours)))
        of_visits, named = pd.factorize(theirs.mask(dtypes.is_missing(theirs)))
        subjects, named = (np.asarray(each, object) for each in (subjects, named))
        position = {label: number for number, label in enumerate(subjects)}
        found = np.array([position.get(label, -1) for label in named], int)
        self._refuse_near_misses(subjects, named[found < 0])
        return of_rows, np.append(found, -1)[of_visits]

    def _refuse_near_misses(self, subjects: Array, unmatched: Array) -> None:
        for form in (identity, look) if len(unmatched) else ():
            alike = {form(label): label for label in subjects}
            if near := [label for label in unmatched if form(label) in alike]:
                ours = alike[form(near[0])]
                is_type = isinstance(ours, str) != isinstance(near[0], str)
                raise OsmeeError(
                    f"{self.key} is {show(near[0])} in readings= but {show(ours)} in the data, so "
                    f"the readings of {len(near):,} subjects would be lost. They differ only in "
                    + (
                        "type. Give both columns one type, as with pd.to_numeric."
                        if is_type
                        else "case, spaces or form. Tidy both, as with .str.strip().str.lower()."
                    )
                )

    def orphan_cautions(self) -> list[str]:
        """Warn of readings with no subject.

        If that is all of them, the tables do not belong together.
        """
        lost = self._codes[1] < 0
        if lost.all():
            ours, theirs = (_tidied(t, self.key).head(3) for t in (self.data, self.visits))
            raise OsmeeError(
                f"No {self.key} in readings= ({listing(theirs) or 'it is empty'}) is among those "
                f"of the data ({listing(ours)}). Check that both columns name the same subjects."
            )
        if not lost.any():
            return []
        example = show(_tidied(self.visits, self.key)[lost].iloc[0])
        return [
            f"readings=: {lost.sum():,} of its rows have no subject in the data, such as "
            f"{self.key} = {example} ({name_rows(self.labels, lost)}), so they are not used. Check "
            "the identifiers, or drop those rows. To fit some of the subjects, use subset=."
        ]

    @cached_property
    def _time_names(self) -> list[Hashable]:
        """List the columns that are the whole of some term's time."""
        found = []
        for spec in self.specs:
            in_time = [name for name in _names([spec.time]) if name != "np"]
            for name in in_time if len(in_time) == 1 else ():
                self._check_time(spec, name)
                found.append(name)
        return found

    @cached_property
    def _lone_zones(self) -> dict[Hashable, tuple[Any, Any]]:
        """Find the times that have a zone in one table only, with the data's and the readings'."""
        zones = {
            name: tuple(
                getattr(_tidied(t, name).dtype, "tz", None) for t in (self.data, self.visits)
            )
            for name in self._time_names
        }
        return {n: (a, b) for n, (a, b) in zones.items() if (a is None) != (b is None)}

    def zone_cautions(self) -> list[str]:
        return [
            f"{name} has the time zone {ours or theirs} in {'the data' if ours else 'readings='} "
            "only, so the other table's are taken as clock times in that zone. Give both their "
            f"zone, with {name}.dt.tz_localize()."
            for name, (ours, theirs) in self._lone_zones.items()
        ]

    @cached_property
    def _columns(self) -> dict[Hashable, pd.Series]:
        """Read those that the terms use, on the data's clock.

        A reading whose occasion is blank is blank too, as its shift is unknown.
        """
        lone_zones = self._lone_zones
        names = [name for spec in self.specs for name in (*_described(spec), *_names([spec.time]))]
        listed = [name for name in names if name in self.visits.names]
        columns = {name: self.visits.column(name, self.labels) for name in listed}
        for name, (ours, _) in lone_zones.items():
            times = _tidied(self.visits, name)
            if times.dtype.kind == "M":
                columns[name] = dtypes.in_zone(times, ours) if ours else times.dt.tz_localize(None)
        for spec in self.specs:
            if (blank := self._lacks_occasion(spec)).any():
                in_readings = set(_names(spec.reading_names)) & set(columns)
                columns |= {name: columns[name].mask(blank) for name in in_readings}
        return columns

    def _lacks_occasion(self, spec: ErrorSpec) -> Array:
        """Mark the visits that have a reading, but a blank in its occasion."""

        def blanks(codes: Iterable[str]) -> list[Array]:
            names = (name for name in _names(codes) if name in self.visits.names)
            return [dtypes.is_missing(self.visits.column(name, self.labels)) for name in names]

        if not (occasions := blanks(occasion_codes(spec))):
            return np.zeros(len(self.labels), bool)
        return np.asarray(np.any(occasions, axis=0) & ~np.all(blanks(spec.reading_names), axis=0))

    def refuse_blank_occasions(self) -> None:
        for spec in self.specs:
            if (blank := self._lacks_occasion(spec)).any():
                raise OsmeeError(
                    f"Missing values: the occasion of {spec.reading} in readings=, in "
                    f'{name_rows(self.labels, blank)}. Fill them, or use missing="drop".'
                )

    def _check_time(self, spec: ErrorSpec, name: Hashable) -> None:
        """Refuse times that are not in both tables, or not on one clock."""
        if name not in self.visits.names:
            raise OsmeeError(f"{spec.label}: readings= has no column {name!r}, for time=.")
        if name not in self.data.names:
            raise OsmeeError(
                f"{spec.label}: time={spec.time} must also be a column of the data, which says "
                "when each row's true value is wanted. In a survival model, split the follow-up "
                "into periods, and give each its start as that time."
            )
        ours, theirs = (_tidied(table, name).dropna() for table in (self.data, self.visits))
        if len(ours) and len(theirs) and (ours.dtype.kind == "M") != (theirs.dtype.kind == "M"):
            raise OsmeeError(
                f"{spec.label}: {name} is {show(theirs.iloc[0])} in readings= but "
                f"{show(ours.iloc[0])} in the data, and only one of those is a date. Give dates in "
                "both tables, or in both the time since each subject's entry."
            )

    def completed_data(self) -> Table:
        """Give the data each subject's first entry in each column that describes readings."""
        of_rows, of_visits = self._codes
        shared = {self.key, *_names(spec.time for spec in self.specs)}
        firsts = {}
        for name, column in self._columns.items():
            if name not in shared:
                held = np.flatnonzero(~dtypes.is_missing(column) & (of_visits >= 0))[::-1]
                places = np.full(of_rows.max() + 2, -1)
                places[of_visits[held]] = held
                firsts[name] = column.reindex(places[of_rows]).reset_index(drop=True)
        return self.data.with_columns(firsts)

    def visits_of(self, rows: Rows, positions: Array) -> Rows:
        """Give the visits of the subjects of `rows`, which are at `positions` in the data.

        A column that only the data have is copied from the subject's first row.
        """
        of_rows, of_visits = self._codes
        first_rows = np.full(of_rows.max() + 2, -1)
        first_rows[of_rows[positions][::-1]] = np.arange(len(positions))[::-1]
        wanted = (first_rows[of_visits] >= 0) & (of_visits >= 0)
        found = tidy_rows(self._columns, self.labels, wanted)
        names = [self.key, *(name for spec in self.specs for name in _described(spec))]
        copied = {
            name: rows.columns[name].iloc[first_rows[of_visits[wanted]]].reset_index(drop=True)
            for name in names
            if name in rows.columns and (name == self.key or name not in found.columns)
        }
        columns = {name: each.copy() for name, each in found.columns.items()}
        return Rows(columns | copied, found.labels.copy())

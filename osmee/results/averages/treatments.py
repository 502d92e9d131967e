"""The variable that an effect is of, and the two values that it compares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, is_number, listing, show, suggest
from osmee.data.columns import dtypes
from osmee.diagnostics.of_data.new_rows import change_cautions
from osmee.fitting.finished.finished_fit import Fitted
from osmee.fitting.finished.worlds import World, codes_of_the_mean
from osmee.formula.grammar import same_code
from osmee.results.curves.pooled_posterior import true_values


@dataclass(frozen=True, eq=False)
class Treatment(ABC):
    """This names a variable, and its reference and treated `values`."""

    fitted: Fitted
    name: Hashable
    values: tuple[Any, Any]

    @abstractmethod
    def given_to_all(self, actual: World, value: Any) -> World:
        """Give the world in which everyone has this value."""

    def worlds(self, actual: World) -> list[World]:
        return [self.given_to_all(actual, value) for value in self.values]

    def arms(self) -> dict[str, Array]:
        """Mark the rows that were recorded with each value, if the variable is a factor."""
        return {}

    def range_cautions(self) -> Iterator[str]:
        """Warn of a value beyond the data, if the variable is a number."""
        yield from ()

    def _beyond(self, low: float, high: float) -> Iterator[str]:
        is_beyond = any(not low <= value <= high for value in self.values)
        yield from change_cautions(str(self.name), float(is_beyond), (low, high))


class Column(Treatment):
    """This treatment is an exact column."""

    @property
    def _column(self) -> pd.Series:
        return self.fitted.setup.inputs.evaluator.columns[self.name]

    def _rows_with(self, value: Any) -> Array:
        levels = dtypes.levels_of(self._column)
        (place,) = dtypes.level_codes(pd.Series([value], dtype=object), levels)
        return np.asarray(dtypes.level_codes(self._column, levels) == place)

    def given_to_all(self, actual: World, value: Any) -> World:
        column, rows = self._column, np.flatnonzero(self._rows_with(value))
        if len(rows):
            held = column.iloc[np.full(len(column), rows[0])].reset_index(drop=True)
        elif is_number(value) and np.isfinite(value) and column.dtype.kind in "iuf":
            held = pd.Series(np.full(len(column), float(value)))
        else:
            raise _unknown_level(self.name, value, dtypes.levels_of(column))
        return actual.with_column(self.name, held)

    def arms(self) -> dict[str, Array]:
        if self._column.dtype.kind in "iuf" and self._column.nunique() > 2:
            return {}
        arms = {show(value): self._rows_with(value) for value in self.values}
        return {value: rows for value, rows in arms.items() if rows.any()}

    def range_cautions(self) -> Iterator[str]:
        if self._column.dtype.kind in "iuf" and all(map(is_number, self.values)):
            yield from self._beyond(self._column.min(), self._column.max())


class Dose(Treatment):
    """This treatment is the variable of an me() or s() term."""

    def given_to_all(self, actual: World, value: Any) -> World:
        if not (is_number(value) and np.isfinite(value)):
            raise OsmeeError(f"values= holds {show(value)}, but {self.name} needs two numbers.")
        return actual.with_variable(str(self.name), lambda x: np.full(x.shape, float(value)))

    def range_cautions(self) -> Iterator[str]:
        smooths, curves = self.fitted.setup.inputs.formula.smooths, self.fitted.columns.variables
        curve = next(each for each in curves if smooths[each.smooth].label == self.name)
        yield from self._beyond(
            *true_values(self.fitted, curve).quantiles(np.array([0.001, 0.999]))
        )


class TrueClass(Treatment):
    """This treatment is the true class of an mc() term."""

    @property
    def _factor(self) -> int:
        return [each.label for each in self.fitted.setup.inputs.formula.factors].index(
            str(self.name)
        )

    def _place(self, value: Any) -> int:
        levels = self.fitted.setup.inputs.linear.levels[str(self.name)]
        (place,) = dtypes.level_codes(pd.Series([value], dtype=object), levels)
        if place < 0:
            raise _unknown_level(self.name, value, levels)
        return int(place)

    def given_to_all(self, actual: World, value: Any) -> World:
        return actual.with_class(self._factor, self._place(value))

    def arms(self) -> dict[str, Array]:
        recorded = self.fitted.sample.recorded[self._factor].first
        return {show(value): recorded == self._place(value) for value in self.values}


def read_treatment(fitted: Fitted, name: Any, values: Any) -> Treatment:
    """Find the column or the noisy term that `name` stands for."""
    inputs = fitted.setup.inputs
    formula, evaluator = inputs.formula, inputs.evaluator
    columns = [c for code in codes_of_the_mean(formula) for c in evaluator.columns_of(code)]
    used = {smooth.label for smooth in formula.smooths}
    terms = [spec for spec in formula.latent if spec.label in used or spec in formula.factors]
    for column in dict.fromkeys(columns):
        if any(
            same_code(str(name), each) for each in (str(column), f"C({column})", f"s({column})")
        ):
            levels = dtypes.levels_of(evaluator.columns[column])
            return Column(fitted, column, _two_values(column, values, levels))
    for spec in terms:
        if any(same_code(str(name), each) for each in (spec.label, spec.reading)):
            if spec in formula.factors:
                levels = inputs.linear.levels[spec.label]
                return TrueClass(fitted, spec.label, _two_values(spec.label, values, levels))
            return Dose(fitted, spec.label, _two_values(spec.label, values, pd.Index([])))
    choices = [*dict.fromkeys(map(str, columns)), *(spec.label for spec in terms)]
    raise OsmeeError(
        f"{show(name)} is not a column or a noisy term of this model.{suggest(name, choices)} The "
        f"choices are: {listing(choices, 30) or 'none'}."
    )


def _two_values(name: Hashable, values: Any, levels: pd.Index) -> tuple[Any, Any]:
    if values is None and len(levels) == 2:
        return levels[0], levels[1]
    found = [] if isinstance(values, str) or not np.iterable(values) else list(values)
    if len(found) != 2:
        choices = f" Its values are: {listing(levels)}." * bool(len(levels))
        raise OsmeeError(
            f"{name} needs two values to compare, as in values=[reference, treated], but values= "
            f"is {show(values)}.{choices}"
        )
    return found[0], found[1]


def _unknown_level(name: Hashable, value: Any, levels: pd.Index) -> OsmeeError:
    return OsmeeError(
        f"values= holds {show(value)}, which is not a level of {name}.{suggest(value, levels)} "
        f"The levels are: {listing(levels, 30)}."
    )

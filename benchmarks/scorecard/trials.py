"""The rows of the scorecard: each draws a study's readings, and says what me() is told."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.shared import (
    real_pairs,
    real_paths,
    real_repeats,
    real_sets,
    real_stand_ins,
    scenarios,
)

Rng = np.random.Generator
_ROLES = ("y", "time", "x", "w", "w2", "gold_w", "u", "v", "v2", "gold_v", "id", "t")
_PAPER_ROWS = 512


class Trial(NamedTuple):
    """One draw of a study.

    `data` holds the response y (with `time` in a Cox model), the true value x, its reading w, any
    repeat `w2` or validated value `gold_w`, and the covariates. In a pair, a second true value u
    has the reading v. `error` is what me() is told, with {} for the reading's name, and `sigma_w`
    is the error SD that this states. A simulation names its `case`. If the readings are in a
    table of `visits`, w is each unit's mean. Only the default is told the `options`.
    """

    data: pd.DataFrame
    family: str
    error: str
    sigma_w: float | None = None
    case: str | None = None
    visits: pd.DataFrame | None = None
    options: str = ""

    @property
    def readings(self) -> list[str]:
        return ["w", "v"] if "v" in self.data else ["w"]

    @property
    def true_values(self) -> pd.DataFrame:
        return self.data.filter(["x", "u"])

    @property
    def covariates(self) -> list[str]:
        return [column for column in self.data if column not in _ROLES]

    def with_straight_response(self, rng: Rng) -> Trial:
        """The same readings, beside a Gaussian response whose true slope is 1 on x, and 0 on u."""
        x = self.data["x"]
        data = self.data.drop(columns="time", errors="ignore").assign(y=rng.normal(x, x.std()))
        return self._replace(data=data, family="gaussian")


def generator(name: str, replicate: int) -> Rng:
    return np.random.default_rng([zlib.crc32(name.encode()), replicate])


def two_repeats(name: str, replicate: int) -> Trial:
    data = real_repeats.two_readings(name, generator(name, replicate))
    return Trial(data, real_repeats.clean(name)[2], "replicates=[{}2]")


def episodic_repeats(name: str, replicate: int) -> Trial:
    return two_repeats(name, replicate)._replace(options=", error='episodic'")


def stated_sd(name: str, replicate: int) -> Trial:
    """One reading, with the root mean square of this draw's own errors."""
    both = two_repeats(name, replicate)
    sigma_w = float(np.mean((both.data["w"] - both.data["x"]) ** 2) ** 0.5)
    return Trial(both.data.drop(columns="w2"), both.family, f"{sigma_w}", sigma_w)


def stated_reliability(name: str, replicate: int) -> Trial:
    """One reading, with the reliability over all draws, as an earlier study might give it."""
    trial = stated_sd(name, replicate)
    variance = trial.data["x"].var(ddof=0)
    reliability = variance / (variance + real_repeats.error_sd(name) ** 2)
    sigma_w = ((1 - reliability) * trial.data["w"].var(ddof=0)) ** 0.5
    return trial._replace(error=f"reliability={reliability}", sigma_w=sigma_w)


def table_of_visits(name: str, replicate: int) -> Trial:
    """From one to six readings of each unit."""
    rng = generator(f"{name} visits", replicate)
    draws = [real_repeats.two_readings(name, rng) for _ in range(3)]
    visits = pd.concat(each[column] for each in draws for column in ("w", "w2"))
    sizes = rng.integers(1, 7, len(draws[0]))
    visits = visits[visits.groupby(level=0).cumcount() < sizes[visits.index]]
    data = draws[0].drop(columns="w2").assign(id=draws[0].index, w=visits.groupby(level=0).mean())
    table = pd.DataFrame({"id": visits.index, "w": visits.to_numpy()})
    return Trial(data, real_repeats.clean(name)[2], "group=id", visits=table)


def shifted_repeat(name: str, replicate: int) -> Trial:
    """The second reading runs lower by half an SD of the readings."""
    trial = two_repeats(name, replicate)
    data = trial.data.assign(w2=trial.data["w2"] - trial.data["w"].std() / 2)
    return trial._replace(data=data, error=trial.error + ", occasion=True")


def changing_values(name: str, replicate: int) -> Trial:
    """Calibration is told the error SD, which the default must tell apart from real change."""
    data = real_paths.one_reading(name, generator(name, replicate))
    return Trial(data, "gaussian", "group=id, time=t", float((data["w"] - data["x"]).std()))


def fifth_validated(name: str, replicate: int) -> Trial:
    data = real_stand_ins.partly_validated(name, generator(name, replicate))
    family = real_stand_ins.BY_NAME[name].family
    return Trial(data.rename(columns={"gold": "gold_w"}), family, "truth=gold_{}")


def repeated_pair(name: str, replicate: int) -> Trial:
    """The second exposure is rescaled to the SD of the first, so that their slopes compare."""
    data = real_pairs.two_occasions(name, generator(name, replicate))
    data[["u", "v", "v2"]] *= data["x"].std() / data["u"].std()
    return Trial(data, real_pairs.clean(name).family, "replicates=[{}2]")


def validated_pair(name: str, replicate: int) -> Trial:
    """One occasion's readings, with both true values for a random fifth of the units."""
    both = repeated_pair(name, replicate)
    is_validated = generator(f"{name} fifth", replicate).permutation(len(both.data)) % 5 == 0
    data = both.data.drop(columns=["w2", "v2"])
    data[["gold_w", "gold_v"]] = data[["x", "u"]][is_validated]
    return Trial(data, both.family, "truth=gold_{}")


def added_noise(name: str, replicate: int) -> Trial:
    """Draws take turns at a reliability of 0.8 and of 0.6."""
    reliability, seed = (0.8, 0.6)[replicate % 2], f"{name} {replicate // 2}"
    data, sigma_w = real_sets.with_noise(real_sets.clean(name), reliability, seed)
    return Trial(data, real_sets.BY_NAME[name].family, f"{sigma_w}", sigma_w)


def paper_cell(name: str, replicate: int) -> Trial:
    family, case, law = name.split()
    data = scenarios.simulate(case, law, family, _PAPER_ROWS, replicate)
    sigma_w = scenarios.CASES[case].sigma_w
    return Trial(data, family, f"{sigma_w}", sigma_w, case)


class Row(NamedTuple):
    """`draws` is the number of data sets from each of the `studies`. The first `lines` of them
    are also given a straight response."""

    trial: Callable[[str, int], Trial]
    studies: list[str]
    draws: int
    lines: int = 0


def _available(source: dict) -> list[str]:
    return [name for name, each in source.items() if each.is_available]


_OPEN = [name for name in real_repeats.BY_NAME if name not in real_repeats.HELD_OUT]
_CELLS = [
    f"{family} {case} {law}" for family in scenarios.FAMILIES for case, law in scenarios.PAPER
]
ROWS = {
    "a stated SD": Row(stated_sd, _OPEN, 6, 4),
    "a stated reliability": Row(stated_reliability, _OPEN, 2, 2),
    "two repeats": Row(two_repeats, _OPEN, 3, 3),
    "repeats with many zeros": Row(episodic_repeats, real_repeats.WITH_ZEROS, 4, 2),
    "a table of readings": Row(table_of_visits, _OPEN[::2], 2, 2),
    "a shifted repeat": Row(shifted_repeat, _OPEN[::2], 2, 2),
    "values that change": Row(changing_values, [*real_paths.BY_NAME], 4, 4),
    "a fifth validated": Row(fifth_validated, _available(real_stand_ins.BY_NAME), 3, 2),
    "pairs with two repeats": Row(repeated_pair, real_pairs.OPEN, 4, 4),
    "pairs with a fifth validated": Row(validated_pair, real_pairs.OPEN, 2, 2),
    "added normal noise": Row(added_noise, _available(real_sets.BY_NAME), 2, 1),
    "the paper's cells": Row(paper_cell, _CELLS, 4),
    "the paper's first curve": Row(paper_cell, _CELLS[:1], 40),
    "held out: a stated SD": Row(stated_sd, real_repeats.HELD_OUT, 8, 8),
    "held out: two repeats": Row(two_repeats, real_repeats.HELD_OUT, 6, 6),
    "held out: pairs with two repeats": Row(repeated_pair, real_pairs.HELD_OUT, 6, 6),
}

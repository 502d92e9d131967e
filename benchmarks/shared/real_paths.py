"""Units that change over time, with many real readings at each time. Their mean is the true value.

A fit is given one reading from each time. The response is another column's mean over other records.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.shared.real_sets import MOST_ROWS, read

_FEWEST = 8


def _records(frame: pd.DataFrame, id: object, t: object, w: object, y: object) -> pd.DataFrame:
    columns = {"id": id, "t": t, "w": w, "y": y}
    return pd.DataFrame({k: frame[v] if isinstance(v, str) else v for k, v in columns.items()})


def delays_by_destination() -> pd.DataFrame:
    return _records(read("nycflights13/flights"), "dest", "month", "dep_delay", "arr_delay")


def temperatures_by_month() -> pd.DataFrame:
    hours = read("nycflights13/weather")
    return _records(hours, hours["origin"] + hours["month"].astype(str), "day", "temp", "dewp")


def winds_by_month() -> pd.DataFrame:
    hours = read("nycflights13/weather").query("wind_speed < 100")
    month = hours["origin"] + hours["month"].astype(str)
    return _records(hours, month, "day", "wind_speed", "humid")


def rodents_by_plot() -> pd.DataFrame:
    return _records(read("ratdat/complete"), "plot_id", "year", "weight", "hindfoot_length")


def home_runs_by_team() -> pd.DataFrame:
    seasons = read("plyr/baseball").query("ab >= 50")
    rates = seasons[["hr", "rbi"]].div(seasons["ab"], axis=0)
    return _records(seasons, "team", seasons["year"] // 3, rates["hr"], rates["rbi"])


def inventories_by_city() -> pd.DataFrame:
    months = read("ggplot2/txhousing")
    return _records(months, "city", "year", "inventory", np.log(months["median"]))


def goals_by_team() -> pd.DataFrame:
    games = read("vcd/Bundesliga")
    won = 1.0 * (games["HomeGoals"] > games["AwayGoals"])
    return _records(games, "HomeTeam", "Year", "HomeGoals", won)


_SOURCES = (
    delays_by_destination, temperatures_by_month, winds_by_month, rodents_by_plot,
    home_runs_by_team, inventories_by_city, goals_by_team,
)  # fmt: skip
BY_NAME: dict[str, Callable[[], pd.DataFrame]] = {
    each.__name__.replace("_", " "): each for each in _SOURCES
}


@cache
def clean(name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each unit and time, with x, y and the number of readings. Then all the readings."""
    records = BY_NAME[name]().dropna().sort_values(["id", "t"], kind="stable")
    records = records[records.groupby(["id", "t"])["w"].transform("size") >= _FEWEST]
    is_even = records.groupby(["id", "t"]).cumcount() % 2 == 0
    rows = records[is_even].groupby(["id", "t"])["w"].agg(x="mean", size="size")
    rows["y"] = records[~is_even].groupby(["id", "t"])["y"].mean()
    return rows.reset_index().head(MOST_ROWS), records.loc[is_even, "w"].to_numpy(float)


def one_reading(name: str, rng: np.random.Generator) -> pd.DataFrame:
    rows, readings = clean(name)
    sizes = rows["size"].to_numpy()
    w = readings[np.cumsum(sizes) - sizes + rng.integers(sizes)]
    return rows.drop(columns="size").assign(w=w)

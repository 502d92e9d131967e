"""Studies as they are really run. Each gives true values, their readings, and what to write."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

import osmee

Rng = np.random.Generator


class Recorded(NamedTuple):
    """`options` go in me(); `others` are covariates, each with an effect of 1; `span` is where
    the curve is scored. `outside` is a study of other people."""

    x: np.ndarray
    columns: dict[str, np.ndarray]
    options: str
    span: tuple[float, float] = (-1.7, 1.7)
    others: tuple[str, ...] = ()
    outside: dict[str, np.ndarray] | None = None


def _some(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen, values, np.nan)


def faint_rows_are_noisier(rng: Rng, n: int) -> Recorded:
    x = rng.normal(size=n)
    se = 0.45 * np.exp(-0.6 * x + rng.normal(0, 0.3, n))
    return Recorded(x, {"w": rng.normal(x, se), "se": se}, "se")


def se_is_a_share_of_the_reading(rng: Rng, n: int) -> Recorded:
    x = rng.gamma(6, 0.5, n)
    w = rng.normal(x, 0.22 * x)
    return Recorded(x, {"w": w, "se": 0.22 * np.abs(w)}, "se", (1.3, 5.2))


def binomial_se(rng: Rng, n: int) -> Recorded:
    x, trials = rng.beta(2, 4, n), rng.integers(8, 30, n)
    w = rng.binomial(trials, x) / trials
    return Recorded(x, {"w": w, "se": np.sqrt(w * (1 - w) / trials)}, "se", (0.08, 0.65))


def delta_method_se(rng: Rng, n: int) -> Recorded:
    x = rng.normal(0, 0.7, n)
    flux = rng.normal(np.exp(x), 0.25)
    x, flux = x[flux > 0], flux[flux > 0]
    return Recorded(x, {"w": np.log(flux), "se": 0.25 / flux}, "se", (-1, 1))


def spread_differs_by_group(rng: Rng, n: int) -> Recorded:
    men = rng.integers(2, size=n)
    x = rng.normal(0.8 * men, 0.6 + 0.8 * men)
    return Recorded(x, {"w": rng.normal(x, 0.6), "men": men}, "0.6", (-1, 2.5), ("men",))


def error_grows_with_x(rng: Rng, n: int) -> Recorded:
    x = rng.gamma(6, 0.5, n)
    w, again = rng.normal(x, 0.28 * x, (2, n))
    return Recorded(x, {"w": w, "again": again}, "replicates=[again]", (1.3, 5.2))


def heavy_tailed_error(rng: Rng, n: int) -> Recorded:
    x = rng.normal(size=n)
    w, again = x + 0.7 * rng.standard_t(3, (2, n)) / 3**0.5
    return Recorded(x, {"w": w, "again": again}, "replicates=[again]")


def only_extremes_repeated(rng: Rng, n: int) -> Recorded:
    x = rng.normal(size=n)
    w, again = rng.normal(x, 0.8, (2, n))
    return Recorded(x, {"w": w, "again": _some(again, np.abs(w) > 2.1)}, "replicates=[again]")


def second_reading_noisier(rng: Rng, n: int) -> Recorded:
    x = rng.normal(size=n)
    again = _some(rng.normal(x, 1.2), rng.random(n) < 0.3)
    return Recorded(x, {"w": rng.normal(x, 0.6), "again": again}, "replicates=[again]")


def only_high_readings_validated(rng: Rng, n: int) -> Recorded:
    x = rng.normal(size=n)
    w = rng.normal(x, 0.8)
    return Recorded(x, {"w": w, "gold": _some(x, (w > 0) & (rng.random(n) < 0.3))}, "truth=gold")


def groups_misreport_differently(rng: Rng, n: int) -> Recorded:
    men = rng.integers(2, size=n)
    x = rng.normal(0.5 * men)
    columns = {"w": rng.normal(0.8 * x + 0.6 * men, 0.5), "gold": _some(x, rng.random(n) < 0.1)}
    return Recorded(x, columns | {"men": men}, "truth=gold", others=("men",))


def outside_validation(rng: Rng, n: int) -> Recorded:
    x, gold = rng.normal(size=n), rng.normal(0.5, 1.3, n // 10)
    outside = {"w": rng.normal(0.8 * gold, 0.5), "gold": gold}
    return Recorded(x, {"w": rng.normal(0.8 * x, 0.5)}, "truth=gold", outside=outside)


def outside_repeats(rng: Rng, n: int) -> Recorded:
    x, (w, again) = rng.normal(size=n), rng.normal(rng.normal(1, 0.7, n // 10), 0.6, (2, n // 10))
    outside = {"w": w, "again": again}
    return Recorded(x, {"w": rng.normal(x, 0.6)}, "replicates=[again]", outside=outside)


def detection_limit(rng: Rng, n: int) -> Recorded:
    x = rng.normal(size=n)
    w = rng.normal(x, 0.5)
    return Recorded(x, {"w": _some(w, w > -0.75)}, "0.5, lod=-0.75", (-1, 1.7))


def some_rows_unread(rng: Rng, n: int) -> Recorded:
    age = rng.normal(size=n)
    x = rng.normal(0.6 * age, 0.8)
    w = _some(rng.normal(x, 0.6), rng.random(n) < np.where(age > 0, 0.5, 0.9))
    return Recorded(x, {"w": w, "age": age}, "0.6, missing='keep'", others=("age",))


def a_third_never_exposed(rng: Rng, n: int) -> Recorded:
    x = rng.gamma(2, 0.6, n) * (rng.random(n) > 0.35)
    return Recorded(x, {"w": rng.normal(x, 0.5)}, "0.5", (0, 2.5))


def textbook_se(rng: Rng, n: int) -> Recorded:
    age, se = rng.normal(size=n), rng.uniform(0.3, 0.9, n)
    x = rng.normal(0.6 * age, 0.8)
    return Recorded(x, {"w": rng.normal(x, se), "se": se, "age": age}, "se", others=("age",))


def textbook_repeats(rng: Rng, n: int) -> Recorded:
    age = rng.normal(size=n)
    x = rng.normal(0.6 * age, 0.8)
    w, again = rng.normal(x, 0.6, (2, n))
    columns = {"w": w, "again": _some(again, rng.random(n) < 0.3), "age": age}
    return Recorded(x, columns, "replicates=[again]", others=("age",))


def textbook_validation(rng: Rng, n: int) -> Recorded:
    x = rng.normal(size=n)
    return Recorded(
        x, {"w": rng.normal(x, 0.6), "gold": _some(x, rng.random(n) < 0.15)}, "truth=gold"
    )


STUDIES: dict[str, Callable[[Rng, int], Recorded]] = {
    each.__name__.replace("_", " "): each
    for each in (
        faint_rows_are_noisier, se_is_a_share_of_the_reading, binomial_se, delta_method_se,
        spread_differs_by_group, error_grows_with_x, heavy_tailed_error, only_extremes_repeated,
        second_reading_noisier, only_high_readings_validated, groups_misreport_differently,
        outside_validation, outside_repeats, detection_limit, some_rows_unread,
        a_third_never_exposed,
    )
}  # fmt: skip
TEXTBOOK = {
    each.__name__.replace("_", " "): each
    for each in (textbook_se, textbook_repeats, textbook_validation)
}


def wave(x: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Most of one period of a sine, over the span."""
    return np.sin(5 * ((x - span[0]) / (span[1] - span[0]) - 0.5))


def model(recorded: Recorded, curved: bool, rng: Rng, more: str = "") -> osmee.GAM:
    """A Gaussian response whose mean is x or its `wave`, plus the other covariates."""
    mean = wave(recorded.x, recorded.span) if curved else recorded.x
    y = rng.normal(mean, 0.4 * mean.std()) + sum(recorded.columns[c] for c in recorded.others)
    term = f"me(w, {recorded.options}{more}, {'k=20' if curved else 'bs=' + repr('linear')})"
    formula = " + ".join([f"y ~ {term}", *recorded.others])
    return osmee.gam(formula, recorded.columns | {"y": y}, validation=recorded.outside)


def event_history(layout: str, rng: Rng, n: int) -> osmee.GAM:
    """A log hazard ratio of 0.7, with "follow-up time" as the exposure or in "person-periods"."""
    x = rng.normal(size=n)
    w, time = rng.normal(x, 0.7), rng.exponential(np.exp(-0.7 * x) / 0.15)
    term = "me(w, 0.7, bs='linear'"
    if layout == "follow-up time":
        data: Any = {"w": w, "years": np.minimum(time, 6), "event": 1 * (time < 6)}
        return osmee.gam(f"event ~ {term})", data, "poisson", exposure="years")
    ids = np.repeat(np.arange(n), np.minimum(np.ceil(time), 6).astype(int))
    data = pd.DataFrame({"id": ids, "w": w[ids]})
    data["period"] = data.groupby("id").cumcount() + 1
    data["event"] = 1 * (data["period"] == np.ceil(time)[ids])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    return osmee.gam(f"event ~ period + {term}, group=id)", data, family)

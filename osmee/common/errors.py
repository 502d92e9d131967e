"""The root error, the root warning, and the phrases that messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


class OsmeeError(ValueError):
    """A formula, a data set or an argument cannot be used. The message gives the way out."""

    __module__ = "osmee"  # tracebacks name the class by its public home


class OsmeeWarning(UserWarning):
    """A result was computed, but should not be trusted without a look."""

    __module__ = "osmee"


def show(value: Any) -> str:
    """Write a value as its owner would type it, cut short if it is long."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def listing(values: Iterable[Any], most: int = 8) -> str:
    shown = [show(value) for value in values]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def name_rows(index: Any, bad: Any) -> str:
    """Name the rows where `bad` holds, as "row 3" or "rows 3, 7 and 12 more"."""
    positions = np.flatnonzero(bad)
    more = f" and {len(positions) - 5} more" if len(positions) > 5 else ""
    return f"row{'s' if len(positions) > 1 else ''} {listing(index[positions[:5]])}{more}"


def suggest(name: Any, known: Iterable[Any]) -> str:
    """Write a sentence that offers the nearest known name, or nothing if none is near."""
    by_lower = {str(item).lower(): item for item in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.55)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OsmeeError(
            f"{name}={show(value)} is not known. Use one of {listing(choices, 20)}."
            + suggest(value, choices)
        )
    return value


def is_number(value: Any) -> bool:
    is_real = isinstance(value, int | float | np.integer | np.floating)
    return is_real and not isinstance(value, bool | np.timedelta64)


def check_count(name: str, value: Any, least: int, most: float = np.inf) -> int:
    if not (is_number(value) and least <= value <= most and float(value).is_integer()):
        span = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise OsmeeError(f"{name}={show(value)} cannot be used. Give a whole number, {span}.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    if not (is_number(alpha) and 0 < alpha < 1):
        raise OsmeeError(
            f"alpha={show(alpha)} must lie between 0 and 1. Use alpha=0.05 for a 95% interval."
        )
    return float(alpha)


def refuse_rows(bad: Any, values: Any, what: str, wanted: str, index: Any) -> None:
    if bad.any():
        raise OsmeeError(
            f"{what} is {values[bad][0]:g} in {name_rows(index, bad)}, but must be "
            f"{wanted}. Correct or drop those rows."
        )

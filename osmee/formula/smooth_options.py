"""Read the options of a curve: its basis, its shape, and whether each level has a random one."""

from __future__ import annotations

from contextlib import suppress
from datetime import timedelta

import numpy as np
import pandas as pd

from osmee.bases import BASES, CYCLIC, LEAST_K, LINEAR, POLYNOMIAL
from osmee.bases.polynomial import MAX_DEGREE
from osmee.bases.shapes import SHAPES, is_monotone
from osmee.common.errors import OsmeeError, check_choice, check_count, is_number, show
from osmee.common.limits import MAX_K
from osmee.formula.options import Call
from osmee.formula.pointers import BASIS_POINTERS
from osmee.formula.specs import SmoothSpec


def smooth_spec(call: Call, predictor: int | None, default: str = "tp") -> SmoothSpec:
    if isinstance(bs := call.setting("bs"), str) and bs in BASIS_POINTERS:
        raise OsmeeError(f"{call.label}: bs={bs!r} is not known. {BASIS_POINTERS[bs]}")
    bs = check_choice(f"{call.label}: bs", call.setting("bs", default), BASES)
    if bs != CYCLIC and call.has("period") and call.kind != "te":
        raise OsmeeError(f'{call.label}: period= needs a cyclic smooth. Add bs="cc".')
    is_random = _is_random(call, bs)
    return SmoothSpec(
        call.variable,
        predictor,
        bs,
        _dimension(call, bs),
        None if is_random else call.data("by"),
        _period(call) if bs == CYCLIC else None,
        degree=_degree(call, bs),
        shape=_shape(call, bs),
        is_random=is_random,
    )


def _dimension(call: Call, bs: str) -> int | None:
    if (k := call.setting("k")) is None:
        return None
    if bs == LINEAR:
        raise OsmeeError(f'{call.label}: bs="linear" is one slope, so drop k={show(k)}.')
    if bs == POLYNOMIAL:
        raise OsmeeError(f'{call.label}: bs="poly" takes degree=, so drop k={show(k)}.')
    if is_number(k) and k > MAX_K:
        raise OsmeeError(
            f"{call.label}: k={k} is over the limit of {MAX_K}. The penalty sets the "
            "smoothness, so k=40 is nearly always enough."
        )
    return check_count(f"{call.label}: k", k, LEAST_K[bs], MAX_K)


def _degree(call: Call, bs: str) -> int | None:
    if bs == POLYNOMIAL:
        return check_count(f"{call.label}: degree", call.setting("degree", 2), 1, MAX_DEGREE)
    if call.has("degree"):
        raise OsmeeError(f'{call.label}: degree= needs a polynomial. Add bs="poly".')
    return None


def _shape(call: Call, bs: str) -> str | None:
    if (shape := call.setting("shape")) is None:
        return None
    shape = check_choice(f"{call.label}: shape", shape, tuple(SHAPES))
    if bs in (CYCLIC, POLYNOMIAL) or (bs == LINEAR and not is_monotone(shape)):
        raise OsmeeError(
            f'{call.label}: shape="{shape}" cannot be imposed on bs="{bs}". Drop bs= for a spline '
            "of that shape."
        )
    return shape


def _is_random(call: Call, bs: str) -> bool:
    if not isinstance(wanted := call.setting("random", False), bool | np.bool_):
        raise OsmeeError(
            f"{call.label}: random={show(wanted)} must be True or False. The levels go in by=."
        )
    if wanted and not call.has("by"):
        raise OsmeeError(
            f"{call.label}: random=True gives a curve to each level of a column. Name it, as in "
            "by=id."
        )
    if wanted and call.has("shape"):
        raise OsmeeError(
            f"{call.label}: random curves are departures from 0 in either direction, so they take "
            "no shape=. Give it to the common curve."
        )
    if wanted and bs == POLYNOMIAL:
        raise OsmeeError(f'{call.label}: random=True needs a spline or a line. Drop bs="poly".')
    return bool(wanted)


def _period(call: Call) -> float:
    """Read a cycle's period. Dates count in days, so a duration is converted to those."""
    period = stated = call.setting("period")
    if isinstance(stated, str | timedelta | np.timedelta64):
        with suppress(ValueError):
            period = (
                None
                if str(stated).strip().isdigit()
                else pd.Timedelta(stated) / pd.Timedelta(days=1)
            )
    if not (is_number(period) and 0 < period < np.inf):
        raise OsmeeError(
            f'{call.label}: bs="cc" needs the length of a cycle, not period={show(stated)}. Write '
            'period=24 for hours, or for dates a number of days or a duration, such as "365.25D".'
        )
    return float(period)

"""Turn a format 1 file, a tree of named records, into a format 2 document. No class is involved."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pandas as pd

from osmee.common.arrays import Array
from osmee.storage.values import BUILDERS

#: For each record, the fields whose keys are different in format 2. The rest keep their names.
_KEYS = {
    "piecewise": {"coef": "cubics"},
    "evaluator": {"labels": "index"},
    "linear_terms": {"products": "contrasts"},
    "inputs": {
        "evaluator": "data", "aliases": "argument_columns", "dropped": "rows_dropped",
        "sigmas": "constant_sigma_w",
    },
    "predictor": {
        "spread": "sd", "design": "measurement", "law": "distribution", "centre": "mean",
        "resolution": "node_spacing",
    },
    "curve": {"free": "unpenalised"},
    "columns": {
        "kept": "linear_kept", "centre": "linear_centre", "scale": "linear_scale",
        "dense": "dense_effects", "block": "block_effects", "transform": "to_reported",
        "intercept": "implied_intercept",
    },
    "estimate": {
        "fixed": "coef", "random": "effects", "gain": "effects_by_coef",
        "conditional": "effects_covariance", "components": "test_components",
        "refine": "node_refinement", "boundary": "at_boundary", "cautions": "warnings",
    },
    "bootstrap": {"draws": "coef"},
    "tabulated_law": {"spread": "sd", "resolution": "node_spacing", "wobble": "perturbations"},
    "frozen_law": {"spread": "sd", "resolution": "node_spacing", "ends": "support"},
}  # fmt: skip
_KINDS = {
    "known_error": "known",
    "pooled_error": "replicates",
    "validated_error": "validation",
    "tabulated_law": "tabulated",
    "frozen_law": "stated",
}
#: Frequencies as one version of pandas prints them and another does not read them.
_OTHER_SPELLING = {
    "A": "Y",
    "Y": "A",
    "H": "h",
    "T": "min",
    "S": "s",
    "L": "ms",
    "U": "us",
    "N": "ns",
}


def migrate(state: Any, arrays: list[Array]) -> dict[str, Any]:
    top = _Reader(arrays).read(state)
    setup = top.get("setup", top)
    model = setup["inputs"] | {
        "error_corr": setup["error_corr"],
        "predictors": setup["error_model"]["predictors"],
        "joint": setup["error_model"]["sets"],
        "matrix": setup["columns"],
        "naive_matrix": _unless_same(setup["naive_columns"], setup["columns"]),
        "warnings": setup["cautions"],
    }
    for error in model["formula"]["errors"]:  # so that a refit has the same error model
        error |= {"cv": 0.0, "error_dist": "normal"}
    if top is setup:
        return {"model": model, "fit": None}
    fit = {
        "options": top["settings"],
        "estimate": top["estimate"],
        "naive": _unless_same(top["naive_estimate"], top["estimate"]),
        "bootstrap": top["bootstrap"],
    }
    return {"model": model, "fit": fit}


def _unless_same(record: Any, other: Any) -> Any:
    return None if record is other else record


class _Reader:
    def __init__(self, arrays: list[Array]) -> None:
        self.arrays = arrays
        self.records: dict[int, Any] = {}

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.read(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node:
            case {"record": name, "id": number, "fields": fields}:
                keys = _KEYS.get(name, {})
                section = {keys.get(key, key): self.read(value) for key, value in fields.items()}
                self.records[number] = section | {"kind": _KINDS.get(name, name)}
                return self.records[number]
            case {"same_as": number}:
                return self.records[number]
            case {"array": number}:
                return self.arrays[number] if self.arrays[number].ndim else self.arrays[number][()]
            case {"objects": items, "shape": shape}:
                return BUILDERS["objects"](self.read(items), shape)
            case {"float": text}:
                return float(text)
            case {"build": name, "from": parts}:
                return (BUILDERS | _PRINTED)[name](*self.read(parts))
        ((kind, items),) = node.items()
        return BUILDERS[kind](*self.read(items))


def _zoned_dates(utc: Array, printed: str) -> Any:
    """Read dates with a time zone.

    A named offset such as "EDT" was stored without its size, so its instants stay in UTC.
    """
    zone: Any = "UTC"
    if minutes := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", printed):
        zone = datetime.timezone(datetime.timedelta(minutes=int(minutes[1])))
    elif place := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", printed):
        printed = f"dateutil/{place[1]}"
    with suppress(LookupError, ValueError, OSError):
        zone = pd.Timestamp(0, tz=printed).tzinfo or zone
    return BUILDERS["zoned_dates"](utc, zone)


def _period(ordinal: int, printed: str) -> Any:
    with suppress(ValueError):
        return pd.Period(ordinal=ordinal, freq=printed)
    unit = re.sub(r"^(\d*)([A-Z])\b", lambda m: m[1] + _OTHER_SPELLING.get(m[2], m[2]), printed)
    return pd.Period(ordinal=ordinal, freq=unit)


def _extension_array(values: Array, printed: str) -> Any:
    if re.fullmatch(r"U?Int\d+|Float\d+|boolean|string", printed):
        return pd.array(values, dtype=printed)
    return BUILDERS["inferred"]([None if item is pd.NA else item for item in values])


#: Values that format 1 stored as pandas printed them.
_PRINTED: dict[str, Callable[..., Any]] = {
    "zoned_dates": _zoned_dates,
    "period": _period,
    "extension_array": _extension_array,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
}

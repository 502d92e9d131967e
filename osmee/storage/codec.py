"""A document to JSON and arrays, and back. It knows nothing of models."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, show
from osmee.storage.values import BUILDERS, take_apart


class Section(dict[str, Any]):
    """This is a part of a document whose keys are the format's, and not the user's."""


class Encoder:
    """This turns a document into JSON and arrays.

    With `borrowed`, what cannot be stored is put there instead of being refused.
    """

    def __init__(self, borrowed: list[Any] | None = None) -> None:
        self.arrays: list[Array] = []
        self.borrowed = borrowed

    def encode(self, value: Any, place: str = "the model") -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble:
            value = value.astype(np.float64)  # a long double's layout differs between platforms
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"$": "float", "of": [str(value)]}
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, Section):
            return {key: self.encode(item, key) for key, item in value.items()}
        if isinstance(value, list):
            return [self.encode(item, place) for item in value]
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self.arrays.append(np.asarray(value))
            return {"$": "array", "of": [len(self.arrays) - 1]}
        if type(value) is dict:
            named = place in ("variables", "columns")
            pairs = [
                self.encode([key, item], f"the formula's {key}" if named else place)
                for key, item in value.items()
            ]
            return {"$": "dict", "of": pairs}
        if (parts := take_apart(value)) is not None:
            return {"$": parts[0], "of": self.encode(parts[1], place)}
        if self.borrowed is None:
            raise OsmeeError(
                f"The model cannot be saved: {place} is {show(value)}, which cannot be stored. "
                "A file holds numbers, text, arrays, and the functions and distributions of "
                "numpy, scipy, pandas, patsy and statsmodels. Compute that term as a column, or "
                "use one of those, and fit again."
            )
        self.borrowed.append(value)
        return {"$": "borrowed", "of": [len(self.borrowed) - 1]}


def decode(node: Any, arrays: list[Array], borrowed: list[Any] | None = None) -> Any:
    if isinstance(node, list):
        return [decode(item, arrays, borrowed) for item in node]
    match node:
        case {"$": "array", "of": [number]}:
            return arrays[number] if arrays[number].ndim else arrays[number][()]
        case {"$": "borrowed", "of": [number]} if borrowed:
            return borrowed[number]
        case {"$": name, "of": parts}:
            return BUILDERS[name](*decode(parts, arrays, borrowed))
        case dict():
            return Section({key: decode(item, arrays, borrowed) for key, item in node.items()})
    return node

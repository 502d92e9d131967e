"""How the SD of x changes with the covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from osmee._arrays import Array


@dataclass(frozen=True, eq=False)
class Spread:
    """A unit's SD over the typical one is exp(coef @ covariates), kept within the data's range."""

    coef: Array
    low: float
    high: float

    def __call__(self, covariates: Array) -> Array:
        return np.exp(np.clip(self.coef @ covariates, self.low, self.high))

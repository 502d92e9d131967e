"""The true values, curves and responses that several simulations draw."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

import osmee

#: An error SD, and a true slope.
SIGMA, SLOPE = 0.6, 0.7
#: Where `curve` is scored.
GRID = np.linspace(-1, 1.5, 21)


def curve(x: Any) -> Any:
    return np.sin(1.2 * x) + 0.3 * x


def standard(law: str, rng: np.random.Generator, size: int) -> np.ndarray:
    """Values with mean 0 and SD 1, which are skewed unless the law is "normal"."""
    return rng.normal(size=size) if law == "normal" else (rng.gamma(4, size=size) - 4) / 2


def respond(family: str, eta: Any, rng: np.random.Generator, sd: float = 0.5) -> Any:
    if family == "gaussian":
        return rng.normal(eta, sd)
    return rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))


def covers(results: osmee.GAMResults, name: str, truth: float) -> float:
    low, high = results.conf_int().loc[name]
    return float(low <= truth <= high)

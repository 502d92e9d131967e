"""Simulated data: the paper's four cases, and three that are not from the paper."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit


@dataclass(frozen=True)
class Case:
    curve: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float
    sigma_w: float
    mean: float
    sd: float
    nb_shape: float
    gamma_shape: float

    @property
    def grid(self) -> np.ndarray:
        return np.linspace(self.low, self.high, 101)


def _hump(x: np.ndarray) -> np.ndarray:
    return 100 * np.maximum(x, 0) ** 3 * np.maximum(1 - x, 0) ** 3


def _bump(x: np.ndarray) -> np.ndarray:
    return 2 * np.exp(-60 * (x - 0.6) ** 2) + 0.25 / (0.1 + x)


CASES = {
    "1": Case(lambda x: 2 * np.sin(4 * np.pi * x), 0.1, 0.9, 0.141, 0.5, 0.25, 6, 2),
    "2": Case(lambda x: 2 * np.tanh(x), -2, 2, 0.8, 0, 1, 3, 6),
    "3": Case(_hump, 0.1, 0.9, 0.11, 0.5, 0.25, 1.5, 10),
    "4": Case(_bump, 0.3, 0.8, 0.075, 0.6, 0.12, 5, 4),
    "threshold": Case(
        lambda x: 0.4 * np.logaddexp(0, 4 * (x - 0.2)) - 0.5, -1.5, 1.5, 0.6, 0, 1, 4, 5
    ),
    "valley": Case(lambda x: 1.2 - 2.2 * np.exp(-((x + 0.2) ** 2)), -1.5, 1.5, 0.55, 0, 1, 4, 5),
    "ripple": Case(lambda x: 0.5 * x + np.cos(2.5 * x), -1.5, 1.5, 0.5, 0, 1, 4, 5),
}
FAMILIES = ("poisson", "binomial", "negative_binomial", "gamma")
PAPER = [(case, law) for case in "1234" for law in ("normal", "skewed")]
OURS = [("threshold", "heavy-tailed"), ("valley", "uniform"), ("ripple", "bimodal")]
#: Our three curves again, with more and less error: case -> reliability.
RELIABILITY = {f"{case} {share}": share for case, _ in OURS for share in (0.9, 0.7, 0.5, 0.3)}
CASES |= {
    name: replace(CASES[name.split()[0]], sigma_w=(1 / share - 1) ** 0.5)
    for name, share in RELIABILITY.items()
}


def standard_x(law: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draws with mean 0 and variance 1."""
    if law == "bimodal":
        return 0.85 * rng.choice([-1, 1], n) + rng.normal(0, (1 - 0.85**2) ** 0.5, n)
    family, *shape = {
        "normal": (stats.norm,),
        "skewed": (stats.skewnorm, 6),
        "heavy-tailed": (stats.t, 10),
        "uniform": (stats.uniform,),
    }[law]
    return (family.rvs(*shape, size=n, random_state=rng) - family.mean(*shape)) / family.std(*shape)


@cache
def x_range(case: str, law: str) -> np.ndarray:
    """Where 99% of the true values lie. A case's grid can reach well beyond."""
    draws = standard_x(law, 200_000, np.random.default_rng(0))
    return CASES[case].mean + CASES[case].sd * np.quantile(draws, [0.005, 0.995])


def true_mean(case: str, family: str, x: np.ndarray) -> np.ndarray:
    return (expit if family == "binomial" else np.exp)(CASES[case].curve(x))


def simulate(case: str, law: str, family: str, n: int, replicate: int) -> pd.DataFrame:
    """The same arguments always give the same data, whichever study asks."""
    rng = np.random.default_rng([zlib.crc32(f"{case} {law} {family}".encode()), n, replicate])
    spec = CASES[case]
    x = spec.mean + spec.sd * standard_x(law, n, rng)
    mean = true_mean(case, family, x)
    if family == "binomial":
        y = rng.binomial(1, mean)
    elif family == "poisson":
        y = rng.poisson(mean)
    elif family == "negative_binomial":
        y = rng.poisson(rng.gamma(spec.nb_shape, mean / spec.nb_shape))
    else:
        y = rng.gamma(spec.gamma_shape, mean / spec.gamma_shape)
    return pd.DataFrame({"y": y, "x": x, "w": x + rng.normal(0, spec.sigma_w, n)})

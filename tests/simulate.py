"""Data with a known truth."""

import numpy as np
import pandas as pd
from scipy.special import expit

GRID = np.linspace(-1.5, 1.5, 31)
SCALAR_FAMILIES = [
    "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian",
    "tweedie", "quasipoisson", "quasibinomial", "beta",
]  # fmt: skip
FAMILIES = [*SCALAR_FAMILIES, "ordinal", "multinomial"]
CUTS = np.array([-1.0, 0.0, 1.2])


def curve(x):
    return np.sin(1.6 * x) + 0.2 * x


def class_chances(family, eta):
    if family == "ordinal":
        below = expit(CUTS - 2 * eta[:, None])
        return np.diff(below, prepend=0, append=1)
    odds = np.exp(np.outer(eta, [0, 1.5, -1.5]))
    return odds / odds.sum(axis=1, keepdims=True)


def respond(family, eta, rng):
    mean, n = np.exp(eta), len(eta)
    if family in ("ordinal", "multinomial"):
        return (rng.random((n, 1)) > class_chances(family, eta).cumsum(axis=1)).sum(axis=1)
    if family == "tweedie":  # power 1.5, scale 1
        return rng.gamma(rng.poisson(2 * mean**0.5), 0.5 * mean**0.5)
    return {
        "gaussian": lambda: eta + 0.4 * rng.normal(size=n),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "gamma": lambda: rng.gamma(4, mean / 4),
        "inverse_gaussian": lambda: rng.wald(mean, 5),
        "quasipoisson": lambda: 2 * rng.poisson(mean / 2),
        "quasibinomial": lambda: rng.binomial(5, expit(eta)) / 5,
        "beta": lambda: rng.beta(12 * expit(eta), 12 * expit(-eta)),
    }[family]()


def noisy(n, family="gaussian", sigma=0.6, seed=0, x=None, f=curve):
    """Columns y, w, the true x, and a covariate v that plays no part."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n) if x is None else x
    frame = pd.DataFrame({"x": x, "w": x + sigma * rng.normal(size=n), "v": rng.normal(size=n)})
    return frame.assign(y=respond(family, f(x), rng))


def error(results, f=curve, column="w", grid=GRID, **others):
    """The mean squared error of a curve on the link scale, up to a constant."""
    frame = pd.DataFrame({column: grid, **others})
    return float(np.var(results.predict(frame, which="linear") - f(grid)))


def assert_halves_error(results, **options):
    assert results.converged
    assert error(results, **options) < 0.5 * error(results.naive, **options)


def cohort(n, log_ratio, seed=0):
    """Weibull times, over half of them events; `w` reads `x` with an error SD of 0.6."""
    rng = np.random.default_rng(seed)
    x, v = rng.normal(size=(2, n))
    time, end = (
        (rng.exponential(size=n) * np.exp(-log_ratio(x) - 0.5 * v)) ** 0.7,
        rng.uniform(0, 3, n),
    )
    columns = {"t": np.minimum(time, end), "d": 1 * (time < end), "w": rng.normal(x, 0.6)}
    return pd.DataFrame(columns | {"x": x, "v": v})

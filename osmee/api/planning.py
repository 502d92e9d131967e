"""Plan a study, by running the estimator on simulated ones."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit

from osmee.api.model import GAM
from osmee.common.arrays import Array
from osmee.common.errors import OsmeeError, check_choice, check_count, is_number, show
from osmee.common.limits import MAX_PLANNED_READINGS, MAX_PLANNED_ROWS, MAX_REFITS
from osmee.common.runtime import parallel_map
from osmee.diagnostics.warn import held_warnings
from osmee.fitting.arguments import check_seed

_LEVEL, _BATCH = 0.05, 10
#: Equally likely values of a standard normal x, and those at which a curve is judged.
_POPULATION, _GRID = (
    stats.norm.ppf((np.arange(2000) + 0.5) / 2000),
    stats.norm.ppf(np.r_[1:20] / 20),
)


class _Family(NamedTuple):
    """This holds a family's inverse link, its default mean and range, and a way to draw from it."""

    mean: Callable[[Array], Array]
    default: float
    limits: tuple[float, float]
    draw: Callable[[np.random.Generator, Array], dict[str, Array]]


def _follow_up(rng: np.random.Generator, eta: Array) -> dict[str, Array]:
    time = rng.exponential(np.exp(-eta))
    return {"time": np.minimum(time, 1), "y": time < 1}


_FAMILIES = {
    "gaussian": _Family(np.asarray, 0, (-np.inf, np.inf), lambda rng, eta: {"y": rng.normal(eta)}),
    "binomial": _Family(expit, 0.5, (0, 1), lambda rng, eta: {"y": rng.binomial(1, expit(eta))}),
    "poisson": _Family(np.exp, 1, (0, np.inf), lambda rng, eta: {"y": rng.poisson(np.exp(eta))}),
    "cox": _Family(lambda eta: -np.expm1(-np.exp(eta)), 0.5, (0, 1), _follow_up),
}


class _Design(NamedTuple):
    n: int
    reliability: float
    repeated: int
    readings: int
    validated: int


class _Truth(NamedTuple):
    effect: Any
    intercept: float
    family: str

    def curve(self, x: Array) -> Array:
        return np.asarray(self.effect(x) if callable(self.effect) else self.effect * x, float)

    @property
    def targets(self) -> Array:
        """Give the true slope, or the true curve against its value at the mean of x."""
        return (
            self.curve(_GRID) - self.curve(np.zeros(1))
            if callable(self.effect)
            else self.curve(np.ones(1))
        )


def plan(
    effect: float | Callable[[Array], Array],
    *,
    n: Any,
    reliability: Any,
    family: str = "gaussian",
    mean: float | None = None,
    repeated: Any = 0,
    readings: Any = 2,
    validated: Any = 0,
    reps: int = 200,
    seed: int = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Find the standard error and the power of a planned study, by simulation.

    The true value x is standard normal, and its error is normal. Each simulated study is fitted as
    `osmee.gam` would fit it. With no repeats and no validated rows, the error SD is taken as known.

    Parameters
    ----------
    effect : float or callable
        The slope for each SD of x on the link scale, or a function of x for a curve.
    n : int or sequence of int
        The number of subjects.
    reliability : float or sequence of float
        Of one reading.
    family : {"gaussian", "binomial", "poisson", "cox"}, default "gaussian"
        A Gaussian response has a residual SD of 1.
    mean : float, optional
        That of the response, or in a Cox model the share of subjects who have the event. The
        defaults are 0, 0.5, 1 and 0.5, in the order of the families.
    repeated : number or sequence of them, default 0
        How many subjects have repeat readings. A number up to 1 is a share of `n`.
    readings : int or sequence of int, default 2
        How many readings each of those has.
    validated : number or sequence of them, default 0
        How many subjects have their true value measured. A number up to 1 is a share of `n`.
    reps : int, default 200
        The number of simulated studies for each design.
    seed : int, default 0
        The result does not depend on `n_jobs`.
    n_jobs : int, optional
        As in joblib, whose active backend is used.

    Returns
    -------
    pandas.DataFrame
        A row for each combination of the values, with the later arguments changing fastest. It has
        the design; the median ``se``; the ``power`` of a test at 5%; the ``coverage`` of 95%
        intervals; and ``naive_bias``, by which a fit to the first readings misses the slope. For a
        curve, those are root mean squares or means over the central 90% of x. Each has its Monte
        Carlo standard error, in ``se_mc`` and so on. ``failed`` is the share of studies that could
        not be fitted, which count as neither significant nor covering.

    Examples
    --------
    >>> import osmee
    >>> table = osmee.plan(0.3, n=[100, 400], reliability=0.6, reps=20)
    >>> table["se"].round(2).tolist()
    [0.13, 0.07]
    """
    truth = _read_truth(effect, check_choice("family", family, [*_FAMILIES]), mean)
    reps, seed = check_count("reps", reps, 2, MAX_REFITS), check_seed(seed)
    values = [*map(_listed, (n, reliability, repeated, readings, validated))]
    if (size := math.prod(map(len, values))) * reps > MAX_REFITS:
        raise OsmeeError(
            f"{size:,} or more designs times reps={reps:,} is over the limit of {MAX_REFITS:,} "
            "fits. List fewer values, or lower reps."
        )
    designs = [_read_design(*each) for each in product(*values)]
    batches = np.array_split(np.arange(reps), -(-reps // _BATCH))
    distinct = [*dict.fromkeys(designs)]
    tasks = [(truth, design, seed, batch) for design in distinct for batch in batches]
    outcomes = np.concatenate(parallel_map(_simulate, tasks, "plan", n_jobs))
    by_design = dict(zip(distinct, np.split(outcomes, len(distinct)), strict=True))
    return pd.DataFrame([each._asdict() | _summarised(by_design[each]) for each in designs])


def _listed(values: Any) -> list[Any]:
    return (
        (list(islice(values, MAX_REFITS)) or [None])
        if np.iterable(values) and not isinstance(values, str)
        else [values]
    )


def _read_truth(effect: Any, name: str, mean: Any) -> _Truth:
    family, truth = _FAMILIES[name], _Truth(effect, 0.0, name)
    advice = "Give a slope, or a function of an array such as lambda x: 0.3 * x**2."
    try:
        eta = truth.curve(_POPULATION)
    except Exception as error:  # the code is the user's, so it may raise anything
        raise OsmeeError(f"effect={show(effect)} cannot be used ({error}). {advice}") from error
    if (
        not (callable(effect) or is_number(effect))
        or eta.shape != _POPULATION.shape
        or not np.isfinite(eta).all()
    ):
        raise OsmeeError(f"effect={show(effect)} must give a finite number for each x. {advice}")
    mean, (low, high) = family.default if mean is None else mean, family.limits
    if not (is_number(mean) and low < mean < high):
        raise OsmeeError(
            f"mean={show(mean)} must lie between {low:g} and {high:g} for the {name} family."
        )
    if name == "gaussian":
        return truth._replace(intercept=mean - eta.mean())
    with np.errstate(over="ignore"):
        level = optimize.brentq(
            lambda a: family.mean(a + eta).mean() - mean, -50 - eta.max(), 50 - eta.min()
        )
    return truth._replace(intercept=level)


def _read_design(n: Any, reliability: Any, repeated: Any, readings: Any, validated: Any) -> _Design:
    n, readings = (
        check_count("n", n, 20, MAX_PLANNED_ROWS),
        check_count("readings", readings, 1, 1000),
    )
    if not (is_number(reliability) and 0 < reliability <= 1):
        raise OsmeeError(f"reliability={show(reliability)} must be above 0 and at most 1.")

    def subjects(name: str, value: Any) -> int:
        return (
            round(value * n)
            if is_number(value) and 0 <= value <= 1
            else check_count(name, value, 0, n)
        )

    repeated, validated = (
        subjects("repeated", repeated) * (readings > 1),
        subjects("validated", validated),
    )
    if repeated and n * readings > MAX_PLANNED_READINGS:
        raise OsmeeError(
            f"n={n:,} times readings={readings:,} is over the limit of {MAX_PLANNED_READINGS:,}. "
            "Plan a smaller study: the standard error falls as the root of n."
        )
    if repeated and validated:
        raise OsmeeError(
            f"repeated={repeated} and validated={validated} are in one design, but a term learns "
            "its error from one source. Call plan() for each, and join the tables with pd.concat."
        )
    return _Design(n, float(reliability), repeated, readings, validated)


def _simulate(truth: _Truth, design: _Design, seed: int, batch: Array) -> Array:
    """Simulate studies, giving each one's SE, whether it rejects and covers, and the naive errors.

    A study has the same random numbers in every design, which makes their differences more exact.
    """
    outcomes = np.full((len(batch), 3 + len(truth.targets)), np.nan)
    for row, number in enumerate(batch):
        formula, data = _study(truth, design, [seed, int(number)])
        try:
            with held_warnings():
                outcomes[row] = _judged(GAM.from_formula(formula, data, truth.family).fit(), truth)
        except OsmeeError:
            outcomes[row, :3] = np.inf, 0, 0
    return outcomes


def _study(truth: _Truth, design: _Design, seed: list[int]) -> tuple[str, dict[str, Array]]:
    of_x, of_y, *of_readings = (
        np.random.default_rng([*seed, k]) for k in range(design.readings + 2)
    )
    x, sigma, rows = (
        of_x.normal(size=design.n),
        (1 / design.reliability - 1) ** 0.5,
        np.arange(design.n),
    )
    data = _FAMILIES[truth.family].draw(of_y, truth.intercept + truth.curve(x))
    data["w"], error = of_readings[0].normal(x, sigma), f"sigma_w={sigma!r}"
    if design.repeated:
        repeats = {f"w{k}": rng.normal(x, sigma) for k, rng in enumerate(of_readings[1:], 2)}
        data |= {
            name: np.where(rows < design.repeated, each, np.nan) for name, each in repeats.items()
        }
        error = f"replicates=[{', '.join(repeats)}]"
    if design.validated:
        data["x"], error = np.where(rows < design.validated, x, np.nan), "truth=x"
    response = "Surv(time, y)" if truth.family == "cox" else "y"
    return f"{response} ~ me(w, {error}, bs={'tp' if callable(truth.effect) else 'linear'!r})", data


def _judged(results: Any, truth: _Truth) -> list[float]:
    if callable(truth.effect):
        ours, naive = (each.smooth("me(w)", at=_GRID, ref=0) for each in (results, results.naive))
        p_value, estimates, ses, plain = (
            results.smooth_tests()["p_flat"].iloc[0],
            ours["fit"],
            ours["se"],
            naive["fit"],
        )
    else:
        p_value, estimates, ses = (
            each.iloc[-1:] for each in (results.pvalues, results.params, results.bse)
        )
        p_value, plain = p_value.item(), results.naive.params.iloc[-1:]
    is_estimated = ses > 0
    covers = np.abs(estimates - truth.targets) <= stats.norm.isf(_LEVEL / 2) * ses
    se = float(np.mean(ses[is_estimated] ** 2) ** 0.5)
    return [se, p_value < _LEVEL, covers[is_estimated].mean(), *(plain - truth.targets)]


def _summarised(outcomes: Array) -> dict[str, float]:
    """Summarise the simulated studies, with Monte Carlo standard errors.

    A median's standard error is half the gap between the quantiles at 1/2 -+ 1 / (2 sqrt n).
    """
    (ses, rejects, covers), errors = outcomes[:, :3].T, outcomes[np.isfinite(outcomes[:, 0]), 3:]
    root, bias, bias_mc = len(ses) ** 0.5, np.nan, np.nan
    low, se, high = np.quantile(ses, 0.5 + np.array([-0.5, 0, 0.5]) / root, method="inverted_cdf")
    if len(errors) > 1:
        means, bias_mc = (
            errors.mean(axis=0),
            (errors.var(axis=0, ddof=1).mean() / len(errors)) ** 0.5,
        )
        bias = means.item() if len(means) == 1 else np.mean(means**2) ** 0.5
    return {
        "se": se,
        "power": rejects.mean(),
        "coverage": covers.mean(),
        "naive_bias": bias,
        "se_mc": (high - low) / 2 if np.isfinite(high) else np.nan,
        "power_mc": rejects.std(ddof=1) / root,
        "coverage_mc": covers.std(ddof=1) / root,
        "naive_bias_mc": bias_mc,
        "failed": np.isinf(ses).mean(),
    }

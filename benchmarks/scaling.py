"""What ten times the rows cost in time and memory, for every design and every costly method."""

from __future__ import annotations

import multiprocessing
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import osmee
from benchmarks.shared.runner import Study

_SIZES = (5_000, 50_000)


def make_data(n: int) -> pd.DataFrame:
    """Every column that some work needs. Repeats have a skewed error, so that it is learned."""
    rng, ids = np.random.default_rng(n), np.arange(n) // 4
    v = rng.normal(size=n)
    x = 0.5 * v + 0.75**0.5 * rng.normal(size=n)
    other, se = 0.4 * x + 0.9 * rng.normal(size=n), rng.uniform(0.2, 0.9, n)
    eta, fifth = np.sin(1.5 * x) + 0.5 * v, rng.random(n) < 0.2
    data = pd.DataFrame({"v": v, "se": se, "id": ids, "visit": np.arange(n) % 4})
    data["y"], data["level"] = rng.poisson(np.exp(eta)), rng.normal(eta, np.hypot(0.5, se))
    data["w"], data["a"], data["w_se"] = rng.normal([x, other, x], [0.6 + 0 * x, 0.6 + 0 * x, se])
    data["r1"], data["r2"] = x + 0.9 * (rng.lognormal(0, 0.6, (2, n)) - np.exp(0.18))
    data["gold"], data["b1"], data["b2"] = np.where(fifth, [x, data.r1, data.r2], np.nan)
    data["tool"], data["g"] = rng.normal(2 * x, 2), rng.binomial(1, 0.4, n)
    data["cut"] = rng.choice(data.w[data.w > -0.5], n) + rng.uniform(0, 0.01, n)
    eaten = rng.random((2, n)) < 1 / (1 + np.exp(-x))
    data["e1"], data["e2"] = eaten * rng.lognormal(0.3 * other, 0.5, (2, n))
    usual = x[::4][ids]
    data["own"], data["path"] = rng.normal([usual, usual + 0.2 * v[::4][ids] * data.visit], 0.6)
    wait, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 1.7, n)
    data["t"], data["died"], data["left"] = np.minimum(wait, end), wait < end, (wait >= end) & fifth
    data["case"] = 0
    data.loc[pd.Series(eta + rng.gumbel(size=n)).groupby(ids).idxmax(), "case"] = 1
    return data.assign(weight=rng.uniform(1, 5, n), psu=np.arange(n) % 60)


class Work(NamedTuple):
    """A fit or, with `then`, a method of its results, which is timed alone."""

    formula: str
    family: str | None = "poisson"
    model: Callable[[pd.DataFrame], dict] = lambda data: {}
    method: str = "pql"
    then: Callable[[Any, pd.DataFrame], object] | None = None

    def fit(self, data: pd.DataFrame) -> osmee.GAMResults:
        arguments = {"data": data, "family": self.family} | self.model(data)
        return osmee.gam(self.formula, **arguments).fit(self.method)

    def prepared(self, data: pd.DataFrame) -> Callable[[], object]:
        if self.then is None:
            return lambda: self.fit(data)
        results = self.fit(data)
        return lambda: self.then(results, data)


def _long(data: pd.DataFrame) -> dict:
    people = data[["y", "v"]].assign(person=data.index)
    visits = data.assign(person=data.index).melt("person", ["r1", "r2"], value_name="r")
    return {"data": people, "readings": visits}


def _batches(data: pd.DataFrame) -> dict:
    """A batch has 100 readings, so the batches are ten times as many too."""
    long, rng = _long(data), np.random.default_rng(0)
    batch = rng.integers(len(data) // 50, size=2 * len(data))
    return long | {"readings": long["readings"].assign(batch=batch)}


def _one_long_series(data: pd.DataFrame) -> dict:
    """The first subject has a tenth of all the readings."""
    is_long = data.index < len(data) // 10
    visit = np.where(is_long, 30 * data.index / len(data), data.visit)
    path = np.where(is_long, data.w - data.v, data.path)
    return {"data": data.assign(id=data.id.mask(is_long, 0), visit=visit, path=path)}


def _outside(data: pd.DataFrame) -> dict:
    """Three correlated exposures, which a study of 500 other people has validated."""

    def study(v: np.ndarray, seed: int) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), (3, len(v))
        x = np.exp(0.4 * (rng.normal(size=shape) + 0.6 * rng.normal(size=len(v)) + 0.3 * v))
        columns = np.vstack([v, x**0.7 * rng.lognormal(0, 0.3, shape), x]).T
        return pd.DataFrame(columns, columns=["v", "w0", "w1", "w2", "x0", "x1", "x2"])

    main = study(data.v.to_numpy(), 0)
    y = np.random.default_rng(2).poisson(np.exp(0.3 * main.x0 - 0.2 * main.x1))
    return {"data": main.iloc[:, :4].assign(y=y), "validation": study(data.v.to_numpy()[:500], 1)}


def _competing(results: osmee.GAMResults, data: pd.DataFrame) -> object:
    other = osmee.gam("Surv(t, left) ~ v", data).fit()
    return results.get_risk(data, [1], average=True, competing=[other])


_PLAIN, _COX = "y ~ v + me(w, 0.6)", "Surv(t, died) ~ v + me(w, 0.6)"
_TERMS = {
    "a stated SD": "me(w, 0.6)",
    "an SE for each row": "me(w_se, se)",
    "a flexible x": "me(w, 0.6, x_dist='flexible')",
    "spread=": "me(w, 0.6, spread='v')",
    "cv=": "me(w, 0.6, cv=0.1)",
    "t errors": "me(w, 0.6, error_dist='t')",
    "Berkson error": "me(w, 0.6, error='berkson')",
    "a detection limit": "me(w, 0.6, lod=-0.8)",
    "selected=": "me(cut, 0.6, selected=(-0.5, None))",
    "repeats": "me(r1, replicates=[r2])",
    "occasion=": "me(r1, replicates=[r2], occasion=True)",
    "episodic repeats": "me(e1, replicates=[e2], error='episodic')",
    "group=": "me(own, group=id)",
    "time=": "me(path, group=id, time=visit)",
    "validated rows": "me(r1, truth=gold)",
    "differential error": "me(r1, truth=gold, differential=True)",
    "references": "me(w, reference=[b1, b2])",
    "an instrument": "me(w, instrument=tool, bs='linear')",
    "two noisy terms": "me(w, 0.6, k=20) + me(a, 0.6, k=20)",
    "a misclassified factor": "me(w, 0.6) + mc(g, sensitivity=0.8, specificity=0.9)",
    "random intercepts": "me(w, 0.6) + re(id)",
}
_METHODS: dict[str, Callable[[Any, pd.DataFrame], object]] = {
    "summary()": lambda res, data: str(res.summary()),
    "check()": lambda res, data: res.check(),
    "predict(at='observed')": lambda res, data: res.predict(data, at="observed"),
    "get_margeff()": lambda res, data: res.get_margeff().margeff_se,
    "categories()": lambda res, data: res.categories("me(w)"),
    "distribution()": lambda res, data: res.distribution().quantiles([0.1, 0.9]),
    "scenario()": lambda res, data: res.scenario("me(w)", lambda x: np.minimum(x, 1)),
    "sensitivity()": lambda res, data: res.sensitivity([0.4, 0.5]),
    "tipping_point()": lambda res, data: res.tipping_point("v"),
    "robustness()": lambda res, data: res.robustness("v").to_frame(),
    "bootstrap(5)": lambda res, data: res.bootstrap(5, seed=0),
}
_RISKS: dict[str, Callable[[Any, pd.DataFrame], object]] = {
    "get_risk()": lambda res, data: res.get_risk(data, [0.5, 1]),
    "get_risk(average=True)": lambda res, data: res.get_risk(data, [1], average=True),
    "get_risk(competing=)": _competing,
}
WORKS = {
    **{name: Work(f"y ~ v + {term}") for name, term in _TERMS.items()},
    "a table of readings": Work("y ~ v + me(r, group=person)", model=_long),
    "a batch for every 100 readings": Work(
        "y ~ v + me(r, group=person, occasion='C(batch)', bs='linear')", model=_batches
    ),
    "time= with one long series": Work(f"y ~ v + {_TERMS['time=']}", model=_one_long_series),
    "three exposures validated outside": Work(
        "y ~ v + " + " + ".join(f"me(w{k}, truth=x{k}, bs='linear')" for k in range(3)),
        model=_outside,
    ),
    "a surface": Work("y ~ te(me(w, 0.6), v, k=6)"),
    "a survey": Work(_PLAIN, model=lambda data: {"survey": osmee.Survey("weight", psu="psu")}),
    "AR1": Work(_PLAIN, model=lambda data: {"correlation": osmee.AR1("visit", groups="id")}),
    "error bars": Work("me(level, se) ~ v + me(w_se, se)", "gaussian"),
    "the likelihood engine": Work(_PLAIN, method="likelihood"),
    "regression calibration": Work(_PLAIN, method="calibration"),
    "Cox": Work(_COX, None),
    "Cox with repeats": Work("Surv(t, died) ~ v + me(r1, replicates=[r2])", None),
    "matched sets": Work("case ~ v + me(w, 0.6) + strata(id)", "binomial"),
    **{name: Work(_PLAIN, then=method) for name, method in _METHODS.items()},
    **{name: Work(_COX, None, then=method) for name, method in _RISKS.items()},
}


def _costs(name: str, sizes: tuple[int, ...]) -> list[float]:
    """For each size, the lesser of two times in seconds, and the most MB that the work allocates.

    The second run is the one whose memory is traced. That slows only small work.
    """
    warnings.simplefilter("ignore")
    WORKS[name].prepared(make_data(1000))()
    found = []
    for data in map(make_data, sizes):
        times = []
        for is_traced in (False, True):
            work = WORKS[name].prepared(data)
            if is_traced:
                tracemalloc.start()
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        found += [min(times), tracemalloc.get_traced_memory()[1] / 1e6]
        tracemalloc.stop()
    return found


def main() -> None:
    study, rows = Study.from_arguments(__doc__), {}
    for name in ["a stated SD"] if study.quick else WORKS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[name] = pool.submit(_costs, name, (200, 2000) if study.quick else _SIZES).result()
        print(name, np.round(rows[name], 2), file=sys.stderr)
    table = pd.DataFrame(rows, ["small_seconds", "small_mb", "seconds", "mb"]).T
    table = table.eval("time_ratio = seconds / small_seconds").eval("memory_ratio = mb / small_mb")
    study.publish("scaling", table.rename_axis("work"))


if __name__ == "__main__":
    main()

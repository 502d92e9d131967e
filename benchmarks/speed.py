"""Time and peak memory, from formula to results, beside mgcv's uncorrected fit.

Each fit runs in a process of its own. A time is the least of a few repeats, after a small
warm-up fit. A row averages over data sets, since the number of iterations depends on the data,
and times its two sides in turn on each.
"""

from __future__ import annotations

import compileall
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.rscript import run_r
from benchmarks.runner import Study

FAMILIES = ("binomial", "poisson")
LAWS = ("normal", "deconv", "flexible")


class Fit(NamedTuple):
    n: int
    family: str = "poisson"
    method: str = "pql"
    sigma_w: str = "0.6"
    x_dist: str = "auto"
    more: str = ""
    draws: int | None = None


class Comparison(NamedTuple):
    work: str
    fit: Fit
    #: What the fit is set against: another, or else the mgcv function that `against` names.
    reference: Fit | None
    against: str


def make_data(fit: Fit, number: int = 0) -> pd.DataFrame:
    rng, n = np.random.default_rng(fit.n + number), fit.n
    v = rng.normal(size=n)
    x = 0.5 * v + 0.75**0.5 * rng.normal(size=n)
    data = pd.DataFrame({"v": v, "se": rng.uniform(0.2, 0.9, n), "id": np.arange(n) // 4})
    data["w"], eta = rng.normal(x, data.eval(fit.sigma_w)), 0.5 * v + np.sin(1.5 * x)
    for name in "abc" if "me(a" in fit.more else "":
        other = 0.4 * x + 0.9 * rng.normal(size=n)
        data[name], eta = rng.normal(other, 0.6), eta + 0.5 * np.cos(other)
    if "re(id)" in fit.more:
        eta += rng.normal(0, 0.5, n)[data["id"]]
    return data.assign(
        y=rng.poisson(np.exp(eta)) if fit.family == "poisson" else rng.binomial(1, expit(eta))
    )


def _repeats(n: int) -> int:
    return 9 if n <= 512 else 5 if n <= 2048 else 3 if n <= 20_000 else 1


def _data_sets(n: int) -> int:
    return 10 if n <= 512 else 5 if n <= 2048 else 3 if n <= 100_000 else 2


def _peak_bytes() -> int:
    """On Linux, getrusage would count the parent's memory too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _time_here(fit: Fit, number: int) -> tuple[float, float]:
    formula = f"y ~ v + me(w, sigma_w={fit.sigma_w}, k=40, x_dist='{fit.x_dist}'){fit.more}"
    osmee.gam("y ~ me(w, 0.6)", make_data(Fit(400, fit.family)), fit.family).fit()
    data, times = make_data(fit, number), []
    for _ in range(1 if "me(a" in fit.more else _repeats(fit.n)):
        start = time.perf_counter()
        osmee.gam(formula, data, fit.family).fit(fit.method, draws=fit.draws)
        times.append(time.perf_counter() - start)
    return min(times), _peak_bytes() / 1e9


def measure(fit: Fit, number: int) -> tuple[float, float]:
    """Seconds on one data set, and the process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_time_here, fit, number).result()


def mgcv_seconds(fit: Fit, number: int, function: str) -> float:
    """With one thread or with all, for BLAS and for mgcv itself, whichever is faster."""
    data = make_data(fit, number)[["y", "v", "w"]]
    arguments, cores = (fit.family, function, _repeats(fit.n)), os.cpu_count() or 1
    settings = {(1, 1), (cores, 1), (1, cores if function == "bam" else 1)}
    return min(run_r("speed.R", data, *arguments, own, blas=blas)[0] for blas, own in settings)


def import_seconds() -> list[float]:
    def once(module: str) -> float:
        script = (
            f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        )
        return float(subprocess.check_output([sys.executable, "-c", script]))

    compileall.compile_dir(Path(osmee.__file__).parent, quiet=1)  # as an installer does
    modules = ("osmee", "statsmodels.genmod.generalized_linear_model")
    return list(np.min([[once(module) for module in modules] for _ in range(7)], axis=0))


def comparisons() -> Iterator[Comparison]:
    for family in FAMILIES:
        for n, function in (512, "gam"), (2048, "gam"), (20_000, "gam"), (10**6, "bam"):
            yield Comparison(f"PQL, {family}, n = {n:,}", Fit(n, family), None, function)
        fit = Fit(2048, family, "likelihood")
        yield Comparison(f"Likelihood, {family}, n = 2,048", fit, None, "gam")
    for n in (2048, 20_000):
        for name, sigma in (("sigma_w of 0.01 SD", "0.01"), ("sigma_w per row", "se")):
            fit = Fit(n, sigma_w=sigma)
            yield Comparison(f"{name}, n = {n:,}", fit, Fit(n), "sigma_w = 0.6")
    fit = Fit(20_000, more=" + re(id)")
    yield Comparison("5,000 subjects of 4 rows", fit, Fit(20_000), "no re()")
    fit = Fit(5000, more="".join(f" + me({name}, 0.6)" for name in "abc"))
    yield Comparison("Four noisy terms, n = 5,000", fit, Fit(5000), "one term")
    yield Comparison("draws=3000, n = 2,048", Fit(2048, draws=3000), Fit(2048), "no draws")
    for method, x_dist, n in product(("pql", "likelihood"), LAWS, (10**5, 10**6)):
        fit, tenth = (Fit(rows, method=method, x_dist=x_dist) for rows in (n, n // 10))
        yield Comparison(f"{method}, {x_dist} x, n = {n:,}", fit, tenth, "a tenth of the rows")


def side_by_side(row: Comparison, numbers: range) -> tuple[float, float, float]:
    """The mean seconds of the fit and of its reference, and the fit's greatest peak memory."""
    ours, theirs, peaks = np.empty((3, len(numbers)))
    for number in numbers:
        ours[number], peaks[number] = measure(row.fit, number)
        if row.reference is None:
            theirs[number] = mgcv_seconds(row.fit, number, row.against)
        else:
            theirs[number] = measure(row.reference, number)[0]
    return ours.mean(), theirs.mean(), peaks.max()


def main() -> None:
    study, rows = Study.from_arguments(__doc__), []
    smoke = Comparison("PQL, n = 512", Fit(512), Fit(512, method="naive"), "naive")
    for row in [smoke] if study.quick else comparisons():
        ours, theirs, peak = side_by_side(row, study.replicates(_data_sets(row.fit.n)))
        rows.append((row.work, row.against, ours, theirs, ours / theirs, peak))
        print(*rows[-1], file=sys.stderr)
    if not study.quick:
        ours, theirs = import_seconds()
        rows.append(("import osmee", "statsmodels' GLM", ours, theirs, ours / theirs, np.nan))
    columns = ["work", "against", "seconds", "its_seconds", "ratio", "peak_gb"]
    study.publish("speed", pd.DataFrame(rows, columns=columns).set_index("work"))


if __name__ == "__main__":
    main()

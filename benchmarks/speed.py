"""Time and peak memory, from formula to results, beside mgcv's uncorrected fit.

Each fit runs in a process of its own. A time is the least of a few repeats, after a small
warm-up fit. A row averages over data sets, since the number of iterations depends on the data,
and times its two sides in turn on each.
"""

from __future__ import annotations

import compileall
import multiprocessing
import os
import re
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.shared.rscript import run_r
from benchmarks.shared.runner import Study

LINE = "y ~ v + me(w, 0.6, k=40)"
TERMS = "y ~ me(w, 0.6, k=20) + me(a, 0.6, k=20)"
SURFACE = "y ~ te(me(w, 0.6), v, k=6)"
COVARIATES = " + ".join(f"z{number}" for number in range(1, 9))
#: Studies whose error model is fitted by likelihood. They are timed up to the printed summary.
STUDIES = {
    "Three repeats": "me(w, replicates=[w2, w3])",
    "A tenth validated": "me(w, truth=gold)",
    "A detection limit": "me(w, 0.6, lod=limit)",
}


class Fit(NamedTuple):
    n: int
    formula: str = LINE
    family: str = "poisson"
    method: str = "pql"
    draws: int | None = None
    #: For one of the `STUDIES`, whether its x and its errors are "normal" or "skewed". Or else
    #: "biobank".
    study: str = ""
    has_summary: bool = False


class Comparison(NamedTuple):
    work: str
    fit: Fit
    #: What the fit is set against: another, or else R's function `against` on this formula.
    reference: Fit | str
    against: str


def _study_data(fit: Fit, number: int) -> pd.DataFrame:
    """Eight covariates and a 0/1 response. Skewed readings are rounded too."""
    rng, n = np.random.default_rng(fit.n + number), fit.n
    z = np.vstack([rng.normal(size=(5, n)), rng.binomial(1, 0.4, (3, n))])
    x = 0.4 * z[0] + 0.3 * z[1] + 0.4 * z[5] + 0.85 * rng.normal(size=n)
    readings = rng.normal(x, 0.6, (3, n))
    if fit.study == "skewed":
        x = 2.5 * np.exp(0.35 * x)
        if "lod" in fit.formula:
            readings = rng.normal(x, 0.6, (3, n))
        else:
            readings = np.round(x * rng.lognormal(-0.02, 0.2, (3, n)), 1)
    data = pd.DataFrame(z.T, columns=COVARIATES.split(" + "))
    data["y"] = rng.binomial(1, expit(np.sin(1.5 * x) + 0.2 * z.sum(axis=0)))
    data["gold"] = np.where(rng.random(n) < 0.1, x, np.nan)
    data["t"] = np.where(data["y"], rng.random(n), 1)
    data["id"], data["x"] = np.arange(n), x
    data["limit"] = np.quantile(readings[0], 0.2) if "lod" in fit.formula else readings.min()
    data["w"], data["w2"], data["w3"] = np.maximum(readings, data["limit"].to_numpy())
    return data


def _biobank(fit: Fit, number: int) -> pd.DataFrame:
    """Fifteen covariates and 6% events, with a skewed x that is read again for 4%."""
    rng, n = np.random.default_rng(number), fit.n
    z = rng.normal(size=(n, 15))
    x = 10 * np.exp(0.25 * (0.3 * z[:, 0] + rng.normal(size=n)))
    w, w2 = x * (1 + 0.12 * rng.standard_t(6, (2, n)))
    death = rng.exponential(200 * np.exp(-0.15 * (x - 10) - 0.2 * z[:, 1]))
    end, is_repeated = rng.uniform(8, 14, n), rng.random(n) < 0.04
    data = pd.DataFrame(z).add_prefix("z").assign(w=w, w2=np.where(is_repeated, w2, np.nan))
    return data.assign(t=np.round(365 * np.minimum(death, end)) + 1, y=1 * (death < end))


def _visits(data: pd.DataFrame) -> pd.DataFrame:
    """Ten readings of each subject on average, and 300 of the first, with the same errors."""
    rng = np.random.default_rng(0)
    ids = np.append(rng.integers(len(data), size=10 * len(data) - 300), np.zeros(300, int))
    errors = rng.choice(data["w"] - data["x"], len(ids))
    return pd.DataFrame({"id": ids, "reading": data["x"].to_numpy()[ids] + errors})


def make_data(fit: Fit, number: int = 0) -> pd.DataFrame:
    """With only the columns that the formula uses, so that others do not count as its memory."""
    if fit.study:
        return (_biobank if fit.study == "biobank" else _study_data)(fit, number)
    rng, n, used = np.random.default_rng(fit.n + number), fit.n, re.findall(r"\w+", fit.formula)
    v = rng.normal(size=n)
    x = 0.5 * v + 0.75**0.5 * rng.normal(size=n)
    data = {"v": v, "se": rng.uniform(0.2, 0.9, n), "id": np.arange(n) // 4}
    sigma = data["se"] if "se" in used else 0.01 if "0.01" in fit.formula else 0.6
    data["w"], eta = rng.normal(x, sigma), np.sin(1.5 * x) + 0.5 * v * ("v" in used)
    for name in (each for each in "abc" if each in used):
        other = 0.4 * x + 0.9 * rng.normal(size=n)
        data[name], eta = rng.normal(other, 0.6), eta + 0.5 * np.cos(other)
    if "te" in used:
        eta += 0.3 * x * v
    if "re" in used:
        eta += rng.normal(0, 0.5, n)[data["id"]]
    if fit.family == "cox":
        time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 1.7, n)
        data |= {"t": np.minimum(time, end), "y": 1 * (time < end)}
    else:
        counts = fit.family == "poisson"
        data["y"] = rng.poisson(np.exp(eta)) if counts else rng.binomial(1, expit(eta))
    return pd.DataFrame({k: own for k, own in data.items() if k in used})


def _repeats(n: int) -> int:
    return 5 if n <= 2048 else 3 if n < 500_000 else 2


def _data_sets(n: int) -> int:
    return 5 if n <= 512 else 3 if n <= 5000 else 1


def _peak_bytes() -> int:
    """On Linux, getrusage would count the parent's memory too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _time_here(fit: Fit, number: int) -> tuple[float, float]:
    def seconds(data: pd.DataFrame) -> float:
        visits = _visits(data) if "group=id" in fit.formula else None
        start = time.perf_counter()
        model = osmee.gam(fit.formula, data, fit.family, readings=visits)
        results = model.fit(fit.method, draws=fit.draws)
        if fit.study or fit.has_summary:
            str(results.summary())
        return time.perf_counter() - start

    warnings.simplefilter("ignore")
    seconds(make_data(fit._replace(n=400)))
    data = make_data(fit, number)
    return min(seconds(data) for _ in range(_repeats(fit.n))), _peak_bytes() / 1e9


def measure(fit: Fit, number: int) -> tuple[float, float]:
    """Seconds on one data set, and the process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_time_here, fit, number).result()


def mgcv_seconds(fit: Fit, number: int, function: str, formula: str) -> float:
    """With one thread or with all, for BLAS and for mgcv itself, whichever is faster."""
    data = make_data(fit, number)
    arguments, cores = (fit.family, function, formula, _repeats(fit.n)), os.cpu_count() or 1
    settings = {(1, 1), (cores, 1), (1, cores if function == "bam" else 1)}
    summary = "summary" if fit.study else "fit"
    return min(
        run_r("speed.R", data, *arguments, own, summary, blas=blas)[0] for blas, own in settings
    )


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
    plain = "y ~ v + s(w, k = 40)"
    for family in ("binomial", "poisson"):
        for n, function in (512, "gam"), (2048, "gam"), (20_000, "gam"), (10**6, "bam"):
            yield Comparison(f"PQL, {family}, n = {n:,}", Fit(n, LINE, family), plain, function)
        fit = Fit(2048, LINE, family, "likelihood")
        yield Comparison(f"Likelihood, {family}, n = 2,048", fit, plain, "gam")
    for name, more in ("Two", ""), ("Four", "bc"):
        ours = TERMS + "".join(f" + me({each}, 0.6, k=20)" for each in more)
        theirs = "y ~ " + " + ".join(f"s({each}, k = 20)" for each in "wa" + more)
        yield Comparison(
            f"{name} noisy terms, n = 5,000", Fit(5000, ours, "binomial"), theirs, "gam"
        )
    fit = Fit(5000, SURFACE, "binomial")
    yield Comparison("A surface, n = 5,000", fit, "y ~ te(w, v, k = 6)", "gam")
    cox = Fit(5000, "Surv(t, y) ~ v + me(w, 0.6, k=40)", "cox")
    yield Comparison("Cox, n = 5,000", cox, "t ~ v + s(w, k = 40)", "gam")
    for (name, term), shape in product(STUDIES.items(), ("normal", "skewed")):
        fit = Fit(10_000, f"y ~ {COVARIATES} + {term}", "binomial", study=shape)
        theirs = f"y ~ {COVARIATES} + s(w, k = 40)"
        yield Comparison(f"{name}, {shape}, with the summary, n = 10,000", fit, theirs, "gam")
    exact = " + ".join(f"z{number}" for number in range(15))
    for response, family, smooth, function in (
        ("Surv(t, y)", "cox", "pspline(w)", "coxph"),
        ("y", "binomial", "s(w, k = 10)", "bam"),
    ):
        ours = f"{response} ~ {exact} + me(w, replicates=[w2], k=10)"
        fit, theirs = (
            Fit(500_000, ours, family, study="biobank"),
            f"{response} ~ {exact} + {smooth}",
        )
        yield Comparison(
            f"A biobank, {family}, with the summary, n = 500,000", fit, theirs, function
        )
    for shape in ("normal", "skewed"):
        terms = "me(reading, group=id)", STUDIES["Three repeats"]
        long, wide = (
            Fit(10_000, f"y ~ {COVARIATES} + {t}", "binomial", study=shape) for t in terms
        )
        yield Comparison(f"A table of 100,000 readings, {shape}", long, wide, "three repeats")
    summarised = Fit(512, has_summary=True)
    yield Comparison("With the summary, n = 512", summarised, Fit(512), "the fit alone")
    for name, fit in {
        "sigma_w of 0.01 SD": Fit(20_000, "y ~ v + me(w, 0.01)"),
        "sigma_w per row": Fit(20_000, "y ~ v + me(w, se)"),
        "5,000 subjects of 4 rows": Fit(20_000, LINE + " + re(id)"),
        "draws=3000": Fit(20_000, draws=3000),
    }.items():
        yield Comparison(f"{name}, n = 20,000", fit, Fit(20_000), "the plain fit")
    learned = Fit(2000, "Surv(t, y) ~ me(w, replicates=[w2])", "cox", study="skewed")
    normal = learned._replace(formula=learned.formula[:-1] + ", error_dist='normal')")
    yield Comparison("Cox with a learned error, n = 2,000", learned, normal, "a normal error")
    for name, fit in {"Cox": cox._replace(n=200_000), "PQL": Fit(10**6)}.items():
        tenth = fit._replace(n=fit.n // 10)
        yield Comparison(f"{name}, n = {fit.n:,}", fit, tenth, "a tenth of the rows")


def side_by_side(row: Comparison, numbers: range) -> tuple[float, float, float]:
    """The mean seconds of the fit and of its reference, and the fit's greatest peak memory."""
    ours, theirs, peaks = np.empty((3, len(numbers)))
    for number in numbers:
        ours[number], peaks[number] = measure(row.fit, number)
        if isinstance(row.reference, str):
            theirs[number] = mgcv_seconds(row.fit, number, row.against, row.reference)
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

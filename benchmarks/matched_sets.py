"""Studies in which cases are over-represented: matched sets, and samples from a cohort."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import osmee
from benchmarks.shared.runner import Study, grid_of, rates
from benchmarks.shared.truths import GRID, SLOPE, curve

CONTROLS = {"1:1": (1, 1), "1:4": (4, 4), "uneven": (1, 6)}
_CANDIDATES = 600


def simulate(
    sets: str, shape: str, f: Callable[[Any], Any], rng: np.random.Generator, count: int = 1000
) -> pd.DataFrame:
    """The disease is rare, so a case is drawn from its set's people in proportion to their odds."""
    size = (count, _CANDIDATES)
    own = rng.normal(size=size) if shape == "normal" else (rng.beta(2, 5, size) - 2 / 7) / 0.16
    x = rng.normal(0, 0.7, (count, 1)) + own
    z = rng.normal(0.3 * x)
    # The first place is the case's, and the next six are kept for controls.
    case = 7 + (f(x) + 0.3 * z + rng.gumbel(size=size))[:, 7:].argmax(axis=1)
    x[:, 0], z[:, 0] = x[np.arange(count), case], z[np.arange(count), case]
    kept = np.arange(_CANDIDATES) <= rng.integers(*CONTROLS[sets], (count, 1), endpoint=True)
    sets_of_rows, places = np.nonzero(kept)
    data = pd.DataFrame(
        {"set": sets_of_rows, "case": 1 * (places == 0), "x": x[kept], "z": z[kept]}
    )
    return data.assign(w=rng.normal(data.x, 0.7), again=rng.normal(data.x, 0.7))


def matched(sets: str, shape: str, error: str, replicate: int) -> dict:
    rng = np.random.default_rng([29, replicate])

    def fit(f: Callable[[Any], Any], bs: str) -> osmee.GAMResults:
        formula = f"case ~ z + me(w, {error}, {bs}) + strata(set)"
        return osmee.gam(formula, simulate(sets, shape, f, rng), "binomial").fit()

    found = _slope(fit(lambda x: SLOPE * x, "bs='linear'"))
    if replicate % 5 == 0:
        results = fit(curve, "k=12")
        for name, each in ("mse", results), ("naive_mse", results.naive):
            found[name] = np.mean((each.smooth("w", at=GRID, ref=0)["fit"] - curve(GRID)) ** 2)
    return found


def from_a_cohort(design: str, replicate: int) -> dict:
    """About 800 cases among 12,000 people. Only those who are sampled have their two readings."""
    rng, n = np.random.default_rng([30, replicate]), 12_000
    x = rng.normal(size=n)
    wait = rng.exponential(18 * np.exp(-SLOPE * x))
    data = pd.DataFrame({"t": np.minimum(wait, 1), "case": 1 * (wait < 1)})
    data["w"], data["again"] = rng.normal(x, 0.7, (2, n))
    term, is_drawn = "me(w, replicates=[again], bs='linear')", rng.random(n) < 0.1
    if design == "nested case-control":
        order = np.argsort(wait)
        cases = np.arange(data.case.sum())
        rows = order[np.column_stack([cases, rng.integers(cases + 1, n)]).ravel()]
        sets = data.iloc[rows].assign(set=cases.repeat(2), case=np.tile([1, 0], len(cases)))
        model = osmee.gam(f"case ~ {term} + strata(set)", sets.reset_index(drop=True), "binomial")
    elif design == "case-cohort":
        data["weight"], survey = np.where(data.case, 1, 10), osmee.Survey("weight", "case")
        model = osmee.gam(f"Surv(t, case) ~ {term}", data[is_drawn | (wait < 1)], survey=survey)
    else:
        data["case"] = rng.binomial(1, expit(SLOPE * x - 2.9))
        model = osmee.gam(f"case ~ {term}", data[is_drawn | (data.case == 1)], "binomial")
    return _slope(model.fit())


def _slope(results: osmee.GAMResults) -> dict:
    line = results.summary_frame().loc["me(w)"]
    return {
        "slope": line["estimate"] / SLOPE,
        "naive_slope": line["naive"] / SLOPE,
        "covered": float(line["lower"] <= SLOPE <= line["upper"]),
    }


def absolute_risk(shape: str, replicate: int) -> dict:
    """The cumulative incidence by time 0.7 at x = 1, beside a competing cause."""
    rng = np.random.default_rng([31, replicate])
    x = rng.normal(size=1000) if shape == "normal" else (rng.gamma(3, size=1000) - 3) / 3**0.5
    first, second = rng.exponential([np.exp(-SLOPE * x), 2 * np.exp(0.3 * x)])
    data = {"w": rng.normal(x, 0.6), "t": np.minimum(np.minimum(first, second), 1.5)}
    data |= {"a": data["t"] == first, "b": data["t"] == second}
    a, b = (osmee.gam(f"Surv(t, {each}) ~ me(w, 0.6, k=10)", data).fit() for each in "ab")
    found, own, other = (
        a.get_risk({"w": 1}, 0.7, competing=[b]).iloc[0],
        np.exp(SLOPE),
        np.exp(-0.3) / 2,
    )
    truth = own / (own + other) * -np.expm1(-0.7 * (own + other))
    return {
        "ratio": found["risk"] / truth,
        "covered": float(found["lower"] <= truth <= found["upper"]),
    }


def main() -> None:
    study = Study.from_arguments(__doc__)
    settings = grid_of(sets=tuple(CONTROLS), shape=("normal", "skewed"), error=("0.7",))
    settings += grid_of(sets=("1:1",), shape=("normal",), error=("replicates=[again]",))
    rates(study, matched, settings[:1] if study.quick else settings, 200, list(settings[0]))
    designs = grid_of(design=("nested case-control", "case-cohort", "unmatched case-control"))
    rates(study, from_a_cohort, designs, 200, ["design"])
    rates(study, absolute_risk, grid_of(shape=("normal", "skewed")), 200, ["shape"])


if __name__ == "__main__":
    main()

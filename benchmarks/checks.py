"""How often each warning fires when its assumption fails, and how often when it holds."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import osmee
from benchmarks.shared.runner import Study

Rng = np.random.Generator
N = 1000
LINE = "bs='linear'"


def _frame(rng: Rng) -> pd.DataFrame:
    """A skewed x, a covariate, a reading with an error SD of 0.6, and a response."""
    z = rng.binomial(1, 0.5, N)
    x = rng.gamma(4, 0.5, N) + 0.5 * z
    data = pd.DataFrame({"x": x, "z": z, "w": rng.normal(x, 0.6), "y": rng.normal(x + z, 0.7)})
    return data.assign(gold=data.x.head(N // 5), noise=data.y - x - z)


def differential_reading(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    data["w"] += 0.4 * faulty * data.noise
    return osmee.gam(f"y ~ z + me(w, truth=gold, {LINE})", data)


def differential_record(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    true = data.x > 2.2
    said = rng.normal(2.0 * true + faulty * data.noise) > 1
    data = data.assign(y=true + data.noise, said=1 * said, gold=(1.0 * true).head(N // 5))
    return osmee.gam("y ~ mc(said, truth=gold)", data)


def computed_covariate(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    data["product"] = data.z * (data.w if faulty else rng.normal(data.x))
    return osmee.gam(f"y ~ z + product + me(w, 0.6, {LINE})", data)


def ceiling(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    data["w"] = data.w.clip(upper=3.5 if faulty else None).round(2)
    return osmee.gam(f"y ~ z + me(w, 0.6, {LINE})", data)


def cut_on_the_reading(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    return osmee.gam(f"y ~ z + me(w, 0.6, {LINE})", data[(data.w if faulty else data.x) > 1.5])


def changing_true_value(rng: Rng, faulty: bool) -> osmee.GAM:
    ids = np.arange(N) // 4
    x = rng.normal(rng.normal(size=N)[ids], 0.4 * faulty)
    data = {"id": ids, "w": rng.normal(x, 0.6), "y": rng.normal(x, 0.7)}
    return osmee.gam(f"y ~ me(w, 0.6, group=id, {LINE})", data)


def shifted_repeat(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    data["again"] = pd.Series(rng.normal(data.x + 0.6 * faulty, 0.6)).where(data.w > 2)
    return osmee.gam(f"y ~ z + me(w, replicates=[again], {LINE})", data)


def outside_units(rng: Rng, faulty: bool) -> osmee.GAM:
    x = rng.gamma(4, 0.6, 200)
    outside = pd.DataFrame(rng.normal(x, 0.6, (2, 200)).T, columns=["w", "again"])
    formula = f"y ~ me(w, replicates=[again], {LINE})"
    return osmee.gam(formula, _frame(rng), validation=outside * (2.54 if faulty else 1))


def autocorrelation(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng).assign(day=np.arange(N))
    data["y"] = data.x + lfilter([1], [1, -0.5 * faulty], data.noise) + np.sin(data.day / 200)
    return osmee.gam(f"y ~ s(day) + me(w, 0.6, {LINE})", data)


def typed_wrongly(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    data[["w", "gold"]] += 5
    data.loc[0, "gold"] *= 10 if faulty else 1
    return osmee.gam(f"y ~ z + me(w, truth=gold, {LINE})", data)


def reference_units(rng: Rng, faulty: bool) -> osmee.GAM:
    data = _frame(rng)
    data["kg"], data["lb"] = rng.normal(data.gold, 0.5, (2, N))
    data["lb"] *= 2.2 if faulty else 1
    return osmee.gam(f"y ~ z + me(w, reference=[kg, lb], {LINE})", data)


def shrunken_score(rng: Rng, faulty: bool) -> osmee.GAM:
    x, error = rng.normal(size=2 * N), 2 / rng.integers(1, 7, 2 * N)
    kept = 1 / (1 + error) if faulty else 1
    data = {"w": kept * rng.normal(x, error**0.5), "se": (kept * error) ** 0.5, "y": rng.normal(x)}
    return osmee.gam(f"y ~ me(w, se, {LINE})", data)


def copied_outcome(rng: Rng, faulty: bool) -> osmee.GAM:
    ids = np.arange(N) // 2
    x, rows = rng.normal(size=N)[ids], ids if faulty else np.arange(N)
    time = rng.exponential(size=N)[rows] * np.exp(-0.5 * x)
    data = {"id": ids, "w": rng.normal(x, 0.6), "t": np.minimum(time, 1), "event": time < 1}
    return osmee.gam(f"Surv(t, event) ~ me(w, group=id, {LINE})", data)


#: Each maker of a model, and some words of the warning that its fault should draw.
CASES: dict[str, tuple[Callable[[Rng, bool], osmee.GAM], str]] = {
    make.__name__.replace("_", " "): (make, words)
    for make, words in (
        (differential_reading, "related to the response"),
        (differential_record, "related to the response"),
        (computed_covariate, "product is computed from w"),
        (ceiling, "piled at its maximum"),
        (cut_on_the_reading, "stop abruptly"),
        (changing_true_value, "times as much as sigma_w allows"),
        (shifted_repeat, "differ systematically"),
        (outside_units, "in the outside study"),
        (autocorrelation, "neighbouring residuals"),
        (typed_wrongly, "gold has an outlier"),
        (reference_units, "different scales"),
        (shrunken_score, "shrunken scores"),
        (copied_outcome, "the same in all rows of each id"),
    )
}


def fitted(name: str, faulty: bool, replicate: int) -> tuple[osmee.GAMResults | None, list[str]]:
    """The fit, unless a fault made it impossible, and every warning that it gave."""
    results = None
    with warnings.catch_warnings(record=True) as caught, suppress(*[osmee.OsmeeError] * faulty):
        warnings.simplefilter("always")
        results = CASES[name][0](np.random.default_rng([7, replicate]), faulty).fit()
    return results, [str(each.message) for each in caught]


def warning_rates(name: str, replicate: int) -> dict:
    return {
        "power": any(CASES[name][1] in each for each in fitted(name, True, replicate)[1]),
        "any_false_alarm": bool(fitted(name, False, replicate)[1]),
    }


def scatter_rates(growth: float, family: str, replicate: int) -> dict:
    """The check of the response's scatter, whose SD is multiplied by exp(growth x)."""
    rng = np.random.default_rng([8, replicate])
    data = _frame(rng)
    spread = np.exp(growth * (data.x - 2))
    data["y"] = np.sin(data.x) + data.noise * spread
    if family == "gamma":
        data["y"] = rng.gamma(8 / spread**2, np.exp(np.sin(data.x)) * spread**2 / 8)
    table = osmee.gam("y ~ me(w, 0.6, k=15)", data, family).fit().check()
    return {"fails": not table.ok.filter(like="scatter").all()}


def main() -> None:
    study = Study.from_arguments(__doc__)
    study.publish("checks", study.means(warning_rates, [{"name": name} for name in CASES], 40))
    cells = [{"growth": g, "family": f} for f in ("gaussian", "gamma") for g in (0, 0.3)]
    study.publish("scatter_check", study.means(scatter_rates, cells, 100))


if __name__ == "__main__":
    main()

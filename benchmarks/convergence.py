"""Fit many pairs of real columns at k = 40, exact and noisy, and count those that converge."""

from __future__ import annotations

import warnings
from itertools import permutations

import numpy as np
import pandas as pd

import osmee
from benchmarks.shared import real_sets
from benchmarks.shared.runner import Study

_PAIRS_PER_SOURCE = 12


def families(values: pd.Series) -> list[str]:
    """What an analyst might fit to this response."""
    if values.nunique() == 2:
        return ["binomial"]
    if values.dtype.kind not in "if":
        return []
    if values.dtype.kind == "i" and values.min() == 0:
        return ["negative_binomial", "poisson"]
    return ["gamma", "gaussian"] if values.min() > 0 else ["gaussian"]


def pairs(source: str) -> list[dict]:
    """A seeded choice among a source's columns, with 0/1 responses first."""
    frame = real_sets.read(source).drop(columns="rownames", errors="ignore")
    frame = frame.loc[:, frame.notna().mean() > 0.7]
    smooth = [c for c in frame if frame[c].dtype.kind in "if" and frame[c].nunique() >= 40]
    options = {column: families(frame[column].dropna()) for column in frame}
    found = [
        {"source": source, "y": y, "x": x, "family": family}
        for y, x in permutations(frame, 2)
        if x in smooth
        for family in options[y]
    ]
    found = [found[at] for at in np.random.default_rng(0).permutation(len(found))]
    binary = [each for each in found if each["family"] == "binomial"][: _PAIRS_PER_SOURCE // 2]
    return (binary + [each for each in found if each["family"] != "binomial"])[:_PAIRS_PER_SOURCE]


def converges(source: str, y: str, x: str, family: str, reliability: float) -> dict:
    data = real_sets.some_rows(real_sets.read(source)[[y, x]]).set_axis(["y", "x"], axis=1)
    if family == "binomial":
        data["y"] = 1 * (data["y"] == data["y"].max())
    data, sigma_w = real_sets.with_noise(data, reliability, f"{source} {x}")
    term = f"me(w, {sigma_w})" if sigma_w else f"s(x, k={min(40, data['x'].nunique())})"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = osmee.gam(f"y ~ {term}", data, family).fit()
    separated = any("separation" in str(each.message) for each in caught)
    return {"converged": results.converged, "separated": separated}


def main() -> None:
    study = Study.from_arguments(__doc__)
    sets = real_sets.BY_NAME.values()
    sources = sorted({each.source for each in sets if each.is_available})
    chosen = pairs("ISLR/Auto")[:2] if study.quick else [p for s in sources for p in pairs(s)]
    fits = study.run(converges, [p | {"reliability": r} for p in chosen for r in (1, 0.8, 0.6)])
    by = fits.groupby(["family", "reliability"])
    study.publish("convergence", by[["converged", "separated"]].sum().assign(fits=by.size()))
    print(fits[~fits["converged"] | fits["separated"]].to_string())


if __name__ == "__main__":
    main()

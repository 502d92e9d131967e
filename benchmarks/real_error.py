"""Under real measurement error, does each method return to the curve on the true values?

The studies are in `real_repeats` and `real_stand_ins`. Beside the default stand the methods that
an analyst would otherwise pick.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

import osmee
from benchmarks import real_repeats, real_stand_ins
from benchmarks.curves import geometric_mean
from benchmarks.real_methods import METHODS, curve, draw, true_curve
from benchmarks.runner import Study

#: For each kind of study: its groups, and the method that gains are measured against.
KINDS = {
    "repeats": (real_repeats, "naive"),
    "stand-ins": (real_stand_ins, "validated rows"),
}


def error_fit(method: str, name: str, replicate: int) -> dict:
    truth, case = true_curve(name), draw(name, replicate)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        try:
            results = METHODS[method](case)
        except osmee.OsmeeError:
            # A refusal counts as the fit that the analyst is then left with.
            fallback = "validated rows" if "gold" in case.data else "naive"
            return error_fit(fallback, name, replicate) | {"warned": True, "refused": True}
        seconds = time.process_time() - start
    fit, lower, upper = curve(case, results)
    return {
        "mse": float(np.mean((fit - truth) ** 2) / np.var(truth)),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "warned": bool(caught),
        "refused": False,
        "seconds": seconds,
    }


def names(kind: str, groups: Sequence[str]) -> dict[str, str]:
    """Each available study's group."""
    source = KINDS[kind][0]
    return {
        name: group
        for group in groups
        for name, each in source.BY_NAME.items()
        if each in source.GROUPS[group] and getattr(each, "is_available", True)
    }


def score(fits: pd.DataFrame, baseline: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table by study and method, and one by group and method."""
    keys = ["name", "replicate"]
    simple = fits[fits["method"] == baseline].set_index(keys)["mse"].rename("simple")
    fits = fits.join(simple, on=keys)
    fits["unwarned_mse"] = fits["mse"].where(~fits["warned"])
    by_study = fits.groupby(["group", "name", "method"], sort=False)
    means = by_study[["mse", "simple", "unwarned_mse", "coverage", "warned", "refused"]].mean()
    cells = means[["coverage", "warned", "refused"]].assign(
        relative_error=means["mse"] ** 0.5,
        gain=means["simple"] / means["mse"],
        unwarned_gain=means["simple"] / means["unwarned_mse"],
    )
    by = ["group", "method"]
    groups = cells.groupby(by)
    table = pd.DataFrame(
        {
            "studies": groups.size(),
            "gain": geometric_mean(cells["gain"], by),
            "worst_gain": groups["gain"].min(),
            "worst_unwarned_gain": groups["unwarned_gain"].min(),
            "coverage": groups["coverage"].mean(),
            "worst_coverage": groups["coverage"].min(),
            "warned": groups["warned"].mean(),
        }
    )
    return cells, table


def main() -> None:
    study = Study.from_arguments(__doc__)
    for kind, (source, baseline) in KINDS.items():
        groups = names(kind, list(source.GROUPS))
        chosen = ["union years", "stations for mag"] if study.quick else groups
        tasks = (
            {"method": method, "name": name, "replicate": replicate}
            for name in chosen
            if name in groups
            for replicate in study.replicates(10)
            for method in (baseline, "calibration", "textbook", "default")
        )
        fits = study.run(error_fit, tasks)
        cells, table = score(fits.assign(group=fits["name"].map(groups)), baseline)
        label = f"real_{kind.replace('-', '_')}"
        study.publish(f"{label}_cells", cells, show=False)
        study.publish(label, table)


if __name__ == "__main__":
    main()

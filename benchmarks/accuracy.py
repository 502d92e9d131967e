"""Both engines against the naive fit: error and band coverage, on the paper's 32 cells and ours."""

from __future__ import annotations

import pandas as pd

from benchmarks.shared.curves import gains, geometric_mean, run_cells, score_cells
from benchmarks.shared.runner import Study
from benchmarks.shared.scenarios import FAMILIES, OURS, PAPER, RELIABILITY


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    gain, by_size = gains(scores), scores.groupby(["n", "method"])
    width = scores["width"].unstack("method")
    return pd.DataFrame(
        {
            "data_sets": by_size["data_sets"].min(),
            "gain": geometric_mean(gain, "n").stack(),
            "worst_gain": gain.groupby("n").min().stack(),
            "worst_gain_within_x": gains(scores, score="mse_within_x").groupby("n").min().stack(),
            "coverage": by_size["coverage"].mean(),
            "worst_coverage": by_size["coverage"].min(),
            "width_over_naive": geometric_mean(width.div(width["naive"], axis=0), "n").stack(),
            "converged": by_size["converged"].mean(),
        }
    )


def by_reliability(study: Study, sizes: list[int]) -> None:
    """PQL's gain on our curves with normal x, as the error grows."""
    cells = [(case, "normal") for case in RELIABILITY][: 1 if study.quick else None]
    fits = run_cells(
        study, ["naive", "pql"], sizes, ["binomial", "poisson"], cells, study.replicates(30)
    )
    gain = (
        gains(score_cells(fits))
        .rename(index=RELIABILITY)
        .rename_axis(index={"case": "reliability"})
    )
    study.publish(
        "reliability", geometric_mean(gain, ["family", "n", "reliability"])["pql"].unstack()
    )


def main() -> None:
    study = Study.from_arguments(__doc__)
    sizes = [128] if study.quick else [128, 512, 2048]
    for name, cells, count in (("accuracy", PAPER, 50), ("accuracy_other_curves", OURS, 30)):
        chosen = cells[:1] if study.quick else cells
        fits = run_cells(
            study, ["naive", "pql", "likelihood"], sizes, FAMILIES, chosen, study.replicates(count)
        )
        scores = score_cells(fits)
        study.publish(f"{name}_cells", scores.drop(columns="seconds"), show=False)
        study.publish(name, summarise(scores))
    by_reliability(study, sizes[:2])


if __name__ == "__main__":
    main()

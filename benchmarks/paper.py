"""Section 3 of the paper, rerun: n from 2^7 to 2^11, normal and skew-normal x."""

from __future__ import annotations

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import LogLocator

from benchmarks.shared.curves import gains, geometric_mean, run_cells, score_cells
from benchmarks.shared.runner import Study
from benchmarks.shared.scenarios import PAPER

SIZES = [128, 256, 512, 1024, 2048]
LIKELIHOOD_DATA_SETS = 50
#: The comparisons of sections 3.1 to 3.3, all on Poisson case 1.
COMPARISONS = {
    "REML or GCV": ["naive", "normal", "gcv"],
    "law of x, and engine": ["normal", "deconv", "likelihood"],
    "dimension": ["normal", "k=25", "k=10"],
    "basis": ["normal", "cr", "ps"],
}
COLOURS = {"naive": "0.45", "normal": "C0", "deconv": "C1", "likelihood": "C2"}


def scores_for(study: Study, methods: list[str], families: list[str], cells: list) -> pd.DataFrame:
    """The likelihood engine gets three of the sizes, and fewer data sets."""
    sizes = SIZES[:1] if study.quick else SIZES
    fits = run_cells(study, methods, sizes, families, cells, study.replicates(300))
    few = study.replicates(LIKELIHOOD_DATA_SETS)
    slow = run_cells(study, ["likelihood"], sizes[::2], families, cells, few)
    return score_cells(pd.concat([fits, slow])).drop(columns=["seconds", "width"])


def draw(study: Study, name: str, panels: dict[str, tuple[pd.DataFrame, list[str]]]) -> None:
    """A column for each panel. For each law of x, a row of MSE and one of its share of bias."""
    layout = {
        "height_ratios": [2, 1, 2, 1],
        "sharex": True,
        "squeeze": False,
        "layout": "constrained",
    }
    figure, axes = plt.subplots(4, len(panels), figsize=(3 * len(panels), 8), **layout)
    for column, (title, (scores, methods)) in zip(axes.T, panels.items(), strict=True):
        for (top, bottom), law in zip(column.reshape(2, 2), ("normal", "skewed"), strict=True):
            for number, method in enumerate(methods):
                own = scores.reset_index().query(
                    "method == @method and law == @law", local_dict=locals()
                )
                style = {"color": COLOURS.get(method, f"C{number + 2}"), "marker": "o", "ms": 3}
                top.loglog(own["n"], own["mse"], label=method, **style)
                bottom.plot(own["n"], own["bias_share"], **style)
            top.set_title(f"{title}: {law} x", fontsize="medium")
            top.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
            top.yaxis.set_major_formatter("{x:g}")
            top.yaxis.set_minor_formatter("")
            bottom.set_ylim(0, 1.05)
            bottom.set_xticks(SIZES, map(str, SIZES))
            bottom.set_xticks([], minor=True)
        column[0].legend(frameon=False, fontsize="small")
        column[-1].set_xlabel("n")
    for ax, label in zip(axes[:, 0], ["MSE", "bias² / MSE"] * 2, strict=True):
        ax.set_ylabel(label)
    figure.savefig(study.results / f"{name}.png", dpi=80)
    plt.close(figure)


def poisson_options(study: Study) -> None:
    methods = ["naive", "normal", "gcv", "deconv", "k=10", "k=25", "cr", "ps"]
    scores = scores_for(study, methods, ["poisson"], PAPER[:2])
    study.publish("paper_poisson_cells", scores, show=False)
    study.publish(
        "paper_poisson",
        scores["mse"].unstack("method").droplevel(["family", "case"]).swaplevel().sort_index(),
    )
    draw(study, "paper_poisson", {title: (scores, own) for title, own in COMPARISONS.items()})


def other_families(study: Study) -> None:
    families = ["binomial", "negative_binomial", "gamma"]
    scores = scores_for(
        study, ["naive", "normal", "deconv"], families, PAPER[:2] if study.quick else PAPER
    )
    study.publish("paper_families_cells", scores, show=False)
    study.publish("paper_families", geometric_mean(gains(scores), ["family", "law", "n"]))
    for family, own in scores.groupby("family"):
        panels = {f"case {case}": (part, list(COLOURS)) for case, part in own.groupby("case")}
        draw(study, f"paper_{family}", panels)


if __name__ == "__main__":
    options = Study.from_arguments(__doc__)
    poisson_options(options)
    other_families(options)

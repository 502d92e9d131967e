"""The Bayesian probit spline, regression calibration and SIMEX, on the same data sets as ours."""

from __future__ import annotations

import numpy as np
import pandas as pd

import osmee
from benchmarks.shared.bayes_probit import posterior_curve
from benchmarks.shared.curves import gains, geometric_mean, run_cells, score_cells
from benchmarks.shared.runner import Study
from benchmarks.shared.scenarios import PAPER

#: The paper's average improvements over the Bayesian spline, in percent.
PUBLISHED = {
    ("normal", "normal"): 119.2,
    ("skewed", "normal"): 82.5,
    ("normal", "deconv"): 92.7,
    ("skewed", "deconv"): 92.8,
}


def against_bayes(study: Study) -> None:
    sizes, cells = ([128], PAPER[:2]) if study.quick else ([128, 512, 2048], PAPER)
    methods = ["bayes", "normal", "pql", "deconv", "likelihood"]
    fits = run_cells(study, methods, sizes, ["binomial"], cells, study.replicates(30))
    scores = score_cells(fits)
    ratios = gains(scores, against="bayes")
    study.publish("bayes_cells", ratios, show=False)
    improvement = 100 * (ratios.groupby("law").mean().stack() - 1)
    table = {
        "improvement_percent": improvement,
        "published_percent": pd.Series(PUBLISHED).reindex(improvement.index),
    }
    study.publish("bayes", pd.DataFrame(table))
    chains = fits[fits["method"] == "bayes"].groupby("n")
    mse = scores["mse"].xs("bayes", level="method").groupby("n").mean()
    mixing = {
        "data_sets_per_cell": chains["replicate"].nunique(),
        "median_worst_r_hat": chains["r_hat"].median(),
        "share_below_1.1": chains["r_hat"].apply(lambda values: (values < 1.1).mean()),
        "monte_carlo_share_of_mse": chains["monte_carlo_variance"].mean() / mse,
        "time_over_pql": chains["seconds"].median()
        / fits[fits["method"] == "pql"].groupby("n")["seconds"].median(),
    }
    study.publish("bayes_mixing", pd.DataFrame(mixing))


def against_shortcuts(study: Study) -> None:
    """A quick run leaves SIMEX out, so that it needs no R."""
    methods = ["naive", "pql", "likelihood", "calibration"] + ([] if study.quick else ["simex"])
    cells = PAPER[:1] if study.quick else PAPER
    fits = run_cells(study, methods, [512], ["poisson", "binomial"], cells, study.replicates(30))
    scores = score_cells(fits)
    study.publish("shortcuts_cells", gains(scores), show=False)
    table = geometric_mean(gains(scores), "family").T
    seconds = fits.groupby("method")["seconds"].median()
    table["time_over_pql"], table["data_sets"] = seconds / seconds["pql"], scores["data_sets"].min()
    study.publish("shortcuts", table)


def wage_curves() -> pd.DataFrame:
    """The Bayesian spline on the wage data, by error SD. Its grid needs some error, so 0 is 0.5."""
    data = osmee.datasets.load_wage_union().rename(columns={"union": "y", "wage": "w"})
    grid = pd.Index(np.linspace(1, 30, 150), name="wage")
    fits = {sd: posterior_curve(data, max(sd, 0.5), grid.to_numpy(), 0) for sd in range(5)}
    return pd.DataFrame({sd: each["curve"] for sd, each in fits.items()}, grid)


if __name__ == "__main__":
    options = Study.from_arguments(__doc__)
    against_bayes(options)
    against_shortcuts(options)
    if not options.quick:
        options.publish("wage_curves", wage_curves(), show=False)

"""From each fit's errors to the scorecard's table."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import osmee
from benchmarks.scorecard import quantities
from benchmarks.scorecard.methods import METHODS
from benchmarks.scorecard.trials import ROWS, Trial, generator

_LEVEL = 0.05
LINEARITY = "test of linearity"
RIVALS = [name for name in METHODS if name != "default"]


def _fit(method: str, trial: Trial, is_line: bool) -> osmee.GAMResults:
    """A refusal counts as the naive fit, which the analyst is then left with."""
    try:
        return METHODS[method](trial, is_line)
    except osmee.OsmeeError:
        return METHODS["naive"](trial, is_line)


def _scored(found: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """`holds` is the coverage of a simulation. Of the same units' true fit it is too flattering."""
    estimate, lower, upper = found
    return {
        "mse": float(np.mean((estimate - truth) ** 2)),
        "holds": float(np.mean((lower <= truth) & (truth <= upper))),
    }


def of_the_response(row: str, study: str, draw: int, method: str) -> dict:
    """By column, the errors of one method on the study's own response."""
    trial, truths = ROWS[row].trial(study, draw), quantities.truths(row, study)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = _fit(method, trial, False)
    columns = {
        column: _scored(quantity(trial, results), truths[column])
        for column, quantity in quantities.OF_A_CURVE.items()
        if np.isfinite(truths[column]).all()
    }
    columns["curve"] |= {"warned": bool(caught), "converged": results.converged}
    return {"columns": columns}


def of_a_line(row: str, study: str, draw: int, method: str) -> dict:
    """The same for a response whose true slope is 1, and 0 on any second exposure."""
    rng = generator(f"{study} line", draw)
    trial = ROWS[row].trial(study, draw).with_straight_response(rng)
    found = quantities.slopes(trial, _fit(method, trial, True))
    columns = {"slope": _scored(found, np.eye(found.shape[1])[0]) | {"mean": float(found[0, 0])}}
    # The test needs a second fit, so every other draw has to do.
    if draw % 2 == 0:
        p_values = _fit(method, trial, False).smooth_tests()["p_linear"].dropna()
        if len(p_values):  # readings with very few values get a line, which has no test
            columns[LINEARITY] = {"rejects": bool(p_values.iloc[0] < _LEVEL)}
    return {"columns": columns}


def by_study(fits: pd.DataFrame) -> pd.DataFrame:
    """Means over the draws, with the gain: the naive fit's mean squared error over the method's."""

    def records() -> Iterator[dict]:
        for each in fits.itertuples():
            for column, scores in each.columns.items():
                keys = {"row": each.row, "column": column, "study": each.study}
                yield keys | {"method": each.method} | {k: float(v) for k, v in scores.items()}

    means = pd.DataFrame(records()).groupby(["row", "column", "study", "method"], sort=False).mean()
    naive = means["mse"].xs("naive", level="method")
    means.insert(
        0, "gain", naive.reindex(means.index.droplevel("method")).to_numpy() / means["mse"]
    )
    return means.drop(columns="mse")


def by_cell(studies: pd.DataFrame) -> pd.DataFrame:
    """Over the studies. Gains are averaged geometrically."""
    keys = ["row", "column", "method"]
    cells, gain = studies.groupby(keys, sort=False), studies["gain"]
    table = pd.DataFrame(
        {
            "studies": cells.size(),
            "gain": np.exp(np.log(gain).groupby(keys, sort=False).mean()),
            "worst_gain": cells["gain"].min(),
            "losses_to_naive": (gain < 1)
            .groupby(keys, sort=False)
            .sum()
            .where(cells["gain"].count() > 0),
            "holds": cells["holds"].mean(),
            "worst_holds": cells["holds"].min(),
            "mean_slope": cells["mean"].mean(),
            "rejects": cells["rejects"].mean(),
            "warned": cells["warned"].mean(),
            "converged": cells["converged"].mean(),
        }
    )
    return table.loc[[row for row in ROWS if row in table.index.unique("row")]]


def card(cells: pd.DataFrame) -> pd.DataFrame:
    """A line for each cell, which names the rivals that beat the default there.

    A rival wins by a larger gain, or by rejecting a true line less often if ours does so too often.
    """
    lines = {}
    for (row, column), own in cells.groupby(["row", "column"], sort=False):
        own = own.droplevel(["row", "column"])
        if column == LINEARITY:
            merit = -own["rejects"].clip(lower=_LEVEL).round(2)
            texts = own["rejects"].map("rejects {:.2f}".format)
        else:
            merit = own["gain"].round(2)
            texts = own.apply("{0.gain:.2f} ({0.worst_gain:.2f})".format, axis=1)
        winners = [rival for rival in RIVALS if merit[rival] > merit["default"]]
        lines[row, column] = texts.to_dict() | {"we lose to": ", ".join(winners)}
    return pd.DataFrame(lines).T.rename_axis(["row", "column"])

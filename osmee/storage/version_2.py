"""From format 2 to format 3.

Format 2 named what an error model held in a list of words, "pieces". Format 3 has a "sampling"
section for those that describe the data. The others only repeated what the parameters say.

Format 2 had a Cox model's baseline as a few constant pieces on the Nelson-Aalen clock, whose log
hazards followed the coefficients. Format 3 has its jump at each event time.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    for predictor in document["model"]["predictors"]:
        pieces = predictor.pop("pieces", ())
        predictor["sampling"] = {
            "censored": "limit" in pieces,
            "gaps": "gaps" in pieces,
            "selected": "selected" in pieces,
            "reweighted": "reweighed" in pieces,
        }
    model, fit = document["model"], document["fit"]
    for data in filter(None, [model["data"], model.get("validation")]):
        data["columns_as_held"] = False
    if model["family"]["kind"] == "cox":
        model["family"]["baseline"] = None
        for estimate in filter(None, [fit["estimate"], fit["naive"]] if fit else []):
            _take_out_baseline(estimate)
    if fit and model.get("event_history") and fit["options"]["method"] == "pql":
        # Such a fit took the likelihood if its family had one, and then recorded its value.
        fit["options"]["method"] = "likelihood" if "llf" in fit["estimate"]["history"] else "pql"
    return document


def _take_out_baseline(estimate: dict[str, Any]) -> None:
    old = estimate["family"]["baseline"]
    size = len(estimate["coef"]) - (len(old["pieces"]) - 1)
    log_levels = np.repeat(estimate["coef"][size:], np.diff(old["pieces"]))
    estimate["coef"] = estimate["coef"][:size]
    estimate["covariance"] = estimate["covariance"][:size, :size]
    estimate["effects_by_coef"] = estimate["effects_by_coef"][:, :, :size]

    # A heavy tie had several steps of the clock, and a failure was equally likely in each.
    times, starts, (own_clock, constants) = old["event_times"], old["stratum_starts"], old["ties"]
    is_first = (np.diff(times, prepend=np.nan) != 0) | np.isin(np.arange(len(times)), starts)
    time, first = is_first.cumsum() - 1, np.flatnonzero(is_first)
    clock_steps = np.diff(old["nelson_aalen"])
    hazards = np.exp(log_levels) * clock_steps
    before = hazards.cumsum() - hazards
    met = before - before[first][time] + np.exp(log_levels) * np.minimum(own_clock, clock_steps)
    jumps, steps = np.bincount(time, hazards), np.bincount(time)
    estimate["family"]["baseline"] = {
        "events": {
            "times": times[first],
            "stratum_starts": np.searchsorted(first, starts),
            "last_times": old["last_times"],
        },
        "jumps": jumps,
        "spared": jumps - np.bincount(time, met) / steps,
        "log_rates": np.bincount(time, log_levels + constants) / steps,
    }

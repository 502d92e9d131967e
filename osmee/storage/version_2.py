"""From format 2 to format 3.

Format 2 named what an error model held in a list of words, "pieces". Format 3 has a "sampling"
section for those that describe the data. The others only repeated what the parameters say.
"""

from __future__ import annotations

from typing import Any


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    for predictor in document["model"]["predictors"]:
        pieces = predictor.pop("pieces", ())
        predictor["sampling"] = {
            "censored": "limit" in pieces,
            "gaps": "gaps" in pieces,
            "selected": "selected" in pieces,
            "reweighted": "reweighed" in pieces,
        }
        predictor["joint_shape"] = "shape" in pieces
    return document

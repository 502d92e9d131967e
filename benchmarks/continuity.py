"""How far a curve and its standard errors move when the stated error SD rises by 2%.

The SD runs up to 1.3 times the true one, or to a reliability of 0.4, from about half of that. So it
passes the point at which skewed readings can no longer hold a normal error, where the weight goes
from one model to the other.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.scorecard.methods import corrected
from benchmarks.scorecard.trials import ROWS
from benchmarks.shared.runner import Study

_STEPS, _STEP = 32, 1.02
STUDIES = {
    "a stated SD": [
        "pupils grades", "cholesterol series", "early wages", "wind speeds", "yearly earnings",
        "home run rates",
    ],
    "added normal noise": [
        "Boston: medv ~ crim", "crime1: narr86 ~ inc86", "k401k: prate ~ mrate",
        "Wells: switch ~ arsenic", "diamonds: price ~ carat", "faithful: waiting ~ eruptions",
    ],
}  # fmt: skip


def at_one_sd(row: str, study: str, step: int) -> dict:
    """The curve against the median of x, at four other quantiles."""
    trial = ROWS[row].trial(study, 0)
    largest = min(1.3 * trial.sigma_w, 0.6**0.5 * trial.data["w"].std())
    results = corrected(trial._replace(error=f"{largest / _STEP**step}"))
    x = trial.data["x"]
    curve = results.smooth("me(w)", at=x.quantile([0.05, 0.25, 0.75, 0.95]), ref=x.median())
    return {"fit": curve["fit"].tolist(), "se": curve["se"].tolist()}


def largest_moves(fits: pd.DataFrame) -> pd.Series:
    fit, se = np.array([*fits["fit"]]), np.array([*fits["se"]])
    fit, se = fit[:, se[0] > 0], se[:, se[0] > 0]
    lesser = np.minimum(se[1:], se[:-1])
    moves = {"curve_in_ses": np.diff(fit, axis=0), "change_in_se": np.diff(se, axis=0)}
    return pd.Series({name: np.abs(move / lesser).max() for name, move in moves.items()})


def main() -> None:
    study = Study.from_arguments(__doc__)
    tasks = [
        {"row": row, "study": name, "step": step}
        for row, names in STUDIES.items()
        for name in names[: 1 if study.quick else None]
        for step in study.replicates(_STEPS, quick=2)
    ]
    fits = study.run(at_one_sd, tasks).groupby(["row", "study"], sort=False)
    study.publish("continuity", fits[["fit", "se"]].apply(largest_moves))


if __name__ == "__main__":
    main()

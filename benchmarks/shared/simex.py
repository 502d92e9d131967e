"""SIMEX on mgcv, with the fitted curve extrapolated (Carroll, Maca and Ruppert 1999)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.shared.rscript import run_r

#: Noisier copies of the data at each of four added variances.
COPIES = 15


def extrapolated_curve(
    data: pd.DataFrame, family: str, sigma_w: float, grid: np.ndarray, seed: int
) -> dict:
    seconds, *curve = run_r(
        "simex.R", data, family, sigma_w, grid[0], grid[-1], len(grid), COPIES, seed
    )
    return {"curve": curve, "seconds": seconds}

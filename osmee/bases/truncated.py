"""Truncated lines (x - knot)+, with a ridge penalty on the changes of slope."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PPoly

from osmee.common.arrays import Array


def truncated_lines(distinct: Array, k: int) -> PPoly:
    """Build truncated lines with k - 2 knots, at evenly spaced quantiles of the distinct values."""
    breaks = np.quantile(distinct, np.linspace(0, 1, k))
    past_knot = breaks[:-1, None] - breaks[1:-1]
    return PPoly(np.stack([1.0 * (past_knot >= 0), np.maximum(past_knot, 0)]), breaks)

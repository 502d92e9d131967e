"""Whether a curve is flat."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import stats

from osmee._arrays import Array
from osmee.solver.working_model import Solution

_TEST_RANKS = (1, 2, 4, 8, 16)
_NULL_DRAWS = 40_000


def standard_components(solution: Solution, place: slice) -> Array:
    """A curve's line, then its wiggles from smooth to rough, each standard normal if it is flat.

    They do not involve the curve's own lambda, so choosing that from the data cannot bias a test.
    """
    information, right, _ = solution.profile(place)
    line = max(information[0, 0], 1e-280)
    lean = information[1:, 0] / line
    values, vectors = np.linalg.eigh(information[1:, 1:] - np.outer(lean, information[0, 1:]))
    keep = np.flatnonzero(values > 1e-9 * values.max(initial=0))[::-1][: _TEST_RANKS[-1] - 1]
    wiggles = (right[1:] - lean * right[0]) @ vectors[:, keep] / np.sqrt(values[keep])
    return np.concatenate([[right[0] / line**0.5], wiggles])


@cache
def _null_minima(ranks: tuple[int, ...]) -> Array:
    """Sorted draws of the smallest p-value among nested chi-squared tests."""
    pieces = np.random.default_rng(0).chisquare(np.diff((0, *ranks)), (_NULL_DRAWS, len(ranks)))
    return np.sort(stats.chi2.sf(pieces.cumsum(axis=1), ranks).min(axis=1))


def smooth_test(components: Array, df_resid: float | None) -> tuple[float, int, float]:
    """Test the first 1, 2, 4, 8 and 16 components, and allow for having taken the best.

    Returns that test's chi-squared, its degrees of freedom and the adjusted p-value. With an
    estimated scale, `df_resid` makes the tests F tests.
    """
    ranks = np.unique(np.minimum(_TEST_RANKS, len(components)))
    totals = np.cumsum(components**2)[ranks - 1]
    if df_resid is None:
        p_values = stats.chi2.sf(totals, ranks)
    else:
        p_values = stats.f.sf(totals / ranks, ranks, max(df_resid, 1))
    best = int(np.lexsort((4 * ranks - totals, p_values))[0])  # tiny p-values tie at zero
    adjusted = len(ranks) * p_values[best]
    if len(ranks) > 1 and adjusted > 0.005:  # further out, Bonferroni's bound is the better guide
        adjusted = np.searchsorted(_null_minima(tuple(ranks)), p_values[best]) / _NULL_DRAWS
    return float(totals[best]), int(ranks[best]), float(min(adjusted, 1))

"""A curve as independent components, and the test that is made from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from osmee.common.arrays import Array, matrix_root
from osmee.solver.working_model import Solution

_TEST_RANKS = (1, 2, 4, 8, 16)
#: The cells into which a partial sum of squares is cut, to integrate over it.
_CELLS = 100


class Tested(NamedTuple):
    """These coefficients are tested together. The first few, `lines`, are unpenalised."""

    place: slice | Array
    lines: int = 1


def standard_components(solution: Solution, tested: Tested, changes: Array | None = None) -> Array:
    """Split a curve into components that are standard normal if it is flat.

    They are its line, and then its wiggles from smooth to rough.

    They do not involve the curve's own lambda, so choosing that from the data cannot bias a test.
    They are the first column. The others are their changes under (P, D) changes of the score.
    """
    information, right, embedding = solution.profile(tested.place)
    right = right[:, None] if changes is None else np.column_stack([right, embedding.T @ changes])
    lines = []
    for _ in range(tested.lines):
        line = max(information[0, 0], 1e-280)
        lean = information[1:, 0] / line
        lines.append(right[0] / line**0.5)
        information = information[1:, 1:] - np.outer(lean, information[0, 1:])
        right = right[1:] - np.outer(lean, right[0])
    values, vectors = np.linalg.eigh(information)
    keep = np.flatnonzero(values > 1e-9 * values.max(initial=0))[::-1][
        : _TEST_RANKS[-1] - len(lines)
    ]
    return np.vstack([*lines, (vectors[:, keep] / np.sqrt(values[keep])).T @ right])


def component_sds(solution: Solution, tested: Sequence[Tested], variance: Array) -> list[Array]:
    """Give the SDs of each test's components, if the score has this (P, P) variance."""
    root, found = matrix_root(variance, balanced=True), []
    for each in tested:
        others = np.sqrt(solution.ridge[: len(root)])
        others[each.place] = 0  # the other terms' priors count, but a flat curve has no wiggles
        changes = standard_components(solution, each, np.hstack([root, np.diag(others)]))[:, 1:]
        found.append(np.linalg.norm(changes, axis=1) + 1e-150)
    return found


def _chi2_tail(x: Array, df: int) -> Array:
    """Compute P(chi-squared > x) for a small whole df, far quicker than the general routine does.

    Raising df from k to k + 2 adds (x / 2)^(k / 2) exp(-x / 2) / Gamma(k / 2 + 1).
    """
    half, tail = x / 2, np.zeros(x.shape)
    term = np.exp(-half)
    if df % 2:
        tail, term = special.erfc(np.sqrt(half)), term * np.sqrt(4 * half / np.pi)
    for k in range(df % 2, df, 2):
        tail += term
        term *= half / (k / 2 + 1)
    return tail


def chance_of_least(p_value: float, ranks: Array) -> float:
    """Compute the chance that the least p-value of nested chi-squared tests is this small.

    The statistics are partial sums S_1, S_2, ... of independent squares, with critical values c_k.
    The chance is the sum over k of P(S_k > c_k, and no earlier sum passed its own). The
    distribution of the sums that have not yet passed is carried along on a grid.
    """
    if not 1e-290 < p_value < 1:
        return min(len(ranks) * p_value, 1.0)
    sums, chances, total = np.zeros(1), np.ones(1), 0.0
    for added, critical in zip(
        np.diff(ranks, prepend=0), special.chdtri(ranks, p_value), strict=True
    ):
        edges = np.linspace(0, critical, _CELLS + 1)
        beyond = _chi2_tail(np.maximum(edges[:, None] - sums, 0), added) @ chances
        total += beyond[-1]
        sums, chances = (edges[1:] + edges[:-1]) / 2, -np.diff(beyond)
    return float(np.clip(total, p_value, min(len(ranks) * p_value, 1)))


def smooth_test(components: Array, df_resid: float | None) -> tuple[float, int, float]:
    """Test the first 1, 2, 4, 8 and 16 components, and allow for having taken the best.

    Returns that test's chi-squared, its degrees of freedom and the adjusted p-value. With an
    estimated scale, `df_resid` makes the tests F tests.
    """
    ranks = np.unique(np.minimum(_TEST_RANKS, len(components)))
    totals = np.cumsum(components**2)[ranks - 1]
    if df_resid is None:
        p_values = special.chdtrc(ranks, totals)
    else:
        p_values = special.fdtrc(ranks, max(df_resid, 1), totals / ranks)
    best = int(np.lexsort((4 * ranks - totals, p_values))[0])  # tiny p-values tie at zero
    return float(totals[best]), int(ranks[best]), chance_of_least(float(p_values[best]), ranks)


def band_components(rows: Array, coef: Array, covariance: Array, edf: float) -> Array:
    """Split a curve, at the (n, k) `rows`, along the principal axes of its own covariance.

    As many are kept as it has degrees of freedom, so the test agrees with the band.
    """
    rows = rows - rows.mean(axis=0)
    variances, axes = np.linalg.eigh(rows @ covariance @ rows.T)
    kept = np.flatnonzero(variances > 1e-9 * variances.max())[::-1][: max(int(np.ceil(edf)), 1)]
    return np.asarray(axes[:, kept].T @ rows @ coef / np.sqrt(variances[kept]))

"""Whether a curve is flat, and whether it is straight."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from osmee._arrays import Array
from osmee.inference.covariance import error_model_pull, stacked_influences
from osmee.inference.estimate import Estimate
from osmee.quadrature.nodes import Rule
from osmee.quadrature.posterior import Influence
from osmee.solver.blocks import Blocks
from osmee.solver.dispersion import overdispersed
from osmee.solver.likelihood import block_scores
from osmee.solver.moments import Influences
from osmee.solver.problem import Layout, Problem
from osmee.solver.smoothing.criterion import with_precisions
from osmee.solver.state import make_pass
from osmee.solver.working_model import Solution, WorkingModel

_TEST_RANKS = (1, 2, 4, 8, 16)
_NULL_DRAWS = 40_000


class Tested(NamedTuple):
    """Coefficients that are tested together, of which the first few, `lines`, are unpenalised."""

    place: slice | Array
    lines: int = 1


def standard_components(solution: Solution, tested: Tested, pull: Array | None = None) -> Array:
    """A curve's line, then its wiggles from smooth to rough, each standard normal if it is flat.

    They do not involve the curve's own lambda, so choosing that from the data cannot bias a test.
    They are the first column. The others are their changes under (P, D) changes of the score.
    """
    information, right, embedding = solution.profile(tested.place)
    right = right[:, None] if pull is None else np.column_stack([right, embedding.T @ pull])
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


def component_sds(solution: Solution, tested: Tested, root: Array) -> Array:
    """Their SDs if the score has the covariance `root` times its transpose."""
    others = np.sqrt(solution.ridge[: len(root)])
    others[tested.place] = 0  # the other terms' priors count, but a flat curve has no wiggles
    changes = standard_components(solution, tested, np.hstack([root, np.diag(others)]))[:, 1:]
    return np.asarray(np.linalg.norm(changes, axis=1) + 1e-150)


def wiggle_components(
    problem: Problem, estimate: Estimate, tested: Sequence[slice], misfits: Sequence[Influence]
) -> tuple[Array, ...]:
    """For each noisy fit's spline, components that are standard normal if it is straight.

    A wrong distribution of x bends a line. The first of the `misfits` is the estimate of what that
    does to the rows' means, which is taken out. The others are its errors, which are allowed for.
    """
    family = estimate.family
    layout, blocks = Layout(problem, family), Blocks(problem, family, Rule(estimate.refine))
    stacked, found = stacked_influences(problem, misfits), []

    def solve(coef: Array, precisions: Array, more: Influences) -> tuple[Solution, WorkingModel]:
        scorer = block_scores if family.is_hazard else None
        state = make_pass(blocks, layout, coef, family, more, scorer)
        if not (
            problem.is_binary
            or not family.has_moments
            or (family.estimated and not family.estimates_shape)
        ):
            state = overdispersed(state, problem, estimate.edf)
        working = state.working.without_extra(layout.n_fixed)
        return Solution(working, layout, coef, precisions), state.working

    fitted = solve(estimate.coef, estimate.precisions, Influences())[0]
    for place in layout.in_each_predictor(tested):
        # A score test: the curve is straightened, since its wiggles also move the rows' weights.
        own = [run.start >= place.start and run.stop <= place.stop for run in layout.penalties]
        straight = with_precisions(fitted, np.where(own, 1e30, estimate.precisions))
        for more in (Influences(), stacked):
            straight, extended = solve(straight.coef + straight.step, straight.precisions, more)
        columns = standard_components(
            straight, Tested(place), error_model_pull(straight, extended)
        )[1:]
        shift, errors = columns[:, 1:2].sum(axis=1), columns[:, 2:]
        root = np.linalg.cholesky(np.eye(len(columns)) + errors @ errors.T)
        found.append(np.linalg.solve(root, columns[:, 0] - shift))
    return tuple(found)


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

"""Integration over several noisy predictors at once.

One set of weighted normal scores (or of Monte Carlo draws) is correlated, then mapped through
each row's marginal distributions. The number of nodes does not grow with the number of predictors.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri

from osmee.common.arrays import Array
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Membership, Nodes, Plan, Rule

#: Where rows share their scores, curves are evaluated this many SDs apart, and interpolated.
_SPACING = 0.4


@cache
def normal_scores(dimensions: int, size: int) -> tuple[Array, Array]:
    """Give points (dimensions, J) and weights (J,) with the standard normal's first three moments.

    A rank-one lattice is mapped to a wider normal and reweighted. The weights then vanish
    towards the edge of the cube, which makes the integrand periodic, as lattices like it.
    """
    size |= 1
    index = np.arange(size) - size // 2

    def points(base: int) -> Array:
        generator = np.array([pow(base, power, size) for power in range(dimensions)])
        return (np.outer(generator, index) / size + 0.5) % 1

    def roughness(base: int) -> float:
        u = (points(base) + 0.5) % 1
        return float(np.prod(1 + 4 * (u**2 - u + 1 / 6), axis=0).mean())

    bases = [base for base in range(1, size // 2 + 1) if np.gcd(base, size) == 1]
    best = min(bases[:: max(1, len(bases) // 200)], key=lambda base: round(roughness(base), 12))
    widen = 1 + 1.2 / dimensions
    scores = widen * ndtri(points(best))
    weights = np.exp(-0.5 * (1 - widen**-2) * (scores**2).sum(axis=0))
    weights /= weights.sum()
    root = np.linalg.cholesky((scores * weights) @ scores.T)
    return np.linalg.solve(root, scores), weights


def _score_grid(scores: Array, spacing: float) -> tuple[Array, Array]:
    """Give an even grid over the scores, and the (J, G) matrix that interpolates from
    it to them.
    """
    grid = np.linspace(scores.min(), scores.max(), int(np.ptp(scores) / spacing) + 2)
    return CubicSpline(grid, np.eye(len(grid)))(scores), grid


class Copula:
    """This joins several predictors' distributions by a normal copula.

    `correlation` (n or 1, Q, Q) is by row, and ordered like `marginals`.
    """

    def __init__(self, marginals: dict[int, Marginal], correlation: Array, rule: Rule) -> None:
        self.marginals, self.rule = marginals, rule
        self.root = np.linalg.cholesky(correlation)
        codes = [each.units.codes for each in marginals.values()]
        self.shared = np.array([each is not None for each in codes])
        self.codes = next((each for each in codes if each is not None), None)
        self.members = Membership(self.codes)
        self.n_rows = len(next(iter(marginals.values())).units.row_counts)
        # With both kinds of predictor, each value of the shared ones needs its own inner rule.
        kinds = [int(count) for count in (self.shared.sum(), (~self.shared).sum()) if count]
        if rule.draws is not None:
            self.sizes = [max(2, round(rule.draws ** (1 / len(kinds))))] * len(kinds)
        elif len(kinds) == 1:
            self.sizes = [
                (126 if kinds[0] <= 2 else 250 if kinds[0] <= 8 else 508) * rule.refine + 1
            ]
        else:
            self.sizes = [int((20 if count == 1 else 46) * rule.refine**0.5) | 1 for count in kinds]
        self.kinds = kinds
        self._grids: dict[int, tuple[Array, Array]] = {}

    def plan(self) -> Plan:
        units = np.arange(self.n_rows if self.codes is None else self.codes.max() + 1)
        chunks = self.members.chunks(units, float(np.prod(self.sizes)), self.rule)
        return [partial(self._block, chunk) for chunk in chunks]

    def _scores(self, units: Array, owner: Array | slice, rows: int) -> tuple[Array, Array]:
        """Give independent scores (Q, J, m or 1), the shared predictors' first, and
        weights (J,).
        """
        parts = []
        rng = np.random.default_rng([self.rule.seed, int(units[0])])
        for level, (count, size) in enumerate(zip(self.kinds, self.sizes, strict=True)):
            if self.rule.draws is None:
                scores, weights = normal_scores(count, size)
                parts.append((scores[:, :, None], weights))
            elif level == 0:
                scores = rng.standard_normal((count, size, len(units)))[:, :, owner]
                parts.append((scores, np.full(size, 1 / size)))
            else:
                parts.append((rng.standard_normal((count, size, rows)), np.full(size, 1 / size)))
        if len(parts) == 1:
            return parts[0]
        (outer, outer_weights), (inner, inner_weights) = parts
        crossed = [np.repeat(outer, self.sizes[1], axis=1), np.tile(inner, (1, self.sizes[0], 1))]
        return np.concatenate(crossed), np.outer(outer_weights, inner_weights).ravel()

    def _block(self, units: Array) -> Nodes:
        rows, owner, starts = self.members.rows(units)
        scores, weights = self._scores(units, owner, len(rows))
        scores = scores[np.argsort(np.argsort(~self.shared, kind="stable"))]
        root = self.root[rows] if len(self.root) > 1 else self.root
        values, grids = {}, {}
        for q, (predictor, marginal) in enumerate(self.marginals.items()):
            mixed = sum(root[:, q, other] * scores[other] for other in range(q + 1))
            row_units = rows if marginal.units.codes is None else marginal.units.codes[rows]
            # Draws, and correlations that differ by row, give a block scores of its own.
            if self.rule.draws is not None or len(self.root) > 1:
                values[predictor] = marginal.to_x(marginal.quantiles(row_units, np.asarray(mixed)))
                continue
            if q not in self._grids:
                self._grids[q] = _score_grid(np.ravel(mixed), _SPACING / self.rule.refine**0.5)
            to_nodes, grid = self._grids[q]
            working = marginal.quantiles(row_units, grid[:, None])
            values[predictor] = marginal.to_x(to_nodes @ working)
            grids[predictor] = to_nodes, marginal.to_x(working)
        logged = frozenset(key for key, each in self.marginals.items() if each.logged)
        inner = self.sizes[1] if len(self.sizes) > 1 else 1
        spread = np.broadcast_to(weights[:, None], (len(weights), len(rows)))
        return Nodes(rows, values, spread, logged, starts, inner, grids=grids)

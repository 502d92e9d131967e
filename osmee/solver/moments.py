"""Equations 12 and 13 on one block: the mean and variance of y given w, and the working rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from osmee._arrays import Array
from osmee.quadrature.classes import ClassPosterior
from osmee.responses.family import AtNodes, Family
from osmee.solver.blocks import Block
from osmee.solver.problem import Layout


@dataclass(frozen=True, eq=False)
class Influences:
    """D directions of the error model. The first move the true values, and the rest the classes.

    `moves` has, by predictor, the changes in its rows' means and log SDs.
    """

    moves: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    classes: tuple[tuple[ClassPosterior, float], ...] = ()

    def __len__(self) -> int:
        return max((len(mean) for mean, _ in self.moves.values()), default=0) + len(self.classes)


class Moments:
    """A block at given coefficients. `mean`, `known`, `scaled` and `variance` are (K, m)."""

    def __init__(
        self,
        block: Block,
        layout: Layout,
        family: Family,
        coef: Array,
        influences: Influences | None = None,
        predictors: tuple[Array, Array] | None = None,
    ) -> None:
        self.block, self.layout, self.coef = block, layout, coef
        self.family = family = family.given(block.details)
        #: Whether the rows are followed over time, so that their mean is a cumulative hazard.
        self.followed = family.is_hazard and block.details is not None
        self.influences = influences or Influences()
        #: As `State.sharing`, once `working_rows` has been called on rows that share a value.
        self.sharing: Array | None = None
        self._by_row, self._by_node = predictors or block.predictors(layout, coef)
        self._factors = family.factorise(self._by_row, self._by_node)

    def with_effects(self, effects: Array) -> Moments:
        """The same rows with other random effects, (J or 1, m, D)."""
        block, layout = self.block, self.layout
        change = effects - layout.random(self.coef)[block.codes]
        change = change.reshape(len(change), block.size, layout.predictors, layout.depth)
        shift = np.einsum("jmld,dm->ljm", change, block.effect_values)
        by_row, by_node = self._by_row, self._by_node
        moved = (by_row + shift[:, 0], by_node) if len(effects) == 1 else (by_row, by_node + shift)
        return Moments(block, layout, self.family, self.coef, self.influences, moved)

    @cached_property
    def mean(self) -> Array:
        if self.followed:
            return self._survivors[0]
        if self._factors is None:
            return np.einsum("kjm,jm->km", self.nodes.mean, self.block.weights)
        return self._power_mean(1)

    @cached_property
    def _survivors(self) -> tuple[Array, Array]:
        """The cumulative hazard given the readings, and its (J, m) derivatives by eta.

        Both come from the true values of those who last that long. A subject's hazard is shared
        out among its rows.
        """
        block, hazards = self.block, self.nodes.mean[0]
        if len(hazards) == 1:
            return hazards, hazards
        log_survival, slopes = block.integrate(-hazards)
        slopes *= hazards
        own = slopes.sum(axis=0)
        total = -log_survival
        if block.starts is not None:
            total = own * (total / np.add.reduceat(own * block.counts, block.starts))[block.owner]
        most = np.einsum("jm,jm->m", hazards, block.weights)  # rounding must not pass these bounds
        return np.fmax(own, np.fmin(total, most))[None], slopes

    def _hazard_by_weight(self) -> Array:
        block, mean = self.block, self.mean[0]
        shares = self._survivors[1] / self.nodes.mean[0]
        if block.starts is None:
            return -shares
        return -shares * mean / np.add.reduceat(mean * block.counts, block.starts)[block.owner]

    def piece_information(self) -> Array:
        """(C, C): what the time of an event says of the baseline, beyond the number expected."""
        assert self.nodes.pieces is not None
        expected = self.nodes.pieces * (self.mean[0] * self.block.counts)
        return np.diag(expected.sum(axis=1)) - expected @ self.nodes.pieces.T

    @property
    def log_density(self) -> Array:
        """(J, m): of each row's response, at each node."""
        return self.family.log_density(self.block.response, self.nodes, self.block.precision)

    @cached_property
    def nodes(self) -> AtNodes:
        return self.family.at_nodes(self._by_row, self._by_node, self.coef[self.layout.cuts])

    def _power_mean(self, power: float) -> Array:
        """The average over the nodes of a power of the mean."""
        if self._factors is None:
            return np.einsum("kjm,jm->km", self.nodes.mean**power, self.block.weights)
        by_row, by_node = self._factors
        return (by_row**power * (by_node**power @ self.block.weights))[None]

    def _spread(self) -> Array:
        """The variance over the nodes of the mean."""
        if len(self.block.weights) == 1:
            return np.zeros_like(self.mean)
        if self._factors is not None:
            return np.maximum(self._power_mean(2) - self.mean**2, 0)
        deviation = self.nodes.mean - self.mean[:, None]
        return np.einsum("kjm,kjm,jm->km", deviation, deviation, self.block.weights)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        return self.family.mixed_variance(
            self.mean, self._spread, self._power_mean, self.block.precision
        )

    @property
    def known(self) -> Array:
        return self._parts[0]

    @property
    def scaled(self) -> Array:
        return self._parts[1]

    @cached_property
    def variance(self) -> Array:
        return np.maximum(self.known + self.family.dispersion * self.scaled, 1e-280)

    @cached_property
    def _motions(self) -> dict[int, tuple[Array, Array]]:
        return self.block.motions(self.layout, self.coef)

    def chain(self, by_eta: Array, by_cut: Array | None, by_weight: Callable[[], Array]) -> Array:
        """Sum node derivatives (L, J, m) and (C, J, m) into derivatives by each coefficient.

        Directions of the error model, if any are asked for, follow the fixed coefficients.
        `by_weight` gives the (J, m) derivatives by the nodes' log weights.
        """
        layout, extra = self.layout, len(self.influences)
        rows = self.block.contract(layout, by_eta, extra)
        if by_cut is not None:
            rows[layout.cuts] = by_cut.sum(axis=1)
        for predictor, changes in self.influences.moves.items():
            for motion, change in zip(self._motions[predictor], changes, strict=True):
                effect = np.einsum("ljm,ljm->m", by_eta, motion)
                rows[layout.n_fixed :][: len(change)] += effect * change[:, self.block.rows]
        if classes := self.influences.classes:
            own = by_weight()
            for at, direction in enumerate(classes, layout.n_fixed + extra - len(classes)):
                rows[at] = np.einsum("jm,jm->m", own, self.block.reweighed(*direction))
        return rows

    def jacobian(self, output: int, weight: Array | float = 1.0) -> Array:
        """The derivatives of one output's mean (the matrix M, transposed), times `weight`."""
        weights = self.block.weights
        if self._factors is not None and not self.influences:
            by_row, by_node = self._factors
            rows = self.block.contract(self.layout, weights[None], node_factor=by_node)
            rows *= by_row * weight
            return rows
        if self.followed:
            slopes = self._survivors[1]
            rows = self.chain(
                slopes[None],
                (self.nodes.pieces * slopes.sum(axis=0))[:, None],
                self._hazard_by_weight,
            )
        else:
            cut_slope = self.nodes.cut_slope
            by_cut = None if cut_slope is None else weights * cut_slope[output]
            rows = self.chain(
                weights * self.nodes.slope[output],
                by_cut,
                lambda: weights * self.nodes.mean[output],
            )
        rows *= weight
        return rows

    def working_rows(self) -> tuple[list[Array], Array]:
        """For each output, rows of M and residuals (K, m), whitened to unit variance."""
        block = self.block
        root = np.sqrt(block.counts / self.variance)
        residual = (block.response - self.mean) * root
        if not self.family.has_moments:
            z = (block.response - self.mean) / np.sqrt(self.variance)
            if (limits := self.family.censoring(z)) is not None:
                root, residual = (
                    root * limits[1] ** 0.5,
                    limits[0] * (block.counts / limits[1]) ** 0.5,
                )
        rows = [self.jacobian(output, own) for output, own in enumerate(root)]
        if block.starts is None or not self.family.has_moments:
            return rows, residual
        stacked = np.concatenate([np.array(rows), residual[:, None]], axis=1)
        self._decorrelate(stacked)
        return list(stacked[:, :-1]), stacked[:, -1]

    def _decorrelate(self, rows: Array) -> None:
        """Whiten (K, W, m) rows, in place, for the true value that a subject's rows share.

        Their covariance is taken to have rank one: each row's loading is its covariance with the
        subject's most variable row. That is exact for identity and log links.
        """
        block, starts, owner = self.block, self.block.starts, self.block.owner
        assert starts is not None
        weights = block.weights.reshape(-1, block.inner, block.size)
        deviation = (self.nodes.mean - self.mean[:, None]).reshape(-1, *weights.shape)
        outer = weights.sum(axis=1)
        shared = (deviation * weights).sum(axis=2) / np.where(outer, outer, 1)
        power = (shared[-1] ** 2 * outer).sum(axis=0)
        leader = np.lexsort((-power, owner))[starts][owner]
        factor = shared[-1][:, leader] / np.sqrt(np.maximum(power[leader], 1e-280))
        loading = (shared * (factor * outer)).sum(axis=1) / np.sqrt(self.variance)
        length = np.sqrt((loading**2).sum(axis=0))
        direction = loading / np.maximum(length, 1e-280)
        private = np.sqrt(np.maximum(1 - length**2, 1e-10))
        along = np.einsum("km,kwm->wm", direction, rows)
        weight = length / private * np.sqrt(block.counts)
        total = np.sqrt(1 + np.add.reduceat(weight**2, starts))
        common = np.add.reduceat(along * (weight / private), starts, axis=1) / (total * (total + 1))
        rows += direction[:, None] * (along / private - common[:, owner] * weight - along)
        determinant = 2 * block.counts * np.log(private)
        determinant[starts] += 2 * np.log(total)
        left = private**2 / np.maximum(1 - (length / private / total[owner]) ** 2, private**2)
        residual = rows[0, -1] / np.sqrt(np.where(block.counts, block.counts, 1))
        self.sharing = np.array([residual, left, determinant])

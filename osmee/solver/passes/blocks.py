"""Blocks of rows: coefficients to linear predictors at the nodes, and back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from osmee.common.arrays import Array
from osmee.common.runtime import thread_map
from osmee.quadrature.classes import ClassPosterior
from osmee.quadrature.nodes import Nodes, Rule, normalise, weighted_shares
from osmee.responses.family import Family
from osmee.solver.problem import LARGE, Layout, Problem
from osmee.terms.term import TermAtNodes

T = TypeVar("T")

_EXACT_CELLS = 300_000
_LARGER = 6
_THREADED_CELLS = 1_500_000
#: Blocks are kept between passes within this allowance, and rebuilt each time beyond it.
_CACHE_BYTES, _CACHE_BYTES_PER_ROW = 250e6, 400


class Block:
    """This holds some rows of a problem with their nodes.

    Exact rows have one node, of weight one.
    """

    def __init__(self, problem: Problem, source: slice | Callable[[], Nodes]) -> None:
        self.rows: slice | Array
        if isinstance(source, slice):
            self.nodes, self.rows = None, source
        else:
            self.nodes = source()
            self.rows = self.nodes.rows
        self.response, self.exact = problem.response[:, self.rows], problem.exact[:, self.rows]
        self.precision, self.counts = problem.precision[self.rows], problem.counts[self.rows]
        self.offset, self.size = problem.offset[self.rows], len(self.counts)
        self.exact_columns, self.copies = problem.exact_columns, problem.copies[self.rows]
        self.details = None if problem.details is None else problem.details.take(self.rows)
        self.weights, self.starts, self.inner = np.ones((1, self.size)), None, 1
        self.terms: list[tuple[slice, TermAtNodes]] = []
        self.effect_terms: list[tuple[slice, TermAtNodes]] = []
        self.nbytes, self.known_slopes = (
            0,
            {q: slope[self.rows] for q, slope in problem.known_slopes.items()},
        )
        if (nodes := self.nodes) is not None:
            self.weights, self.starts, self.inner = nodes.weights, nodes.starts, nodes.inner
            self.terms = [(term.columns, term.at(nodes)) for term in problem.terms]
            self.nbytes = nodes.weights.nbytes + sum(term.nbytes for _, term in self.terms)
        self.codes, self.effect_values = np.zeros(0, int), np.zeros((0, self.size))
        if problem.effects is not None:
            self.codes = problem.effects.codes[self.rows]
            self.effect_values = problem.effects.values[:, self.rows]
            if nodes is not None:
                self.effect_terms = [(t.columns, t.at(nodes)) for t in problem.effects.terms]
                self.nbytes += sum(term.nbytes for _, term in self.effect_terms)

    @cached_property
    def owner(self) -> Array:
        """Give each row's subject, counted within the block."""
        assert self.starts is not None
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=self.size))

    @property
    def unit_counts(self) -> Array:
        """Give the weight of each subject or, if rows share nothing, of each row."""
        if self.starts is None:
            return self.counts
        counts, copies = np.add.reduceat([self.counts, self.copies], self.starts, axis=1)
        return np.asarray(np.where(copies, counts, 1) / np.where(copies, copies, 1))

    @property
    def unit_codes(self) -> Array:
        """Give the random block's level for each subject or, if rows share nothing, for
        each row.
        """
        return self.codes if self.starts is None or not len(self.codes) else self.codes[self.starts]

    def integrate(self, log_density: Array) -> tuple[Array, Array]:
        """Give each unit's log integral of a (J, m) density, and the nodes' shares in it.

        A subject's rows count as often as their `copies` say, but a lone row once.
        """
        if len(log_density) == 1 and self.starts is None:
            return log_density[0], self.weights
        if self.starts is None:
            return weighted_shares(log_density, self.weights)
        # Integrate what is each row's own, multiply over the subject, then integrate the shared.
        weights = self.weights.reshape(-1, self.inner, self.size)
        outer = weights.sum(axis=1)
        inner = np.where(outer[:, None] > 0, weights / outer[:, None], 1)
        by_row, inner_shares = normalise(log_density.reshape(weights.shape) + np.log(inner), 1)
        by_subject = np.add.reduceat(by_row * self.copies, self.starts, axis=1)
        total, outer_shares = normalise(by_subject + np.log(outer[:, self.starts]), 0)
        return total, (inner_shares * outer_shares[:, None, self.owner]).reshape(-1, self.size)

    def _effects(self, layout: Layout, coef: Array) -> Array:
        """Give the (L, d, m) random effects of each row's level, with 0 for an unseen one."""
        effects = layout.random(coef)[self.codes].reshape(self.size, layout.predictors, -1)
        return np.asarray(effects.transpose(1, 2, 0) * (self.codes >= 0))

    def _noisy_terms(self, layout: Layout, coef: Array) -> Iterator[tuple[TermAtNodes, Array]]:
        """List the noisy terms, each with its coefficients."""
        design = layout.by_predictor(coef)
        for columns, term in self.terms:
            yield term, design[:, columns]
        for columns, term in self.effect_terms:
            yield term, self._effects(layout, coef)[:, columns]

    def predictors(self, layout: Layout, coef: Array) -> tuple[Array, Array]:
        """Give the linear predictors as a part by row (L, m) and a part by node (L, J, m or 1)."""
        by_row = layout.by_predictor(coef)[:, self.exact_columns] @ self.exact
        by_row[: layout.predictors] += self.offset
        if layout.depth:
            by_row += np.einsum("ldm,dm->lm", self._effects(layout, coef), self.effect_values)
        by_node = np.zeros((len(by_row), 1, 1))
        for term, term_coef in self._noisy_terms(layout, coef):
            by_node = by_node + term.values(term_coef)
        for predictor, slope in self.known_slopes.items():
            assert self.nodes is not None
            by_node = by_node + slope * self.nodes.values[predictor]
        return by_row, by_node

    def contract(
        self, layout: Layout, weights: Array, extra: int = 0, node_factor: Array | None = None
    ) -> Array:
        """Chain (L, J, m) derivatives by eta through to the coefficients.

        If the nodes are shared, the derivatives are first multiplied by a (J,) `node_factor`.

        The result has a column per row of data. Its rows are the fixed coefficients, `extra`
        spare rows, then the L d random effects of that row's level. Those that eta does not
        involve are zero.
        """
        n_fixed = layout.n_fixed + extra
        factor = np.ones(weights.shape[1]) if node_factor is None else node_factor
        out = np.empty((n_fixed + layout.predictors * layout.depth, self.size))
        out[layout.design.stop : n_fixed] = 0
        for predictor, of_parts in enumerate(np.split(weights, layout.predictors)):
            part, by_eta = out[predictor * layout.width :][: layout.width], of_parts[0]
            totals = factor @ of_parts if len(by_eta) > 1 else of_parts[:, 0] * factor
            total = totals[0]
            if len(totals) > 1:
                total = totals[layout.members[:, self.exact_columns].argmax(axis=0)]
            if self.terms:
                part[self.exact_columns] = self.exact * total
            else:
                np.multiply(self.exact, total, out=part)
            for columns, term in self.terms:
                term.contract(of_parts[layout.part_of(columns.start)], factor, part[columns])
            first = n_fixed + predictor * layout.depth
            out[first : first + layout.depth] = self.effect_values * totals[0]
            for columns, term in self.effect_terms:
                term.contract(by_eta, factor, out[first:][columns])
        return out

    def reweighed(self, moved: ClassPosterior, step: float) -> Array:
        """Give the (J, m) change in the log weights along a direction, of which `moved` is a
        `step`.
        """
        assert self.nodes is not None and self.nodes.within is not None
        change = moved.weights(self.nodes.within) - self.weights
        return np.asarray(change / (step * np.maximum(self.weights, 1e-300)))

    def motions(self, layout: Layout, coef: Array) -> dict[int, tuple[Array, Array]]:
        """Say, by predictor, how eta (L, J, m or 1) moves with each row's mean and with
        its log SD.
        """
        assert self.nodes is not None
        slopes = dict(self.known_slopes)
        for term, term_coef in self._noisy_terms(layout, coef):
            for predictor, slope in term.slopes(term_coef).items():
                slopes[predictor] = slopes.get(predictor, 0) + slope
        result = {}
        for predictor, slope in slopes.items():
            shift, stretch = self.nodes.motions(predictor)
            result[predictor] = (slope * shift, slope * stretch)
        return result


class Blocks:
    """This holds all rows of a problem, in blocks that fit the processor's cache."""

    def __init__(self, problem: Problem, family: Family, rule: Rule) -> None:
        self.problem, self.rule = problem, rule
        self.family = family
        self._allowance = _CACHE_BYTES + _CACHE_BYTES_PER_ROW * problem.n_rows
        self._kept: dict[int, Block] = {}
        self._spent = 0

    @cached_property
    def _plan(self) -> tuple[list[slice | Callable[[], Nodes]], bool]:
        """Plan where each block comes from, and whether there is enough work for threads."""
        problem, family = self.problem, self.family
        sources: list[slice | Callable[[], Nodes]] = []
        outputs = family.n_outputs * family.n_predictors + len(family.parts)
        if problem.posterior is None:
            width = problem.width + 1
            step, cells = max(256, _EXACT_CELLS // (width * outputs)), _EXACT_CELLS // 2
            sources += [slice(at, at + step) for at in range(0, problem.n_rows, step)]
        else:
            # Larger blocks leave the interpreter's lock free for longer, which threads need.
            cells = max(
                self.rule.cells * (_LARGER if problem.n_rows > LARGE else 1) // outputs, 8000
            )
            sources += problem.posterior.plan(replace(self.rule, cells=cells))
        return sources, len(sources) * cells > _THREADED_CELLS and problem.n_rows > 2000

    def _visit(self, function: Callable[[Block], T], keep: bool, number: int) -> T:
        block = self._kept.get(number)
        if block is None:
            block = Block(self.problem, self._plan[0][number])
            if keep and self._spent < self._allowance:
                self._kept[number] = block
                self._spent += block.nbytes
        return function(block)

    def one_by_one(self) -> Iterator[Block]:
        """Yield the blocks, building none before it is asked for and keeping none."""
        return (Block(self.problem, source) for source in self._plan[0])

    def by_row(self, function: Callable[[Block], Array]) -> Array:
        """Gather (S, n) values from a function that gives (S, m) values for each block."""
        result = np.empty(0)
        for rows, values in self.map(lambda block: (block.rows, function(block))):
            if not result.size:
                result = np.empty((len(values), self.problem.n_rows))
            result[:, rows] = values
        return result

    def map(self, function: Callable[[Block], T], keep: bool = True, most: int = 0) -> Iterator[T]:
        """Apply `function` to every block in order, or to about `most` evenly spread ones."""
        count, large = len(self._plan[0]), self._plan[1]
        numbers = range(0, count, max(1, count // most) if most else 1)
        return thread_map(partial(self._visit, function, keep), numbers, large)

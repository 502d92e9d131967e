"""The joint distribution of a data set's true values, given its readings."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.data.readings.reading_arrays import Units
from osmee.quadrature.classes import ClassPosterior
from osmee.quadrature.copula import Copula
from osmee.quadrature.grid import moments_of, plan_for
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Membership, Nodes, Plan, Rule

_MOST_KEPT_ROWS = 50_000
#: In node spacings, an SD that marks a value as unknown and has no other effect.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Posterior:
    """This is the joint distribution of the true values, given the readings.

    Its margins are joined by a normal copula, with `correlation` (n or 1, Q, Q) by row.

    Any misclassified factors depend on them.
    """

    marginals: tuple[Marginal, ...]
    correlation: Array
    classes: ClassPosterior | None = None
    #: Plans whose blocks are built only once, for work that integrates many times.
    kept: dict[tuple[Rule, tuple[int, ...]], Plan] | None = None
    #: In a scenario, what becomes of a predictor's true values. Their weights stay as they are.
    changes: dict[int, Callable[[Array], Array]] = field(default_factory=dict)
    #: Whether each row has one node, at its mean, as in regression calibration.
    is_at_means: bool = False

    def keeping_nodes(self) -> Posterior:
        """Give a copy that keeps its nodes to save time, unless there are too many rows
        for that.
        """
        rows = max((len(units.row_counts) for units in self.units), default=0)
        return replace(self, kept={}) if rows <= _MOST_KEPT_ROWS else self

    @property
    def noisy(self) -> list[int]:
        return [q for q, marginal in enumerate(self.marginals) if marginal.noisy]

    @property
    def subjects(self) -> Array | None:
        """Give each row's subject, if rows share an unknown value."""
        return next((each.codes for each in self.units if each.codes is not None), None)

    @property
    def units(self) -> list[Units]:
        """List the units of everything that is unknown."""
        of_predictors = [self.marginals[q].units for q in self.noisy]
        return of_predictors if self.classes is None else [*of_predictors, self.classes.units]

    @cached_property
    def class_probabilities(self) -> Array:
        """Give the (C, n) probabilities of each combination of true classes."""
        assert self.classes is not None
        result = np.empty((len(self.classes.logits), len(self.classes.units.row_counts)))
        for nodes in (build() for build in self.plan(Rule())):
            result[:, nodes.rows] = nodes.weights.reshape(nodes.classes, -1, len(nodes.rows)).sum(1)
        return result

    @cached_property
    def unknown_share(self) -> float:
        """Give the largest share of a predictor's variance that the data leave unknown."""
        shares = [self.marginals[q].unknown_share for q in self.noisy]
        if self.classes is not None:
            chances, counts = self.class_probabilities, self.classes.units.row_counts
            overall = np.average(chances, 1, counts)
            shares.append(
                np.average(1 - (chances**2).sum(0), weights=counts) / (1 - overall @ overall)
            )
        return float(max(shares, default=0))

    def at_means(self) -> Posterior:
        """Take each row's true values to be their means. The first stage can still move those."""
        marginals = []
        for q, marginal in enumerate(self.marginals):
            mean, sd = self.moments(q)
            mean, units = (
                np.log(mean) if marginal.logged else mean,
                Units(marginal.units.row_counts),
            )
            sd = _NEGLIGIBLE * marginal.resolution * (sd > 0)
            marginals.append(
                Marginal(mean, sd, units, marginal.logged, marginal.origin, marginal.resolution)
            )
        return replace(self, marginals=tuple(marginals), is_at_means=True)

    def only(self, predictors: Container[int | None]) -> Posterior:
        """Keep only some predictors unknown, with nothing to integrate for the others."""
        pairs = enumerate(self.marginals)
        marginals = (
            marginal if q in predictors else replace(marginal, sd=0 * marginal.sd)
            for q, marginal in pairs
        )
        return replace(self, marginals=tuple(marginals))

    def centre(self, predictor: int) -> Array:
        """Give each row's central true value, which is the value itself where that is known."""
        marginal = self.marginals[predictor]
        centres = marginal.units.to_rows(marginal.to_x(marginal.mean))
        return self.changes.get(predictor, np.asarray)(centres)

    def plan(self, rule: Rule) -> Plan:
        """Plan blocks of nodes for the noisy predictors, which between them cover every
        row once.
        """
        if self.changes:
            return [partial(self._changed, build) for build in replace(self, changes={}).plan(rule)]
        if self.kept is None:
            return self._plan(rule)
        if (key := (rule, tuple(self.noisy))) not in self.kept:
            self.kept[key] = [cache(build) for build in self._plan(rule)]
        return self.kept[key]

    def _changed(self, build: Callable[[], Nodes]) -> Nodes:
        nodes = build()
        for q in self.changes.keys() & nodes.values.keys():
            nodes = nodes.changed(q, self.changes[q], self.marginals[q].resolution)
        return nodes

    def _plan(self, rule: Rule) -> Plan:
        noisy = self.noisy
        if self.is_at_means:
            centres, rows = (
                {q: self.centre(q) for q in noisy},
                np.arange(len(self.marginals[0].mean)),
            )
            logged = frozenset(q for q in noisy if self.marginals[q].logged)

            def block(chunk: Array) -> Nodes:
                values = {q: each[None, chunk] for q, each in centres.items()}
                return Nodes(chunk, values, np.ones((1, len(chunk))), logged)

            return [partial(block, chunk) for chunk in Membership(None).chunks(rows, 1, rule)]
        if self.classes is not None:
            rule = replace(rule, cells=rule.cells // len(self.classes.logits))
            within = replace(self, classes=None)._plan(rule) if noisy else None
            return self.classes.plan(within, rule)
        if len(noisy) == 1:
            return plan_for(noisy[0], self.marginals[noisy[0]], rule)
        correlation = self.correlation[:, noisy][:, :, noisy]
        return Copula({q: self.marginals[q] for q in noisy}, correlation, rule).plan()

    def moments(self, predictor: int) -> tuple[Array, Array]:
        """Give each row's mean and SD of the true value."""
        marginal = self.marginals[predictor]
        mean, sd = moments_of(marginal)
        return marginal.units.to_rows(mean), marginal.units.to_rows(sd)


class Influence(NamedTuple):
    """This is the effect of one source of uncertainty in the first stage on the rows' true values.

    It holds the change in each row's mean and log SD of every predictor, when one independent
    estimate moves by its standard error. Unmoved predictors are left out.

    `scores` (n,) is how far each row moved that estimate, if that is known. The share of its
    variance that they leave out is `elsewhere`. An estimate that moves the true classes gives
    their distribution after a small share of that move, and the share.
    """

    mean: dict[int, Array]
    log_sd: dict[int, Array]
    scores: Array | None = None
    elsewhere: float = 1.0
    classes: tuple[ClassPosterior, float] | None = None

"""Averages over a fit's own population, in any world, with their standard errors.

This is standardisation, or the g-formula. An average has three sources of error: the coefficients,
the first stage, and the sampling of the rows. The same rows moved the first stage, so the last two
are correlated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from osmee.common.arrays import Array, matrix_root
from osmee.data.design.survey import Clusters
from osmee.data.outcome.follow_up import first_entry
from osmee.data.sample import Sample
from osmee.fitting.finished.finished_fit import Directions, Fitted
from osmee.fitting.finished.population_averages import covariance_of_parts
from osmee.fitting.finished.worlds import World
from osmee.inference.predictive.absolute_risk import Jumps
from osmee.inference.predictive.averaging import Averages, Means, Outcome, average, row_values
from osmee.inference.predictive.estimands import Estimand
from osmee.inference.predictive.risk_outcomes import DesignCovariance, Risks
from osmee.quadrature.nodes import Rule


@dataclass(frozen=True, eq=False)
class Standardisation:
    """This averages T outcomes of a fit over each of G groups of its rows.

    Attributes
    ----------
    members : (G, n) array or None
        The default is one group of all rows.
    times : (T,) array or None
        A Cox model's outcome is the risk by these or, with `is_restricted_mean`, the mean time.
    rule : Rule or None
        The default is the fit's own, which suits any change that keeps the curve smooth.
    rows_are_fixed : bool
        Whether the average is of these very rows, and not of the population that they came from.
    """

    fitted: Fitted
    members: Array | None = None
    times: Array | None = None
    is_restricted_mean: bool = False
    rule: Rule | None = None
    rows_are_fixed: bool = False

    @cached_property
    def shares(self) -> Array:
        """Give each row's (G, n) share of each group."""
        people = people_of(self.fitted.population) * np.atleast_2d(
            1 if self.members is None else self.members
        )
        return np.asarray(people / people.sum(axis=1, keepdims=True))

    @cached_property
    def directions(self) -> Directions:
        return self.fitted.first_stage(self.rows_are_fixed)

    @cached_property
    def jumps(self) -> Jumps:
        """Give a Cox model's baseline hazard, which moves with the first stage too."""
        training = self.fitted.problem(self.fitted.population, True)
        training = replace(training, first_stage=self.directions.influences)
        return Jumps.of(training, self.fitted.estimate)

    @cached_property
    def _risks(self) -> Risks:
        fitted, times, strata = self.fitted, self.times, strata_of(self.fitted.population)[None]
        assert times is not None
        if self.is_restricted_mean:
            return Risks.restricted_means(times, self.jumps, design_covariance(fitted), strata)
        return Risks.by(times, [self.jumps], [design_covariance(fitted)], strata)

    def _outcome(self, world: World) -> tuple[Outcome, Rule]:
        rule = self.rule or Rule(self.fitted.estimate.refine)
        if self.times is None:
            return Means(), rule
        return replace(self._risks, strata=strata_of(world.sample)[None]), rule

    def of(self, world: World) -> Averages:
        """Give the T G averages in one world. `finished` completes their standard errors."""
        problem = replace(world.problem, first_stage=self.directions.influences)
        outcome, rule = self._outcome(world)
        return average(problem, self.fitted.estimate, outcome, self.shares, rule)

    def by_row(self, world: World) -> Array:
        """Give each row's (T, n) outcomes in one world."""
        return row_values(world.problem, self.fitted.estimate, *self._outcome(world))

    def values(self, world: World) -> Array:
        """Give the T G averages in one world, without their standard errors."""
        return np.ravel(self.by_row(world) @ self.shares.T)

    def finished(self, averages: Averages) -> Estimand:
        """Add the first stage and the sampling of the rows to the errors of some averages.

        The part of the rows' sampling that moved a direction of the first stage is counted with it.
        """
        (estimand, parts), (_, moves, scores) = averages, self.directions
        if self.rows_are_fixed:
            return estimand.carried(moves)
        fitted, sample = self.fitted, self.fitted.population
        subjects = None if sample.subjects is None else Clusters("HC0", "subjects", sample.subjects)
        # A row's trials were sampled one by one, unless they share an unknown true value.
        counts = sample.counts if fitted.setup.error_model.is_noisy else sample.people
        pulls = [0 * counts if each is None else each * counts for each in scores]
        together = covariance_of_parts(np.vstack([parts, *pulls]), counts, subjects)
        shared = together[: len(parts), len(parts) :]
        shared = shared / np.sqrt(np.maximum(together.diagonal()[len(parts) :], 1))

        own = covariance_of_parts(parts, counts, fitted.clusters or subjects) - shared @ shared.T
        jacobian = estimand.jacobian + np.pad(shared, ((0, 0), (len(fitted.estimate.fixed), 0)))
        return replace(estimand, jacobian=jacobian).carried(moves).with_loadings(matrix_root(own))


def people_of(sample: Sample) -> Array:
    """Count the people for whom each row stands. A risk runs from a subject's first row."""
    if sample.entry is None or sample.subjects is None:
        return sample.people
    return np.asarray(sample.people * (first_entry(sample.entry, sample.subjects) == sample.entry))


def strata_of(sample: Sample) -> Array:
    return np.zeros(len(sample.counts), int) if sample.strata is None else sample.strata


def design_covariance(fitted: Fitted) -> DesignCovariance:
    """Give the rule for the covariance of a total over the fit's rows, if it has a design."""
    if fitted.clusters is None:
        return None
    return partial(covariance_of_parts, counts=fitted.population.counts, design=fitted.clusters)

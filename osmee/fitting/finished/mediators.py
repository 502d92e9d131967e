"""How a mediator's true value would move if the treatment were changed.

Its true value x is regressed on its covariates z, which hold the treatment, and on any other true
values u. Its log SD is a line in those covariates that the treatment changes:

    x = mean(z, u) + SD(z) e.

Each row keeps its own residual e, so x keeps the shape that the first stage found. The regression
uses only the posterior means and covariances of the true values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from osmee.common.arrays import Array, inverse_root, log_linear_fit
from osmee.common.regression import standardised_covariates
from osmee.first_stage.fitted.term_posterior import DELTA
from osmee.fitting.finished.standardisation import Standardisation, people_of
from osmee.fitting.finished.worlds import World
from osmee.inference.predictive.averaging import Averages

#: In the mediator's SDs, and in its log SD, the step of a derivative.
_STEP = 1e-5


class _TrueValues(NamedTuple):
    """This holds the (Q, n) means and SDs of the true values, and (n or 1, Q, Q) correlations."""

    mean: Array
    sd: Array
    correlation: Array

    @classmethod
    def of(cls, world: World) -> _TrueValues:
        """Give them on their working scales. An uncorrected fit takes its readings as true."""
        if (posterior := world.posterior) is not None:
            pairs = [(m.units.to_rows(m.mean), m.units.to_rows(m.sd)) for m in posterior.marginals]
            mean, sd = np.array(pairs).transpose(1, 0, 2)
            return cls(mean, sd, posterior.correlation)
        errors, readings = world.fitted.setup.inputs.formula.errors, world.sample.readings
        first = [np.nan_to_num(each.first, nan=1.0) for each in readings]
        mean = np.array(
            [np.log(w) if s.form.is_logged else w for s, w in zip(errors, first, strict=True)]
        )
        return cls(mean, 0 * mean, np.eye(len(mean))[None])


@dataclass(frozen=True, eq=False)
class Mediator:
    """This is the regression of one true value, in the `actual` world.

    `changing` marks the mediator's covariates that the treatment changes.
    """

    actual: World
    predictor: int
    changing: Array

    @cached_property
    def _values(self) -> _TrueValues:
        return _TrueValues.of(self.actual)

    @cached_property
    def _people(self) -> Array:
        return people_of(self.actual.sample)

    @cached_property
    def _given(self) -> tuple[Array, Array]:
        """Give the (g, n) standardised covariates after a constant, and their (g, g) coding."""
        given = self.actual.sample.readings[self.predictor].given
        return standardised_covariates(np.vstack([np.ones(len(self._people)), given]), self._people)

    @cached_property
    def _varying(self) -> Array:
        return np.append(True, self.changing)

    def _regression(self, values: _TrueValues, coef: Array) -> tuple[Array, Array, Array]:
        """Give the residuals' (n,) means and mean squares, and their products with the regressors.

        `coef` is of the covariates and then of all true values, with -1 for the mediator itself.
        """
        given, centred = self._given[0], values.mean - self._centres
        residual = -coef @ np.vstack([given, centred])
        loadings = -coef[len(given) :, None] * values.sd
        covariances = values.sd * (values.correlation @ loadings.T[..., None])[..., 0].T
        squares = residual**2 - coef[len(given) :] @ covariances
        return residual, squares, np.vstack([given * residual, centred * residual + covariances])

    @cached_property
    def _centres(self) -> Array:
        return np.asarray(np.average(self._values.mean, 1, self._people)[:, None])

    @cached_property
    def _fit(self) -> tuple[Array, Array, Array]:
        """Give `coef`, the slopes of the log SD, and the inverse information of the two."""
        given, values, people = self._given[0], self._values, self._people
        size, own = len(given) + len(values.mean), len(given) + self.predictor
        products = np.array([-self._regression(values, unit)[2] @ people for unit in np.eye(size)])
        is_other = np.arange(size) != own
        root = np.eye(size)[:, is_other] @ inverse_root(products[is_other][:, is_other])
        coef = np.where(is_other, root @ root.T @ products[own], -1)

        varying = given[self._varying]
        variance = log_linear_fit(self._regression(values, coef)[1], varying, people)
        sd_root = inverse_root((varying * people) @ varying.T)
        log_sd = sd_root @ sd_root.T @ (varying @ (people * np.log(variance) / 2))
        return coef, log_sd, block_diag(root @ root.T, sd_root @ sd_root.T / 2)

    def _influences(self, values: _TrueValues) -> Array:
        """Give each row's (k, n) part in the error of `coef` and of the log SD's slopes."""
        (coef, log_sd, inverse), varying = self._fit, self._given[0][self._varying]
        _, squares, products = self._regression(values, coef)
        excess = squares * np.exp(-2 * log_sd @ varying) - 1
        return np.asarray(inverse @ (np.vstack([products, varying * excess]) * self._people))

    def _by_directions(self, standardisation: Standardisation) -> Array:
        """Give the (k, D) changes in the same, along the directions of the first stage."""
        directions, values = standardisation.directions.influences, self._values
        changes = np.zeros((len(self._fit[2]), len(directions)))
        before = self._influences(values).sum(axis=1)
        for at in range(len(directions)):
            mean, sd = values.mean.copy(), values.sd.copy()
            for q, (shift, stretch) in directions.moves.items():
                mean[q], sd[q] = mean[q] + DELTA * shift[at], sd[q] * (1 + DELTA * stretch[at])
            changes[:, at] = (
                self._influences(values._replace(mean=mean, sd=sd)).sum(axis=1) - before
            )
        return changes / DELTA

    def _moved(self, world: World, shift: Array, stretch: Array | float) -> World:
        """Shift each row's distribution of the mediator, and stretch it around its mean."""
        q, formula = self.predictor, world.fitted.setup.inputs.formula
        if world.posterior is None:
            is_logged, label = formula.errors[q].form.is_logged, formula.errors[q].label
            return world.with_variable(
                label, lambda w: w * np.exp(shift) if is_logged else w + shift
            )
        marginals = list(world.posterior.marginals)
        units, mean = marginals[q].units, marginals[q].mean
        moved = marginals[q].moved(0 * mean, units.mean(stretch + 0 * shift))
        marginals[q] = replace(moved, mean=mean + units.mean(shift))  # a known value moves too
        return replace(
            world, posterior=replace(world.posterior, marginals=tuple(marginals), kept=None)
        )

    def averages(self, standardisation: Standardisation, world: World, source: World) -> Averages:
        """Average the outcome in one `world`, with the mediator as it would be in the `source`."""
        (coef, log_sd, _), (given, coding) = self._fit, self._given
        actual = self.actual.sample.readings[self.predictor].given
        change = coding.T @ np.pad(source.given[self.predictor] - actual, ((1, 0), (0, 0)))
        residual, squares, _ = self._regression(self._values, coef)
        stretch = np.exp(log_sd @ change[self._varying])
        shift = coef[: len(given)] @ change + (stretch - 1) * residual
        estimand, parts = standardisation.of(moved := self._moved(world, shift, stretch))

        # The derivatives of each row's outcome by its shift and its log stretch give those of the
        # average by the regression's parameters.
        step = _STEP * np.average(squares, weights=self._people) ** 0.5
        outcomes = standardisation.by_row(moved)
        by_shift, by_stretch = (
            standardisation.by_row(self._moved(world, *each)) - outcomes
            for each in ((shift + step, stretch), (shift, stretch * (1 + _STEP)))
        )
        by_shift = by_shift * standardisation.shares / step
        by_stretch = by_stretch * standardisation.shares / _STEP + by_shift * stretch * residual
        regressors = np.vstack([given, self._values.mean - self._centres])
        by_coef = np.pad(change, ((0, len(coef) - len(given)), (0, 0))) - (stretch - 1) * regressors
        slopes = np.hstack([by_shift @ by_coef.T, by_stretch @ change[self._varying].T])

        by_moves = slopes @ self._by_directions(standardisation)
        # A direction also moves the residual, of which the stretch keeps more or less.
        if (moves := standardisation.directions.influences.moves.get(self.predictor)) is not None:
            by_moves += (by_shift * (stretch - 1)) @ moves[0].T
        jacobian = estimand.jacobian + np.pad(
            by_moves, ((0, 0), (len(world.fitted.estimate.fixed), 0))
        )
        parts = parts + slopes @ self._influences(self._values)
        return Averages(replace(estimand, jacobian=jacobian), parts)

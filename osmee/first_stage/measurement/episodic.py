"""Readings that are 0 on some occasions, such as the recalls of a food that is not eaten daily.

This is the two-part model (Tooze et al. 2006). A unit has a chance P of a reading above 0, and such
readings have the mean A. The true value is x = P A. Here the pair is described given x:

    logit P = log_odds(x) + covariates + scatter e,        A = x / P,

with e normal. So P and A are correlated, and x is free to have any distribution. A reading above 0
has a generalized gamma distribution: its p-th power is gamma. With p between 0 and 1, that runs
from lognormal to gamma. It does the work of a Box-Cox transformation, with a mean in closed form.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln

from osmee.common.arrays import Array
from osmee.common.regression import standardised_covariates
from osmee.first_stage.measurement.error_design import ErrorDesign, ErrorSample, ReadingTerms
from osmee.first_stage.measurement.tunable import (
    LOG_SD,
    Move,
    Tunable,
    departure,
    functions_of_cells,
)
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec
from osmee.quadrature.grid import centres
from osmee.quadrature.nodes import normalise

_E, _E_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_E, _E_WEIGHTS = _E[:, None, None], _E_WEIGHTS[:, None, None] / _E_WEIGHTS.sum()
_STEP = 1e-5


class _Amounts(NamedTuple):
    """This is the distribution of a reading above 0, given its log's rough SD and power's logit."""

    log_sd: float
    logit_power: float

    @property
    def _constants(self) -> tuple[float, float]:
        """Give the power, and the shape of the gamma distribution."""
        power = max(float(expit(self.logit_power)), 1e-3)
        return power, float((power * np.exp(self.log_sd)) ** -2)

    def log_moment(self, order: float) -> float:
        """Compute log E[w^order], where the scale is 1."""
        power, shape = self._constants
        return float(
            gammaln(shape + order / power) - gammaln(shape) - order / power * np.log(shape)
        )

    def terms(self, data: UnitReadings, log_mean: Array) -> tuple[Array, Array]:
        """Give the log density of the logs of each unit's readings, and its slope by `log_mean`."""
        (power, shape), is_above_zero = self._constants, data.value > 0
        logs, number = (
            np.log(np.where(is_above_zero, data.value, 1)),
            data.total(1.0 * is_above_zero),
        )
        log_scale = log_mean - self.log_moment(1)
        excess = (
            data.total(is_above_zero * np.exp(power * logs)) * np.exp(-power * log_scale) - number
        )
        constant = np.log(power) + shape * (np.log(shape) - 1) - gammaln(shape)
        kernel = power * (data.total(logs) - number * log_scale) - excess
        return shape * kernel + number * constant, shape * power * excess


@dataclass(frozen=True, eq=False, kw_only=True)
class EpisodicError(Tunable, ErrorDesign):
    """This two-part error gives the chance of a reading above 0 and its amount, in G cells of x.

    Attributes
    ----------
    cell_edges : (G + 1,) array
    log_odds : (G,) array
    covariate_coef : (g,) array
        With a constant first.
    log_scatter : (1,) array
    amounts : (2,) array
        As `_Amounts` has them.
    """

    cell_edges: Array
    log_odds: Array
    covariate_coef: Array
    log_scatter: Array
    amounts: Array

    name = "episodic"
    parameters = ("log_odds", "covariate_coef", "log_scatter", "amounts")
    stored = ErrorDesign.stored | {key: key for key in ("cell_edges", *parameters)}

    @property
    def cells(self) -> Array:
        return self.cell_edges

    @property
    def is_unbiased(self) -> bool:
        return True

    def summarise(self, data: UnitReadings) -> tuple[Array, Array]:
        return data.mean, self.sigma / np.sqrt(data.number)

    def _log_odds(self, given: Array) -> Array:
        """Give the (E, G, u or 1) log odds of a reading above 0, at each value of e."""
        shift = self.covariate_coef @ given if len(given) > 1 else self.covariate_coef
        return np.asarray(self.log_odds[:, None] + shift + np.exp(self.log_scatter) * _E)

    def terms(self, prepared: UnitReadings, x: Array, spacing: Array | float = 0.0) -> ReadingTerms:
        data, amounts, log_odds = prepared, _Amounts(*self.amounts), self._log_odds(prepared.given)
        log_chance, zeros = -np.log1p(np.exp(-log_odds)), data.total(1.0 * (data.value == 0))
        log_mean = np.log(x) - log_chance
        of_amounts, by_log_mean = amounts.terms(data, log_mean)
        of_zeros = data.number * log_chance - zeros * log_odds
        log_density, shares = normalise(of_amounts + of_zeros + np.log(_E_WEIGHTS), 0)

        def scores(weights: Array, axes: Array) -> Array:
            along = {name: axes[at].T for name, at in self.places.items()}
            weighted_shares = shares * weights
            by_odds = weighted_shares * (
                (data.number - by_log_mean) * -np.expm1(log_chance) - zeros
            )
            by_scatter = np.exp(self.log_scatter) * _E.ravel() @ by_odds.sum(axis=1)
            by_amounts = [
                np.einsum(
                    "egu,egu->u",
                    weighted_shares,
                    _Amounts(*moved).terms(data, log_mean)[0] - of_amounts,
                )
                for moved in self.amounts + _STEP * np.eye(2)
            ]
            by_cell = by_odds.sum(axis=0)
            result = along["log_odds"] @ by_cell + along["log_scatter"] * by_scatter
            result += along["covariate_coef"] @ data.given * by_cell.sum(axis=0)
            return np.asarray(result + along["amounts"] @ by_amounts / _STEP)

        return ReadingTerms(log_density, scores)

    def moves(self, study: ErrorSample) -> Iterator[Move]:
        at, by_cell = self.places, functions_of_cells(len(self.log_odds))
        covariates = standardised_covariates(study.data.given, study.counts)[1]
        yield Move(at["covariate_coef"], covariates, LOG_SD)
        yield Move(at["log_odds"], 5 * by_cell[:, 0], LOG_SD)
        yield departure(at["log_odds"], by_cell[:, 1:])
        yield Move(at["log_scatter"], np.ones(1), 1.0)
        yield Move(at["amounts"], np.eye(2), LOG_SD)

    def _typical_chances(self, data: UnitReadings) -> Array:
        """Give the (E, G, 1) chances of a reading above 0, at the mean covariates."""
        return np.asarray(expit(self._log_odds(data.given.mean(axis=1, keepdims=True))))

    def mean_and_sd(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        """Give a reading's mean and SD, from E[w^2 | x] = x^2 E[1 / P] E[amount^2] /
        E[amount]^2.
        """
        amounts = _Amounts(*self.amounts)
        ratio = np.exp(amounts.log_moment(2) - 2 * amounts.log_moment(1))
        squares = ratio * (_E_WEIGHTS / self._typical_chances(data)).sum(axis=(0, 2))
        return x, x * np.interp(x, centres(self.cell_edges), squares - 1) ** 0.5

    def typical_sd(self, study: ErrorSample, x: Array, mean_square: float) -> float:
        sds = self.mean_and_sd(study.data, x)[1]
        return float(np.average(sds**2, weights=study.counts)) ** 0.5

    def mean_beyond(self, limits: Array, side: Array, x: Array) -> Array:
        raise NotImplementedError("An episodic reading has no limits.")

    def description(self, spec: ErrorSpec, data: UnitReadings, x: Array) -> str:
        chances = (_E_WEIGHTS * self._typical_chances(data)).sum(axis=(0, 2))
        low, high = np.interp(x[[0, -1]], centres(self.cell_edges), chances)
        return (
            f"{np.average(data.value == 0, weights=data.weight):.0%} of the readings are 0. In a "
            f"two-part model, the chance of a reading above 0 goes from {low:.0%} to {high:.0%} "
            "between the 10th and 90th percentiles of x"
        )

"""An error that has a formula, from the textbook's normal one to those with limits and tails."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from osmee.common.arrays import Array, weighted_variance
from osmee.common.regression import standardised_covariates
from osmee.first_stage.measurement.description import sentence, unequal_columns
from osmee.first_stage.measurement.error_design import ErrorDesign, ErrorSample, ReadingTerms
from osmee.first_stage.measurement.tails import Tails, two_piece_log_density
from osmee.first_stage.measurement.tunable import COEFFICIENT, LOG_SD, Move, departure
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec

#: The places of the parameters. The log ratios follow, and then the line.
SCALE, CV, GROWTH, DF, RATIOS = range(5)
#: The error SD changes with x by at most this much, on the log scale.
_MOST_GROWTH = 3.0
#: The degrees of freedom of a t error, unless repeats or validated rows can tell.
_T_DF = 4.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricError(ErrorDesign):
    """This is the model reading = line(x, covariates) + SD(x) error.

    Of a censored reading only the limit is known.

    SD(x) is hypot(scale * ratio, cv * (x - origin)) * exp(growth * (x - centre)). A stated SD
    replaces `scale`. Only format 2 files have a `growth`.

    Attributes
    ----------
    ratios : array
        For each column after the first, the log of its SD over the first's.
    line : array
        The slope on x, the intercept and the covariates' coefficients. Empty if it is just x.
    """

    scale: float
    ratios: Array
    cv: float = 0.0
    origin: float = 0.0
    growth: float = 0.0
    centre: float = 0.0
    tails: str = "normal"
    df: float = _T_DF
    line: Array = field(default_factory=lambda: np.zeros(0))

    name = "general"
    stored = ErrorDesign.stored | {
        "scale": "scale", "cv": "cv", "cv_origin": "origin",
        "growth": "growth", "growth_centre": "centre",
        "tails": "tails", "df": "df", "log_sd_ratios": "ratios", "line": "line",
    }  # fmt: skip

    @property
    def calibration(self) -> Array:
        return self.line[:2]

    @property
    def is_unbiased(self) -> bool:
        return len(self.line) == 0

    @property
    def n_parameters(self) -> int:
        return RATIOS + len(self.ratios) + len(self.line)

    @property
    def slope(self) -> float:
        return float(self.line[0]) if len(self.line) else 1.0

    def moved(self, change: Array) -> ParametricError:
        """Add a change to the parameters. The scale, cv and df - 2 move on the log scale."""
        ratios, line = np.split(change[RATIOS:], [len(self.ratios)])
        return replace(
            self,
            scale=self.scale * np.exp(change[SCALE]),
            cv=self.cv * np.exp(change[CV]),
            growth=self.growth + change[GROWTH],
            df=2 + (self.df - 2) * np.exp(change[DF]),
            ratios=self.ratios + ratios,
            line=self.line + line,
        )

    def moves(self, study: ErrorSample) -> Iterator[Move]:
        yield Move(SCALE, np.ones(1), LOG_SD)
        if self.tails == "t":
            yield Move(DF, np.ones(1), LOG_SD)
        yield departure(RATIOS, np.eye(len(self.ratios)))
        if self.is_unbiased:
            return
        data, counts, checked = study.data, study.counts, study.checked
        slope_at = RATIOS + len(self.ratios)
        spread = weighted_variance(data.truth[checked], counts[checked]) ** 0.5
        line = np.array([[1 / spread, 0], [-self.centre / spread, 1]])
        yield Move(slope_at, self.sigma * line, COEFFICIENT)
        if study.calibrates_on_covariates:
            covariates = standardised_covariates(data.given, counts)[1][:, 1:]
            yield Move(slope_at + 1, self.sigma * covariates, study.shift_sd)

    @property
    def is_plainly_normal(self) -> bool:
        return self.tails == "normal" and not (self.cv or self.growth)

    def mean_and_sd(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        few = data.take(np.flatnonzero(data.number)[:200])
        variances = self.sd(few, x[:, None]) ** 2 * np.ones((len(x), len(few.value)))
        return self.slope * x + np.mean(self._intercepts(data)), np.sqrt(variances.mean(axis=1))

    def typical_sd(self, study: ErrorSample, x: Array, mean_square: float) -> float:
        mean_square += self.origin * (self.origin - 2 * self.centre)
        return float(self.scale**2 + self.cv**2 * mean_square) ** 0.5

    def description(self, spec: ErrorSpec, data: UnitReadings, x: Array) -> str:
        features = unequal_columns(spec, np.append(0, self.ratios))
        if self.cv:
            share = f"{self.cv / abs(self.slope):.1%} of x"
            part = "part of its SD" if self.scale else "its SD"
            features.append(f"grows with x ({part} is {share})")
        if self.tails == "two-piece":
            features.append("is asymmetric, as its bars state")
        elif self.tails != "normal":
            shape = f"t with {self.df:.3g} degrees of freedom" if self.tails == "t" else "Laplace"
            features.append(f"has heavy tails ({shape})")
        return sentence(features)

    def mean_beyond(self, limits: Array, side: Array, x: Array) -> Array:
        """Compute the mean of a censored reading.

        For a normal error, E[w | w < limit, x] = x - SD phi(a) / Phi(a), where a = (limit - x) /
        SD.
        """
        a, normal = side * (limits - x) / self.scale, Tails("normal", self.df)
        return np.asarray(x - side * self.scale * np.exp(normal.log_density(a) - normal.log_cdf(a)))

    def summarise(self, data: UnitReadings) -> tuple[Array, Array]:
        value = (data.value - self._intercepts(data)) / self.slope
        sd = self.sd(data, value) / abs(self.slope)
        exact = (sd == 0) & ~data.is_limit
        sd = np.where(sd, sd, 1e-6 * np.ptp(value) + 1e-100)
        settled = data.total(1.0 * exact) > 0
        precision = np.where(settled[data.unit], exact, sd**-2)
        total, known = data.total(precision), np.isfinite(data.truth)
        mean = data.total(precision * value) / np.where(total, total, 1)
        return np.where(known, data.truth, mean), np.where(known | settled, 0, total**-0.5)

    def sd(self, data: UnitReadings, x: Array) -> Array:
        """Give the error SD of each reading, at true values (N,) or (J, N or 1)."""
        sd = self._own_sd(data)
        if self.cv:
            sd = np.sqrt(sd**2 + self.cv**2 * ((x - self.origin) ** 2 + (1e-3 * self.centre) ** 2))
        return sd * np.exp(self.growth * self._lever(x)) if self.growth else sd

    def standardised(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        """Give the errors that true values (J, N or 1) imply, in their SDs, and those SDs."""
        sd = self.sd(data, x)
        sd = np.where(sd, sd, 1e-9 * abs(self.centre) + 1e-12)
        return (data.value - self._intercepts(data) - self.slope * x) / sd, sd

    def terms(self, prepared: UnitReadings, x: Array, spacing: Array | float = 0.0) -> ReadingTerms:
        def scores(weights: Array, axes: Array) -> Array:
            free = np.asarray(axes.any(axis=1))
            return axes[free].T @ self._scores(prepared, x, weights, free)

        return ReadingTerms(self._log_density(prepared, x, spacing), scores)

    def _log_density(self, data: UnitReadings, x: Array, spacing: Array | float = 0.0) -> Array:
        """Give the (J, u) log density of each unit's readings, at true values (J, u or 1).

        A sharp limit is blurred over the spacing of the nodes.
        """
        z, sd = self.standardised(data, data.spread_out(x))
        if data.bars is not None:
            return data.total(two_piece_log_density(-z * sd, data.bars, sd))
        tails = Tails(self.tails, self.df)
        result = tails.log_density(z) - np.log(sd)
        if (below := data.is_limit).any():
            width = data.spread_out(np.atleast_1d(spacing)) * self.slope / 12**0.5
            blur = np.broadcast_to(np.maximum(width / sd, 1), z.shape)
            result[:, below] = tails.log_cdf(data.side[below] * z[:, below] / blur[:, below])
        return data.total(result)

    def _scores(self, data: UnitReadings, x: Array, weights: Array, free: Array) -> Array:
        """Give the (P, u) scores for the `free` parameters, averaged over the (J, u) nodes."""
        result = np.zeros((self.n_parameters, len(data.unit)))
        if not free.any():
            return data.total(result[free])
        at, shares = data.spread_out(x), data.spread_out(weights)
        (z, sd), tails, below = (
            self.standardised(data, at),
            Tails(self.tails, self.df),
            data.is_limit,
        )
        pull = np.array(tails.pull(z))
        side, beyond = data.side[below], data.side[below] * z[:, below]
        pull[:, below] = -side * np.exp(tails.log_density(beyond) - tails.log_cdf(beyond))
        by_log_sd = (pull * z - ~below) * shares
        total = by_log_sd.sum(axis=0)
        if self.cv:
            stated_variance = self._own_sd(data) ** 2
            result[SCALE] = (
                by_log_sd * stated_variance / replace(self, growth=0).sd(data, at) ** 2
            ).sum(0)
        else:
            result[SCALE] = total
        result[CV] = total - result[SCALE]
        columns = 1 + np.arange(len(self.ratios))[:, None]
        result[RATIOS : RATIOS + len(columns)] = result[SCALE] * (
            np.minimum(data.column, len(columns)) == columns
        )
        if len(self.line):
            by_mean = pull / sd * shares
            result[-len(self.line)] = (by_mean * at).sum(axis=0)
            result[1 - len(self.line) :] = by_mean.sum(axis=0) * data.given[:, data.unit]
        result = data.total(result)
        if free[DF]:
            step = 1e-4 * (np.arange(self.n_parameters) == DF)
            up, down = (self.moved(side)._log_density(data, x) for side in (step, -step))
            result[DF] = ((up - down) * weights).sum(axis=0) / 2e-4
        return result[free]

    def _own_sd(self, data: UnitReadings) -> Array:
        if data.se is not None:
            return data.se
        return self.scale * np.exp(np.append(0, self.ratios)).take(data.column, mode="clip")

    def _lever(self, x: Array) -> Array:
        reach = _MOST_GROWTH / max(abs(self.growth), 1e-300)
        return np.clip(x - self.centre, -reach, reach)

    def _intercepts(self, data: UnitReadings) -> Array | float:
        return (self.line[1:] @ data.given)[data.unit] if len(self.line) else 0.0

"""Find what the readings need beyond the textbook error model, and fit that by likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from osmee._arrays import Array, robust_sd
from osmee.calibration.predictor import se_covariates
from osmee.calibration.readings_likelihood import (
    Maximum,
    Parameters,
    ReadingsLikelihood,
    Study,
    maximise,
    with_flexible_shape,
    with_sandwich,
)
from osmee.calibration.screens import (
    CRITICAL,
    error_departures,
    gap_weights,
    is_selected,
    repeat_departures,
    spread_columns,
    supported,
)
from osmee.data.readings import Readings, Units
from osmee.exposure.automatic import LEVEL, normality_p_value
from osmee.exposure.normal import Calibrated, Regression, regress
from osmee.formula.specs import ErrorSpec
from osmee.measurement.computed import ComputedError, recognise
from osmee.measurement.design import ErrorDesign
from osmee.measurement.general import CV, DF, GROWTH, RATIOS, SCALE, GeneralError
from osmee.measurement.replicates import PooledError
from osmee.measurement.unit_readings import UnitReadings
from osmee.measurement.validation import MIN_VALIDATED, ValidatedError

#: The degrees of freedom of a t error, unless repeats or validated rows can tell.
_T_DF = 4.0
#: The gain in log evidence for which x_dist="auto" takes a flexible shape.
_EVIDENCE = 2.0
#: Precisions of the weak priors on a log SD, and on the log of a ratio of SDs.
_LOG_SD_PRECISION, _LOG_RATIO_PRECISION = 0.1, 0.25


class Findings(NamedTuple):
    """`pieces` names what is in the model; `varying` what the SD of x depends on."""

    study: Study
    found: Maximum
    pieces: frozenset[str]
    varying: tuple[str, ...]


class Extensions:
    """The screens of one predictor. `fit` is None if the textbook model will do.

    `readings` and `units` include the units of an outside study, which come last.
    """

    def __init__(
        self, spec: ErrorSpec, readings: Readings, units: Units, textbook: ErrorDesign, main: int
    ) -> None:
        self.spec, self.readings, self.units, self.textbook = spec, readings, units, textbook
        self.data = data = UnitReadings.of(readings, units, textbook.repeats)
        self.counts, self.outside = units.counts, np.arange(len(units.counts)) >= main
        self.present = data.total(np.ones(len(data.unit))) > 0
        self.given, self.names = data.given, readings.names
        self.estimated = isinstance(textbook, PooledError | ValidatedError) and textbook.sigma > 0
        asked = {
            "stated cv": bool(spec.cv),
            "tails": spec.error_dist in ("t", "laplace"),
            "limit": data.below.any(),
            "gaps": not np.isfinite(readings.first).all(),
            "outside": self.outside.any(),
            "spread": readings.spread is not None and len(readings.spread) > 0,
        }
        self.pieces = {name for name, wanted in asked.items() if wanted}

    def fit(self, outcome: Array, may_reshape: bool) -> Findings | None:
        """`outcome` (K, u) serves only to reweigh units whose gaps depend on it. Unless
        `may_reshape`, the error stays normal and of one size."""
        design = self._first_design(may_reshape)
        value, sd = design.summarise(self.data)
        if not sd.any():
            return None
        seen = np.isfinite(sd)
        if self.data.se is not None and not isinstance(design, ComputedError):
            self._screen_standard_errors(value, sd, seen)
        rough = regress(Calibrated(value[seen], sd[seen], self.given[:, seen]), self.counts[seen])
        if rough.variance <= 0 and not (self.pieces - {"spread", "gaps"} or self.estimated):
            return None
        residual = (value - rough.coef @ self.given)[seen] * np.sqrt(rough.weights)
        if self.estimated:
            self._screen_errors(design, may_reshape)
        variance = max(rough.variance, 0.05 * robust_sd(value[seen], self.counts[seen]) ** 2)
        varying, names = self._varying(residual, variance * rough.weights, seen)
        if not self.pieces:
            return None
        weights = None
        if not self.present.all():
            weights = gap_weights(self.present, outcome, self.given, self.counts)
            self.pieces |= set() if weights is None else {"reweighed"}
        given = np.vstack([self.given, self.outside]) if "differs" in self.pieces else self.given
        study = Study(
            self.data, given, varying, self.counts, 1.0 * seen if weights is None else weights
        )
        found = self._maximum(study, self._start(study, design, rough.coef, variance))
        return Findings(study, found, frozenset(self.pieces), names)

    def _first_design(self, may_reshape: bool) -> GeneralError:
        spec, textbook, data = self.spec, self.textbook, self.data
        centre = float(np.average(data.value, weights=data.weight))
        tails = "normal" if spec.error_dist == "auto" else spec.error_dist
        ratios, line = np.zeros(len(self.readings.values) - 1), np.zeros(0)
        scale, cv = textbook.sigma, spec.cv or 0.0
        if isinstance(textbook, ValidatedError):
            centre, line = textbook.centre, np.zeros(1 + len(data.given))
            line[:2] = textbook.slope, textbook.level - textbook.slope * centre
        design = GeneralError(
            scale,
            textbook.repeats,
            textbook.source,
            scale,
            cv,
            0,
            centre,
            tails,
            _T_DF,
            ratios,
            line,
        )
        if data.se is not None and may_reshape and not cv and (own := recognise(design, data)):
            self.pieces.add("computed")
            return own
        if len(line) and len(data.given) > 1 and self.readings.has_covariates:
            validated = self.counts @ np.isfinite(data.truth)
            self.pieces |= {"covariates"} if validated >= MIN_VALIDATED + 2 * len(line) else set()
        return self._reversed(design) if "covariates" in self.pieces else design

    def _reversed(self, design: GeneralError) -> GeneralError:
        """The line that follows from x given the reading, which no choice by reading can bias."""
        data, ones = self.data, np.ones(len(self.data.unit))
        w = data.total(data.value) / np.maximum(data.total(ones), 1)

        def least_squares(y: Array, columns: Array, rows: Array) -> Regression:
            return regress(Calibrated(y[rows], 0 * y[rows], columns[:, rows]), self.counts[rows])

        forward = least_squares(w, data.given, self.present)
        both = np.isfinite(data.truth) & self.present
        reverse = least_squares(data.truth, np.vstack([data.given, w]), both)
        gain, mean = reverse.coef[-1], reverse.coef[:-1] + reverse.coef[-1] * forward.coef
        variance = gain**2 * forward.variance + reverse.variance
        slope = gain * forward.variance / variance
        scale = (forward.variance * reverse.variance / variance) ** 0.5
        return replace(design, scale=scale, line=np.append(slope, forward.coef - slope * mean))

    def _screen_standard_errors(self, value: Array, sd: Array, seen: Array) -> None:
        """Rows with larger SEs may have other true values."""
        assert self.data.se is not None
        if self.spec.given is not None or np.ptp(self.data.se[self.data.weight > 0]) == 0:
            return
        extra = se_covariates(self.readings, self.units, self.textbook.sigma)
        fit = regress(Calibrated(value[seen], sd[seen], self.given[:, seen]), self.counts[seen])
        residual, counts = (value - fit.coef @ self.given)[seen], self.counts[seen]
        share = np.maximum(fit.variance * fit.weights, 1e-3)
        if supported(residual, extra[:, seen], counts, fit.weights) or (
            self.spec.spread is None
            and spread_columns(residual * fit.weights**0.5, share, extra[:1, seen], counts)
        ):
            self.pieces.add("se")
            self.given = np.vstack([self.given, extra])
            self.names += (str(self.spec.sigma_w),) * len(extra)

    def first_residuals(self) -> Array:
        """Each unit's first reading given its covariates, which no later choice has touched."""
        first, rows = self.data.value[self.data.starts], self.present
        exact = Calibrated(first[rows], 0 * first[rows], self.given[:, rows])
        fit = regress(exact, self.counts[rows])
        return (first - fit.coef @ self.given) / fit.variance**0.5

    def _screen_errors(self, design: GeneralError, may_reshape: bool) -> None:
        data, counts, main = self.data, self.counts, self.present & ~self.outside
        further = np.isfinite(data.truth)
        if len(design.line):
            rows = further[data.unit] & (data.weight > 0) & ~data.below
            truth = data.truth[data.unit]
            error = design.standardised(data, truth[None])[0][0]
            found = error_departures(error[rows], truth[rows], counts[data.unit][rows])
        else:
            further, found = (
                data.total(np.ones(len(data.unit))) > 1,
                repeat_departures(data, counts),
            )
        if is_selected(further[main], self.first_residuals()[main], counts[main]):
            found |= {"selected"} | ({"columns"} if len(design.ratios) else set())
        if self.spec.cv is not None or self.spec.error_dist == "normal" or not may_reshape:
            found -= {"cv", "growth"}
        if self.spec.error_dist != "auto" or not may_reshape:
            found.discard("tails")
        if "cv" in found and self.spec.error == "multiplicative":
            found ^= {"cv", "growth"}
        self.pieces |= found

    def _varying(self, residual: Array, share: Array, seen: Array) -> tuple[Array, tuple[str, ...]]:
        """The columns on which the log SD of x may depend, with zeros for those it does not."""
        spec, counts, spread = self.spec, self.counts, self.readings.spread
        columns, names, chosen = self.given, self.names, []
        if spread is not None:
            columns, names = self.units.with_constant(spread), self.readings.spread_names
            chosen = list(range(len(names)))
        elif isinstance(spec.x_dist, str):
            plain = ~self.outside[seen]
            if self.pieces & {"selected", "covariates"}:
                residual, share = self.first_residuals()[seen], np.ones(seen.sum())
            own = columns[1:, seen][:, plain]
            chosen = spread_columns(residual[plain], share[plain], own, counts[seen][plain])
        self.pieces |= {"spread"} if chosen else set()
        columns = columns * np.isin(np.arange(-1, len(names)), [-1, *chosen])[:, None]
        if self.outside.any():
            first, other = self.first_residuals()[seen], 1.0 * self.outside[None, seen]
            same = not any(supported(each, other, counts[seen]) for each in (first, np.abs(first)))
            if not (
                same and self.readings.has_covariates and isinstance(self.textbook, ValidatedError)
            ):
                self.pieces.add("differs")
                columns = np.vstack([columns, self.outside])
        return columns, tuple(dict.fromkeys(names[each] for each in sorted(chosen)))

    def _start(
        self, study: Study, design: GeneralError, coef: Array, variance: float
    ) -> Parameters:
        pieces, own = self.pieces, np.zeros(design.n_parameters, bool)
        own[[SCALE, CV, GROWTH]] = self.estimated, "cv" in pieces, "growth" in pieces
        own[DF] = self.estimated and "tails" in pieces and design.tails != "laplace"
        own[RATIOS : RATIOS + len(design.ratios)] = "columns" in pieces
        line = np.arange(len(design.line))
        own[len(own) - len(line) :] = (line < 2) | ("covariates" in pieces)
        if "cv" in pieces:
            size = np.hypot(design.centre, variance**0.5)
            design = replace(design, cv=0.85 * design.scale / size, scale=design.scale / 2)
        if own[DF]:
            design = replace(design, tails="t", df=2 * _T_DF)
        ridge = np.zeros(len(own))
        ridge[[SCALE, CV, DF]] = _LOG_SD_PRECISION
        ridge[RATIOS : RATIOS + len(design.ratios)] = _LOG_RATIO_PRECISION
        spreads = _LOG_RATIO_PRECISION * study.varying.var(axis=1)
        coef = np.pad(coef, (0, len(study.given) - len(coef)))
        log_sd = np.eye(len(spreads))[0] * np.log(variance) / 2
        free = np.concatenate([own, np.ones(len(coef), bool), study.varying.any(axis=1)])
        ridge = np.concatenate([ridge, 0 * coef, [_LOG_SD_PRECISION], spreads[1:]])
        return Parameters(design, coef, log_sd, free, ridge, 0 * ridge)

    def _maximum(self, study: Study, start: Parameters) -> Maximum:
        """A screen can be misled, as that of the tails is by an error that grows. So each piece
        that it suggested must also be significant beside the others."""
        first = found = self._shaped(study, maximise(study, start))
        while (fewer := self._without_weakest(found)) is not None:
            found = maximise(study, fewer, 0.02 if fewer.basis is None else 0.1)
        if (
            found.at.basis is not None
            and found is not first
            and found.at.design.is_normal(self.data)
        ):
            # What was taken for the error's shape was x's, which has a simpler estimate.
            found = found if "selected" in self.pieces else maximise(study, _normal(found.at))
        if found.at.design.tails == "t" and self.spec.error_dist == "auto":
            found = _laplace_if_better(study, found)
        return found if found.at.basis is not None else with_sandwich(study, found)

    def _shaped(self, study: Study, normal: Maximum) -> Maximum:
        """Where the shape of x bears on the other estimates, it is fitted with them."""
        x_dist, rows = self.spec.x_dist, self.present
        if not isinstance(x_dist, str) or x_dist not in ("auto", "flexible"):
            return normal
        if normal.at.design.is_normal(self.data):
            skewed = normality_p_value(self.first_residuals()[rows], self.counts[rows]) < LEVEL
            if not (self.pieces & {"selected", "reweighed"} and (skewed or x_dist == "flexible")):
                return normal
        flexible, gain = with_flexible_shape(study, normal)
        return flexible if gain > _EVIDENCE or x_dist == "flexible" else normal

    def _without_weakest(self, found: Maximum) -> Parameters | None:
        """Drop the piece with the smallest Wald statistic, unless all are significant.

        cv^2 and 1 / (df - 2) are tested against 0, through their logs' standard errors.
        """
        at, design = found.at, found.at.design
        se = np.full(len(at.free), np.inf)
        se[at.free] = np.sqrt((found.root**2).sum(axis=1))
        ratios = slice(RATIOS, RATIOS + len(design.ratios))
        largest = np.abs(design.ratios / se[ratios]).max(initial=0)
        options: dict[str, tuple[float, int | slice, dict[str, Any]]] = {
            "cv": (0.5 / se[CV], CV, {"cv": 0.0, "scale": self.textbook.sigma}),
            "growth": (abs(design.growth) / se[GROWTH], GROWTH, {"growth": 0.0}),
            "columns": (largest, ratios, {"ratios": 0 * design.ratios}),
        }
        if self.spec.error_dist == "auto":
            options["tails"] = (design.df / (design.df - 2) / se[DF], DF, {"tails": "normal"})
        weakest = min(self.pieces & set(options), key=lambda name: options[name][0], default=None)
        if weakest is None or options[weakest][0] > CRITICAL:
            return None
        self.pieces.remove(weakest)
        free = at.free.copy()
        free[options[weakest][1]] = False
        return replace(at, design=replace(design, **options[weakest][2]), free=free)


def _normal(at: Parameters) -> Parameters:
    free, ridge, offset = (each[: -len(at.shape)].copy() for each in (at.free, at.ridge, at.offset))
    free[at.design.n_parameters + np.array([0, len(at.coef)])] = True
    return Parameters(at.design, at.coef, at.log_sd, free, ridge, offset)


def _laplace_if_better(study: Study, found: Maximum) -> Maximum:
    """By Akaike's criterion, from the Laplace error with the same mean absolute size."""
    at, df = found.at, found.at.design.df
    size = np.exp(gammaln((df - 1) / 2) - gammaln(df / 2)) * (2 * (df - 2) / np.pi) ** 0.5
    free, design = at.free.copy(), at.design
    free[DF] = False
    design = replace(design, tails="laplace", scale=design.scale * size, cv=design.cv * size)
    start = replace(at, design=design, free=free)
    if ReadingsLikelihood(study, start)(start)[0] < found.value - 5:
        return found
    other = maximise(study, start, 0.2)
    return other if other.value > found.value - 1 else found

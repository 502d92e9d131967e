"""The fitted error model: from readings to the law of each row's true values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from osmee._arrays import Array
from osmee.formula import ErrorSpec
from osmee.latent.designs import ErrorDesign
from osmee.latent.laws import Law
from osmee.latent.marginal import Marginal, Tilt
from osmee.latent.normal import Calibrated, NormalLaw
from osmee.latent.posterior import Posterior
from osmee.latent.readings import Readings, Units

#: An SD below this share of the node spacing is rounding error.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Predictor:
    """What was learned about one noisy predictor. Numbers are on the working scale.

    Attributes
    ----------
    law : Law or None
        None if the true value is normal, or scatters around the reading (Berkson).
    centre, spread : float
        Mean and SD of the true values, over all covariates.
    resolution : float
        The widest node spacing that follows a fitted curve.
    remark : str
        A caveat for the summary, or nothing.
    """

    spec: ErrorSpec
    design: ErrorDesign
    law: Law | None
    centre: float
    spread: float
    resolution: float
    reliability: float
    remark: str = ""


@dataclass(frozen=True, eq=False)
class PredictorSet:
    """Predictors on the same units whose true values are modelled together.

    `normal` is None for Berkson predictors, which only their errors' correlation joins.
    """

    members: tuple[int, ...]
    error_corr: Array
    normal: NormalLaw | None


def working_scale(spec: ErrorSpec, readings: Readings) -> Readings:
    if spec.error != "multiplicative":
        return readings
    return readings.logged(spec.label, (*spec.reading_names, str(spec.truth)))


def calibrate(design: ErrorDesign, readings: Readings, units: Units) -> Calibrated:
    """Reduce readings on the working scale to one per unit, beside the unit's covariates."""
    value, sd = design.calibrate(readings, units)
    return Calibrated(value, sd, np.array([np.ones(len(sd)), *map(units.mean, readings.given)]))


@dataclass(frozen=True, eq=False)
class ErrorModel:
    predictors: tuple[Predictor, ...]
    sets: tuple[PredictorSet, ...]

    def calibrated(
        self, readings: Sequence[Readings], counts: Array
    ) -> tuple[list[Calibrated], list[Units]]:
        units = [Units(counts, each.subjects) for each in readings]
        data = [
            calibrate(predictor.design, working_scale(predictor.spec, each), unit)
            for predictor, each, unit in zip(self.predictors, readings, units, strict=True)
        ]
        return data, units

    def posterior(self, readings: Sequence[Readings], counts: Array) -> Posterior:
        """The law of the true values behind these readings, which may be new ones."""
        data, units = self.calibrated(readings, counts)
        marginals: dict[int, Marginal] = {}
        blocks = []
        for group in self.sets:
            own, correlation = self.marginals(group, [data[q] for q in group.members], units)
            marginals.update(zip(group.members, own, strict=True))
            codes = units[group.members[0]].codes
            blocks.append(
                correlation if codes is None or len(correlation) == 1 else correlation[codes]
            )
        joint = np.zeros((max(map(len, blocks), default=1), len(data), len(data)))
        for group, block in zip(self.sets, blocks, strict=True):
            members = np.array(group.members)
            joint[:, members[:, None], members] = block
        return Posterior(tuple(marginals[q] for q in range(len(data))), joint)

    def marginals(
        self, group: PredictorSet, data: Sequence[Calibrated], units: Sequence[Units]
    ) -> tuple[list[Marginal], Array]:
        """The laws of one set's members, and their correlations (u or 1, Q, Q)."""
        if group.normal is None:
            means, sds = np.array([d.value for d in data]), np.array([d.sd for d in data])
            correlation = group.error_corr[None]
        else:
            means, covariance = group.normal.condition(data)
            sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
            sds, correlation = np.broadcast_to(sd.T, means.shape), np.ones((1, 1, 1))
            if len(data) > 1:
                safe = np.where(sd, sd, np.inf)
                correlation = covariance / safe[:, :, None] / safe[:, None] * (1 - 1e-9)
                correlation[:, np.arange(len(data)), np.arange(len(data))] = 1
        result = []
        for place, q in enumerate(group.members):
            predictor, mean, tilt = self.predictors[q], means[place], None
            sd = np.where(sds[place] > _NEGLIGIBLE * predictor.resolution, sds[place], 0)
            if predictor.law is not None and group.normal is not None:
                prior = group.normal.coef[place] @ data[place].given
                variance = group.normal.covariance[place, place]
                mean, sd, tilt = _tilt(predictor, predictor.law, mean, sd, prior, variance)
            logged = predictor.spec.error == "multiplicative"
            result.append(
                Marginal(mean, sd, units[q], logged, predictor.centre, predictor.resolution, tilt)
            )
        return result, correlation


def _tilt(
    predictor: Predictor, law: Law, mean: Array, sd: Array, prior_mean: Array, variance: float
) -> tuple[Array, Array, Tilt]:
    """Swap the normal prior for `law`: divide it out, which leaves one equivalent reading."""
    shift = prior_mean
    if law.centre is not None:
        # A stated law is that of x itself, so the covariates count as evidence, not as a shift.
        shift, variance = np.zeros(len(mean)), predictor.spread**2
        prior_mean = shift + predictor.centre
    kept = np.maximum(1 - sd**2 / variance, 1e-6)
    reading, reading_sd = prior_mean + (mean - prior_mean) / kept, sd / np.sqrt(kept)
    if law.centre is not None:
        kept = law.spread**2 / (law.spread**2 + reading_sd**2)
        mean, sd = law.centre + kept * (reading - law.centre), reading_sd * np.sqrt(kept)
    return mean, sd, Tilt(law, shift, reading, reading_sd)

"""The fitted error model: from readings to the distribution of each row's true values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from osmee._arrays import Array
from osmee.data.readings import Readings, Units
from osmee.exposure.distribution import Distribution, Exposure
from osmee.exposure.normal import Calibrated, JointNormal
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import ErrorDesign
from osmee.quadrature.factor import Factor, NormalReading
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.posterior import Posterior

#: An SD below this share of the node spacing is rounding error.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Predictor:
    """What was learned about one noisy predictor. Numbers are on the working scale.

    Attributes
    ----------
    distribution : Distribution or None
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
    distribution: Distribution | None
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
    normal: JointNormal | None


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
        """The distribution of the true values behind these readings, which may be new ones."""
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
        """The distributions of one set's members, and their correlations (u or 1, Q, Q)."""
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
            predictor, mean = self.predictors[q], means[place]
            factors: tuple[Factor, ...] = ()
            sd = np.where(sds[place] > _NEGLIGIBLE * predictor.resolution, sds[place], 0)
            if predictor.distribution is not None and group.normal is not None:
                prior = group.normal.coef[place] @ data[place].given
                variance = group.normal.covariance[place, place]
                mean, sd, factors = _reshaped(
                    predictor, predictor.distribution, mean, sd, prior, variance
                )
            logged = predictor.spec.error == "multiplicative"
            result.append(
                Marginal(
                    mean, sd, units[q], logged, predictor.centre, predictor.resolution, factors
                )
            )
        return result, correlation


def _reshaped(
    predictor: Predictor,
    distribution: Distribution,
    mean: Array,
    sd: Array,
    prior_mean: Array,
    variance: float,
) -> tuple[Array, Array, tuple[Factor, ...]]:
    """Divide the normal prior out, which leaves one equivalent reading for `distribution`."""
    shift = prior_mean
    if distribution.centre is not None:
        # A stated distribution is that of x itself, so the covariates count as evidence, not as a
        # shift.
        shift, variance = np.zeros(len(mean)), predictor.spread**2
        prior_mean = shift + predictor.centre
    kept = np.maximum(1 - sd**2 / variance, 1e-6)
    reading, reading_sd = prior_mean + (mean - prior_mean) / kept, sd / np.sqrt(kept)
    if distribution.centre is not None:
        kept = distribution.spread**2 / (distribution.spread**2 + reading_sd**2)
        mean, sd = (
            distribution.centre + kept * (reading - distribution.centre),
            reading_sd * np.sqrt(kept),
        )
    return mean, sd, (NormalReading(reading, reading_sd), Exposure(distribution, shift))

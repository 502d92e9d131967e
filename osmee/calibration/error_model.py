"""The fitted error model: from readings to the distribution of each row's true values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from osmee._arrays import Array
from osmee.calibration.class_model import ClassModel
from osmee.calibration.predictor import Predictor
from osmee.data.readings import Readings, Units
from osmee.data.sample import Sample
from osmee.exposure.distribution import Exposure
from osmee.exposure.normal import (
    Calibrated,
    JointNormal,
    NormalExposure,
    Regression,
    error_correlations,
)
from osmee.quadrature.blend import blended
from osmee.quadrature.factor import Factor, NormalReading
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.posterior import Posterior
from osmee.quadrature.stretched import product_moments

#: An SD below this share of the node spacing is rounding error.
_NEGLIGIBLE = 1e-7
#: In SDs of x, the error of a reading that says nothing.
_USELESS = 1e4


@dataclass(frozen=True, eq=False)
class PredictorSet:
    """Predictors on the same units whose true values are modelled together.

    `normal` is None for Berkson predictors, which only their errors' correlation joins.
    """

    members: tuple[int, ...]
    error_corr: Array
    normal: JointNormal | None


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """If a predictor's own model has only part of the weight, `textbook` has the rest."""

    predictors: tuple[Predictor, ...]
    sets: tuple[PredictorSet, ...]
    classes: ClassModel | None = None
    textbook: ErrorModel | None = None

    @property
    def is_noisy(self) -> bool:
        return self.classes is not None or any(each.is_noisy for each in self.predictors)

    @property
    def error_corr(self) -> Array:
        """(Q, Q) correlations between the predictors' errors."""
        matrix = np.eye(len(self.predictors))
        for group in self.sets:
            matrix[np.ix_(group.members, group.members)] = group.error_corr
        return matrix

    @property
    def parts(self) -> list[tuple[ErrorModel, Array]]:
        """The models of the continuous true values, each with every predictor's share in it."""
        shares = np.array([each.weighing.general for each in self.predictors])
        own = ErrorModel(self.predictors, self.sets), shares
        return [own] if self.textbook is None else [own, (self.textbook, 1 - shares)]

    @cached_property
    def for_fitting(self) -> ErrorModel:
        """With only as much of each general model as the coefficients need."""
        weighings = [each.weighing for each in self.predictors]
        if self.textbook is None or all(each.beyond_moments == 1 for each in weighings):
            return self
        if not any(each.beyond_moments for each in weighings):
            return replace(self.textbook, classes=self.classes)
        predictors = (
            replace(predictor, weighing=replace(own, general=own.general * own.beyond_moments))
            for predictor, own in zip(self.predictors, weighings, strict=True)
        )
        return replace(self, predictors=tuple(predictors))

    def calibrated(
        self, readings: Sequence[Readings], counts: Array
    ) -> tuple[list[Calibrated], list[Units]]:
        units = [Units(counts, each.subjects) for each in readings]
        return [*map(Predictor.calibrate, self.predictors, readings, units)], units

    def posterior(self, sample: Sample) -> Posterior:
        """The distribution of the true values behind a sample's readings, which may be new."""
        marginals, correlation = self._joined(sample)
        if self.textbook is not None:
            others, other_correlation = self.textbook._joined(sample)
            shares = self.parts[0][1]
            marginals = tuple(map(blended, marginals, others, shares))
            correlation = shares.prod() * correlation + (1 - shares.prod()) * other_correlation
        classes = None
        if self.classes is not None:
            centres = np.array([each.mean for each in marginals])
            classes = self.classes.posterior(sample.recorded, sample.counts, centres)
        return Posterior(marginals, correlation, classes)

    def _joined(self, sample: Sample) -> tuple[tuple[Marginal, ...], Array]:
        """Each predictor's distribution under its own model, and their correlations by row."""
        data, units = self.calibrated(sample.readings, sample.counts)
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
        return tuple(marginals[q] for q in range(len(data))), joint

    def marginals(
        self, group: PredictorSet, data: Sequence[Calibrated], units: Sequence[Units]
    ) -> tuple[list[Marginal], Array]:
        """The distributions of one set's members, and their correlations (u or 1, Q, Q)."""
        if (normal := group.normal) is None:
            pairs = zip(group.members, data, strict=True)
            berkson = [_marginal(self.predictors[q], units[q], d.value, d.sd) for q, d in pairs]
            return berkson, error_correlations(data, group.error_corr).T
        if len(data) == 1 and (alone := data[0].alone) is not None:
            rough = _marginal(
                self.predictors[group.members[0]], units[group.members[0]], *alone.moments
            )
            return [alone.marginal(rough, ())], np.ones((1, 1, 1))
        priors, sds = normal.prior_mean(data), np.sqrt(normal.covariance.diagonal())
        plain = [equivalent(*each, len(data) > 1) for each in zip(data, priors, sds, strict=True)]
        means, covariance = normal.condition(plain)
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
        correlation = np.ones((1, 1, 1))
        if len(data) > 1:
            safe = np.where(sd, sd, np.inf)
            correlation = covariance / safe[:, :, None] / safe[:, None] * (1 - 1e-9)
            correlation[:, np.arange(len(data)), np.arange(len(data))] = 1
        result = []
        for at, q in enumerate(group.members):
            own, prior, scale = data[at], priors[at], data[at].scale * np.ones(len(priors[at]))
            mean = means[at] if np.isscalar(own.scale) else prior + scale * (means[at] - prior)
            reading = NormalReading(prior + scale * (plain[at].value - prior), scale * plain[at].sd)
            found = _Normal(mean, scale * sd[:, at]), _Normal(prior, scale * sds[at])
            result.append(_shaped(self.predictors[q], units[q], own, reading, *found))
        return result, correlation


class _Normal(NamedTuple):
    mean: Array
    sd: Array


def equivalent(data: Calibrated, prior: Array, sd: float, matched: bool) -> Calibrated:
    """One normal reading of an x whose SD is `sd` in every unit, for the joint normal model.

    With `matched`, a likelihood that is not normal gives the reading with the same posterior mean
    and variance. Otherwise its rough summary will do.
    """
    value, error, spread = data.value, data.sd, sd * data.scale * np.ones(len(prior))
    if matched and not data.is_normal:
        if data.alone is not None:
            mean, left = data.alone.moments
        else:
            factors = cast(Factor, data.factor), NormalExposure(prior, spread)
            mean, left = product_moments(factors, value, error, prior, spread)
        kept = np.maximum(1 - (left / spread) ** 2, 0.01)
        value, error = prior + (mean - prior) / kept, spread * np.sqrt(1 / kept - 1)
    if (empty := np.isinf(data.sd)).any():
        value, error = np.where(empty, prior, value), np.where(empty, _USELESS * spread, error)
    if not np.isscalar(data.scale):
        value, error = prior + (value - prior) / data.scale, error / data.scale
    return Calibrated(value, error, data.given, corr=data.corr)


def _marginal(
    predictor: Predictor, units: Units, mean: Array, sd: Array, factors: Sequence[Factor] = ()
) -> Marginal:
    sd = np.where(sd > _NEGLIGIBLE * predictor.resolution, sd, 0)
    logged = predictor.spec.error == "multiplicative"
    return Marginal(mean, sd, units, logged, predictor.centre, predictor.resolution, (*factors,))


def _shaped(
    predictor: Predictor,
    units: Units,
    data: Calibrated,
    own: NormalReading,
    posterior: _Normal,
    prior: _Normal,
) -> Marginal:
    """Replace the normal prior of `posterior`, and its `own` normal reading, by the real ones."""
    distribution, (mean, sd) = predictor.distribution, posterior
    if distribution is None and data.is_normal:
        return _marginal(predictor, units, mean, sd)
    exposure: Factor = NormalExposure(*prior)
    if distribution is not None:
        exposure = Exposure(distribution, prior.mean, data.scale)
        if distribution.centre is not None:
            # This is the distribution of x itself, so the covariates count as evidence instead.
            exposure = Exposure(distribution, 0 * mean)
            prior = _Normal(0 * mean + predictor.centre, 0 * mean + predictor.spread)
    # Dividing the prior out leaves one reading, which stands for other predictors' readings too.
    kept = np.maximum(1 - (sd / prior.sd) ** 2, 1e-6)
    reading = NormalReading(prior.mean + (mean - prior.mean) / kept, sd / np.sqrt(kept))
    if data.alone is not None:
        rough = _marginal(predictor, units, *data.alone.moments)
        return data.alone.marginal(rough, _beyond(reading, own, prior))
    if data.factor is not None:
        factors = [data.factor, exposure, *_beyond(reading, own, prior)]
        return _marginal(predictor, units, *product_moments(factors, *data[:2], *prior), factors)
    if predictor.has_joint_shape:
        mean, sd = product_moments([reading, exposure], reading.value, reading.sd, *prior)
    elif distribution is not None and distribution.centre is not None:
        kept = distribution.spread**2 / (distribution.spread**2 + reading.sd**2)
        mean = distribution.centre + kept * (reading.value - distribution.centre)
        sd = reading.sd * np.sqrt(kept)
    return _marginal(predictor, units, mean, sd, [reading, exposure])


def _beyond(total: NormalReading, own: NormalReading, prior: _Normal) -> list[Factor]:
    """What `total` says of x that `own` does not, if anything."""
    whole, part = (np.where(each.sd, each.sd, np.inf) ** -2 for each in (total, own))
    matters = (whole - part) * prior.sd**2 > 1e-4 * (1 + part * prior.sd**2 * 1e-2)
    if not matters.any():
        return []
    precision = np.where(matters, whole - part, (_USELESS * prior.sd) ** -2)
    pull = whole * (total.value - prior.mean) - part * (own.value - prior.mean)
    return [NormalExposure(prior.mean + matters * pull / precision, precision**-0.5)]


def as_regression(
    data: Calibrated, coef: Array, variance: float, matched: bool
) -> tuple[Regression, Calibrated]:
    """A fit by likelihood, in the form from which covariances between predictors are estimated."""
    plain = equivalent(data, coef @ data.given, variance**0.5, matched)
    return Regression(coef, variance, 1 / (variance + plain.sd**2), np.zeros((len(coef), 0))), plain

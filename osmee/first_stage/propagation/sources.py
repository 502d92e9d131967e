"""List every source of uncertainty in the first stage, as independent changes of one SD.

There are three sources: the sampling error of each model, the choice between the general and the
textbook model, and the shape of an error of which only the size is known.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from osmee.common.arrays import Array, least_squares_fit
from osmee.data.sample import Sample
from osmee.first_stage.exposure.normality import non_normality
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.predictor import Term
from osmee.first_stage.propagation.influence import error_influences
from osmee.quadrature.grid import normal_scores
from osmee.quadrature.posterior import Influence, Posterior

_COSINES = 6


def first_stage_influences(
    model: ErrorModel, sample: Sample, posterior: Posterior
) -> Iterator[Influence]:
    """Give the effect of each source of uncertainty on the rows' true values.

    `posterior` is that of the sample under the model.
    """
    yield from of_sampling(model, sample)
    yield from _of_model_choice(model, sample)
    yield from of_unknown_shapes(model, sample, posterior)
    if model.classes is not None and posterior.classes is not None:
        yield from model.classes.influences(sample.recorded, posterior.classes)


def of_the_true_moments(posterior: Posterior) -> Iterator[Influence]:
    """Give the uncertainty of the sample's true mean and variance, which remains in a known model.

    If the sum of h(x) is one SD above its expectation, each unit's distribution is tilted by h(x)
    over that SD. Here h is x, and then (x - mean)^2 / 2.
    """
    for q in posterior.noisy:
        marginal = posterior.marginals[q]
        units, variance = marginal.units, marginal.sd**2
        deviation = marginal.mean - np.average(marginal.mean, weights=units.counts)
        sd = np.sqrt(units.counts @ variance)
        yield Influence({q: units.to_rows(variance / sd)}, {})
        sd = np.sqrt(units.counts @ (variance * deviation**2 + variance**2 / 2))
        shift, stretch = units.to_rows(np.array([variance * deviation, variance / 2]) / sd)
        yield Influence({q: shift}, {q: stretch})


def of_sampling(model: ErrorModel, sample: Sample) -> Iterator[Influence]:
    for part, shares in model.parts:
        for influence in error_influences(part, sample.readings, sample.counts):
            yield from _weighted(influence, shares)


def _weighted(influence: Influence, shares: Array) -> Iterator[Influence]:
    """Scale one model's influence by each predictor's share in that model, if any is left.

    Its variance is multiplied by the share. So is each unit's pull, since the units pull on both
    models at once.
    """
    if largest := max(shares[[*influence.mean]], default=0):
        mean, log_sd = (
            {q: shares[q] ** 0.5 * v for q, v in each.items()} for each in influence[:2]
        )
        scores = None if influence.scores is None else largest**0.5 * influence.scores
        yield influence._replace(mean=mean, log_sd=log_sd, scores=scores)


def _of_model_choice(model: ErrorModel, sample: Sample) -> Iterator[Influence]:
    """Give the uncertainty of the choice between the general model and the textbook one.

    A choice with the chance p has an SD of sqrt(p (1 - p)) times the gap between the models.
    """
    shares = model.parts[0][1]
    if model.textbook is None or not (shares * (1 - shares)).any():
        return
    general, textbook = (part for part, _ in model.parts)
    posteriors = [_on_working_scale(each.posterior(sample)) for each in (general, textbook)]
    for q in map(int, np.flatnonzero(shares * (1 - shares))):
        (mean, sd), (other_mean, other_sd) = (each.moments(q) for each in posteriors)
        size = np.sqrt(shares[q] * (1 - shares[q]))
        variance = shares[q] * sd**2 + (1 - shares[q]) * other_sd**2
        stretch = (sd**2 - other_sd**2) / (2 * np.where(variance, variance, 1))
        yield Influence({q: size * (mean - other_mean)}, {q: size * stretch})


def _on_working_scale(posterior: Posterior) -> Posterior:
    marginals = (replace(each, logged=False) for each in posterior.marginals)
    return replace(posterior, marginals=tuple(marginals))


def of_unknown_shapes(
    model: ErrorModel, sample: Sample, posterior: Posterior
) -> Iterator[Influence]:
    """Give the uncertainty about the shapes of those errors of which only the size is known."""
    for q, term in enumerate(model.terms(sample.readings, sample.counts)):
        if term.predictor.model_weights.shape_sd:
            yield from _random_walks(q, term, posterior, term.predictor.model_weights.shape_sd)


def of_the_shape_of_x(
    model: ErrorModel, sample: Sample, posterior: Posterior, predictor: int
) -> Iterator[Influence]:
    """Give the uncertainty about the shape of x.

    Repeats identify the mean and the variance of x, but its shape rests on the model.

    A curve hardly depends on that, but a percentile does. So it is as much in doubt as under an
    error of unknown shape, unless the formula states the error's.
    """
    term = model.terms(sample.readings, sample.counts)[predictor]
    spec, read = term.predictor.spec, term.data.number > 0
    if spec.learns_shape and spec.error_source == "repeats" and term.predictor.is_noisy:
        size = non_normality(term.data.mean[read], term.units.counts[read])
        yield from _random_walks(predictor, term, posterior, size)


def _random_walks(q: int, term: Term, posterior: Posterior, size: float) -> Iterator[Influence]:
    """Let E[x | w] and log SD(x | w) each vary as a random walk over the ranks of the readings.

    The walk is the sum of cos(j pi rank) / j, each with a standard normal coefficient. The means
    keep their regression on the reading and the covariates, which the error's SD does fix.
    """
    units, sd, data = posterior.marginals[q].units, posterior.marginals[q].sd, term.summary
    is_read = np.isfinite(data.sd) & (data.sd > 0)
    reading, counts = np.where(is_read, data.value, 0), units.counts * is_read
    rank = ndtr(np.interp(reading, *normal_scores(reading, counts)))
    known = np.vstack([data.given, reading])
    for order in range(1, _COSINES + 1):
        wave = np.cos(order * np.pi * rank) / order
        bend = wave - least_squares_fit(wave, known, counts)
        yield Influence({q: units.to_rows(size * is_read * sd * bend)}, {})
        yield Influence({}, {q: units.to_rows(size * is_read * wave)})

"""The likelihood of readings from a sample that was cut on the reading.

Given its reading, a unit's true value has the same distribution as it would without the cut. Only
the estimate of p(x | z) must allow for it: each unit's likelihood is divided by

    P(low < w < high | z) = P(w < high | z) - P(w < low | z).

Each of those is the likelihood of a reading that is known only to be under a limit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.likelihood.readings_likelihood import Integral, ReadingsLikelihood, outer_sum
from osmee.first_stage.likelihood.readings_model import Contribution, Criterion, ReadingsModel
from osmee.first_stage.likelihood.study import Study

#: The cells reach this many SDs of x, with this many to each SD unless the error needs more.
_REACH, _CELLS_PER_SD, _MOST_CELLS = 5, 8, 400


def _common_cells(study: Study, near: ReadingsModel, prior: Exposure) -> Array | None:
    """Give the edges of even cells, or None if some reading is too precise for them.

    On the same cells, the two integrals make the exact likelihood of a discrete x. On different
    nodes, a flexible shape could gain from the difference between their errors.
    """
    (value, sd), (mean, spread) = (
        near.error.summarise(study.data),
        prior.regression(study.covariates),
    )
    seen = np.isfinite(sd)
    ends = np.concatenate([value[seen], mean - _REACH * spread, mean + _REACH * spread])
    width = min(sd[seen].min(), spread.min() / _CELLS_PER_SD)
    if np.ptp(ends) > _MOST_CELLS * width:
        return None
    # The ratio is often a whole number, which rounding must not take to the one below.
    return np.linspace(ends.min(), ends.max(), int(np.ptp(ends) / width + 1e-6) + 2)


class SelectedLikelihood(Criterion):
    def __init__(self, study: Study, near: ReadingsModel, prior: Exposure) -> None:
        def beyond(limit: float, is_above: bool) -> ReadingsLikelihood:
            ones = np.ones(len(study.data.value), bool)
            parts = {"value": limit * ones, "is_limit": ones, "is_above": ones & is_above}
            censored = replace(study, data=replace(study.data, **parts))
            return ReadingsLikelihood(censored, near, prior, cells)

        assert study.spec.selected is not None
        low, high = study.spec.selected
        cells = _common_cells(study, near, prior) if near.exposure.is_transformed else None
        self.study, self._readings = study, ReadingsLikelihood(study, near, prior, cells)
        self._wider = beyond(low, True) if high == np.inf else beyond(high, False)
        self._excluded = beyond(low, False) if np.isfinite([low, high]).all() else None

    def contributions(self, model: ReadingsModel, axes: Array) -> Iterator[Contribution]:
        log_chance, by_chance = self._by_unit(self._wider, model, axes)
        if self._excluded is not None:
            log_excluded, by_excluded = self._by_unit(self._excluded, model, axes)
            share = np.minimum(np.exp(log_excluded - log_chance), 1 - 1e-9)
            log_chance = log_chance + np.log1p(-share)
            by_chance = (by_chance - share * by_excluded) / (1 - share)
        log_density, by_density = self._by_unit(self._readings, model, axes)
        scores, weights = by_density - by_chance, self.study.counts * self.study.weights
        value = float((log_density - log_chance) @ weights)
        yield Contribution(np.arange(len(weights)), value, scores, outer_sum(scores, weights))

    def _by_unit(
        self, likelihood: ReadingsLikelihood, model: ReadingsModel, axes: Array
    ) -> tuple[Array, Array]:
        """Give the (u,) log likelihoods, and their (D, u) derivatives along the axes."""

        def with_scores(integral: Integral) -> tuple[Array, Array]:
            return integral.log_likelihood, integral.scores(integral.chances, axes)

        size = len(self.study.counts)
        values, scores = np.zeros(size), np.zeros((axes.shape[1], size))
        for units, found in likelihood.integrals(model, with_scores):
            values[units], scores[:, units] = found
        return values, scores

"""A weighted sample that stands for very many units with one reading.

Those units say little of the error, but each costs as much as a unit that shows it. So the search
keeps all that show it and a sample of the rest. That sample alone would miss the whole study's
maximum by several SEs. Its weights are therefore calibrated, as a survey's are, so that its total
score is the whole study's under a model near the maximum. Each time takes a pass over all units.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from osmee.common.arrays import Array
from osmee.first_stage.likelihood.readings_likelihood import outer_sum
from osmee.first_stage.likelihood.readings_model import Criterion, ReadingsModel
from osmee.first_stage.likelihood.study import Study

#: The size of the sample. Fewer than three times as many units are not worth thinning.
_SAMPLED_UNITS = 15_000
_RAKING_STEPS = 20


def _is_plain(study: Study) -> Array:
    return np.asarray(~(study.checked | study.outside) & (study.counts * study.weights > 0))


def thinned(study: Study) -> Study:
    """Keep the units that show the error, and a systematic sample of the others if they are many.

    A unit whose reading has the normal score z is kept with a chance in proportion to
    exp(z^2 / 4), so that the tails are well covered.
    """
    is_plain = _is_plain(study)
    if is_plain.sum() < 3 * _SAMPLED_UNITS:
        return study
    plain = np.flatnonzero(is_plain)[np.argsort(study.data.mean[is_plain])]
    z = ndtri((np.arange(len(plain)) + 0.5) / len(plain))
    sizes = (study.counts * study.weights)[plain] * np.exp(z**2 / 4)
    chances, is_kept = np.ones(len(is_plain)), ~is_plain & (study.weights > 0)
    chances[plain] = np.minimum(_SAMPLED_UNITS * sizes / sizes.sum(), 1)
    is_kept[plain] = np.diff(np.round(chances[plain].cumsum()), prepend=0) > 0
    weighted = replace(study, counts=study.counts / chances, stands_for=study)
    return weighted.take(np.flatnonzero(is_kept))


def calibrated(sample: Criterion, whole: Criterion, model: ReadingsModel, axes: Array) -> Study:
    """Reweigh a `thinned` study so that its plain units have the whole's number and total score."""
    study, is_plain = sample.study, _is_plain(sample.study)
    weights = whole.study.counts * whole.study.weights * _is_plain(whole.study)
    total = sum(part.scores @ weights[part.units] for part in whole.contributions(model, axes))
    scores = np.vstack([study.weights, sample.unit_scores(model, axes)])[:, is_plain]
    counts = study.counts.copy()
    counts[is_plain] = _raked(counts[is_plain], scores, np.append(weights.sum(), total))
    return replace(study, counts=counts)


def _raked(counts: Array, values: Array, totals: Array) -> Array:
    """Multiply counts by exp(a' value), with the a that gives (D, m) values these totals.

    A slight ridge on a keeps it finite where the sample cannot reach a total.
    """
    ridge = 1e-8 * (values**2 @ counts) + 1e-12
    a, raked = np.zeros(len(values)), counts
    for _ in range(_RAKING_STEPS):
        shortfall = totals - values @ raked - ridge * a
        step = np.linalg.solve(outer_sum(values, raked) + np.diag(ridge), shortfall)
        largest = np.abs(step @ values).max()
        a += step / max(largest, 1)
        raked = counts * np.exp(a @ values)
        if largest < 1e-3:
            break
    return raked

"""An error's shape in plain words. Nothing here moves an estimate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from osmee.common.arrays import Array
from osmee.formula.specs import ErrorSpec

#: The least that is worth a mention: a ratio of SDs or slopes, a skewness, an excess kurtosis.
_RATIO, _SKEWNESS, _KURTOSIS = 1.25, 0.3, 1.0


def sentence(features: Sequence[str]) -> str:
    """Join features into one sentence. Each of them completes "the error ..."."""
    if not features:
        return ""
    *first, last = features
    return f"the error {', '.join(first)}{' and ' * bool(first)}{last}"


def unequal_columns(spec: ErrorSpec, log_sds: Array) -> list[str]:
    """Say whether the columns of repeats differ in their error.

    `log_sds` has one entry for each.
    """
    if np.ptp(log_sds) < np.log(_RATIO):
        return []
    most, least = (spec.column_name(int(at)) for at in (log_sds.argmax(), log_sds.argmin()))
    return [
        f"has {np.exp(np.ptp(log_sds)):.2g} times the SD in column {most} that it has in {least}"
    ]


def shape_features(x: Array, readings: Array, chances: Array, is_unbiased: bool) -> list[str]:
    """List the notable features of the error's shape.

    They are read from the (M, k) chances of M readings, at k rising true values that are equally
    common.
    """
    mean = readings @ chances
    errors = readings[:, None] - mean
    sd = np.sqrt((errors**2 * chances).sum(axis=0))
    skewness, kurtosis = (((errors / sd) ** power * chances).sum(0).mean() for power in (3, 4))
    features = []
    if abs(skewness) > _SKEWNESS:
        features.append(f"is skewed to the {'right' if skewness > 0 else 'left'}")
    elif kurtosis - 3 > _KURTOSIS:
        features.append("has heavy tails")
    if sd.max() > _RATIO * sd.min():
        places = ["low", *["middling"] * (len(x) - 2), "high"]
        most, least = places[sd.argmax()], places[sd.argmin()]
        where = f"at {most} true values as at {least} ones" if most != least else "in places"
        features.append(f"is about {sd.max() / sd.min():.2g} times as large {where}")
    features = features or ["is close to normal"]
    if not is_unbiased and np.ptp(x) > 0:
        bend = mean - np.polyval(np.polyfit(x - x.mean(), mean, 1), x - x.mean())
        is_curved = np.ptp(bend) > (_RATIO - 1) / 4 * np.ptp(mean)
        features[-1] += f", around a {'curved' if is_curved else 'nearly straight'} calibration"
    return features

"""How the sampling error of the error model moves each row's distribution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array
from osmee.calibration.error_model import ErrorModel, PredictorSet, calibrate, working_scale
from osmee.data.readings import Readings, Units
from osmee.exposure.distribution import Exposure
from osmee.exposure.normal import Calibrated, JointNormal, regress
from osmee.measurement.design import DELTA
from osmee.quadrature.factor import NormalReading
from osmee.quadrature.posterior import Influence


def error_influences(
    model: ErrorModel, readings: Sequence[Readings], counts: Array
) -> Iterator[Influence]:
    data, units = model.calibrated(readings, counts)
    for group in model.sets:
        own = [data[q] for q in group.members]
        if group.normal is None or not any(each.sd.any() for each in own):
            continue
        base = dict(zip(group.members, model.marginals(group, own, units)[0], strict=True))
        for normal, moved_data in _perturbed(model, group, group.normal, readings, own, units):
            moved = model.marginals(replace(group, normal=normal), moved_data, units)[0]
            influence = Influence({}, {})
            for (q, old), new in zip(base.items(), moved, strict=True):
                influence.mean[q] = units[q].to_rows(new.mean - old.mean) / DELTA
                stretch = (new.sd - old.sd) / np.where(old.sd, old.sd, 1)
                influence.log_sd[q] = units[q].to_rows(stretch) / DELTA
            yield influence
        for q, marginal in base.items():
            if marginal.factors:
                reading, exposure = marginal.factors[:2]
                assert isinstance(reading, NormalReading) and isinstance(exposure, Exposure)
                residual = reading.value - exposure.shift
                effects = exposure.distribution.shape_effects(residual, reading.sd)
                for mean, log_sd in zip(*map(units[q].to_rows, effects), strict=True):
                    yield Influence({q: mean}, {q: log_sd})


def _perturbed(
    model: ErrorModel,
    group: PredictorSet,
    normal: JointNormal,
    readings: Sequence[Readings],
    data: list[Calibrated],
    units: Sequence[Units],
) -> Iterator[tuple[JointNormal, list[Calibrated]]]:
    counts = units[group.members[0]].counts
    fits = [regress(each, counts) for each in data]
    for moved in normal.perturbed(fits, data, counts):
        yield moved, data
    # A different error variance also changes the distribution of x that is estimated from the
    # readings.
    before = JointNormal.from_regressions(fits, data, counts, group.error_corr)
    for place, q in enumerate(group.members):
        predictor = model.predictors[q]
        for design in predictor.design.perturbed():
            new_data, new_fits = list(data), list(fits)
            working = working_scale(predictor.spec, readings[q])
            new_data[place] = calibrate(design, working, units[q])
            new_fits[place] = regress(new_data[place], counts)
            after = JointNormal.from_regressions(new_fits, new_data, counts, group.error_corr)
            covariance = normal.covariance + after.covariance - before.covariance
            yield replace(after, covariance=covariance), new_data

"""How the sampling error of the error model moves each row's distribution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from osmee._arrays import Array
from osmee.calibration.error_model import ErrorModel, PredictorSet, as_regression
from osmee.calibration.predictor import Predictor, informative_units, working_scale
from osmee.data.readings import Readings, Units
from osmee.exposure.distribution import Exposure, TabulatedDistribution
from osmee.exposure.normal import Calibrated, JointNormal, regress
from osmee.exposure.spread import Spread
from osmee.measurement.design import DELTA
from osmee.measurement.general import GeneralError
from osmee.measurement.regression import RegressionCalibration
from osmee.quadrature.factor import NormalReading
from osmee.quadrature.posterior import Influence

#: A set's normal model and its members, with some estimate moved by `DELTA` standard errors,
#: and how far each unit moved that estimate.
_Moved = tuple[JointNormal, dict[int, Predictor], Array | None]


def error_influences(
    model: ErrorModel, readings: Sequence[Readings], counts: Array
) -> Iterator[Influence]:
    data, units = model.calibrated(readings, counts)
    for group in model.sets:
        own = [data[q] for q in group.members]
        for q in group.members:
            yield from _of_regression(model.predictors[q], q, readings[q], units[q])
        if group.normal is None or not any(each.sd.any() for each in own):
            continue
        for q in group.members:
            yield from _of_own_model(model.predictors[q], q, data[q], units[q])
        if len(own) == 1 and own[0].alone is not None:
            continue
        base = dict(zip(group.members, model.marginals(group, own, units)[0], strict=True))
        for normal, changed, scores in _perturbed(model, group, group.normal, readings, own, units):
            predictors = tuple(changed.get(q, each) for q, each in enumerate(model.predictors))
            again = [
                changed[q].calibrate(readings[q], units[q]) if q in changed else data[q]
                for q in group.members
            ]
            moved = ErrorModel(predictors, ()).marginals(
                replace(group, normal=normal), again, units
            )
            influence = Influence({}, {}, *units[group.members[0]].by_row(scores))
            for (q, old), new in zip(base.items(), moved[0], strict=True):
                influence.mean[q] = units[q].to_rows(new.mean - old.mean) / DELTA
                stretch = (new.sd - old.sd) / np.where(old.sd, old.sd, 1)
                influence.log_sd[q] = units[q].to_rows(stretch) / DELTA
            yield influence
        for q, marginal in base.items():
            match marginal.factors:
                case NormalReading() as reading, Exposure() as exposure:
                    scale = exposure.scale
                    residual, sd = (reading.value - exposure.shift) / scale, reading.sd / scale
                    means, log_sds = exposure.distribution.shape_effects(residual, sd)
                    for mean, log_sd in zip(means * scale, log_sds, strict=True):
                        yield Influence({q: units[q].to_rows(mean)}, {q: units[q].to_rows(log_sd)})


def _of_own_model(
    predictor: Predictor, number: int, data: Calibrated, units: Units
) -> Iterator[Influence]:
    """A predictor with its own model of x has these in closed form."""
    if data.alone is None or predictor.directions is None:
        return
    means, log_sds = map(units.to_rows, data.alone.effects(predictor.directions.T))
    for at, (mean, log_sd) in enumerate(zip(means, log_sds, strict=True)):
        scores = None if predictor.unit_influences is None else predictor.unit_influences[at]
        yield Influence({number: mean}, {number: log_sd}, *units.by_row(scores))


def _of_regression(
    predictor: Predictor, number: int, readings: Readings, units: Units
) -> Iterator[Influence]:
    design = predictor.design
    if not isinstance(design, RegressionCalibration) or predictor.directions is None:
        return
    mean, sd = design.calibrate(readings, units)
    for at, direction in enumerate(predictor.directions):
        new_mean, new_sd = design.moved(DELTA * direction).calibrate(readings, units)
        changes = {number: (new_mean - mean) / DELTA}, {number: np.log(new_sd / sd) / DELTA}
        scores = None if predictor.unit_influences is None else predictor.unit_influences[at]
        yield Influence(*changes, *units.by_row(scores))


def _perturbed(
    model: ErrorModel,
    group: PredictorSet,
    normal: JointNormal,
    readings: Sequence[Readings],
    data: list[Calibrated],
    units: Sequence[Units],
) -> Iterator[_Moved]:
    members = [model.predictors[q] for q in group.members]
    rows = units[group.members[0]].row_counts
    counts = informative_units(
        [readings[q] for q in group.members], [each.design for each in members], rows
    ).counts
    by_moments = [each.directions is None for each in members]
    pairs = [
        (regress(own, counts), own) if plain else as_regression(own, coef, variance, len(data) > 1)
        for own, plain, coef, variance in zip(
            data, by_moments, normal.coef, normal.covariance.diagonal(), strict=True
        )
    ]
    fits, data = [fit for fit, _ in pairs], [own for _, own in pairs]
    for moved, scores in normal.perturbed(fits, data, counts, by_moments):
        yield moved, {}, scores
    before = JointNormal.from_regressions(fits, data, counts, group.error_corr)
    for place, (q, predictor) in enumerate(zip(group.members, members, strict=True)):
        if predictor.exposure is not None:
            continue
        moves = predictor.unit_influences
        for at, direction in enumerate(
            () if predictor.directions is None else predictor.directions
        ):
            moved, changed = _along(DELTA * direction, normal, place, predictor)
            yield moved, {q: changed}, None if moves is None else moves[at]
        # Another error variance also changes what the readings imply about x.
        own = predictor.design.influences(working_scale(predictor.spec, readings[q]), units[q])
        for design, scores in zip(predictor.design.perturbed(), own, strict=True):
            changed, new_data, new_fits = replace(predictor, design=design), list(data), list(fits)
            new_data[place] = changed.calibrate(readings[q], units[q])
            new_fits[place] = regress(new_data[place], counts)
            after = JointNormal.from_regressions(new_fits, new_data, counts, group.error_corr)
            covariance = normal.covariance + after.covariance - before.covariance
            coef = tuple(
                map(lambda own, new, old: own + new - old, normal.coef, after.coef, before.coef)
            )
            yield replace(after, coef=coef, covariance=covariance), {q: changed}, scores


def _along(
    change: Array, normal: JointNormal, place: int, predictor: Predictor
) -> tuple[JointNormal, Predictor]:
    design, scaling, distribution = predictor.design, predictor.scaling, predictor.distribution
    assert isinstance(design, GeneralError) and scaling is not None
    sizes = np.cumsum([design.n_parameters, len(normal.coef[place]), len(scaling.coef)])
    own, mean, log_sd, log_density = np.split(change, sizes)
    if len(log_density):
        assert isinstance(distribution, TabulatedDistribution)
        distribution = replace(distribution, log_density=distribution.log_density + log_density)
    # The limits are for new rows. They must not stop the data's own rows from moving.
    scaling = Spread(scaling.coef + log_sd, -np.inf, np.inf)
    coef = (*normal.coef[:place], normal.coef[place] + mean, *normal.coef[place + 1 :])
    changed = replace(
        predictor, design=design.moved(own), scaling=scaling, distribution=distribution
    )
    return replace(normal, coef=coef), changed

"""Every way in which the model of the readings may move, as groups of axes with their priors.

The textbook's own parameters get weak priors. Each of the others is a departure, which
`study` shrinks. What the formula states is simply left out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from osmee.common.regression import standardised_covariates
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.likelihood.readings_model import ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.tunable import (
    COEFFICIENT,
    LOG_SD,
    Move,
    departure,
    functions_of_cells,
)
from osmee.first_stage.search.empirical_bayes import Group


def groups(model: ReadingsModel, study: Study) -> list[Group]:
    error, exposure = model
    moves = [(move, error.n_parameters) for move in _of_exposure(exposure, study)]
    moves += [(move, 0) for move in error.moves(study)] if study.shows_error else []
    found = [Group(m.among(model.n_parameters, first), m.sd, m.is_departure) for m, first in moves]
    return [group for group in found if group.axes.any()]


def _of_exposure(exposure: Exposure, study: Study) -> Iterator[Move]:
    at, spec = exposure.places, study.spec
    mean, log_sd = (standardised_covariates(each, study.counts)[1] for each in study.covariates)
    mean = mean * float(np.exp(exposure.log_sd[0]))
    # The covariates come first, then any functions of the stated SE, then the outside study's mark.
    covariates, last = len(study.data.given), len(mean) - study.outside.any()
    yield Move(at["coef"], mean[:, :covariates], COEFFICIENT)
    yield departure(at["coef"], mean[:, covariates:last])
    yield Move(at["log_sd"], log_sd[:, 0], LOG_SD)
    varying = log_sd[:, 1 : len(log_sd) - study.outside.any()]
    if spec.spread is not None:
        yield Move(at["log_sd"], varying, LOG_SD)
    elif isinstance(spec.x_dist, str):
        # A line's rows are weighed by their SEs, so the spread by SE matters even without shapes.
        yield departure(at["log_sd"], varying[:, 0 if study.has_shapes else covariates - 1 :])
    if study.outside.any():
        # People who were validated on the same covariates may well be like the main study's.
        is_alike = spec.truth is not None and study.has_covariates
        yield Move(at["coef"], block_diag(mean[:, -1:], log_sd[:, -1:]), LOG_SD, is_alike)
    if exposure.is_transformed:
        yield departure(at["log_slopes"], functions_of_cells(len(exposure.log_slopes)))

"""Every way in which the model of the readings may move, as groups of axes with their priors.

The textbook's own parameters get weak priors. Each of the others is a departure, which
`evidence` shrinks. What the formula states is simply left out. Axes are in SDs or on a log scale,
so that no prior depends on the origin or the units of a column.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from osmee._arrays import Array, weighted_variance
from osmee.calibration.evidence import Group
from osmee.calibration.readings_model import ReadingsModel
from osmee.calibration.study import Study
from osmee.exposure.normal import standardised_covariates
from osmee.formula.specs import ErrorSpec
from osmee.measurement.general import DF, RATIOS, SCALE, GeneralError
from osmee.measurement.learned import LearnedError
from osmee.quadrature.grid import cell_of, normal_scores

#: Prior SDs that only keep a parameter finite: of a log SD, and of a coefficient in SDs.
_LOG_SD, _COEFFICIENT = 3.0, 100.0
#: Where the search for a departure's SD begins.
_FIRST_SD = 1.0
_COSINES = 12


class _Axes:
    """Makes the groups for one part of a model, whose parameters start at `first` among all."""

    def __init__(self, model: ReadingsModel, first: int) -> None:
        self.size, self.first = model.n_parameters, first

    def weak(self, at: slice | int, axes: Array, sd: float) -> Group:
        """`axes` is (r, k) for the r parameters `at`, or (r,) for a single axis."""
        axes = axes[:, None] if axes.ndim == 1 else axes
        start = at.start if isinstance(at, slice) else at
        full = np.zeros((self.size, axes.shape[1]))
        full[self.first + start :][: len(axes)] = axes
        return Group(full, sd)

    def departure(self, at: slice | int, axes: Array) -> Group:
        return self.weak(at, axes, _FIRST_SD)._replace(is_departure=True)


def groups(model: ReadingsModel, study: Study) -> list[Group]:
    error, spec = model.error, study.spec
    found = [*_of_exposure(model, study, spec)]
    if isinstance(error, LearnedError):
        found += _of_learned_error(error, _Axes(model, 0), study)
    elif study.shows_error:
        found += _of_formula(error, _Axes(model, 0), study, spec)
    return [group for group in found if group.axes.any()]


def smooth_functions(position: Array, counts: Array) -> Array:
    """(n, k) functions of a position from 0 to 1, with mean 0: a line, and then cosines.

    The cosine of order j is divided by j^2. Equal priors on the coefficients then make the slope of
    their sum a random walk, which is the prior behind a cubic spline.
    """
    order = np.arange(2, _COSINES + 1)
    cosines = 2 * np.cos(np.pi * position[:, None] * order) / order**2
    functions = np.column_stack([2 * position - 1, cosines])
    return functions - counts @ functions / counts.sum()


def _of_cells(cells: int) -> Array:
    """Cells are even in their normal scores, so the middle ones hold most of the units."""
    position = (np.arange(cells) + 0.5) / cells
    return smooth_functions(position, np.exp(-20 * (position - 0.5) ** 2))


def _of_exposure(model: ReadingsModel, study: Study, spec: ErrorSpec) -> Iterator[Group]:
    exposure, axes = model.exposure, _Axes(model, model.error.n_parameters)
    at, spread = exposure.places, float(np.exp(exposure.log_sd[0]))
    mean, log_sd = (standardised_covariates(each, study.counts)[1] for each in study.covariates)
    mean = mean * spread
    # The covariates come first, then any functions of the stated SE, then the outside study's mark.
    covariates, last = len(study.data.given), len(mean) - study.outside.any()
    yield axes.weak(at["coef"], mean[:, :covariates], _COEFFICIENT)
    yield axes.departure(at["coef"], mean[:, covariates:last])
    yield axes.weak(at["log_sd"], log_sd[:, 0], _LOG_SD)
    varying = log_sd[:, 1 : len(log_sd) - study.outside.any()]
    if spec.spread is not None:
        yield axes.weak(at["log_sd"], varying, _LOG_SD)
    elif isinstance(spec.x_dist, str):
        # A line's rows are weighed by their SEs, so the spread by SE matters even without shapes.
        yield axes.departure(at["log_sd"], varying[:, 0 if study.has_shapes else covariates - 1 :])
    if study.outside.any():
        # People who were validated on the same covariates may well be like the main study's.
        own = axes.weak(at["coef"], mean[:, -1], _LOG_SD), axes.weak(at["log_sd"], log_sd[:, -1], 1)
        alike = spec.truth is not None and study.has_covariates
        yield Group(np.hstack([each.axes for each in own]), _LOG_SD, alike)
    if not exposure.is_normal:
        yield axes.departure(at["log_slopes"], _of_cells(len(exposure.log_slopes)))


def _contrasts(columns: int) -> Array:
    return np.eye(columns) - 1 / columns


def _calibration_axes(study: Study) -> Array:
    """Of the covariates that may shift a reading, in their SDs, after the constant."""
    return standardised_covariates(study.data.given, study.counts)[1][:, 1:]


def _of_formula(error: GeneralError, axes: _Axes, study: Study, spec: ErrorSpec) -> Iterator[Group]:
    yield axes.weak(SCALE, np.ones(1), _LOG_SD)
    if spec.error_dist == "t":
        yield axes.weak(DF, np.ones(1), _LOG_SD)
    yield axes.departure(RATIOS, np.eye(len(error.ratios)))
    if len(error.line):
        slope_at, size = RATIOS + len(error.ratios), error.sigma
        truth = study.data.truth[study.checked]
        spread = weighted_variance(truth, study.counts[study.checked]) ** 0.5
        line = np.array([[1 / spread, 0], [-error.centre / spread, 1]])
        yield axes.weak(slope_at, size * line, _COEFFICIENT)
        if study.calibrates_on_covariates:
            yield axes.weak(slope_at + 1, size * _calibration_axes(study), _COEFFICIENT)


def _of_learned_error(error: LearnedError, axes: _Axes, study: Study) -> Iterator[Group]:
    at, cells, data = error.places, len(error.log_sd), study.data
    counts = np.bincount(cell_of(error.bin_edges, data.value), data.weight, len(error.bin_means))
    scores = normal_scores(error.bin_means, counts + 1e-3)[1]
    by_cell = _of_cells(cells)
    yield axes.weak(at["log_sd"], np.ones(cells), _LOG_SD)
    yield axes.departure(at["log_ratios"], _contrasts(len(error.log_ratios)))
    yield axes.departure(at["shape"], np.array([0.0, 1.0]))  # its tails, since T gives its skew
    yield axes.departure(at["log_slopes"], np.eye(len(counts))[:, 1:-1])._replace(sd=0.1)
    position = (scores - scores[0]) / np.ptp(scores)
    yield axes.departure(at["log_slopes"], smooth_functions(position, counts))
    yield axes.departure(at["log_sd"], by_cell)
    if not error.is_unbiased:
        middle, size = error.location[cells // 2], float(error.sds.max())
        line = np.column_stack([np.full(cells, size), (error.location - middle) / 10])
        quartiles = error.location[[2 * cells // 5, 3 * cells // 5]]
        yield axes.weak(at["location"], line, _COEFFICIENT)
        yield axes.departure(at["location"], np.hypot(np.ptp(quartiles), size) * by_cell)
    if len(error.covariate_coef):
        yield axes.weak(at["covariate_coef"], error.sds.max() * _calibration_axes(study), _LOG_SD)

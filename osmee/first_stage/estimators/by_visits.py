"""Fit the shifts of the occasions, and the subjects' paths, by a mixed model of single readings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from osmee.bases import LEAST_K, centred_spline
from osmee.common.arrays import Array, inverse_root, robust_sd, weighted_variance
from osmee.common.errors import OsmeeError
from osmee.common.regression import standardised_covariates
from osmee.data.readings.history import History
from osmee.data.readings.reading_arrays import Readings
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.fitted.mixed_model import (
    ERROR,
    LEVEL,
    N_VARIANCES,
    NO_SWING,
    OF_A_LINE,
    MixedFit,
    MixedModel,
)
from osmee.first_stage.fitted.predictor import Predictor, TermEstimate, working_scale
from osmee.first_stage.fitted.visit_model import Paths, Shifts
from osmee.first_stage.measurement.estimates import Uncertainty, small_sample_factor
from osmee.first_stage.measurement.moments import MIN_VALIDATED, rows_are_repeats
from osmee.first_stage.measurement.parametric import ParametricError
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.first_stage.search.model_weights import weight_of
from osmee.formula.specs import ErrorSpec

#: The dimension of the mean's spline in time.
_TREND_K = 6


def fit_shifts(spec: ErrorSpec, recorded: Readings, counts: Array) -> tuple[Shifts, float]:
    """Fit the mixed model reading = covariates + occasion's shift + unit's level + error.

    Also returns how many of the repeats' degrees of freedom the shifts have used.
    """
    readings, units = working_scale(spec, recorded), recorded.units(counts)
    assert readings.occasions is not None
    repeats = rows_are_repeats(spec, readings, units)
    data = UnitReadings.of(readings, units, repeats)
    which = replace(readings, values=readings.occasions.which + 0 * readings.values)
    read, which_one = data.weight > 0, UnitReadings.of(which, units, repeats).value.astype(int)
    subject, names = data.unit[read], readings.occasions.names
    occasions = sparse.csc_array(readings.occasions.covariates)[:, which_one[read]]
    given = standardised_covariates(data.given, units.counts)[0][:, subject]
    columns = sparse.csc_array(sparse.vstack([sparse.csc_array(given), occasions]))
    _check_identified(spec, names, columns)

    unit = float(np.std(data.value[read])) or 1.0
    relative = data.weight[read] ** -0.5 * (1 if data.se is None else data.se[read] / unit)
    places = np.arange(N_VARIANCES)
    model = MixedModel.of(
        data.value[read] / unit, columns, relative, subject, 0.0 * subject, units.counts
    )
    # No time passes, so only the level matters among the states.
    fit = model.fit((places == LEVEL) | ((places == ERROR) & (data.se is None)), NO_SWING)

    directions = unit * fit.uncertainty.directions[-len(names) :]
    uncertainty = Uncertainty(directions, fit.uncertainty.unit_influences)
    uncertainty = uncertainty.along(np.linalg.svd(directions, full_matrices=False)[2].T)
    shifts = Shifts(
        names=names,
        shifts=unit * fit.coef[-len(names) :],
        shift_ses=np.linalg.norm(directions, axis=1),
        is_logged=spec.form.is_logged,
        uncertainty=uncertainty,
    )
    # The trace of the shifts' covariance times the information that lies within the units.
    weights = units.counts[subject]
    shares = np.sqrt(weights / np.bincount(subject)[subject])
    between = occasions @ sparse.csr_array((shares, (np.arange(len(subject)), subject)))
    within = (occasions.multiply(weights) @ occasions.T - between @ between.T).toarray()
    error = (unit * np.exp(fit.theta[ERROR])) ** 2
    return shifts, min(float((within @ directions * directions).sum() / error), len(names))


def _check_identified(spec: ErrorSpec, names: tuple[str, ...], columns: sparse.csc_array) -> None:
    """Refuse a shift whose column follows from those before it. The shifts' columns come last.

    What is left of each is a diagonal entry of the Cholesky factor, once the others are taken out.
    """
    if not names:
        return
    gram, first = (columns @ columns.T).toarray(), columns.shape[0] - len(names)
    explained = gram[first:, :first] @ inverse_root(gram[:first, :first])
    factor, failed = lapack.dpotrf(gram[first:, first:] - explained @ explained.T)
    is_lost = factor.diagonal() ** 2 <= 1e-10 * gram.diagonal()[first:]
    is_lost[failed - 1] |= failed > 0
    if is_lost.any():
        raise OsmeeError(
            f"{spec.label}: the shift of the occasion {names[is_lost.argmax()]} cannot be "
            "estimated. Either no reading differs from the others in it, or it follows from the "
            f"other occasions, the covariates{' or the time' * bool(spec.time)}. Remove it from "
            "occasion=."
        )


def along_paths(spec: ErrorSpec, recorded: Readings, counts: Array, spacing: float) -> TermEstimate:
    """Fit the whole first stage of a term with `time=`, as a mixed model of each subject's path."""
    history, units = recorded.history, recorded.units(counts)
    assert history is not None
    paths = _unfitted(spec, recorded, history, counts)
    values = paths.working_values(history)
    columns = sparse.csc_array(paths.reading_columns(recorded))
    names, relative = history.occasions.names, paths.relative_errors(history)
    first_named = columns.shape[0] - len(names)
    _check_identified(spec, names, columns)
    held = np.zeros(N_VARIANCES)
    if spec.reliability is not None:
        variance = (1 - spec.reliability) * weighted_variance(values, units.counts[history.subject])
        held[ERROR] = np.log(max(variance, 1e-200)) / 2
    elif history.se is None:
        _check_enough_visits(spec, history)

    time = paths.scaled(history.time)
    model = MixedModel.of(values, columns, relative, history.subject, time, units.counts)
    fit = model.fit((np.arange(N_VARIANCES) != ERROR) | spec.learns_size, held)
    if spec.learns_size:
        paths = _beside_straight_paths(paths, model, fit)
        widening = small_sample_factor(history.readings_of_the_error)
        fit = fit._replace(uncertainty=fit.uncertainty.widened(widening))
    design = _error(spec, history, fit, paths.unit * float(np.mean(relative**2)) ** 0.5)
    if spec.error_factor != 1:  # the paths take up what the error leaves, and keep their SEs
        held[ERROR] = fit.theta[ERROR] + np.log(spec.error_factor)
        fit = model.fit(np.arange(N_VARIANCES) != ERROR, held)._replace(uncertainty=fit.uncertainty)
    paths = replace(
        paths,
        theta=fit.theta,
        coef=fit.coef,
        shifts=paths.unit * fit.coef[first_named:],
        shift_ses=paths.unit
        * np.linalg.norm(fit.uncertainty.directions[N_VARIANCES + first_named :], axis=1),
        uncertainty=fit.uncertainty,
    )

    found = working_scale(spec, paths.applied(recorded))
    assert found.sigma is not None
    variance = weighted_variance(found.first, counts) + np.average(found.sigma**2, weights=counts)
    predictor = Predictor(
        spec=spec,
        design=design,
        exposure=Exposure(coef=np.array([0.0, 1.0]), log_sd=np.array([0.0, 1.0])),
        centre=float(np.average(found.first, weights=counts)),
        spread=variance**0.5,
        resolution=spacing * max(robust_sd(found.first, counts), variance**0.5 / 3),
        reliability=variance / (variance + (spec.error_factor * design.sigma) ** 2),
        visits=paths,
    )
    return TermEstimate(predictor, Uncertainty.none(predictor.model.n_parameters))


def _beside_straight_paths(paths: Paths, model: MixedModel, fit: MixedFit) -> Paths:
    """Keep the fit of straight paths as a rival, as far as the readings allow them.

    A swing that dies out between visits looks like error, so a spurious one makes the error too
    small. Its variance cannot be below 0, and the curvature at the estimate does not show that.
    """
    straight = model.fit(OF_A_LINE, NO_SWING)
    change = np.append(straight.theta - fit.theta, straight.coef - fit.coef)
    by_chance = (~OF_A_LINE).sum() / 2  # what needless parameters add to a log likelihood
    weight = 1 - weight_of(fit.log_likelihood - straight.log_likelihood - by_chance)
    return replace(paths, to_straight=change, straight_weight=weight)


def _unfitted(spec: ErrorSpec, recorded: Readings, history: History, counts: Array) -> Paths:
    """Set up the model of the paths, before any parameter is estimated.

    Its units are the readings' SD and the mean time from the first visit to the last.
    """
    subject, time = history.subject, history.time
    gaps = np.diff(time) * (np.diff(subject) == 0)
    spans = np.bincount(subject[1:], gaps)
    if np.count_nonzero(spans) < 2:
        raise OsmeeError(
            f"{spec.label}: {np.count_nonzero(spans)} subjects of {spec.group} have readings at "
            f"two values of {spec.time}, so no change can be seen. Check both, or drop time=."
        )
    is_logged, k = spec.form.is_logged, min(_TREND_K, len(np.unique(time)))
    if is_logged and history.value.min() <= 0:
        raise OsmeeError(
            f'{spec.label}: error="multiplicative" needs values above 0, but one reading is '
            f'{history.value.min():g}. Drop it, or use error="classical".'
        )
    return Paths(
        names=history.occasions.names,
        shifts=np.zeros(0),
        shift_ses=np.zeros(0),
        is_logged=is_logged,
        uncertainty=None,
        theta=np.zeros(0),
        coef=np.zeros(0),
        origin=float(min(time.min(), history.row_time.min())),
        duration=float(spans[spans > 0].mean()),
        unit=float(np.std(np.log(history.value) if is_logged else history.value)),
        trend=centred_spline("cr", k, time, np.ones(len(time))) if k >= LEAST_K["cr"] else None,
        centres=recorded.given @ counts / counts.sum(),
    )


def _check_enough_visits(spec: ErrorSpec, history: History) -> None:
    """Refuse a design with too few visits to separate the error from the path."""
    if (found := history.readings_of_the_error) < MIN_VALIDATED:
        raise OsmeeError(
            f"{spec.label}: to tell error from real change, subjects need a third reading, or two "
            f"at one time. There are {found} such readings, and {MIN_VALIDATED} are needed. State "
            "sigma_w or reliability beside time=."
        )


def _error(spec: ErrorSpec, history: History, fit: MixedFit, scale: float) -> ParametricError:
    sigma = scale * float(np.exp(fit.theta[ERROR])) * (spec.reliability != 1)
    se = sigma * float(np.linalg.norm(fit.uncertainty.directions[ERROR]))
    source = "given"
    if spec.reliability is not None:
        source = f"set by reliability={spec.reliability:g}"
    elif spec.learns_size:
        readings = (
            f"{len(history.value):,} readings of {len(np.unique(history.subject)):,} subjects"
        )
        source = f"the scatter of {readings} around their paths (SE {se:.3g})"
    return ParametricError(
        sigma=sigma, sigma_se=se, scale=sigma, repeats=False, source=source, ratios=np.zeros(0)
    )

"""Estimate the bias of each row's posterior mean m, without any model for the shape of x.

The shift x - m is regressed on the functions that the fit itself regresses y on: the covariates z,
and the posterior means E[b(x) | readings, z] of a spline b. That regression needs only the sums of
h (x - m) for some instruments h, and each design proves those without seeing every x.

=================  ==========================================================================
Validated rows     x is seen.
Repeats            E[h(w1, z) x] = E[h(w1, z) w2], if the errors are independent and unbiased.
A normal error     E[h(w, z) x] = E[h w] - s^2 E[dh/dw], for an SD s (Stein 1981).
=================  ==========================================================================
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from osmee.bases import centred_spline
from osmee.common.arrays import Array, inverse_root, least_squares_fit, matrix_root
from osmee.common.regression import standardised_covariates
from osmee.data.sample import Sample
from osmee.first_stage.fitted.error_model import ErrorModel
from osmee.first_stage.fitted.predictor import Term
from osmee.first_stage.fitted.term_posterior import PooledReading
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.first_stage.propagation.sources import of_unknown_shapes
from osmee.quadrature.grid import normal_scores, plan_for
from osmee.quadrature.marginal import Marginal
from osmee.quadrature.nodes import Rule
from osmee.quadrature.posterior import Influence, Posterior

_DIMENSION = 10
#: The regression needs this many units for each function, or its own variance is a poor guide.
UNITS_PER_FUNCTION = 4
#: In SDs of x, the prior SD of a bias that the data do not identify.
_VAGUE_SD = 10.0


class _Functions(NamedTuple):
    """This holds u units' posterior means, (F, u) functions h, and their covariances with x.

    Under a normal error those posterior covariances are s^2 dh/dw.
    """

    mean: Array
    values: Array
    covariances: Array


class _Moments(NamedTuple):
    """This holds (F, u) instruments h, and each unit's unbiased estimate of h (x - m)."""

    instruments: Array
    terms: Array


def posterior_mean_biases(
    model: ErrorModel, posterior: Posterior, sample: Sample
) -> tuple[Influence, list[Influence], bool]:
    """Estimate the biases of the posterior means, and independent changes of one SE in them.

    Stein's identity counts only as far as the error can be normal. The last result says whether
    some term's design proves nothing. Its shift is then 0, and its errors are the first stage's.
    """
    shift, errors = Influence({}, {}), [*of_unknown_shapes(model, sample, posterior)]
    is_unidentified = any(model.predictors[q].spec.is_regressed for q in posterior.noisy)
    # Repeats prove nothing of an error of another size. Its misfit is taken to scale with it.
    fitted = model.at_fitted_sizes
    for part, shares in fitted.parts:
        part_posterior = (
            posterior if fitted is model and model.textbook is None else part.posterior(sample)
        )
        terms = part.terms(sample.readings, sample.counts)
        for q in (
            q for q in part_posterior.noisy if shares[q] and not part.predictors[q].spec.is_direct
        ):
            is_validated = np.isfinite(terms[q].data.truth).any()
            marginal = (
                _as_if_unvalidated(part, sample, q) if is_validated else part_posterior.marginals[q]
            )
            found = terms[q].units.to_rows(_shifts(terms[q], marginal))
            found = found * model.predictors[q].spec.error_factor
            is_unidentified |= len(found) == 0
            if len(found):
                share = shares[q] * model.predictors[q].model_weights.of_normal_error
                shift.mean[q] = shift.mean.get(q, 0) + share * found[0]
                errors += [Influence({q: shares[q] ** 0.5 * each}, {}) for each in found[1:]]
    return shift, errors, is_unidentified


def _as_if_unvalidated(model: ErrorModel, sample: Sample, predictor: int) -> Marginal:
    readings = list(sample.readings)
    readings[predictor] = readings[predictor].unchecked
    return model.posterior(replace(sample, readings=tuple(readings))).marginals[predictor]


def _shifts(term: Term, marginal: Marginal) -> Array:
    """Give the fitted biases and then their independent errors, as (1 + D, u).

    It is empty if the data show none.
    """
    predictor, units, data, guide = term.predictor, term.units, term.data, term.summary
    censored = data.total(1.0 * data.is_limit) > 0
    read = (data.number > 0) & (marginal.sd > 0) & ~censored
    counts = units.counts * read
    free_directions = (
        _VAGUE_SD * predictor.spread * standardised_covariates(guide.given, units.counts)[0]
    )
    free_directions = free_directions[: len(free_directions) * censored.any()] * censored
    if len(np.unique(data.mean[read])) < _DIMENSION:
        return np.vstack([0 * counts, free_directions]) if censored.any() else free_directions
    functions = _functions(guide, replace(marginal, logged=False), counts)
    if np.isfinite(data.truth).any():
        counts, moments = counts * np.isfinite(data.truth), _validated(data, functions)
    elif predictor.has_normal_error:
        moments = _stein(data, guide, functions)
    else:
        counts = counts * (data.number > 1) * (not censored.any())
        moments = _repeated(data, guide, functions, counts, predictor.sampling.selected)
    if np.count_nonzero(counts) < UNITS_PER_FUNCTION * len(functions.values):
        return free_directions[:0]
    # A shift is of the order of the posterior variance, so a sharp reading has little of it.
    size = 1.0 if np.isfinite(data.truth).any() else _unknown_share(data, guide, predictor.spread)
    fitted = _regression(functions.values * size, moments, counts)
    return np.vstack([fitted * (read & ~np.isfinite(data.truth)), free_directions])


def _unknown_share(data: UnitReadings, guide: PooledReading, spread: float) -> Array:
    error = np.where(data.number > 0, guide.sd, 0) ** 2
    return np.asarray(error / (error + spread**2))


def _functions(guide: PooledReading, marginal: Marginal, counts: Array) -> _Functions:
    """Build a spline that reaches two posterior SDs beyond the posterior means."""
    used = counts > 0
    reach = marginal.mean[used] + marginal.sd[used] * np.array([[-2], [0], [2]])
    spline = centred_spline("tp", _DIMENSION, reach.ravel(), np.tile(counts[used], 3))
    mean = np.empty(len(marginal.units.row_counts))
    values, covariances = np.empty((2, _DIMENSION - 1, len(mean)))
    for build in plan_for(0, marginal, Rule()):
        nodes = build()
        x, weights = nodes.values[0], nodes.weights
        mean[nodes.rows] = centre = (weights * x).sum(axis=0)
        b = spline(x.ravel()).reshape(*x.shape, -1)
        for result, factor in (values, weights), (covariances, weights * (x - centre)):
            is_shared = x.shape[1] == 1
            result[:, nodes.rows] = (
                b[:, 0].T @ factor if is_shared else np.einsum("jmk,jm->km", b, factor)
            )
    first, covariates = marginal.units.first_rows, standardised_covariates(guide.given, counts)[0]
    return _Functions(
        mean[first],
        np.vstack([covariates, values[:, first]]),
        np.vstack([0 * covariates, covariances[:, first]]),
    )


def _validated(data: UnitReadings, functions: _Functions) -> _Moments:
    return _Moments(functions.values, functions.values * np.nan_to_num(data.truth - functions.mean))


def _stein(data: UnitReadings, guide: PooledReading, functions: _Functions) -> _Moments:
    """Build moment conditions from Stein's identity for a normal error.

    Under a detection limit each instrument is faded out towards it, so that it stays smooth.
    """
    is_usable = np.isfinite(guide.sd) & (guide.sd > 0)
    reading, sd = np.where(is_usable, guide.value, 0), np.where(is_usable, guide.sd, 1)
    fade, fade_slope = np.ones(1), np.zeros(1)
    for side in np.unique(data.side[data.is_limit]):
        limit = (side * data.value[data.is_limit & (data.side == side)]).max()
        inside = np.maximum(side * reading - limit, 0) / sd
        taper, own_slope = -np.expm1(-inside), side * np.exp(-inside) * (inside > 0) / sd
        fade, fade_slope = fade * taper, fade_slope * taper + fade * own_slope
    weight = (reading - functions.mean) * fade - sd**2 * fade_slope
    terms = functions.values * weight - functions.covariances * fade
    return _Moments(functions.values * fade, terms)


def _repeated(
    data: UnitReadings,
    guide: PooledReading,
    functions: _Functions,
    counts: Array,
    is_selected: bool,
) -> _Moments:
    """Build moment conditions from repeats.

    The instruments are z, and a spline of what one reading and z predict of the other readings.

    If units were chosen by their first reading to be repeated, only that one is an instrument.
    """
    chosen = (data.weight > 0) & (counts[data.unit] > 0)
    if is_selected:
        chosen &= np.diff(data.unit, prepend=-1) > 0
    if len(np.unique(data.value[chosen])) < 2:
        return _Moments(0 * functions.values, 0 * functions.values)
    owners, value = data.unit[chosen], data.value[chosen]
    others = (data.total(data.value)[owners] - value) / (data.number[owners] - 1)
    covariates = functions.values[: len(guide.given), owners]
    guess = least_squares_fit(others, np.vstack([covariates, value]), counts[owners])
    k = min(_DIMENSION, len(normal_scores(guess, counts[owners])[0]))
    splines = centred_spline("tp", k, guess, counts[owners])(guess).T if k > 2 else guess
    instruments = np.vstack([covariates, splines]) / np.bincount(owners)[owners]

    def by_unit(values: Array) -> Array:
        return np.array([np.bincount(owners, each, len(counts)) for each in values])

    return _Moments(by_unit(instruments), by_unit(instruments * (others - functions.mean[owners])))


def _regression(functions: Array, moments: _Moments, counts: Array) -> Array:
    """Regress by instrumental variables, giving the fitted values and their independent errors."""
    instruments, terms = moments
    whiten = inverse_root((instruments * counts) @ instruments.T).T
    functions = inverse_root((functions * counts) @ functions.T).T @ functions
    instruments, terms = whiten @ instruments, whiten @ terms
    total = terms @ counts
    terms = terms - total[:, None] / counts.sum()
    sums = np.column_stack([total, matrix_root((terms * counts) @ terms.T)])
    coef = np.linalg.pinv((instruments * counts) @ functions.T, 1e-6) @ sums
    return np.asarray(coef.T @ functions)

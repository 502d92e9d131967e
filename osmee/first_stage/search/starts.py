"""Start the search for a model of the readings at the textbook model, estimated by moments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import ndtr, ndtri

from osmee.common.arrays import Array, robust_sd, weighted_quantile
from osmee.common.regression import regress
from osmee.first_stage.exposure.regression_of_x import Exposure
from osmee.first_stage.likelihood.readings_model import ReadingsModel
from osmee.first_stage.likelihood.study import Study
from osmee.first_stage.measurement.learned import LearnedError
from osmee.first_stage.measurement.parametric import ParametricError
from osmee.first_stage.measurement.size_index import size_index
from osmee.first_stage.search.model_weights import weight_of
from osmee.quadrature.grid import cell_of, centres, normal_scores, quantile_edges

_BINS = 48
#: The levels to which the index of an error's size is rounded.
_SIZE_LEVELS = 7
#: The SDs of the log that are tried for the readings under a detection limit.
_BENDS = np.linspace(1e-6, 2, 41)
_FEWEST_CELLS, _MOST_CELLS = 40, 120
#: The most cells that reach beyond the validated values, at each end.
_MOST_OUTER_CELLS = 6
#: A start leaves x at least this share of the readings' variance.
_LEAST_SHARE = 0.05


def normal_start(study: Study, error: ParametricError) -> ReadingsModel:
    value, sd = error.summarise(study.data)
    seen, (given, varying) = np.isfinite(sd), study.covariates
    # Departures begin at 0, so the regression has only the covariates proper.
    named = given[: len(study.data.given)]
    fit = regress(value[seen], sd[seen], named[:, seen], study.counts[seen])
    variance = max(fit.variance, _LEAST_SHARE * robust_sd(value[seen], study.counts[seen]) ** 2)
    if study.sampling.truncated:  # the nodes are placed by the start, so it must not be too narrow
        variance = 2 * (variance + float(np.mean(sd[seen] ** 2)))
    coef = np.pad(fit.coef, (0, len(given) - len(named)))
    log_sd = np.pad([np.log(variance) / 2], (0, len(varying) - 1))
    return ReadingsModel(error, Exposure(coef=coef, log_sd=log_sd))


def _spread_beyond(
    values: Array, is_limit: Array, is_above: Array, counts: Array
) -> tuple[Array, Array]:
    """Replace the censored values by stand-ins beyond their limits, and give the new counts."""
    values, counts, kept = _spread_below(values, is_limit & ~is_above, counts)
    is_above = np.pad((is_limit & is_above)[kept], (0, len(values) - kept.sum()))
    values, counts, _ = _spread_below(-values, is_above, counts)
    return -values, counts


def _spread_below(values: Array, below: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Spread the censored values under their limits, as the others' quantiles suggest.

    Their stand-ins come last. The third result marks the values that were kept.
    """
    if not below.any():
        return values, counts, ~below
    total = counts[below].sum()
    at_limit = ndtri(total / counts.sum())
    distinct, scores = normal_scores(values, counts)
    lower = slice(1, 1 + max(len(distinct) // 2, 3))
    quantile = _quantile_curve(scores[lower] - at_limit, distinct[lower])
    size = int(np.clip(round(total), 1, 100_000))
    levels = (np.arange(size) + 0.5) / size
    limits = weighted_quantile(values[below], counts[below], levels)
    stand_ins = limits + quantile(ndtri(ndtr(at_limit) * levels) - at_limit)
    counts = np.append(counts[~below], np.full(size, total / size))
    return np.append(values[~below], stand_ins), counts, ~below


def _quantile_curve(scores: Array, values: Array) -> Callable[[Array], Array]:
    """Fit b (exp(c s) - 1) / c, with a constant, to values at normal scores s.

    These are the quantiles of a shifted lognormal, which is normal as c goes to 0.
    """
    if len(values) < 3:
        return lambda s: s * (np.ptp(values) or 1)
    curves = np.expm1(_BENDS[:, None] * scores) / _BENDS[:, None]
    curves -= curves.mean(axis=1, keepdims=True)
    slopes = curves @ values / (curves**2).sum(axis=1)
    best = np.argmax(slopes * (curves @ (values - values.mean())))
    return lambda s: slopes[best] * np.expm1(_BENDS[best] * s) / _BENDS[best]


def _shrunk_guesses(study: Study, normal: ReadingsModel) -> Array:
    """Compute E[x | readings, z] under the normal model."""
    value, sd = normal.error.summarise(study.data)
    mean, spread = normal.exposure.regression(study.covariates)
    return np.asarray(mean + (value - mean) / (1 + (sd / spread) ** 2))


def rough_values(study: Study, normal: ReadingsModel) -> tuple[Array, Array]:
    """Give values that reach about as far as x does, and their frequencies."""
    data = study.data
    value, sd = normal.error.summarise(data)
    seen = np.isfinite(sd)
    if np.isfinite(data.truth).any():
        # A reading may be on any scale, so beyond the validated rows only its line is a guide.
        guesses = _shrunk_guesses(study, normal)
        value = np.where(study.checked, data.truth, guesses)
        seen = seen if study.sampling.selected or study.outside.any() else study.checked
    censored = (data.total(1.0 * data.is_limit) == data.number) & ~np.isfinite(data.truth)
    above, counts = (data.total(1.0 * data.is_above) > 0)[seen], study.counts[seen]
    return _spread_beyond(value[seen], censored[seen], above, counts)


def with_free_shape(exposure: Exposure, edges: Array) -> Exposure:
    """Give a normal exposure model the parameters that can reshape it."""
    return replace(exposure, edges=edges, log_slopes=np.zeros(len(edges) - 1))


def cells_needed(study: Study) -> float:
    """Count the cells that put their centres one posterior SD of x apart.

    The cells are even in normal scores, so the SD is worked out on that scale.
    """
    data, checked = study.data, study.checked
    read = data.weight > 0
    distinct, scores = normal_scores(data.value[read], study.frequencies[read])
    reading_scores = np.interp(data.value, distinct, scores)
    mean = data.total(reading_scores) / np.maximum(data.number, 1)
    if np.isfinite(data.truth).any():
        truth = np.interp(data.truth, *normal_scores(data.truth[checked], study.counts[checked]))
        variance = study.least_squares(truth, np.vstack([data.given, mean]), checked).variance
    else:
        squares = (
            data.total((reading_scores - mean[data.unit]) ** 2)[checked] @ study.counts[checked]
        )
        error = squares / ((data.number - 1)[checked] @ study.counts[checked])
        error /= np.average(data.number[checked], weights=study.counts[checked])
        total = study.least_squares(mean, data.given, data.number > 0).variance
        variance = error * max(1 - error / total, _LEAST_SHARE)
    return float(np.ptp(scores) / max(variance, 1e-12) ** 0.5)


def can_learn(study: Study, normal: ReadingsModel) -> bool:
    """Tell whether the error is wide enough for bins and cells to show its shape.

    Readings that fix x to within a fraction of a cell would only be blurred by them. A validated
    reading must do so along the `normal` model's line, since only the cells can follow a curve.
    """
    truth, error = study.data.truth, cast(ParametricError, normal.error)
    if not np.isfinite(truth).any():
        return cells_needed(study) <= _MOST_CELLS
    span = 6 * robust_sd(truth[study.checked], study.counts[study.checked])
    return span <= _MOST_CELLS * error.scale / abs(error.slope)


def learned_start(study: Study, normal: ReadingsModel) -> LearnedError:
    """Tabulate the normal error of `normal` on bins and cells, as the start of a learned error."""
    data, error = study.data, cast(ParametricError, normal.error)
    read = data.weight > 0
    counts = study.frequencies[read]
    marks = data.is_limit[read], data.is_above[read]
    values, counts = _spread_beyond(data.value[read], *marks, counts)
    # Shifts split each value of a rating or a count, so the first occasion alone places the bins.
    placing = (np.diff(data.unit, prepend=-1) > 0)[read] if study.spec.occasion else slice(None)
    bin_edges = _bin_edges(values[placing], counts[placing], np.unique(data.value[data.is_limit]))
    bin_edges[[0, -1]] = min(bin_edges[0], values.min()), max(bin_edges[-1], values.max())
    bins = cell_of(bin_edges, values)
    bin_means = np.bincount(bins, counts * values) / np.bincount(bins, counts)

    cells = int(np.clip(cells_needed(study), _FEWEST_CELLS, _MOST_CELLS))
    rough, frequencies = rough_values(study, normal)
    location = covariate_coef = np.zeros(0)
    if len(error.line):
        cell_edges = quantile_edges(rough, frequencies, cells)
        cell_edges = _extended(cell_edges, _far_guesses(study, normal))
        middle = bin_edges[len(bin_means) // 2]
        location = error.line[0] * centres(cell_edges) + error.line[1] - middle
        if study.calibrates_on_covariates:
            typical = error.line[2:] @ np.average(data.given[1:], 1, study.counts)
            location, covariate_coef = location + typical, np.append(-typical, error.line[2:])
    else:  # an unbiased reading cannot have a mean beyond the outer bins' means
        cell_edges = quantile_edges(np.clip(rough, *bin_means[[0, -1]]), frequencies, cells)
    learned = LearnedError(
        sigma=error.sigma,
        sigma_se=error.sigma_se,
        repeats=error.repeats,
        source=error.source,
        bin_edges=bin_edges,
        bin_means=bin_means,
        cell_edges=cell_edges,
        log_slopes=np.zeros(len(bin_means)),
        log_sd=np.full(len(cell_edges) - 1, np.log(error.scale)),
        location=location,
        covariate_coef=covariate_coef,
        log_ratios=np.zeros(1 + len(error.ratios)),
        shape=np.zeros(2),
    )
    return _with_size_index(learned, study)


def _with_size_index(error: LearnedError, study: Study) -> LearnedError:
    """Let the error's size depend on the covariates, as far as the units that show it call for."""
    if len(study.data.given) == 1 or not study.has_covariates or study.spec.spread == "1":
        return error
    coef, log_bayes_factor = size_index(replace(study, counts=study.counts * study.weights))
    coef = coef * weight_of(log_bayes_factor)
    low, high = weighted_quantile(coef @ study.data.given, study.counts, [0.02, 0.98])
    if low == high:
        return error
    levels = np.linspace(low, high, _SIZE_LEVELS)
    return replace(error, sd_index=coef, sd_levels=levels, sd_slope=np.zeros(1))


def _far_guesses(study: Study, normal: ReadingsModel) -> Array:
    """Guess x from each reading, far enough out to cover a long tail.

    A long tail is shrunk less than a normal one. So the guesses are not shrunk at all, unless that
    more than doubles their distance from the middle.
    """
    read = study.data.number > 0
    shrunk, plain = (
        _shrunk_guesses(study, normal)[read],
        normal.error.summarise(study.data)[0][read],
    )
    room = np.abs(shrunk - weighted_quantile(shrunk, study.counts[read], 0.5))
    guesses = np.clip(plain, shrunk - room, shrunk + room)
    # A floor or a ceiling that validated values pile up on is real.
    truth, counts = study.data.truth[study.checked], study.counts[study.checked]
    ends = [end if counts @ (truth == end) > 2 else None for end in (truth.min(), truth.max())]
    return guesses if ends == [None, None] else np.clip(guesses, *ends)


def _extended(edges: Array, guesses: Array) -> Array:
    """Add ever wider cells at both ends, until they hold the straight calibration's `guesses`.

    The rows that were not validated may reach much further than those that were.
    """

    def beyond(end: float, width: float, reach: float) -> Array:
        distances = abs(width) * np.cumsum(1.5 ** np.arange(_MOST_OUTER_CELLS))
        distances = distances[: 1 + np.searchsorted(distances, reach)]
        return np.asarray(end + np.sign(width) * distances * max(reach / distances[-1], 1))

    low = beyond(edges[0], edges[0] - edges[1], edges[0] - guesses.min())
    high = beyond(edges[-1], edges[-1] - edges[-2], guesses.max() - edges[-1])
    return np.concatenate([low[::-1], edges, high])


def _bin_edges(values: Array, counts: Array, limits: Array) -> Array:
    """Place each edge midway between two neighbouring values, so that no bin is empty."""
    distinct = np.unique(values)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)]
    gaps = centres(distinct)
    if len(distinct) > _BINS:
        few_limits = limits[:: -(-len(limits) // 8)] if len(limits) else limits
        wanted = np.append(quantile_edges(values, counts, _BINS)[1:-1], few_limits)
        wanted = wanted + 1e-9 * np.ptp(distinct)  # rounding must not decide the side of a tie
        after = np.clip(np.searchsorted(distinct, wanted) - 1, 0, len(gaps) - 1)
        # The least and the greatest value may be a floor and a ceiling, so they get their own bins.
        gaps = gaps[np.union1d(after, [0, len(gaps) - 1])]
    return np.concatenate([[2 * distinct[0] - gaps[0]], gaps, [2 * distinct[-1] - gaps[-1]]])


def towards_normal_scores(model: ReadingsModel, study: Study) -> Array:
    """Find the change in the parameters that makes A and T give normal scores, up to a constant.

    Far from the textbook, as with lognormal readings, this is much the better start.
    """
    error, exposure = model
    of_exposure = np.zeros(exposure.n_parameters)
    of_exposure[exposure.places["log_slopes"]] = -np.log(np.diff(exposure.edges))
    return np.append(error.towards_normal_scores(study), of_exposure)


def rescaled(
    textbook: ReadingsModel, reshaped: ReadingsModel, normal: ReadingsModel, study: Study
) -> ReadingsModel:
    """Give `textbook` the means and SDs that suit the A and T of `reshaped`."""
    (error, exposure), data = textbook, study.data

    def transformed(x: Array) -> Array:
        return reshaped.exposure.transform(reshaped.exposure.locate(x))

    if exposure.is_transformed:
        value, sd = normal.error.summarise(data)
        validated = np.isfinite(data.truth).any()
        units = study.checked if validated else np.isfinite(sd)
        fit = study.least_squares(transformed(value), data.given, units)
        variance = np.exp(2 * exposure.log_sd[0])
        share = np.average(variance / (variance + sd[units] ** 2), weights=study.counts[units])
        coef = np.pad(fit.coef, (0, len(exposure.coef) - len(fit.coef)))
        log_sd = np.append(np.log(share * fit.variance) / 2, exposure.log_sd[1:])
        exposure = replace(exposure, coef=coef, log_sd=log_sd)
    return ReadingsModel(error.rescaled(reshaped.error, transformed, study), exposure)

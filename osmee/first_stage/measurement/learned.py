"""An error whose whole distribution is learned from repeats or validated rows.

    T(reading) = location(x) + covariates + SD(x, covariates) e

T is any rising function, and e has a sinh-arcsinh distribution. Readings are sorted into bins, so
that the model gives each a chance and not a density:

    P(bin | x) = F((T(upper edge) - location(x)) / SD(x)) - F((T(lower edge) - location(x)) / SD(x))

A chance cannot pass 1, so ties cannot make the SD collapse. The outer bins have no outer edge,
which gives a floor or a ceiling its pile of readings. A bin that T widens is a heap.

Repeats never show x, so they need the one assumption that defines it: a reading is unbiased. At
each x the location is whatever makes E[reading | x] = x. With validated rows it is free.

With T a straight line, a constant SD and a normal e, this is the textbook error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee.common.arrays import Array, weighted_variance
from osmee.common.regression import standardised_covariates
from osmee.first_stage.measurement.description import sentence, shape_features, unequal_columns
from osmee.first_stage.measurement.error_design import ErrorDesign, ErrorSample, ReadingTerms
from osmee.first_stage.measurement.sinh_arcsinh import distribution_function
from osmee.first_stage.measurement.tunable import (
    COEFFICIENT,
    LOG_SD,
    Move,
    Tunable,
    departure,
    functions_of_cells,
    smooth_functions,
)
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec
from osmee.quadrature.grid import cell_of, centres, normal_scores

#: No reading is less likely than this, so that rounding cannot leave a unit with no true value.
_LEAST_CHANCE = 1e-12
#: Stands for the outer edges, on the scale of T.
_FAR = 1e30
#: What a table costs for each kind of reading, beside its columns.
_COST_OF_A_KIND = 30


class BinnedReadings(NamedTuple):
    """This holds N readings of u units, sorted into K distinct kinds that share their chances.

    Attributes
    ----------
    lower, upper, column : (K,) arrays
        The edges around the reading, and its class: its column of repeats and its level of size.
    given : (g, K) array
        Its covariates, if the calibration has any.
    kind, unit : (N,) arrays
        The readings are in the order of their kinds, and the kinds in that of their columns.
    totals : sparse (u, N) array
        It adds up each unit's readings, as often as they count.
    """

    lower: Array
    upper: Array
    column: Array
    given: Array
    kind: Array
    unit: Array
    totals: sparse.csr_array


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedError(Tunable, ErrorDesign):
    """This error is learned as the chance of each of M bins of the reading in each of G cells of x.

    Attributes
    ----------
    bin_edges, bin_means : (M + 1,) and (M,) arrays
    cell_edges : (G + 1,) array
    log_slopes : (M,) array
        The log of T's slope within each bin.
    log_sd : (G,) array
    location : (G,) array
        Empty if the readings are unbiased.
    covariate_coef : (g,) array
        Empty, or with a constant first, if the covariates shift the reading.
    log_ratios : (C,) array
        What each column of repeats adds to the log SD.
    shape : (2,) array
        The skew and tail of e.
    sd_index, sd_levels, sd_slope : (g,), (L,) and (1,) arrays
        The log SD has this slope on an index of the covariates, which is rounded to the nearest
        level so that readings can share their chances. The first and last are empty if it has none.
    """

    bin_edges: Array
    bin_means: Array
    cell_edges: Array
    log_slopes: Array
    log_sd: Array
    location: Array
    covariate_coef: Array
    log_ratios: Array
    shape: Array
    sd_index: Array = field(default_factory=lambda: np.zeros(0))
    sd_levels: Array = field(default_factory=lambda: np.zeros(1))
    sd_slope: Array = field(default_factory=lambda: np.zeros(0))

    name = "learned"
    parameters = (
        "log_slopes",
        "log_sd",
        "location",
        "covariate_coef",
        "log_ratios",
        "shape",
        "sd_slope",
    )
    stored = ErrorDesign.stored | {
        key: key
        for key in ("bin_edges", "bin_means", "cell_edges", "sd_index", "sd_levels", *parameters)
    }

    @property
    def cells(self) -> Array:
        return self.cell_edges

    @property
    def is_unbiased(self) -> bool:
        return len(self.location) == 0

    def mean_and_sd(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        chances = self.chances(data.given.mean(axis=1))
        mean = self.bin_means @ chances
        sd = np.sqrt(((self.bin_means[:, None] - mean) ** 2 * chances).sum(axis=0))
        cells = centres(self.cell_edges)
        return np.interp(x, cells, mean), np.interp(x, cells, sd)

    def typical_sd(self, study: ErrorSample, x: Array, mean_square: float) -> float:
        sds = self.mean_and_sd(study.data, x)[1]
        return float(np.average(sds**2, weights=study.counts)) ** 0.5

    def description(self, spec: ErrorSpec, data: UnitReadings, x: Array) -> str:
        chances = self.chances(data.given.mean(axis=1))[:, cell_of(self.cell_edges, x)]
        features = shape_features(x, self.bin_means, chances, self.is_unbiased)
        return sentence(features + unequal_columns(spec, self.log_ratios))

    def moves(self, study: ErrorSample) -> Iterator[Move]:
        at, cells, data = self.places, len(self.log_sd), study.data
        counts = self._bin_counts(study)
        scores = normal_scores(self.bin_means, counts + 1e-3)[1]
        by_cell, columns = functions_of_cells(cells), len(self.log_ratios)
        yield Move(at["log_sd"], np.ones(cells), LOG_SD)
        yield departure(at["log_ratios"], np.eye(columns) - 1 / columns)
        yield departure(at["shape"], np.array([0.0, 1.0]))  # its tails, since T gives its skew
        yield departure(at["log_slopes"], np.eye(len(counts))[:, 1:-1], 0.1)  # heaps
        position = (scores - scores[0]) / np.ptp(scores)
        yield departure(at["log_slopes"], smooth_functions(position, counts))
        yield departure(at["log_sd"], by_cell)
        if len(self.sd_slope):
            yield departure(at["sd_slope"], np.ones(1))
        size = float(self.sds.max())
        if not self.is_unbiased:
            line = np.full(cells, size), (self.location - self.location[cells // 2]) / 10
            quartiles = self.location[[2 * cells // 5, 3 * cells // 5]]
            yield Move(at["location"], np.column_stack(line), COEFFICIENT)
            yield departure(at["location"], np.hypot(np.ptp(quartiles), size) * by_cell)
        if len(self.covariate_coef):
            covariates = standardised_covariates(data.given, study.counts)[1][:, 1:]
            yield Move(at["covariate_coef"], size * covariates, study.shift_sd)

    def _bin_counts(self, study: ErrorSample) -> Array:
        bins = cell_of(self.bin_edges, study.data.value)
        return np.bincount(bins, study.frequencies, len(self.bin_means))

    def towards_normal_scores(self, study: ErrorSample) -> Array:
        change, counts = np.zeros(self.n_parameters), self._bin_counts(study)
        scores = normal_scores(self.bin_means, counts + 1e-3)[1]
        slopes = np.gradient(scores) / np.gradient(self.bin_means)
        change[self.places["log_slopes"]] = np.log(slopes)
        return change

    def rescaled(
        self, reshaped: LearnedError, transform: Callable[[Array], Array], study: ErrorSample
    ) -> LearnedError:
        data, counts, error = study.data, study.counts, self
        readings = reshaped.transform(data.value)
        mean = data.total(readings) / np.maximum(data.number, 1)
        if self.is_unbiased:
            squares = data.total((readings - mean[data.unit]) ** 2) @ counts
            variance = squares / (np.maximum(data.number - 1, 0) @ counts)
        else:
            shifts = len(self.covariate_coef)
            columns = np.vstack([data.given[: shifts or 1], transform(np.nan_to_num(data.truth))])
            fit = study.least_squares(mean, columns, study.checked & (data.number > 0))
            variance = max(fit.variance, 1e-4 * weighted_variance(mean, counts))
            location = fit.coef[-1] * transform(centres(self.cell_edges))
            location = location + (0 if shifts else fit.coef[0])
            error = replace(self, location=location, covariate_coef=fit.coef[:shifts])
        return replace(error, log_sd=np.full(len(self.log_sd), np.log(variance) / 2))

    def mean_beyond(self, limits: Array, side: Array, x: Array) -> Array:
        chances = self.chances() + _LEAST_CHANCE
        totals = np.array([chances * self.bin_means[:, None], chances])
        below, above = totals.cumsum(axis=1), totals[:, ::-1].cumsum(axis=1)[:, ::-1]
        edge, cell = self._edge_near(limits), cell_of(self.cell_edges, x)
        total, chance = np.where(side > 0, below[:, edge - 1, cell], above[:, edge, cell])
        return np.asarray(total / chance)

    def _edge_near(self, limits: Array) -> Array:
        """Find the inner edge of a bin that is nearest to a value."""
        return np.clip(np.searchsorted(centres(self.bin_edges), limits), 1, len(self.bin_means) - 1)

    def terms(
        self, prepared: BinnedReadings, x: Array, spacing: Array | float = 0.0
    ) -> ReadingTerms:
        chances = _BinChances(self, prepared)
        return ReadingTerms(chances.log_density, chances.scores)

    def prepare(self, data: UnitReadings) -> BinnedReadings:
        """Bin the readings. One beyond a limit takes every bin beyond the edge nearest to it."""
        read = np.flatnonzero(data.weight)
        value, unit = data.value[read], data.unit[read]
        above, below = data.is_above[read], (data.is_limit & ~data.is_above)[read]
        lower = cell_of(self.bin_edges, value)
        upper = lower + 1
        lower[below], upper[below] = 0, self._edge_near(value[below])
        lower[above], upper[above] = self._edge_near(value[above]), len(self.bin_means)
        column, edges = np.minimum(data.column[read], len(self.log_ratios) - 1), len(self.bin_edges)
        column = column * len(self.sd_levels) + self._levels(data.given)[unit]
        key = (column * edges + lower) * edges + upper
        if len(self.covariate_coef):
            key = column * len(read) + np.arange(len(read))  # each reading has its own shift
        _, first, kind = np.unique(key, return_index=True, return_inverse=True)
        order = np.argsort(kind, kind="stable")
        places, size = (unit[order], np.arange(len(read))), (len(data.truth), len(read))
        totals = sparse.csr_array((data.weight[read[order]], places), size)
        given = data.given[: len(self.covariate_coef), unit[first]]
        return BinnedReadings(
            lower[first], upper[first], column[first], given, kind[order], unit[order], totals
        )

    def summarise(self, data: UnitReadings) -> tuple[Array, Array]:
        """Give each unit's mean reading or, under a calibration, the x that suits it best."""
        value, number = data.mean, data.number
        if not self.is_unbiased:
            expected = self.bin_means @ self.chances()
            order = np.argsort(expected)
            value = np.interp(value, expected[order], centres(self.cell_edges)[order])
        known, sd = np.isfinite(data.truth), self.sigma_in_x / np.sqrt(number)
        return np.where(known, data.truth, value), np.where(known, 0, sd)

    def transform(self, readings: Array) -> Array:
        """Compute T(reading), the scale on which the error has its stated form."""
        return np.interp(readings, self.bin_edges, self._rises.sum(axis=1))

    def chances(self, given: Array | None = None) -> Array:
        """Give the (M, G) chances of each bin at each x, in the first column.

        The error has its typical size, and is shifted by the (g,) covariates `given`.
        """
        shift = 0 if given is None else self.covariate_coef @ given[: len(self.covariate_coef)]
        typical = np.abs(self.sd_levels).argmin()
        e = (self.thresholds[:, None] - shift - self.locations[typical]) / self.sds[typical]
        return np.diff(distribution_function(e, self.shape).value, axis=0)

    @cached_property
    def sds(self) -> Array:
        """Give the (C L, G) SDs of the transformed reading, by class and cell of x."""
        by_class = self._class_design @ np.append(self.log_ratios, self.sd_slope)
        return np.exp(self.log_sd + by_class[:, None])

    @cached_property
    def _class_design(self) -> Array:
        """Give the derivatives of each class's log SD by `log_ratios` and then by `sd_slope`."""
        columns, levels = len(self.log_ratios), len(self.sd_levels)
        by_slope = np.tile(self.sd_levels[:, None], (columns, len(self.sd_slope)))
        return np.hstack([np.repeat(np.eye(columns), levels, axis=0), by_slope])

    @property
    def _class_places(self) -> Array:
        return np.r_[self.places["log_ratios"], self.places["sd_slope"]].astype(int)

    def _levels(self, given: Array) -> Array:
        """Find each unit's level of size, from its (g, u) covariates."""
        return np.searchsorted(centres(self.sd_levels), self.sd_index @ given[: len(self.sd_index)])

    def log_sd_by_covariates(self, given: Array) -> Array:
        return np.asarray(self.sd_slope.sum() * self.sd_levels[self._levels(given)])

    @cached_property
    def _rises(self) -> Array:
        """Give the (M + 1, M) amounts that each bin adds to T at each edge.

        T is 0 at the middle.
        """
        bins = len(self.bin_means)
        passed = 1.0 * np.tri(bins + 1, bins, -1)
        return (passed - passed[bins // 2]) * np.diff(self.bin_edges) * np.exp(self.log_slopes)

    @cached_property
    def thresholds(self) -> Array:
        """Give the (M + 1,) values of T at the edges of the bins."""
        return np.concatenate([[-_FAR], self._rises[1:-1].sum(axis=1), [_FAR]])

    @cached_property
    def locations(self) -> Array:
        """Give the (C L, G) locations of the transformed reading, by class and cell of x.

        For unbiased readings they solve E[reading | x] = x, by Newton's method.

        The expected reading is the last bin's mean less the sum of gap * F(e) over the inner edges,
        where a gap is the step between two bins' means. It flattens out towards both ends of the
        scale, so the equation is solved for the logit of its place between them.
        """
        if not self.is_unbiased:
            return np.broadcast_to(self.location, self.sds.shape)
        x, means = centres(self.cell_edges), self.bin_means
        gaps = np.diff(means) / np.ptp(means)
        wanted = np.log((x - means[0]) / (means[-1] - x))
        location = self.transform(x) + 0 * self.sds
        low, high = location - np.inf, location + np.inf
        for _ in range(60):
            at_edges = distribution_function(self._at_inner_edges(location), self.shape)
            below_top = np.clip(at_edges.value @ gaps, 1e-300, 1 - 1e-16)
            excess = np.log((1 - below_top) / below_top) - wanted
            if np.abs(excess).max() < 1e-6:
                break
            low, high = np.where(excess < 0, location, low), np.where(excess > 0, location, high)
            slope = at_edges.by_e @ gaps / (self.sds * below_top * (1 - below_top)) + 1e-300
            reach = 2 * self.sds + np.abs(location) / 2
            location = location - np.clip(excess / slope, -reach, reach)
            location = np.where((location < low) | (location > high), (low + high) / 2, location)
        return location

    def _at_inner_edges(self, location: Array) -> Array:
        """Give the (C L, G, M - 1) standardised errors e that take a reading to each inner edge."""
        return (self.thresholds[1:-1] - location[:, :, None]) / self.sds[:, :, None]

    @cached_property
    def _location_slopes(self) -> Array:
        """Give the (C L, G, P) derivatives of the locations by the parameters.

        For unbiased readings they keep the sum of gap * F(e) as it is.
        """
        places, cells = self.places, np.arange(len(self.log_sd))
        result = np.zeros((*self.sds.shape, self.n_parameters))
        if not self.is_unbiased:
            result[:, cells, places["location"].start + cells] = 1
            return result
        e, gaps = self._at_inner_edges(self.locations), np.diff(self.bin_means)
        at_edges = distribution_function(e, self.shape)
        total = at_edges.by_e @ gaps + 1e-300
        shares = at_edges.by_e * gaps / total[:, :, None]
        by_log_sd = -(shares * e).sum(axis=2) * self.sds
        result[:, :, places["log_slopes"]] = shares @ self._rises[1:-1]
        result[:, cells, places["log_sd"].start + cells] = by_log_sd
        result[:, :, self._class_places] = by_log_sd[:, :, None] * self._class_design[:, None]
        by_shape = np.stack([at_edges.by_skew @ gaps, at_edges.by_tail @ gaps], axis=2)
        result[:, :, places["shape"]] = by_shape * (self.sds / total)[:, :, None]
        return result


class _BinChances:
    """This holds the chances of some readings in every cell of x, and gives their derivatives."""

    def __init__(self, error: LearnedError, data: BinnedReadings) -> None:
        self.error, self.data = error, data
        self._sd = error.sds[data.column]
        location = error.locations[data.column] + (error.covariate_coef @ data.given)[:, None]
        self._e = [
            (error.thresholds[edge, None] - location) / self._sd
            for edge in (data.lower, data.upper)
        ]
        self._lower, self._upper = (distribution_function(e, error.shape) for e in self._e)
        self._chance = self._upper.value - self._lower.value + _LEAST_CHANCE

    @property
    def log_density(self) -> Array:
        """Give the (G, u) log chance of each unit's readings in each cell of x."""
        return np.transpose(self.data.totals @ np.log(self._chance)[self.data.kind])

    @cached_property
    def _derivatives(self) -> tuple[Array, ...]:
        """Give the (K, G) derivatives of the log chances.

        They are by the lower threshold (negated), the upper threshold, the log SD, the skew and the
        tail.
        """
        data, lower, upper = self.data, self._lower, self._upper
        density = 1 / (self._sd * self._chance)
        by_lower = lower.by_e * density * (data.lower[:, None] > 0)
        by_upper = upper.by_e * density * (data.upper[:, None] < len(self.error.bin_means))
        by_log_sd = (by_lower * self._e[0] - by_upper * self._e[1]) * self._sd
        by_skew = (upper.by_skew - lower.by_skew) / self._chance
        by_tail = (upper.by_tail - lower.by_tail) / self._chance
        return by_lower, by_upper, by_log_sd, by_skew, by_tail

    def scores(self, weights: Array, axes: Array) -> Array:
        """Give the (D, u) derivatives of `log_density` along (P, D) axes, summed with (G, u)
        weights.
        """
        data, kinds = self.data, len(self._chance)
        reading_weights = weights.T[data.unit]
        if kinds * (axes.shape[1] + _COST_OF_A_KIND) > 4 * len(reading_weights):
            return np.transpose(data.totals @ self._summed(reading_weights, axes))
        # Few kinds have many readings each, so each kind's derivatives are tabulated by cell.
        by_reading = np.empty((len(reading_weights), axes.shape[1]))
        ends = np.searchsorted(data.kind, np.arange(kinds + 1))
        for table, run in zip(self._tables(axes), map(slice, ends, ends[1:]), strict=True):
            np.matmul(reading_weights[run], table, out=by_reading[run])
        return np.transpose(data.totals @ by_reading)

    def _changes(self, axes: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Say how the axes move the (C L, G) locations and log SDs, the thresholds, the shape and
        the covariates' coefficients.
        """
        error = self.error
        along = {name: axes[at] for name, at in error.places.items()}
        log_sd = along["log_sd"] + (error._class_design @ axes[error._class_places])[:, None]
        thresholds = error._rises @ along["log_slopes"]
        location = error._location_slopes @ axes
        return location, log_sd, thresholds, along["shape"], along["covariate_coef"]

    def _tables(self, axes: Array) -> Array:
        """Give the (K, G, D) derivatives of each kind's log chance in each cell."""
        location, log_sd, thresholds, shape, coef = self._changes(axes)
        by_lower, by_upper, by_log_sd, by_skew, by_tail = self._derivatives
        data, shift = self.data, self.data.given.T @ coef
        of_kinds = thresholds[data.lower] - shift, thresholds[data.upper] - shift, *shape
        by_kind = np.stack([-by_lower, by_upper, by_skew, by_tail], axis=2)
        tables = by_kind @ np.stack(np.broadcast_arrays(*of_kinds), axis=1)
        tables += (by_lower - by_upper)[:, :, None] * location[data.column]
        tables += by_log_sd[:, :, None] * log_sd[data.column]
        return np.asarray(tables)

    def _summed(self, weights: Array, axes: Array) -> Array:
        """Give the readings' (N, D) derivatives, summed over the cells with (N, G) weights."""
        error, data, rows = self.error, self.data, np.arange(len(weights))
        kind = data.kind if len(weights) > len(self._chance) else slice(None)
        by_lower, by_upper, by_log_sd, by_skew, by_tail = self._derivatives

        def over_cells(by_kind: Array) -> Array:
            return np.asarray(np.einsum("ng,ng->n", weights, by_kind[kind]))

        # A reading moves only the two thresholds around it.
        up, down = over_cells(by_upper), over_cells(by_lower)
        by_threshold = np.zeros((len(rows), len(error.bin_edges)))
        by_threshold[rows, data.upper[kind]] = up
        by_threshold[rows, data.lower[kind]] -= down
        slopes = np.column_stack(
            [
                (by_lower - by_upper)[kind] * weights,
                by_log_sd[kind] * weights,
                by_threshold,
                over_cells(by_skew),
                over_cells(by_tail),
                (data.given[:, kind] * (down - up)).T,
            ]
        )
        location, log_sd, *shared = self._changes(axes)
        result, columns = np.empty((len(rows), axes.shape[1])), data.column[kind]
        for column in np.unique(columns):
            at = slice(*np.searchsorted(columns, [column, column + 1]))
            moves = np.vstack([location[column], log_sd[column], *shared])
            np.matmul(slopes[at], moves, out=result[at])
        return result

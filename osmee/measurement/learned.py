"""An error whose whole distribution is learned from repeats or validated rows.

    T(reading) = location(x) + covariates + SD(x) e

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

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from osmee._arrays import Array
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.description import sentence, shape_features, unequal_columns
from osmee.measurement.design import ErrorDesign
from osmee.measurement.sinh_arcsinh import distribution_function
from osmee.measurement.tunable import Tunable
from osmee.measurement.unit_readings import UnitReadings
from osmee.quadrature.grid import cell_of, centres

#: No reading is less likely than this, so that rounding cannot leave a unit with no true value.
_LEAST_CHANCE = 1e-12
#: Stands for the outer edges, on the scale of T.
_FAR = 1e30


class BinnedReadings(NamedTuple):
    """The K distinct kinds among N readings of u units.

    Attributes
    ----------
    lower, upper, column : (K,) arrays
        The edges around the reading, and its column.
    given : (g, K) array
        Its covariates, if the calibration has any.
    kind, unit, weight : (N,) arrays
    tallies : list of sparse (u, K) arrays
        For each column, how often each unit has each kind.
    """

    lower: Array
    upper: Array
    column: Array
    given: Array
    kind: Array
    unit: Array
    weight: Array
    tallies: list[sparse.csr_array]


@dataclass(frozen=True, eq=False)
class LearnedError(Tunable, ErrorDesign):
    """For M bins of the reading and G cells of x.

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
    sigma_se : float
        The standard error of `sigma`.
    equivalent_sd : float
        With a calibration, the SD of the unbiased normal error that would tell as much about x.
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
    sigma_se: float = 0.0
    equivalent_sd: float = 0.0

    name = "learned"
    is_estimated = True
    parameters = ("log_slopes", "log_sd", "location", "covariate_coef", "log_ratios", "shape")
    stored = ErrorDesign.stored | {
        key: key
        for key in (
            "bin_edges",
            "bin_means",
            "cell_edges",
            "sigma_se",
            "equivalent_sd",
            *parameters,
        )
    }

    @property
    def is_unbiased(self) -> bool:
        return len(self.location) == 0

    @property
    def sigma_in_x(self) -> float:
        return self.sigma if self.is_unbiased else self.equivalent_sd

    def relative_se(self, directions: Array | None) -> float:
        return self.sigma_se / self.sigma

    def mean_and_sd(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        chances = self.chances(data.given.mean(axis=1))
        mean = self.bin_means @ chances
        sd = np.sqrt(((self.bin_means[:, None] - mean) ** 2 * chances).sum(axis=0))
        cells = centres(self.cell_edges)
        return np.interp(x, cells, mean), np.interp(x, cells, sd)

    def description(self, spec: ErrorSpec, data: UnitReadings, x: Array) -> str:
        """The error's shape in plain words, as it is at some typical true values."""
        chances = self.chances(data.given.mean(axis=1))[:, cell_of(self.cell_edges, x)]
        features = shape_features(x, self.bin_means, chances, self.is_unbiased)
        return sentence(features + unequal_columns(spec, self.log_ratios))

    @property
    def is_plainly_normal(self) -> bool:
        return False

    def is_normal(self, data: UnitReadings) -> bool:
        return False

    def mean_below(self, limits: Array, x: Array) -> Array:
        """E[w | w < limit, x], for (m,) limits and (J, m) true values."""
        chances = self.chances() + _LEAST_CHANCE
        means = (chances * self.bin_means[:, None]).cumsum(axis=0) / chances.cumsum(axis=0)
        return np.asarray(means[self._edge_near(limits) - 1, cell_of(self.cell_edges, x)])

    def _edge_near(self, limits: Array) -> Array:
        return np.maximum(np.searchsorted(centres(self.bin_edges), limits), 1)

    def binned(self, data: UnitReadings) -> BinnedReadings:
        """A reading under its detection limit takes every bin up to the edge nearest that."""
        read = np.flatnonzero(data.weight)
        value, below, unit = data.value[read], data.is_limit[read], data.unit[read]
        lower = cell_of(self.bin_edges, value)
        upper = lower + 1
        upper[below] = self._edge_near(value[below])
        lower[below] = 0
        column, edges = data.column[read], len(self.bin_edges)
        key = (column * edges + lower) * edges + upper
        if len(self.covariate_coef):
            key = np.arange(len(read))
        _, first, kind = np.unique(key, return_index=True, return_inverse=True)
        weight, size = data.weight[read], (len(data.truth), len(first))
        tallies = [
            sparse.csr_array((weight[own], (unit[own], kind[own])), size)
            for own in (column == each for each in range(len(self.log_ratios)))
        ]
        given = data.given[: len(self.covariate_coef), unit[first]]
        return BinnedReadings(
            lower[first], upper[first], column[first], given, kind, unit, weight, tallies
        )

    def calibrate(self, readings: Readings, units: Units) -> tuple[Array, Array]:
        """Only a guide: the mean reading, or with a calibration the x that suits it best."""
        data = UnitReadings.of(readings, units, self.repeats)
        value, number = data.mean, data.number
        if not self.is_unbiased:
            expected = self.bin_means @ self.chances()
            order = np.argsort(expected)
            value = np.interp(value, expected[order], centres(self.cell_edges)[order])
        known, sd = np.isfinite(data.truth), self.sigma_in_x / np.sqrt(number)
        return np.where(known, data.truth, value), np.where(known, 0, sd)

    def transform(self, readings: Array) -> Array:
        """T(reading)."""
        return np.interp(readings, self.bin_edges, self._rises.sum(axis=1))

    def chances(self, given: Array | None = None) -> Array:
        """(M, G) chances of each bin at each x, in the first column. `given` is (g,)."""
        shift = 0 if given is None else self.covariate_coef @ given[: len(self.covariate_coef)]
        e = (self.thresholds[:, None] - shift - self.locations[0]) / self.sds[0]
        return np.diff(distribution_function(e, self.shape).value, axis=0)

    @cached_property
    def sds(self) -> Array:
        """(C, G)."""
        return np.exp(self.log_sd + self.log_ratios[:, None])

    @cached_property
    def _rises(self) -> Array:
        """(M + 1, M): what each bin adds to T at each edge. T is 0 at the middle edge."""
        bins = len(self.bin_means)
        passed = 1.0 * np.tri(bins + 1, bins, -1)
        return (passed - passed[bins // 2]) * np.diff(self.bin_edges) * np.exp(self.log_slopes)

    @cached_property
    def thresholds(self) -> Array:
        """(M + 1,): T at each edge."""
        return np.concatenate([[-_FAR], self._rises[1:-1].sum(axis=1), [_FAR]])

    @cached_property
    def locations(self) -> Array:
        """(C, G). For unbiased readings they solve E[reading | x] = x, by Newton's method.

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
        """(C, G, M - 1): the e that takes a reading to each inner edge."""
        return (self.thresholds[1:-1] - location[:, :, None]) / self.sds[:, :, None]

    @cached_property
    def _location_slopes(self) -> Array:
        """(C, G, P): the derivatives of the locations by the parameters.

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
        columns = np.eye(len(self.log_ratios))[:, None]
        result[:, :, places["log_ratios"]] = by_log_sd[:, :, None] * columns
        by_shape = np.stack([at_edges.by_skew @ gaps, at_edges.by_tail @ gaps], axis=2)
        result[:, :, places["shape"]] = by_shape * (self.sds / total)[:, :, None]
        return result


class BinChances:
    """The chances of some readings in every cell of x, and their derivatives."""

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
        """(G, u)."""
        log_chance = np.log(self._chance)
        return np.transpose(sum(tally @ log_chance for tally in self.data.tallies))

    def scores(self, weights: Array, axes: Array) -> Array:
        """(D, u) derivatives of `log_density` along the (P, D) axes, summed with (G, u) weights."""
        error, data, lower, upper = self.error, self.data, self._lower, self._upper
        along = {name: axes[at] for name, at in error.places.items()}
        weights = np.ascontiguousarray(weights.T)
        by_lower, by_upper = (each.by_e / (self._sd * self._chance) for each in (lower, upper))
        inner = data.lower[:, None] > 0, data.upper[:, None] < len(error.bin_means)
        by_lower, by_upper = by_lower * inner[0], by_upper * inner[1]
        by_log_sd = (by_lower * self._e[0] - by_upper * self._e[1]) * self._sd
        by_skew = (upper.by_skew - lower.by_skew) / self._chance
        by_tail = (upper.by_tail - lower.by_tail) / self._chance

        result = np.zeros((len(weights), axes.shape[1]))
        for column, tally in enumerate(data.tallies):
            location_axes = error._location_slopes[column] @ axes
            result += (tally @ (by_lower - by_upper) * weights) @ location_axes
            result += (tally @ by_log_sd * weights) @ (
                along["log_sd"] + along["log_ratios"][column]
            )
        tally = sum(data.tallies[1:], data.tallies[0])
        by_shape = [np.einsum("ug,ug->u", tally @ each, weights) for each in (by_skew, by_tail)]
        result += np.transpose(by_shape) @ along["shape"]

        # A reading moves only the two thresholds around it.
        own = weights[data.unit]
        up, down = (
            data.weight * np.einsum("ng,ng->n", own, each[data.kind])
            for each in (by_upper, by_lower)
        )
        places = np.tile(data.unit, 2), np.append(data.upper[data.kind], data.lower[data.kind])
        size = len(weights), len(error.bin_edges)
        by_threshold = sparse.coo_array((np.append(up, -down), places), size)
        result += by_threshold @ (error._rises @ along["log_slopes"])
        if len(error.covariate_coef):
            by_shift = sparse.coo_array((down - up, (data.unit, data.kind)), tally.shape)
            result += by_shift @ (data.given.T @ along["covariate_coef"])
        return result.T

"""A test of linearity from repeats, which assumes no shape for x or for its error.

Let w be one of a unit's readings, and o the mean of its others. If the errors are independent and
unbiased, then E[o | w, z] = E[x | w, z]. So for a straight line in the mean of y,

    y - a - b o   is uncorrelated with every function h(w, z),

and the test asks whether one line can satisfy that for all the instruments h at once. This is the
overidentification test of the generalized method of moments (Hansen 1982). Each reading takes its
turn as w.

In terms of the fitted mean mu, the posterior mean m of x, and d = d mu / d m, that residual is

    y - mu - d (o - m).

In this form it also serves other links. It is then exact under the fitted shapes, and it takes out
the first-order effect of any error in them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from osmee.common.arrays import Array, columns_at, combination, inverse_root, weighted_gram
from osmee.common.regression import standardised_covariates
from osmee.first_stage.fitted.predictor import Term
from osmee.first_stage.propagation.mean_bias import UNITS_PER_FUNCTION
from osmee.inference.curve_tests import StraightRows
from osmee.quadrature.grid import normal_scores

#: One of them goes to the line, which leaves tests of 1, 2, 4 and 8 bends.
_COSINES = 9

#: From the rows' (T, n) parts and (n,) counts to the covariance of the parts' total.
VarianceOfTotal = Callable[[Array, Array], Array]


class Repeats(NamedTuple):
    """This holds N readings of one term, each as the instrument of its unit's other readings.

    Attributes
    ----------
    term : Term
    owners, shares : (N,) arrays
        Each reading's unit, and its share of that unit.
    instruments : (g + K, N) array
        The covariates, and then cosines of the reading's rank.
    others, is_repeated : (N,) arrays
        The mean of the unit's other readings, where it has any.
    """

    term: Term
    owners: Array
    shares: Array
    instruments: Array
    others: Array
    is_repeated: Array

    @classmethod
    def of(cls, term: Term) -> Repeats | None:
        """Arrange a term's repeats, unless they are too few or prove nothing.

        If units were chosen for a repeat by their first reading, only that one is an instrument.
        """
        spec, data, counts = term.predictor.spec, term.data, term.units.counts
        if spec.error_source != "repeats" or not spec.learns_shape or spec.is_direct:
            return None
        repeated = term.units.head_counts @ (data.number > 1)
        if data.is_limit.any() or repeated < UNITS_PER_FUNCTION * (len(data.given) + _COSINES):
            return None

        chosen = (data.weight > 0) & (counts[data.unit] > 0)
        if term.predictor.sampling.selected:
            chosen &= np.diff(data.unit, prepend=-1) > 0
        owners, value, copies = data.unit[chosen], data.value[chosen], data.weight[chosen]
        shares, number = copies / np.bincount(owners, copies)[owners], data.number[owners]
        others = (data.total(data.value)[owners] - value) / np.maximum(number - 1, 1)

        weights = counts[owners] * shares
        covariates = standardised_covariates(columns_at(data.given, owners), weights)[0]
        rank = ndtr(np.interp(value, *normal_scores(value, weights)))
        cosines = np.cos(np.pi * np.arange(1, _COSINES + 1)[:, None] * rank)
        return cls(term, owners, shares, np.vstack([covariates, cosines]), others, number > 1)

    def bends(
        self, rows: StraightRows, multiplier: Array | float, mean: Array, variance: VarianceOfTotal
    ) -> Array:
        """Give components, from smooth to rough, that are standard normal if a curve is straight.

        The curve is multiplied by `multiplier`, and `mean` is each row's posterior mean of x.
        """
        units, owners, instruments = self.term.units, self.owners, self.instruments
        weights = units.counts[owners] * self.shares

        def per_unit(by_row: Array) -> Array:
            totals = np.bincount(units.to_rows(np.arange(len(units.counts))), by_row)
            return np.asarray(totals[owners] / units.counts[owners])

        # 1. Neither d nor the prediction of x may use the other readings, so both are regressions
        # on the instruments. A repeated unit also stands for those that have one reading.
        scale, paired = per_unit(rows.weight * multiplier), weights * self.is_repeated
        by_x = weights * scale * per_unit(rows.by_x * multiplier)
        slope = scale * combination(instruments, weights * scale**2, by_x)
        predicted = combination(instruments, paired, paired * self.others)
        stands_for = combination(instruments, paired, weights) * self.is_repeated
        x = predicted + stands_for * (self.others - predicted)

        # 2. Total each unit's moments on its first row, and find the covariance of their sum.
        residual = per_unit(rows.residual * multiplier) - slope * (
            x - mean[units.first_rows][owners]
        )
        first_rows, n = units.first_rows[owners], len(rows.weight)
        parts = np.empty((len(instruments), n))
        for part, instrument in zip(parts, instruments, strict=True):
            part[:] = np.bincount(first_rows, weights * residual * instrument, n)
        whiten = inverse_root(variance(parts, np.bincount(first_rows, weights, n))).T

        # 3. Take out what another line would explain, and split the rest among the bends.
        by_eta, g = weights * per_unit(rows.by_eta * multiplier**2), len(instruments) - _COSINES
        effects = weighted_gram(instruments, by_eta)
        effects[:, g] = instruments @ (by_eta * (predicted - np.average(predicted, 0, weights)))
        directions, is_new = _in_turn(whiten @ effects)
        return np.asarray(directions[g + 1 :][is_new[g + 1 :]] @ whiten @ parts.sum(axis=1))


def _in_turn(columns: Array) -> tuple[Array, Array]:
    """Make each column orthogonal to those before it, and mark those that have anything left."""
    directions = np.zeros(columns.shape[::-1])
    for at, column in enumerate(columns.T):
        left = column - directions @ column @ directions
        if np.linalg.norm(left) > 1e-5 * np.linalg.norm(column):
            directions[at] = left / np.linalg.norm(left)
    return directions, np.asarray(directions.any(axis=1))

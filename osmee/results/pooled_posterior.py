"""The distribution of a curve's variable over the rows, as weighted points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee._arrays import Array, weighted_variance
from osmee.fitting.fitted import Fitted
from osmee.quadrature.grid import plan_for
from osmee.quadrature.nodes import Rule
from osmee.terms.curve import Curve

#: More rows than this are thinned evenly.
_MOST_ROWS = 30_000


class TrueValues(NamedTuple):
    """Sorted `values`, with `masses` that add up to 1."""

    values: Array
    masses: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> TrueValues:
        used = weights > 0
        order = np.argsort(values[used], kind="stable")
        return cls(values[used][order], weights[used][order] / weights[used].sum())

    def quantiles(self, levels: Array) -> Array:
        """The smallest value at which the distribution reaches each level."""
        places = np.searchsorted(self.masses.cumsum(), levels - 1e-10)
        return self.values[np.minimum(places, len(self.values) - 1)]


def noisy_predictor(fitted: Fitted, curve: Curve) -> int | None:
    """The number of the curve's predictor, if this fit does not know its true values."""
    number = fitted.setup.inputs.formula.smooths[curve.smooth].predictor
    return number if fitted.corrected and number in fitted.posterior.noisy else None


def true_values(fitted: Fitted, curve: Curve) -> TrueValues:
    """The mixture over rows, sum_i c_i p(x | readings_i, covariates_i) / sum_i c_i.

    This is the distribution of x itself. The rows' posterior means would be too close together,
    and their readings too far apart.
    """
    fitted.setup.inputs.require_rows()
    counts = fitted.sample.counts
    if (number := noisy_predictor(fitted, curve)) is None:
        return TrueValues.of(fitted.sample.variables[curve.smooth], counts)
    stride = len(counts) // _MOST_ROWS + 1
    values, weights = [], []
    for build in plan_for(number, fitted.posterior.marginals[number], Rule(refine=2, reach=8)):
        nodes = build()
        x, masses = np.broadcast_arrays(nodes.values[number], nodes.weights * counts[nodes.rows])
        kept = np.arange(len(counts))[nodes.rows] % stride == 0
        values.append(x[:, kept].ravel())
        weights.append(masses[:, kept].ravel())
    return TrueValues.of(np.concatenate(values), np.concatenate(weights))


def perturbed(fitted: Fitted, curve: Curve, found: TrueValues) -> list[TrueValues]:
    """The distribution with its mean, and then its SD, moved by one standard error.

    With n units, a share r of whose variance the readings reveal, and a kurtosis k,

        SE(mean) = sd / sqrt(n r),    SE(log sd) = sqrt((k - 1) / (4 n)) / r.

    Values that are known are taken as fixed, as in any regression.
    """
    if (number := noisy_predictor(fitted, curve)) is None:
        return []
    marginal = fitted.posterior.marginals[number]
    x = np.log(found.values) if marginal.logged else found.values
    n, revealed = marginal.units.counts.sum(), 1 - marginal.unknown_share
    deviations = x - found.masses @ x
    variance = weighted_variance(x, found.masses)
    kurtosis = found.masses @ deviations**4 / variance**2
    shifted = x + np.sqrt(variance / (n * revealed))
    stretched = x + deviations * np.sqrt((kurtosis - 1) / (4 * n)) / revealed
    return [
        found._replace(values=np.exp(each) if marginal.logged else each)
        for each in (shifted, stretched)
    ]

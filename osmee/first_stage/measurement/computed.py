"""A standard error that was computed from its own reading.

A reading that is low by chance then gets a small SE, and too much weight. So the same formula is
applied to the true value instead.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import ndtr

from osmee.common.arrays import Array, weighted_quantile
from osmee.common.regression import broken_line, unexplained_share
from osmee.data.response_errors import FEWEST_ROWS, UNEXPLAINED
from osmee.first_stage.measurement.parametric import ParametricError
from osmee.first_stage.measurement.unit_readings import UnitReadings
from osmee.formula.specs import ErrorSpec
from osmee.responses.families.counts import binomial_deviance, poisson_deviance

_DESCRIPTIONS = {
    "binomial": "the binomial SE of the reading",
    "poisson": "the Poisson SE of the reading",
    "logarithm": "an SE carried to a log scale by the delta method",
    "curve": "computed from the reading",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ComputedError(ParametricError):
    """This error has SE = k h(reading), where each row has its own k.

    `scale` is the k of a row whose SE is 0.

    For the `form` "curve", `values` are log h at `knots`. For "logarithm" the one value is the
    slope of log h, and for "binomial" it is how many trials the SE's formula left out.
    """

    form: str
    knots: Array
    values: Array

    explains_ses = True

    name = "computed"
    stored = ParametricError.stored | {"form": "form", "knots": "knots", "values": "values"}

    @property
    def is_plainly_normal(self) -> bool:
        return False

    def description(self, spec: ErrorSpec, data: UnitReadings, x: Array) -> str:
        return (
            f"the standard error {spec.sigma_w} is {_DESCRIPTIONS[self.form]}, so the error SD is "
            "taken as that function of the true value"
        )

    def sd(self, data: UnitReadings, x: Array) -> Array:
        return self._k(data) * np.maximum(self._h(x), self._least(data))

    def standardised(self, data: UnitReadings, x: Array) -> tuple[Array, Array]:
        """Standardise the errors that some true values imply.

        But for a curve, the error is normal on another scale, where its SD is free of x.
        """
        w, k = data.value, self._k(data)
        if self.form == "curve":
            return super().standardised(data, x)
        if self.form == "logarithm":
            rate = -self.values[0]
            up, down = (np.exp(np.minimum(rate * (each - self.centre), 100)) for each in (w, x))
            # Only a positive value has a log, so the rest were never seen.
            return (up - down) / (rate * k), ndtr(down / abs(rate) / k)
        inside = np.clip(x, 1e-12, 1 - 1e-12 if self.form == "binomial" else np.inf)
        deviance = (binomial_deviance if self.form == "binomial" else poisson_deviance)(w, inside)
        z = np.sign(w - x) * np.sqrt(np.maximum(deviance, 0)) / k
        # Impossible values fall away fast, but smoothly, so that the nodes can follow.
        return z + (inside - x) / (0.1 * k**2), np.ones(1)

    def _h(self, x: Array) -> Array:
        if self.form == "curve":
            return np.exp(np.interp(x, self.knots, self.values))
        if self.form == "logarithm":
            return np.exp(self.values[0] * (x - self.centre))
        return np.sqrt(np.maximum(x * (1 - x) if self.form == "binomial" else x, 0))

    def _least(self, data: UnitReadings) -> Array | float:
        return self._k(data) if self.form in ("binomial", "poisson") else 0.0

    def _k(self, data: UnitReadings) -> Array:
        assert data.se is not None
        h = self._h(data.value)
        usable = (data.se > 0) & (h > 0) & ~data.is_limit
        k = data.se / np.where(h, h, 1)
        if self.form == "binomial":
            k = k / np.sqrt(1 + self.values[0] * k**2)
        return np.where(usable, k, self.scale)


def recognise(stated: ParametricError, data: UnitReadings, counts: Array) -> ComputedError | None:
    """Find the design of SEs that were computed from their readings, if these were.

    `counts` are the frequencies of the units.
    """
    assert data.se is not None
    counts = data.weight * counts[data.unit]
    usable = (data.se > 0) & (counts > 0) & ~data.is_limit
    w, se, counts = data.value[usable], data.se[usable], counts[usable]
    if counts.sum() < FEWEST_ROWS or np.ptp(se) <= 1e-9 * se.max() or len(np.unique(w)) < 4:
        return None
    knots, values = np.zeros(0), np.zeros(0)
    if _are_whole(trials := w * (1 - w) / se**2, counts):
        # The formula may have divided by one less than the number of trials.
        is_one_less = _are_whole(w * (np.rint(trials) + 1), counts, 0.99)
        form, values = "binomial", np.array([1.0 * is_one_less])
    elif w.min() > 0 and _are_whole(events := (w / se) ** 2, counts) and np.ptp(events) > 3:
        form = "poisson"
    else:
        log_se = np.log(se)
        left = unexplained_share(w, log_se, counts)
        if left > UNEXPLAINED and not _too_predictable(w, se, counts):
            return None
        form, (knots, values) = "curve", broken_line(w, log_se, counts)
        covariance = np.cov(w, log_se, aweights=counts)
        slope = covariance[0, 1] / covariance[0, 0]
        if 1 - slope * covariance[0, 1] / covariance[1, 1] < 1.02 * left + 1e-4:
            form, knots, values = "logarithm", np.zeros(0), np.array([slope])
    fields = {field.name: getattr(stated, field.name) for field in dataclasses.fields(stated)}
    design = ComputedError(**fields, form=form, knots=knots, values=values)
    k = design._k(data)[usable]
    if form in ("binomial", "poisson") and (single := np.rint(w / k**2) == 1).any():
        # Rows with no event tend to be small ones, as rows with one event would be without it.
        return replace(design, scale=float(np.average(k**2, weights=counts * single) ** 0.5))
    return replace(design, scale=float(weighted_quantile(k, counts, 0.5)))


def _are_whole(numbers: Array, counts: Array, share: float = 0.9) -> bool:
    """Tell whether these count trials or events. Large ones are lost in the SE's rounding."""
    small, near = numbers < 1000, np.abs(numbers - np.rint(numbers)) < 0.05
    rows = counts @ small
    is_plausible = rows >= FEWEST_ROWS and numbers.min() > 0.9
    return bool(is_plausible and counts @ (small & near) > share * rows)


def _too_predictable(w: Array, se: Array, counts: Array) -> bool:
    """Test at 0.1% whether the SE predicts its reading to better than that SE, in the median.

    It could not, if it knew nothing of the reading's error.
    """
    knots, fitted = broken_line(np.log(se), w, counts)
    close = np.abs(w - np.interp(np.log(se), knots, fitted)) < stats.norm.ppf(0.75) * se
    return bool(counts @ close - len(knots) - counts.sum() / 2 > 3.1 * counts.sum() ** 0.5 / 2)

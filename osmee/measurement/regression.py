"""Regression calibration: the true value as a regression on what predicts it.

Some readings b are unbiased for x. They are the references, or the reading itself beside an
instrument. Their errors are unrelated to the predictors p, which are the biased reading or the
instruments. So E[x | p, z] = E[b | p, z], whatever the shape of those errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from osmee._arrays import Array
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import ErrorDesign


@dataclass(frozen=True, eq=False)
class RegressionCalibration(ErrorDesign):
    """x given p and z is normal, with mean coef @ (1, z, p) and this `variance`.

    Attributes
    ----------
    reference_variance : float
        Of one reference's error. It is infinite if the design cannot tell it, and a row's own
        references then say nothing more of its true value.
    strength : float
        The robust F statistic of the predictors.
    """

    coef: Array
    variance: float
    reference_variance: float
    strength: float

    name = "regression"
    stored = ErrorDesign.stored | {
        "coef": "coef", "variance": "variance", "reference_variance": "reference_variance",
        "strength": "strength",
    }  # fmt: skip

    @classmethod
    def applies(cls, spec: ErrorSpec) -> bool:
        return spec.is_regressed

    def calibrate(self, readings: Readings, units: Units) -> tuple[Array, Array]:
        """Each row's mean and SD of x.

        The mean of m references moves it by the share m v / (m v + reference_variance) of their
        departure from the regression, where v is `variance`.
        """
        mean, unbiased = self.coef @ regressors(readings), unbiased_readings(readings)
        weight = np.isfinite(unbiased).sum(axis=0) * self.variance
        share = weight / (weight + self.reference_variance)
        departure = np.nansum(unbiased - mean, axis=0) * self.variance
        sd = np.sqrt(self.variance * (1 - share))
        return mean + departure / (weight + self.reference_variance), sd

    def moved(self, change: Array) -> RegressionCalibration:
        """The parameters are `coef`, and the logs of the two variances."""
        return replace(
            self,
            coef=self.coef + change[:-2],
            variance=self.variance * np.exp(change[-2]),
            reference_variance=self.reference_variance * np.exp(change[-1]),
        )

    def relative_se(self, directions: Array | None) -> float:
        assert directions is not None
        return float(np.linalg.norm(directions[:, -2]) / 2)


def regressors(readings: Readings) -> Array:
    """(1 + g + k, n): a constant, the covariates and then the k predictors."""
    predictors = readings.values if readings.instruments is None else readings.instruments
    return np.vstack([np.ones(len(readings.index)), readings.given, predictors])


def unbiased_readings(readings: Readings) -> Array:
    """(R, n), with NaN for a gap."""
    return readings.values if readings.references is None else readings.references

"""What was learned about one noisy predictor, and its readings as the error model sees them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from osmee._arrays import Array
from osmee.data.readings import Readings, Units
from osmee.exposure.distribution import Distribution
from osmee.exposure.normal import Calibrated
from osmee.exposure.spread import Spread
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import DELTA, ErrorDesign
from osmee.measurement.general import CV, SCALE


@dataclass(frozen=True, eq=False)
class Predictor:
    """Numbers are on the working scale: x, or log x under multiplicative error.

    Attributes
    ----------
    distribution : Distribution or None
        None if the true value is normal, or scatters around the reading (Berkson).
    centre, spread : float
        Mean and SD of the true values, over all covariates.
    resolution : float
        The widest node spacing that follows a fitted curve.
    remark : str
        What was found, for the summary.
    pieces : tuple of str
        What the model has beyond the textbook one, by the names in `extensions`.
    scaling : Spread or None
        How the SD of x changes with the covariates.
    se_unit : float
        If x depends on its reading's SE, a typical SE; otherwise 0.
    directions : (D, P) array or None
        For a fit by likelihood, its independent changes of one standard error: in the design's
        parameters, the mean's coefficients, those of the log SD, and the log density.
    unit_influences : (D, u) array or None
        How far each unit, and then each of an outside study, moved the estimate along them. It is
        not saved.
    """

    spec: ErrorSpec
    design: ErrorDesign
    distribution: Distribution | None
    centre: float
    spread: float
    resolution: float
    reliability: float
    remark: str = ""
    pieces: tuple[str, ...] = ()
    scaling: Spread | None = None
    se_unit: float = 0.0
    directions: Array | None = None
    unit_influences: Array | None = None

    @property
    def is_noisy(self) -> bool:
        return bool(self.design.sigma or self.pieces)

    @property
    def relative_se(self) -> float:
        """The standard error of the error SD, as a share of it."""
        if self.directions is not None:
            return float(np.linalg.norm(self.directions[:, [SCALE, CV]], axis=0).max())
        moves = [each.sigma / self.design.sigma - 1 for each in self.design.perturbed()]
        return float(np.linalg.norm(moves) / DELTA)

    def calibrate(self, readings: Readings, units: Units) -> Calibrated:
        """`readings` are as recorded."""
        readings = working_scale(self.spec, readings)
        given = units.with_constant(readings.given)
        if self.se_unit:
            given = np.vstack([given, se_covariates(readings, units, self.se_unit)])
        scale: Array | float = 1.0
        if self.scaling is not None:
            stated = readings.spread
            scale = self.scaling(given if stated is None else units.with_constant(stated))
        value, sd = self.design.calibrate(readings, units)
        return Calibrated(
            value, sd, given, scale, self.design.factor(readings, units), readings.corr
        )


def working_scale(spec: ErrorSpec, readings: Readings) -> Readings:
    if spec.error != "multiplicative":
        return readings
    return readings.logged(spec.label, (*spec.reading_names, str(spec.truth)))


def se_covariates(readings: Readings, units: Units, typical: float) -> Array:
    """(2, u): a log of the stated SE that stays finite at 0 and for a huge one, and its square."""
    assert readings.sigma is not None
    relative = np.where(np.isnan(readings.sigma), 1, readings.sigma / typical)
    size = units.mean(np.log(np.clip(relative, 0.01, 30)))
    return np.array([size, size**2])

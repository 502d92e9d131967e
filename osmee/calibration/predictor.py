"""What was learned about one noisy predictor, and its readings as the error model sees them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from osmee._arrays import Array
from osmee.calibration.readings_model import FittedError, ReadingsModel
from osmee.calibration.sampling import Sampling
from osmee.calibration.study import Study, covariates_of
from osmee.calibration.true_values import TrueValues
from osmee.calibration.weighing import Weighing
from osmee.data.readings import Readings, Units
from osmee.exposure.distribution import Distribution
from osmee.exposure.normal import Calibrated
from osmee.exposure.spread import Spread
from osmee.exposure.transformed import TransformedExposure
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import ErrorDesign
from osmee.measurement.unit_readings import UnitReadings

#: An entry goes when its predictor or its readings do, so no row outlives `remove_data`.
_CALIBRATED: WeakKeyDictionary[Predictor, WeakKeyDictionary[Readings, tuple[Array, Calibrated]]]
_CALIBRATED = WeakKeyDictionary()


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
    sampling : Sampling
    weighing : Weighing
    exposure : TransformedExposure or None
        The model of x that was fitted with an error that is not normal. It takes the place of
        `distribution` and `scaling`, and the normal model of its set only joins it to the others.
    scaling : Spread or None
        How the SD of x changes with the covariates.
    se_unit : float
        If x depends on its reading's SE, a typical SE; otherwise 0.
    has_joint_shape : bool
        Whether `distribution` was fitted together with the error, as it may be in a format 2 file.
    directions : (D, P) array or None
        For a fit by likelihood, its independent changes of one standard error: in the design's
        parameters, and then in those of x. Without an `exposure` these are the mean's coefficients,
        those of the log SD, and any log density that was fitted with them.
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
    sampling: Sampling = field(default_factory=Sampling)
    weighing: Weighing = field(default_factory=Weighing)
    exposure: TransformedExposure | None = None
    scaling: Spread | None = None
    se_unit: float = 0.0
    has_joint_shape: bool = False
    directions: Array | None = None
    unit_influences: Array | None = None

    @property
    def is_noisy(self) -> bool:
        return bool(self.design.sigma) or self.directions is not None

    @property
    def relative_se(self) -> float:
        """The standard error of the error SD, as a share of it."""
        return self.design.relative_se(self.directions)

    @property
    def shape_description(self) -> str:
        if self.distribution is not None:
            own = self.distribution.description
        else:
            own = (
                "normal" if self.exposure is None or self.exposure.is_nearly_normal else "flexible"
            )
        is_mixed = self.spec.x_dist == "auto" and own != "normal" and self.weighing.general < 1
        return "partly flexible" if is_mixed else own

    @property
    def has_normal_error(self) -> bool:
        """Whether a unit's measured readings come down to one fair value with a normal error."""
        return self.sampling.is_representative and self.design.is_plainly_normal

    def calibrate(self, readings: Readings, units: Units) -> Calibrated:
        """`readings` are as recorded. An integral over x is done once for the same readings."""
        if self.exposure is None:
            return self._calibrate(readings, units)
        known = _CALIBRATED.setdefault(self, WeakKeyDictionary())
        if readings not in known or not np.array_equal(known[readings][0], units.row_counts):
            known[readings] = units.row_counts, self._calibrate(readings, units)
        return known[readings][1]

    def _calibrate(self, readings: Readings, units: Units) -> Calibrated:
        readings, design = working_scale(self.spec, readings), self.design
        covariates = covariates_of(readings, units, self.se_unit)
        value, sd = design.calibrate(readings, units)
        guide = Calibrated(value, sd, covariates.given, corr=readings.corr)
        if self.exposure is not None:
            data = UnitReadings.of(readings, units, design.repeats)
            model = ReadingsModel(cast(FittedError, design), self.exposure)
            study = Study.to_predict(self.spec, data, covariates)
            return guide._replace(alone=TrueValues(model, study))
        scale = 1.0 if self.scaling is None else self.scaling(covariates.varying)
        return guide._replace(scale=scale, factor=design.factor(readings, units))


def working_scale(spec: ErrorSpec, readings: Readings) -> Readings:
    if spec.error != "multiplicative":
        return readings
    return readings.logged(spec.label, (*spec.reading_names, str(spec.truth)))


def informative_units(
    readings: Sequence[Readings], designs: Sequence[ErrorDesign], counts: Array
) -> Units:
    """The units of some predictors, with no weight for those at a known spike.

    An SE of 0 marks an exact row only if the SE was not computed from the reading.
    """
    pairs = zip(readings, designs, strict=True)
    spikes = [each.at_known_spike & design.is_plainly_normal for each, design in pairs]
    return Units(counts * ~np.any(spikes, axis=0), readings[0].subjects)

"""p(readings given x): the error designs."""

from __future__ import annotations

import numpy as np

from osmee._errors import OsmeeError, name_rows
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.computed import ComputedError
from osmee.measurement.design import ErrorDesign
from osmee.measurement.general import GeneralError
from osmee.measurement.known import KnownError
from osmee.measurement.learned import LearnedError
from osmee.measurement.regression import RegressionCalibration
from osmee.measurement.replicates import PooledError
from osmee.measurement.validation import ValidatedError

#: The first design that applies to a term is used. The last three refine what the others find.
DESIGNS: tuple[type[ErrorDesign], ...] = (
    RegressionCalibration,
    KnownError,
    ValidatedError,
    PooledError,
    GeneralError,
    ComputedError,
    LearnedError,
)


def estimate_design(spec: ErrorSpec, readings: Readings, units: Units) -> ErrorDesign:
    """The textbook design, from the rows that have a reading."""
    if not (rows := np.isfinite(readings.first)).all():
        if not rows.any():
            raise OsmeeError(f"{spec.label}: {spec.reading} is missing in every row. Check it.")
        codes = (
            None if units.codes is None else np.unique(units.codes[rows], return_inverse=True)[1]
        )
        readings, units = readings.take(rows, codes), Units(units.row_counts[rows], codes)
    varying = None if units.codes is None else units.varies(readings.values)
    repeats = varying is not None and bool(varying.any())
    if repeats and spec.error == "berkson":
        raise OsmeeError(
            f"{spec.label}: {spec.reading} varies within subjects of {spec.group} "
            f"({name_rows(readings.index, varying)}). Under Berkson error the true value scatters "
            "around one assigned value, so repeat readings have no meaning. Drop group=, or "
            'use error="classical".'
        )
    design = next(design for design in DESIGNS if design.applies(spec))
    return design.estimate(spec, readings, units, repeats)

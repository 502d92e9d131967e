"""p(readings given x): the error designs."""

from __future__ import annotations

from osmee._errors import OsmeeError, name_rows
from osmee.data.readings import Readings, Units
from osmee.formula.specs import ErrorSpec
from osmee.measurement.design import ErrorDesign
from osmee.measurement.known import KnownError
from osmee.measurement.replicates import PooledError
from osmee.measurement.validation import ValidatedError

#: The first design that applies to a term is used.
DESIGNS: tuple[type[ErrorDesign], ...] = (KnownError, ValidatedError, PooledError)


def estimate_design(spec: ErrorSpec, readings: Readings, units: Units) -> ErrorDesign:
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

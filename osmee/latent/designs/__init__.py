"""Error designs. Each reduces a unit's data to one unbiased reading and its SD."""

from __future__ import annotations

from osmee._errors import OsmeeError, name_rows
from osmee.formula import ErrorSpec
from osmee.latent.designs.base import NUDGE, ErrorDesign
from osmee.latent.designs.known import KnownError
from osmee.latent.designs.replicates import PooledError
from osmee.latent.designs.validation import ValidatedError
from osmee.latent.readings import Readings, Units

#: The first design that applies to a term is used.
DESIGNS: tuple[type[ErrorDesign], ...] = (KnownError, ValidatedError, PooledError)


def estimate_design(
    spec: ErrorSpec, readings: Readings, units: Units
) -> tuple[ErrorDesign, list[str]]:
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


__all__ = ["DESIGNS", "NUDGE", "ErrorDesign", "estimate_design"]

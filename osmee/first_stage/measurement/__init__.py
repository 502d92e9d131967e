"""p(readings given x): the models of the error."""

from __future__ import annotations

from osmee.first_stage.measurement.computed import ComputedError
from osmee.first_stage.measurement.episodic import EpisodicError
from osmee.first_stage.measurement.error_design import ErrorDesign
from osmee.first_stage.measurement.learned import LearnedError
from osmee.first_stage.measurement.parametric import ParametricError

#: The forms in which an error is saved.
DESIGNS: tuple[type[ErrorDesign], ...] = (
    ParametricError,
    ComputedError,
    LearnedError,
    EpisodicError,
)

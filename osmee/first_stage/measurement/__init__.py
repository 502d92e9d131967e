"""The measurement models give p(readings | x), the distribution of the readings at a true value.

An error may have a formula, be learned from repeats on a grid, or be 0 on some occasions.
`moments.py` estimates its size in closed form. Read `error_design.py` first, which is the
interface, and then `parametric.py`, which includes the classical normal error.
"""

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

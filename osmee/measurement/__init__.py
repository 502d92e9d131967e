"""p(readings given x): the models of the error."""

from __future__ import annotations

from osmee.measurement.computed import ComputedError
from osmee.measurement.design import ErrorDesign
from osmee.measurement.episodic import EpisodicError
from osmee.measurement.general import GeneralError
from osmee.measurement.learned import LearnedError

#: The forms in which an error is saved.
DESIGNS: tuple[type[ErrorDesign], ...] = (GeneralError, ComputedError, LearnedError, EpisodicError)

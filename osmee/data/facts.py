"""What is kept of the rows when they are removed."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Facts:
    """This holds what a summary needs to know of the rows.

    Attributes
    ----------
    nobs : tuple of float
        Of all rows, and of those that have every reading. So is the sum of the response, `events`.
    conditioned : tuple of bool
        For each noisy predictor, whether its true value depends on covariates.
    dates, switched : tuples of bool
        For each smooth, whether its variable is a date, and whether its by= is a 0/1 number.
    """

    nobs: tuple[float, float]
    classes: tuple[object, ...]
    conditioned: tuple[bool, ...]
    dates: tuple[bool, ...]
    switched: tuple[bool, ...]
    events: tuple[float, float] = (0.0, 0.0)
    #: A misclassified response's chances of a false positive and of a false negative.
    response_rates: tuple[float, float] = (0.0, 0.0)
    #: Under `AR1`, the length of one step.
    time_step: float = 0.0

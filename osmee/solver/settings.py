"""What the caller asked of a fit."""

from __future__ import annotations

from dataclasses import dataclass

from osmee.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Settings:
    """This holds the options of a fit.

    `lambdas` has one entry for each penalty, which is NaN where `smoothing` is to choose it.
    """

    method: str
    smoothing: str
    lambdas: Array
    select: str
    draws: int | None
    seed: int
    maxiter: int
    tol: float
    #: Whether a noisy curve's lambda has a prior.
    prior: bool = True
    #: Whether a noisy line's variance is raised to the sandwich's, where that is the larger.
    guards_lines: bool = False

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
    #: Whether intervals and tests guard against a wrong shape of the error, as under every
    #: cov_type but "nonrobust".
    is_robust: bool = False

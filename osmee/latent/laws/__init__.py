"""Laws of the true value. The normal one, which the others refine, is in `latent.normal`."""

from __future__ import annotations

from collections.abc import Callable

from osmee._arrays import Array
from osmee.latent.laws.auto import LEVEL, automatic_law, normality_p_value
from osmee.latent.laws.base import Law, TabulatedLaw
from osmee.latent.laws.deconvolution import deconvolution_law
from osmee.latent.laws.flexible import flexible_law
from osmee.latent.laws.frozen import FrozenLaw, frozen_law

#: x_dist -> estimator(residual readings, their error SDs, counts, SD of the true residual).
ESTIMATORS: dict[str, Callable[[Array, Array, Array, float], Law]] = {
    "deconv": deconvolution_law,
    "flexible": flexible_law,
}
#: The forms in which a distribution is saved.
DISTRIBUTIONS = (TabulatedLaw, FrozenLaw)

__all__ = [
    "DISTRIBUTIONS",
    "ESTIMATORS",
    "LEVEL",
    "Law",
    "automatic_law",
    "frozen_law",
    "normality_p_value",
]

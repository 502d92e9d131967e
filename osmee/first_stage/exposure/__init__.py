"""The exposure models give p(x | z), the distribution of the true value given the covariates.

Each is a regression of x, perhaps transformed, on z. Its residual may be normal, a log-spline, a
deconvolution estimate, or stated by the user. Read `regression_of_x.py` first, and then
`distribution.py` for the residual's shapes.
"""

from __future__ import annotations

from collections.abc import Callable

from osmee.common.arrays import Array
from osmee.first_stage.exposure.deconvolution import deconvolved_distribution
from osmee.first_stage.exposure.distribution import (
    Distribution,
    NormalDistribution,
    TabulatedDistribution,
)
from osmee.first_stage.exposure.flexible import flexible_distribution
from osmee.first_stage.exposure.stated import StatedDistribution

#: x_dist -> estimator(residual readings, their error SDs, counts, SD of the true residual).
ESTIMATORS: dict[str, Callable[[Array, Array, Array, float], Distribution]] = {
    "deconv": deconvolved_distribution,
    "flexible": flexible_distribution,
}
#: The forms in which a distribution is saved.
DISTRIBUTIONS = (NormalDistribution, TabulatedDistribution, StatedDistribution)

"""A 0/1 response that is sometimes recorded wrongly (Magder and Hughes, 1997)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from osmee.common.arrays import Array
from osmee.responses.details import Details
from osmee.responses.family import AtNodes
from osmee.responses.two_moments import MomentResponse


@dataclass(frozen=True, eq=False)
class Misclassification(Details):
    """This says how a 0/1 response was recorded.

    The response of a row that `is_validated` is its true one, and `recorded` is what that replaced.

    Attributes
    ----------
    rates : pair of float
        The chances of a false positive and of a false negative.
    changes : tuple of such pairs
        If the rates were estimated, their independent changes of one standard error.
    """

    recorded: Array
    is_validated: Array
    rates: tuple[float, float]
    changes: tuple[tuple[float, float], ...] = ()

    def uncorrected(self, response: Array) -> tuple[Array, Details | None]:
        return self.recorded[None], None

    def moved(self, number: int, z: float) -> Misclassification:
        low, high = np.clip(np.add(self.rates, np.multiply(z, self.changes[number])), 0, 1)
        return replace(self, rates=(float(low), float(high)))


class MisclassifiedResponse(MomentResponse):
    """This response has P(recorded = 1) = a + (1 - a - b) P(true = 1).

    a and b are the false positive and false negative rates.

    The model's linear predictor is that of the true response.
    """

    @cached_property
    def factors(self) -> None:
        return None

    @cached_property
    def nodes(self) -> AtNodes:
        details, true = self.rows.details, self.family.at_nodes(*self.predictors)
        a, b = (rate * ~details.is_validated for rate in details.rates)
        return AtNodes(a + (1 - a - b) * true.mean, (1 - a - b) * true.slope)

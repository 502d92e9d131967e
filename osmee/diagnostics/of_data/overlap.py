"""Check that each arm of a comparison has rows that are like those which it is to stand for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from osmee.common.arrays import Array
from osmee.common.regression import logistic_fit, standardised_covariates

#: A row is beyond an arm if its chance of being in it is under this share of the usual chance.
_LEAST_CHANCE = 0.05
#: The share of the rows that may be so.
_MOST_BEYOND = 0.1


def overlap_cautions(
    name: str, arms: dict[str, Array], covariates: Array, people: Array, shares: Array
) -> Iterator[str]:
    """Warn of an arm that many rows had almost no chance of being in, by their propensity scores.

    `arms` marks each arm's (n,) rows, and `shares` are those of the rows that are averaged.
    """
    predictors = standardised_covariates(np.vstack([np.ones(len(people)), covariates]), people)[0]
    for value, is_in in arms.items():
        chances = logistic_fit(is_in, predictors, people / people.mean())
        beyond = shares @ (chances < _LEAST_CHANCE * np.average(is_in, weights=people))
        if beyond > _MOST_BEYOND:
            yield (
                f"The arms of {name} barely overlap: {beyond:.0%} of the rows are unlike almost "
                f"all those with {name} = {value}. Their outcome under that value is an "
                "extrapolation of the model. Use among= to keep to rows that could have had either."
            )
            return

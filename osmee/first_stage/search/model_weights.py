"""Weigh a term's general model against its textbook model.

Neither is ever switched on. Each weight moves steadily with the data and with the stated error, so
the estimate does too.

A stated SD fixes the variance of x and nothing more. If the readings are skewed, the general model
puts all of that skew into x, which is right only if the error is normal. The textbook model takes
E[x | w] as a straight line, which is right if x and the error share the skew, as counts, ratings
and shares roughly do. So the general model keeps its weight only as far as the readings could hold
a normal error of the stated size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from osmee.common.arrays import Array
from osmee.first_stage.exposure.normality import normality_statistic, sharpness

#: A model's weight rises from 0 to 1 between Bayes factors of 20 and 40 over the simpler one. So
#: textbook data nearly always get the textbook fit, and a model that is 97% sure gets all of it.
LEAST_LOG_BAYES_FACTOR, _FULL_LOG_BAYES_FACTOR = float(np.log(20)), float(np.log(40))
#: The log Bayes factor against a normal error grows fast with the stated SD, so its run is longer.
_TOO_SHARP = 6.0
#: A stated SD may be too large by this share, and its error still be normal.
_ROUGHLY = 0.05


@dataclass(frozen=True)
class ModelWeights:
    """This holds the weights of a term's models. The defaults suit a term with one certain model.

    Attributes
    ----------
    general : float
        The weight of the predictor's own model. Its textbook model has the rest.
    not_normal : float
        From 0 to 1: how clearly the readings, given the covariates, are not normal.
    normal_error : float
        From 0 to 1: how well they could hold a normal error of the stated size.
    shape_sd : float
        How far an error of unknown shape may move each unit's true value, in its SDs.
    beyond_moments : float
        The share of `general` that the coefficients need. A Gaussian line rests on the mean and
        variance of x, so it needs none, unless the textbook model has those wrong.
    """

    general: float = 1.0
    not_normal: float = 0.0
    normal_error: float = 1.0
    shape_sd: float = 0.0
    beyond_moments: float = 1.0

    @property
    def needs_textbook(self) -> bool:
        return self.general * self.beyond_moments < 1

    @property
    def of_normal_error(self) -> float:
        """Give the weight of a normal error, which is 1 if the formula states a shape."""
        return self.normal_error if self.shape_sd else 1.0


def weight_of(log_bayes_factor: float) -> float:
    """Give the weight of a model that has this log Bayes factor over the textbook model."""
    return float(
        np.interp(log_bayes_factor, [LEAST_LOG_BAYES_FACTOR, _FULL_LOG_BAYES_FACTOR], [0, 1])
    )


def not_normal_weight(residuals: Array, counts: Array) -> float:
    """Give the weight of an x that is not normal.

    The log Bayes factor is half of the chi-squared, less the 1 that normal readings give on
    average.
    """
    return weight_of(normality_statistic(residuals, counts) / 2 - 1)


def normal_error_weight(readings: Array, sd: Array, counts: Array) -> float:
    """Give the weight of a normal error, which falls to 0 as the readings prove too peaked for it.

    An SD that is too large by a share e costs each reading a log likelihood of up to e^2. That much
    a larger factor is needed, or in a large sample the weight would fall all at once.
    """
    full = _TOO_SHARP + counts.sum() * _ROUGHLY**2
    return float(np.interp(sharpness(readings, sd, counts), [LEAST_LOG_BAYES_FACTOR, full], [1, 0]))

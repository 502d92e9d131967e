"""How a term's general model is weighed against its textbook model.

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

from osmee._arrays import Array
from osmee.exposure.normality import normality_statistic, sharpness

#: The general model's weight rises from 0 to 1 between these log Bayes factors. It is a half where
#: that model is 20 times as likely, so textbook data nearly always get the textbook fit.
LEAST_EVIDENCE, _FULL_EVIDENCE = 2.0, 4.0
#: The log Bayes factor against a normal error at which it has lost all its weight. It is the
#: larger, since that evidence grows fast with the stated SD.
_TOO_SHARP = 8.0
#: A stated SD may be too large by this share, and its error still be normal.
_ROUGHLY = 0.05


@dataclass(frozen=True)
class Weighing:
    """The defaults are those of a term that has a single model, and no doubt about it.

    Attributes
    ----------
    general : float
        The weight of the predictor's own model. Its textbook model has the rest.
    not_normal : float
        From 0 to 1: how clearly the readings, given the covariates, are not normal.
    normal_error : float
        From 0 to 1: how well they could hold a normal error of the stated size.
    doubt : float
        How far an error of unknown shape may move each unit's true value, in its SDs.
    beyond_moments : float
        The share of `general` that the coefficients need. A Gaussian line rests on the mean and
        variance of x, so it needs none, unless the textbook model has those wrong.
    """

    general: float = 1.0
    not_normal: float = 0.0
    normal_error: float = 1.0
    doubt: float = 0.0
    beyond_moments: float = 1.0

    @property
    def trust(self) -> float:
        """The weight of a normal error. It is 1 if the formula states a shape."""
        return self.normal_error if self.doubt else 1.0


def weight_of(log_evidence: float) -> float:
    """Of a model that has this log Bayes factor over the textbook's."""
    return float(np.interp(log_evidence, [LEAST_EVIDENCE, _FULL_EVIDENCE], [0, 1]))


def not_normal_weight(residuals: Array, counts: Array) -> float:
    """Skewness and kurtosis are two more parameters, and each is charged 1, as in Akaike's rule."""
    return weight_of(normality_statistic(residuals, counts) / 2 - 2)


def normal_error_weight(readings: Array, sd: Array, counts: Array) -> float:
    """It falls from 1 to 0 as the evidence grows that the readings are too sharp for it.

    An SD that is too large by a share e costs each reading a log likelihood of up to e^2. That much
    more evidence is needed, or in a large sample the weight would fall all at once. The
    narrower SD is one more parameter, and is charged 1.
    """
    full = _TOO_SHARP + counts.sum() * _ROUGHLY**2
    return float(np.interp(sharpness(readings, sd, counts) - 1, [LEAST_EVIDENCE, full], [1, 0]))

"""The sinh-arcsinh distribution of Jones and Pewsey (2009): a normal that may lean and spread.

Its distribution function is Phi(sinh(y)), where y = exp(-tail) arcsinh(e) - skew. With `skew` and
`tail` at 0 it is the standard normal. Above 0 they give a longer right tail, and heavier tails.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from osmee.common.arrays import Array
from osmee.common.normal import cdf_and_density

#: Beyond this y every chance is 0 or 1, and a larger one would overflow.
_FARTHEST = 30.0


class Derivatives(NamedTuple):
    """This holds a function of e, and its derivatives by e and by the two shape parameters."""

    value: Array
    by_e: Array
    by_skew: Array
    by_tail: Array


def distribution_function(e: Array, shape: Array) -> Derivatives:
    """Evaluate the distribution function and its derivatives. `shape` holds the skew and the tail.

    One log and one exp take about half as long as arcsinh, sinh and cosh.
    """
    skew, tail = shape
    power = float(np.exp(-tail))
    root = np.sqrt(1 + e * e)
    stretched = power * np.copysign(np.log(np.abs(e) + root), e)
    rising = np.exp(np.clip(stretched - skew, -_FARTHEST, _FARTHEST)) / 2
    falling = 0.25 / rising
    value, density = cdf_and_density(rising - falling)
    by_skew = -density * (rising + falling)
    return Derivatives(value, by_skew * -power / root, by_skew, by_skew * stretched)

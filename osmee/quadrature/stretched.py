"""A unit's own nodes: close together at its reading, and ever further apart towards the tails.

They follow a sharp likelihood and a wide prior at once, wherever the mass turns out to lie.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from osmee.common.arrays import Array
from osmee.quadrature.factor import Factor
from osmee.quadrature.nodes import normalise

#: Even, so that a detection limit at the centre falls between two nodes.
_NODES = 40
_PRIOR_REACH, UNITS_AT_ONCE = 6.0, 1000


def stretched_nodes(
    value: Array, sd: Array, mean: Array, spread: Array, even: bool = False
) -> tuple[Array, Array]:
    """Give (J, u) nodes and their log widths, for a rough reading and a rough prior.

    A likelihood that is flat on one side needs them `even`: twice as many, and hardly stretched.
    """
    shrunk = mean + (value - mean) / (1 + (sd / spread) ** 2)
    centre, count = np.where(sd > spread, shrunk, value), _NODES * (1 + even)
    width = 2 * spread if even else 0.7 * np.clip(sd, 1e-4 * spread, spread)
    end = np.arcsinh((np.abs(centre - mean) + (_PRIOR_REACH + 2 * even) * spread) / width)
    z = end * ((2 * np.arange(count) + 1) / count - 1)[:, None]
    return centre + width * np.sinh(z), np.log(width * np.cosh(z) * 2 * end / count)


def product_moments(
    factors: Sequence[Factor], value: Array, sd: Array, mean: Array, spread: Array
) -> tuple[Array, Array]:
    """Give each unit's mean and SD under a product of factors. An `sd` of 0 marks a known value."""
    result, noisy = np.array([value, sd]), np.flatnonzero(sd)
    for start in range(0, len(noisy), UNITS_AT_ONCE):
        units = noisy[start : start + UNITS_AT_ONCE]
        nodes, terms = stretched_nodes(value[units], sd[units], mean[units], spread[units])
        for factor in factors:
            terms = terms + factor.log_density(units, nodes, 1e-9 * spread[units])
        weights = normalise(terms, 0)[1]
        result[0, units] = centre = (weights * nodes).sum(axis=0)
        result[1, units] = np.sqrt((weights * (nodes - centre) ** 2).sum(axis=0))
    return result[0], np.maximum(result[1], 1e-6 * spread * (sd > 0))

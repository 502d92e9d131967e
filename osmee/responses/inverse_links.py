"""Inverse links and their slopes, fast and finite on the whole line."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from osmee.common.arrays import Array

Kernel = Callable[[Array, Array], tuple[Array, Array]]

#: How close a probability may come to 0 or 1.
EDGE = 1e-13
#: The largest log mean; its cube must not overflow.
_LOG_LIMIT = 110
_CORNER = 0.02


def _identity(rows: Array, nodes: Array) -> tuple[Array, Array]:
    return rows + nodes, np.ones((1, 1))


def _separable(rows: Array, nodes: Array, limit: float) -> bool:
    return bool(nodes.shape[1] == 1 and np.abs(rows).max() + np.abs(nodes).max() < limit)


def _exp_of_sum(rows: Array, nodes: Array, limit: float) -> Array:
    """Compute exp(rows + nodes), as an outer product when all rows share their nodes."""
    if _separable(rows, nodes, limit):
        return np.exp(nodes) * np.exp(rows)
    return np.exp(np.clip(rows + nodes, -limit, limit))


def _log(rows: Array, nodes: Array) -> tuple[Array, Array]:
    mean = _exp_of_sum(rows, nodes, _LOG_LIMIT)
    return mean, mean


def _logit(rows: Array, nodes: Array) -> tuple[Array, Array]:
    slope = _exp_of_sum(-rows, -nodes, -np.log(EDGE))
    mean = slope + 1
    np.reciprocal(mean, out=mean)
    slope *= mean
    slope *= mean
    return mean, slope


def _probit(rows: Array, nodes: Array) -> tuple[Array, Array]:
    eta = np.clip(rows + nodes, -7.3, 7.3)
    return special.ndtr(eta), np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


def _cloglog(rows: Array, nodes: Array) -> tuple[Array, Array]:
    hazard = np.exp(np.clip(rows + nodes, np.log(EDGE), np.log(-np.log(EDGE))))
    return -np.expm1(-hazard), hazard * np.exp(-hazard)


def _loglog(rows: Array, nodes: Array) -> tuple[Array, Array]:
    mean, slope = _cloglog(-rows, -nodes)
    return 1 - mean, slope


#: Link class -> (kernel, range of its means). Matched by exact type: Probit subclasses Logit.
_KERNELS: dict[type, tuple[Kernel, tuple[float, float]]] = {
    links.Identity: (_identity, (-np.inf, np.inf)),
    links.Log: (_log, (0, np.inf)),
    links.Logit: (_logit, (0, 1)),
    links.Probit: (_probit, (0, 1)),
    links.CLogLog: (_cloglog, (0, 1)),
    links.LogLog: (_loglog, (0, 1)),
}


def inverse_link(
    link: Any, rows: Array, nodes: Array, support: tuple[float, float], bounds: tuple[float, float]
) -> tuple[Array, Array]:
    """Give the mean and d mean / d eta at eta = rows (m,) + nodes (J, m or 1).

    A link that can leave the family's `support` (identity for counts, say) has its mean held
    within `bounds`, because a node far in a row's tail may lie where the model is undefined.
    """
    kernel, (low, high) = _KERNELS.get(type(link), (None, (-np.inf, np.inf)))
    if kernel is not None and support[0] <= low and high <= support[1]:
        return kernel(rows, nodes)
    eta = rows + nodes
    if not np.isfinite(bounds).all():
        return link.inverse(eta), link.inverse_deriv(eta)
    # The upper bound is for links such as 1 / mean, whose nodes could otherwise reach infinity.
    safe = support[1] == np.inf and (len(eta) == 1 or getattr(link, "power", 0) > 0)
    low, high = np.sort(link(np.array([bounds[0], bounds[1] * (1e9 if safe else 1)])))
    if len(eta) == 1:  # an exact row keeps its slope, which pulls it back inside
        eta = np.clip(eta, low, high)
        return link.inverse(eta), link.inverse_deriv(eta)
    # Nodes cross the bounds as the fit moves, so round the corners to keep it smooth.
    width = _CORNER * abs(link(np.array(bounds[1] / 2)) - link(np.array(bounds[1] / 4)))
    (above, rise), (beyond, fall) = _hinge(eta - low, width), _hinge(eta - high, width)
    eta = np.where(eta > high + width, high, low + above - beyond)
    return link.inverse(eta), link.inverse_deriv(eta) * (rise - fall)


def _hinge(x: Array, width: float) -> tuple[Array, Array]:
    """Compute max(x, 0), made quadratic within `width` of zero, and its derivative."""
    slope = np.clip(0.5 + x / (2 * width), 0, 1)
    return np.where(x > width, x, width * slope**2), slope


def factorise(link: Any, rows: Array, nodes: Array) -> tuple[Array, Array] | None:
    """Factor the mean as an outer product, under a log link with nodes that all rows share."""
    if type(link) is links.Log and _separable(rows, nodes, _LOG_LIMIT):
        return np.exp(rows), np.exp(nodes[:, 0])
    return None


def is_log(link: Any) -> bool:
    return isinstance(link, links.Log)


def link_name(link: Any) -> str:
    name = type(link).__name__.lower()
    return f"power({link.power:g})" if name == "power" else name
